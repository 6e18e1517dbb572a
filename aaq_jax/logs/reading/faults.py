"""Faults of an export that would pass for data: copied rows, codes for a gap, and a hidden gate."""

import re
import shlex
from collections.abc import Sequence

import numpy as np

from aaq_jax.io.cells import Cell, is_feature_key
from aaq_jax.io.table import Table, as_flag, factorise
from aaq_jax.logs.log import FEW_ROWS
from aaq_jax.logs.reading.roles import COUNT, ELIGIBLE, KEYS, spare_keys
from aaq_jax.support.checks import InputError

_LARGEST_OUTCOME = 1e70
_CODE = re.compile(r"-[789]|9|-?(9+[6-9]|77+|88+|666+)(\.9+)?")
_COPIED_SHARE = 0.02
_SAMPLE = 200_000


def check_outcomes(table: Table, key: str, outcome: np.ndarray, seeks_codes: bool) -> None:
    """A code such as −99 lies farther from the other outcomes than those do from each other."""
    size, remedy = np.nan_to_num(np.abs(outcome)), "; give the outcomes in another unit"
    table.refuse(size > _LARGEST_OUTCOME, key, "is too large", remedy)  # tests take fourth powers
    table.refuse((size > 0) & (size.max() < 1 / _LARGEST_OUTCOME), key, "is too small", remedy)
    levels = np.unique(outcome[~np.isnan(outcome)])
    codes = [x for x in {*levels[:3], *levels[-3:]} if _CODE.fullmatch(f"{x:.12g}")]
    if seeks_codes and len(rest := np.setdiff1d(levels, codes)) > 1:
        low, high = rest[0] - np.ptp(rest), rest[-1] + np.ptp(rest)
        for code in (x for x in sorted(codes) if not low < x < high or x < 0 <= rest[0]):
            flags = f"--missing-outcome={code:.12g} --skip-incomplete, or --missing-outcome ''"
            fault = "stands apart from all other outcomes, as a code for a missing one would"
            table.refuse(outcome == code, key, fault, f"; give {flags} if it is real")


def _numbered(columns: Sequence[Sequence[Cell]]) -> np.ndarray:
    """The same number for the rows that agree in all these columns."""
    hashes = np.fromiter(map(hash, zip(*(cells[:_SAMPLE] for cells in columns), strict=True)), int)
    return np.unique(hashes, return_inverse=True)[1]


def refuse_copies(table: Table, outcome: str) -> None:
    """Rows that a join has multiplied. A copy in another fold would confirm its original.

    Rows with one identifier then agree in all else that `fit` reads. With no identifier, rows
    repeat far more often than they would with their outcomes shuffled.
    """
    if COUNT in table.columns:
        return
    used = [key for key in table.columns if key in KEYS.values() or is_feature_key(key)]
    whole = _numbered([table.columns[key] for key in used])
    if (distinct := whole.max() + 1) > (1 - _COPIED_SHARE) * len(whole):
        return
    remedy = "as if a join had copied them; keep one row for each decision"
    owners = [[own, "step"] for own in ("episode", "person") if {own, "step"} <= set(used)]
    for keys in *owners, *([key] for key in (*spare_keys(table), *{"person"} & set(used))):
        identity = _numbered([table.columns[key] for key in keys])
        count, repeats = identity.max() + 1, len(whole) - identity.max() - 1
        differing = len(np.unique(identity * distinct + whole)) - count
        is_copied = repeats > _COPIED_SHARE * len(whole) and differing <= 0.01 * repeats
        if is_copied and count > max(3 * FEW_ROWS, len(whole) / 200):
            shared = " and ".join(map(table.title, keys))
            raise InputError(
                f"{table.source}: rows with the same {shared} agree in all else, {remedy}"
            )
    rest = _numbered([cells for key, cells in table.columns.items() if key != outcome])
    level = _numbered([table.columns[outcome]])
    found, by_chance = (
        len(np.unique(rest * len(level) + own))
        for own in (level, np.random.default_rng(0).permutation(level))
    )
    varies = found > 5 * (rest.max() + 1) or level.max() > found / 2
    is_telling = varies and by_chance > len(level) / 2 and level.max() > 10 * FEW_ROWS
    if is_telling and found < 0.7 * by_chance:
        raise InputError(
            f"{table.source}: {len(level) - found:,} rows repeat another in every column, "
            f"{remedy}, or add a column that numbers the decisions"
        )


def refuse_gate(table: Table, state: np.ndarray, shown: np.ndarray) -> None:
    """A spare column of yes and no, on one side of which no row has advice."""
    if ELIGIBLE in table.columns or ELIGIBLE in table.left_out:
        return
    for key in spare_keys(table):
        if any(as_flag(cell) is None for cell in table.columns[key][:100]):
            continue
        cells, place = factorise(table.columns[key])
        for side, cell in enumerate(cells if len(cells) == 2 else ()):
            inside = place == side
            advised, rows = (np.bincount(state + 1, x * ~inside) for x in (1.0 * shown, 1.0))
            expected = (advised / rows.clip(1))[state[inside] + 1].sum()
            is_gate = not shown[inside].any() and shown[~inside].mean() < 0.99
            if is_gate and expected >= 3 * FEW_ROWS:
                title = table.titles[key]
                raise InputError(
                    f"{table.source}: no row with {title} {str(cell)!r} has advice, so those are "
                    f"no fair controls; give --columns {shlex.quote(f'eligible={title}')} if it "
                    "says who could get advice, or make it a feature; or eligible= if it came "
                    "afterwards"
                )
