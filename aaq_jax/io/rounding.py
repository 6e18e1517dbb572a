"""Probabilities that miss 1: by the rounding of their written digits, or by mistake."""

import re
from collections.abc import Callable

import numpy as np

from aaq_jax.io.cells import Cell
from aaq_jax.io.table import Table, factorise, such
from aaq_jax.support.checks import notify

_DIGITS = re.compile(r"\d*(?:[.,](\d*))?(?:[eE]([+-]?\d{1,3}))?\s*([%％]?)")
_FEWEST_DECIMALS = 2
"""0.3 three times is as likely to lack a row of 0.1 as to mean thirds."""

_FEWEST_SIGNIFICANT = 3
"""From this many digits on, a program may have kept significant digits, not decimals."""

_MOST_DEVIATIONS = 3.5
_NEGLIGIBLE = 5e-5
"""A row that is this unlikely may itself have been rounded away."""

_MANY_ROUNDED, _SMALL_MISS = 5, 0.005
"""Among this many plainly rounded sums to each doubtful one, a small miss is rounding as well."""

_SLACK = 1e-7
"""For the error of a sum in float32."""


class Rounding:
    """Rescales the sums of one column, and then tells of all of them in one note."""

    def __init__(self, table: Table, column: str) -> None:
        self._table, self._column = table, column
        self._rescaled: list[tuple[int, float]] = []  # the first row and the total of each sum

    def undo(
        self,
        values: np.ndarray,
        group: np.ndarray,
        misses: np.ndarray,
        fault: Callable[[np.ndarray, str], str],
    ) -> np.ndarray:
        """The values with each sum that misses 1 rescaled, unless rounding cannot explain one.

        Args:
            group: [row]; the rows with one number should sum to 1.
            misses: bool [row]; all rows of the sums that do not.
            fault: from a sum's rows, and its total in words, to the message that refuses it.
        """
        if not len(rows := np.flatnonzero(misses)):
            return values
        _, first, own = np.unique(group[rows], return_index=True, return_inverse=True)
        total = np.bincount(own, values[rows])
        cells = self._table.columns[self._column]
        distinct, positions = factorise([cells[row] for row in rows.tolist()])
        decimals = np.array([_decimals(cell) for cell in distinct])[positions]
        is_possible, is_likely = _judge(values[rows], decimals, own, total)
        if is_likely.sum() >= _MANY_ROUNDED * (~is_likely).sum():
            is_likely |= is_possible & (np.abs(total - 1) < _SMALL_MISS)
        if (wrong := ~is_likely).any():
            worst = own[wrong[own].argmax()]
            count = such(wrong.sum(), f"sums, in {wrong[own].sum():,} rows")
            message = fault(rows[own == worst], f"{total[worst]:.9g}, not 1{count}")
            if is_possible[worst]:
                message += ". If no row is lost or repeated, write more digits, or fractions"
            raise self._table.error(rows[first[worst]], message)
        self._rescaled += zip(rows[first].tolist(), total.tolist(), strict=True)
        rescaled = values.copy()
        rescaled[rows] /= total[own]
        return rescaled

    def announce(self) -> None:
        if self._rescaled:
            row, total = min(self._rescaled)
            message = (
                f"{self._table.title(self._column)} sums to {total:.9g}, which is taken for "
                f"rounding and rescaled to 1{such(len(self._rescaled), 'sums')}"
            )
            notify(str(self._table.error(row, message)))


def _decimals(cell: Cell) -> int:
    """As written, or in a float's shortest form. 0 for what is exact, as 1 and 1/3 are."""
    if isinstance(cell, float):
        is_single = cell <= 1 and float(np.float32(cell)) == cell
        cell = np.float32(cell) if is_single else f"{cell:.14g}"
    match = _DIGITS.fullmatch(str(cell).strip().lstrip("+"))
    return len(match[1] or "") - int(match[2] or 0) + 2 * len(match[3]) if match else 0


def _judge(
    values: np.ndarray, decimals: np.ndarray, group: np.ndarray, total: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each sum: whether rounding can explain its miss, and better than a lost or extra row."""

    def largest(of_rows: np.ndarray) -> np.ndarray:
        result = np.full(len(total), -np.inf)
        np.maximum.at(result, group, of_rows)
        return result

    is_inexact = (values > 0) & (decimals > 0)
    magnitude = np.floor(np.log10(np.where(is_inexact, values, 1)) + _SLACK) + 1
    # Beside 0.17, a 0.5 has only lost its last zero.
    finest = largest(decimals * is_inexact)[group]
    significant = largest((decimals + magnitude) * is_inexact)[group]
    kept = np.where(significant < _FEWEST_SIGNIFICANT, finest, significant - magnitude)
    unit = is_inexact * (finest >= _FEWEST_DECIMALS) * 0.1 ** np.minimum(kept, finest)

    miss, most = np.abs(total - 1), np.bincount(group, unit) / 2
    # Halves round up, as 0.125 and 0.875 do to 1.01, so only an excess can reach the bound.
    is_possible = miss <= most * np.where(total > 1, 1 + 1e-4, 1 - 1e-4)
    # Equal values err alike; the errors of others mostly cancel.
    _, alike, copies = np.unique(group + 1j * values, return_inverse=True, return_counts=True)
    deviation = np.sqrt(np.bincount(group, copies[alike] * unit**2) / 12)
    smallest = -largest(np.where(values > 0, -values, -np.inf))
    is_less_than_a_row = (miss < smallest / 2 - _SLACK) | (miss < _NEGLIGIBLE)
    return is_possible, is_possible & (miss <= _MOST_DEVIATIONS * deviation) & is_less_than_a_row
