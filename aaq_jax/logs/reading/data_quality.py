"""Rows of a log that lack something, repeat, or hold a code in place of an outcome."""

import numpy as np

from aaq_jax.files.columns import outcome_role
from aaq_jax.files.table import Table, as_flag, factorise
from aaq_jax.logs import thresholds
from aaq_jax.logs.diagnostics import Diagnostic, diagnose
from aaq_jax.logs.inference import correlation_p_value
from aaq_jax.logs.reading.roles import COUNT, spare_columns
from aaq_jax.support.checks import InputError

_LEAVE_OUT = "; --skip-incomplete leaves such rows out"
_FEWEST_OUTCOMES = 100
_LARGEST_OUTCOME = 1e70


def complete_rows(
    table: Table, gaps: dict[str, np.ndarray], skip: bool, notes: list[Diagnostic]
) -> np.ndarray:
    gaps = {role: gap for role, gap in gaps.items() if gap.any()}
    for role, gap in {} if skip else gaps.items():
        table.refuse(gap, role, "is missing", _LEAVE_OUT + _zero_hint(table, gaps))
    kept = ~np.any([np.zeros(len(table), bool), *gaps.values()], axis=0)
    lacking = " or ".join(dict.fromkeys(map(table.title, gaps)))
    if not kept.any():
        raise InputError(f"{table.source}: every row lacks its {lacking}")
    if gaps:
        notes.append(
            diagnose("incomplete_rows", rows=(~kept).sum(), total=len(table), columns=lacking)
        )
    return kept


def _zero_hint(table: Table, gaps: dict[str, np.ndarray]) -> str:
    if "episode" in table.columns and outcome_role(table) in gaps:
        return "; but if the outcome only comes at the end, write 0 in the rows before"
    return ""


def attrition_note(kept: np.ndarray, shown: np.ndarray) -> list[Diagnostic]:
    if kept.all() or shown.all() or not shown.any():
        return []
    p_value = correlation_p_value(kept - kept.mean(), shown - shown.mean(), np.arange(len(kept)))
    if p_value >= thresholds.TEST_LEVEL:
        return []
    advised, unadvised = 1 - kept[shown].mean(), 1 - kept[~shown].mean()
    return [
        diagnose("differential_attrition", advised=advised, unadvised=unadvised, p_value=p_value)
    ]


def copies_note(table: Table, role: str, outcome: np.ndarray) -> list[Diagnostic]:
    """Rows that a join has multiplied. A copy in another fold would confirm its original.

    Rows also repeat by chance, about as often as they would with their outcomes shuffled.
    """
    if table.columns.keys() & {"episode", "next_state", COUNT}:
        return []
    case = _alike_but_for(table, role)
    _, level = np.unique(outcome, return_inverse=True)
    shuffled = np.random.default_rng(0).permutation(level)
    distinct, by_chance = (len(np.unique(case * len(table) + own)) for own in (level, shuffled))
    if by_chance < max(
        len(table) / 2, _FEWEST_OUTCOMES, distinct + thresholds.NEGLIGIBLE_SHARE * len(table)
    ):
        return []
    return [diagnose("duplicate_rows", rows=len(table) - distinct)]


def means_note(table: Table, role: str, outcome: np.ndarray) -> list[Diagnostic]:
    """Counted rows whose outcome is the mean of their group hide how much it varies."""
    if COUNT not in table.columns:
        return []
    case = _alike_but_for(table, role, COUNT)
    if len(np.unique(case + 1j * np.nan_to_num(outcome))) > case.max() + 1:
        return []
    return [diagnose("count_of_means", column=table.title(role), count=table.title(COUNT))]


def _alike_but_for(table: Table, *roles: str) -> np.ndarray:
    """The same number for the rows that agree in every other column."""
    rest = [cells for key, cells in table.columns.items() if key not in roles]
    return np.unique(np.fromiter(map(hash, zip(*rest, strict=True)), int), return_inverse=True)[1]


def eligibility_note(table: Table, state: np.ndarray, shown: np.ndarray) -> list[Diagnostic]:
    """An unused column of yes and no, on one side of which no row has advice.

    Args:
        state: [row]; −1 for a row that is left out.
    """
    spare, used = set(spare_columns(table)), state >= 0
    for key in (key for key, title in table.titles.items() if title in spare):
        if any(as_flag(cell) is None for cell in table.columns[key][:_FEWEST_OUTCOMES]):
            continue
        cells, place = factorise(table.columns[key])
        if len(cells) != 2 or not used.any():
            continue
        for side, cell in enumerate(cells):
            inside, outside = used & (place == side), used & (place != side)
            rows, advised = (
                np.bincount(state[outside], weights, state.max() + 1)
                for weights in (None, shown[outside])
            )
            expected = (advised / rows.clip(1))[state[inside]].sum()
            is_gate = not shown[inside].any() and not shown[outside].all()
            if is_gate and expected >= thresholds.MANY_ROWS:
                return [diagnose("advice_needs_column", column=table.titles[key], value=str(cell))]
    return []


def outlier_note(table: Table, role: str, reward: np.ndarray) -> list[Diagnostic]:
    """A code such as −9999 for a missing outcome would drown all the others."""
    squares = np.nan_to_num(reward - np.nanmedian(reward)) ** 2
    if squares.max() <= squares.sum() / 2 or len(np.unique(squares)) < _FEWEST_OUTCOMES:
        return []
    row = int(squares.argmax())
    what = f"{table.title(role)} {table.columns[role][row]!r}"
    return [diagnose("outlier", cell=str(table.error(row, what)))]


def check_magnitude(table: Table, role: str, outcome: np.ndarray) -> None:
    """Tests take powers of the outcomes up to the fourth, which must fit a float."""
    size, remedy = np.nan_to_num(np.abs(outcome)), "; give the outcomes in another unit"
    table.refuse(size > _LARGEST_OUTCOME, role, "is too large", remedy)
    if size.max() < 1 / _LARGEST_OUTCOME:
        table.refuse(size > 0, role, "is too small", remedy)
