"""Whether 2.113 is about two or about two thousand: the table's other numbers say."""

import itertools
import re
from collections.abc import Iterable, Sequence

from aaq_jax.files.cells import SPELLINGS_OF_NOTHING, Cell
from aaq_jax.files.numbers import amount

_MAY_BE_THOUSANDS = re.compile(r"\s*[+-]?[1-9]\d{0,2}\.\d{3}\s*")
_BELOW_A_THOUSAND = re.compile(r"[+-]?[1-9]\d{0,2}")
_CELLS_TO_ASK = 2000


def may_all_be_thousands(cells: Iterable[Cell]) -> bool:
    """For plain numbers: whether some have a point, and each such could be a thousands mark."""
    with_point = (cell for cell in cells if isinstance(cell, str) and "." in cell)
    first = next(with_point, "")
    return all(map(_MAY_BE_THOUSANDS.fullmatch, itertools.chain([first], with_point)))


def marks_in(cells: Iterable[Cell]) -> set[str]:
    """The decimal marks that some cell can only be read with."""
    by_mark = (amount(cell).values for cell in set(cells) if isinstance(cell, str))
    return {next(iter(values)) for values in by_mark if len(values) == 1}


def marks_in_numeric(columns: Iterable[Sequence[Cell]]) -> set[str]:
    """Of the columns that hold only numbers: among other text, 1,2 may be a list."""
    marks: set[str] = set()
    for column in columns:
        marked = (c for c in column if isinstance(c, str) and not c.isdigit())
        known = (cell for cell in marked if cell.strip().casefold() not in SPELLINGS_OF_NOTHING)
        sample = set(itertools.islice(known, _CELLS_TO_ASK))
        if all(amount(cell).values for cell in sample):
            marks |= marks_in(sample)
    return marks


def has_bare_hundreds(cells: Iterable[Cell]) -> bool:
    """As 950 stands beside 2.113 where the point is a thousands mark."""
    return any(_BELOW_A_THOUSAND.fullmatch(cell.strip()) for cell in cells if isinstance(cell, str))
