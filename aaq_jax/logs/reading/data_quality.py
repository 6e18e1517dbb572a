"""Rows of a log that lack something, repeat, or hold a code in place of an outcome."""

import numpy as np

from aaq_jax.files.columns import outcome_role
from aaq_jax.files.table import Table
from aaq_jax.logs import thresholds
from aaq_jax.logs.diagnostics import Diagnostic, diagnose
from aaq_jax.logs.inference import correlation_p_value
from aaq_jax.logs.reading.roles import COUNT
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
