"""A column that puts rows in order: numbers, or dates as people and databases write them."""

import itertools
import math
import re
from collections.abc import Iterator, Sequence
from decimal import Decimal
from typing import NamedTuple, TypeAlias, cast

import numpy as np

from aaq_jax.io.cells import Cell
from aaq_jax.io.moments import DAY, ORDERS, SECOND, Moment, read_moment
from aaq_jax.io.numbers import readings
from aaq_jax.io.table import Table, factorise

_PACKED = re.compile(r"(\d\d?)(\d\d)((?:19|20)\d\d)(?:\.0)?")
_PACKED_WITH_CLOCK = re.compile(r"(\d\d)(\d\d)((?:19|20)\d\d)(\d\d)(\d\d)(\d\d)?")
_PACKED_SHORT = re.compile(r"(\d\d?)(\d\d)(\d\d)(?:\.0)?")
_YEAR_AND_MONTH = re.compile(r"(?:19|20)\d\d(?:0[1-9]|1[0-2]|\.(?:[1-9]|1[0-2]))")
_MONTH_AND_YEAR = re.compile(r"(0?[1-9]|1[0-2])[./-](19\d\d?|20\d\d?)")
_DAY_AND_MONTH = re.compile(r"([0-2]\d|3[01])\.(0[1-9]|1[0-2])")
_NUMBER_AND_PART = re.compile(r"(\d+)\.([1-9]\d?)")
_PLAIN_NUMBER = re.compile(r"[+-]?\d+(?:\.\d+)?")

_REMEDY = "; write dates as 2024-01-31"
_GIVE_OFFSETS = "; give every time an offset, as in 2024-01-31 12:00+01:00"
_HALF_A_CENTURY = 50 * 365 * DAY
_YEAR_FIRST = ORDERS.index("year first")
_ZONES_BY_REGION: tuple[dict[str, float], ...] = (
    {"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
    | {"AKST": -9, "AKDT": -8, "HST": -10, "AST": -4, "ADT": -3},
    {"WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2, "EET": 2, "EEST": 3},
    {"AWST": 8, "ACST": 9.5, "ACDT": 10.5, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13},
)
"""Hours east of Greenwich. A name counts only among others of its region."""

_ALSO_IN_ASIA = frozenset({"CST", "AST", "PST"})

_Exact: TypeAlias = Sequence[int] | Sequence[Decimal] | Sequence[tuple[int, int]]


class _Column(NamedTuple):
    """A column's distinct cells, and each row's position among them."""

    table: Table
    name: str
    cells: list[Cell]
    positions: np.ndarray

    def refuse(self, wrong: Sequence[bool] | np.ndarray, fault: str, remedy: str = _REMEDY) -> None:
        self.table.refuse(np.array(wrong, bool)[self.positions], self.name, fault, remedy)


def times(table: Table, name: str) -> np.ndarray:
    """The numbers; or the dates, in seconds. One way of reading must fit every row.

    Two cells that differ by less than a float can show still come out in their order.
    """
    cells, positions = factorise(table.columns[name])
    table.refuse(table.missing(name), name, "is neither a number nor a date")
    column = _Column(table, name, _unpacked(cells), positions)
    return (_numbers if readings(column.cells[0]) else _seconds)(column)[positions]


def is_time(cell: Cell) -> bool:
    """Whether it is a number, or a date in some order."""
    return bool(readings(cell)) or any(time is not None for time in read_moment(cell).local)


def _ranks(values: _Exact | Sequence[float]) -> np.ndarray:
    comparable = cast(Sequence[float], values)
    rank = {value: place for place, value in enumerate(sorted(set(comparable)))}
    return np.array([rank[value] for value in comparable])


def _kept_apart(rounded: np.ndarray, exact: _Exact) -> np.ndarray:
    """The floats, each raised by the least that puts it above those of smaller exact values."""
    if len(np.unique(rounded)) == len(rounded):
        return rounded
    ranks = _ranks(exact)
    in_order = rounded[np.unique(ranks, return_index=True)[1]].tolist()
    raised = itertools.accumulate(in_order, lambda last, x: max(x, math.nextafter(last, math.inf)))
    return np.array(list(raised))[ranks]


def _unpacked(cells: list[Cell]) -> list[Cell]:
    """Dates such as 31012024 or 01.2024 would pass for numbers, and sort wrongly as those.

    A spreadsheet may have dropped their first or last zero.
    """
    for pattern, date in (_PACKED, r"\1/\2/\3"), (_PACKED_WITH_CLOCK, r"\1/\2/\3 \4:\5:\6"):
        if all(pattern.fullmatch(str(cell)) for cell in cells):
            dates: list[Cell] = [pattern.sub(date, str(cell)).rstrip(":") for cell in cells]
            return dates if all(map(is_time, dates)) else cells
    if all(_MONTH_AND_YEAR.fullmatch(str(cell)) for cell in cells):
        months = (re.split(r"\D", str(cell)) for cell in cells)
        return [f"{year:0<4}-{month}-1" for month, year in months]
    return cells


def _numbers(column: _Column) -> np.ndarray:
    values = np.empty(len(column.cells))
    values[column.positions] = column.table.numbers(column.name)
    texts = [str(cell).strip() for cell in column.cells]
    for other in _other_readings(texts):
        fault = "may be a number, or a date or a code that comes in another order"
        column.refuse(
            _ranks(other) != _ranks(values.tolist()), fault, _REMEDY + ", or count 1, 2, 3"
        )
    if np.abs(values).max() < 1e9 or not all(map(_PLAIN_NUMBER.fullmatch, texts)):
        return values
    return _kept_apart(values, [Decimal(text) for text in texts])


def _other_readings(texts: list[str]) -> Iterator[_Exact]:
    """What numbers may stand for: 311223 for a day, 2024.10 for a month, 1.10 for a tenth part."""
    are_months = all(map(_YEAR_AND_MONTH.fullmatch, texts))
    if not are_months and all(map(_PACKED_SHORT.fullmatch, texts)):
        digits = [text.removesuffix(".0") for text in texts]
        if any(len(each) == 6 for each in digits):  # a spreadsheet's serial dates have five
            dates = (_PACKED_SHORT.sub(r"\1/\2/\3", each.zfill(6)) for each in digits)
            found = _whole_readings([read_moment(date) for date in dates])
            longest = min(_HALF_A_CENTURY, 2 * _span(found.get(_YEAR_FIRST, [0, _HALF_A_CENTURY])))
            yield from (each for each in found.values() if _span(each) <= longest)
    if all(map(_NUMBER_AND_PART.fullmatch, texts)):
        parts = [(int(whole), int(part)) for whole, part in (text.split(".") for text in texts)]
        is_padded = all(part > 9 for _, part in parts)
        if are_months or (not is_padded and any(part % 10 == 0 for _, part in parts)):
            yield parts
    if all(map(_DAY_AND_MONTH.fullmatch, texts)) and any(text[0] == "0" for text in texts):
        yield [(int(text[3:]), int(text[:2])) for text in texts]


def _fits(moments: Sequence[Moment]) -> np.ndarray:
    """bool [cell, order]."""
    return np.array([[time is not None for time in moment.local] for moment in moments])


def _whole_readings(moments: Sequence[Moment]) -> dict[int, Sequence[int]]:
    """The local times under each order that fits every cell."""
    by_order = enumerate(zip(*(moment.local for moment in moments), strict=True))
    return {order: cast(Sequence[int], own) for order, own in by_order if None not in own}


def _span(nanoseconds: Sequence[int]) -> int:
    return max(nanoseconds) - min(nanoseconds)


def _seconds(column: _Column) -> np.ndarray:
    moments = [read_moment(cell) for cell in column.cells]
    if not (found := _whole_readings(moments)):
        fits = _fits(moments)
        column.refuse([not any(own) for own in fits], "is neither a number nor a date")
        usual = fits[column.positions].sum(axis=0).argmax()
        column.refuse(~fits[:, usual], f"is not written {ORDERS[usual]}, as others are", "")
    local, *others = (
        own for order, own in found.items() if order != _YEAR_FIRST or len(found) == 1
    )
    if _YEAR_FIRST in found and _is_rival(found[_YEAR_FIRST], local):
        others.append(found[_YEAR_FIRST])
    for other in others:
        differs = [one != own for one, own in zip(local, other, strict=True)]
        column.refuse(differs, "is an ambiguous date: no row shows which part is the day")
    if _span(local) > _HALF_A_CENTURY:
        column.refuse([moment.has_short_year for moment in moments], "may be of either century")
    exact = _in_universal_time(column, local, moments)
    return _kept_apart(np.array([time / SECOND for time in exact]), exact)


def _is_rival(year_first: Sequence[int], year_last: Sequence[int]) -> bool:
    """Nearly every date such as 31-Dec-23 could also be read year first.

    Days that are taken for years spread a log over decades. So that reading is ruled out if it is
    twice as long as the usual one; or if it is about as long, and gives the same order.
    """
    if year_first == year_last or _span(year_first) > 2 * _span(year_last):
        return False
    is_shorter = 2 * _span(year_first) < _span(year_last)
    return is_shorter or not np.array_equal(_ranks(year_first), _ranks(year_last))


def _in_universal_time(
    column: _Column, local: Sequence[int], moments: Sequence[Moment]
) -> Sequence[int]:
    """One zone for all changes no order. A time with none may be in UTC, or in any other's."""
    zones = {moment.zone for moment in moments}
    if len(zones) == 1:
        return local
    names = {zone for zone in zones if isinstance(zone, str)}
    hours = max(_ZONES_BY_REGION, key=lambda region: len(names & region.keys()))
    unknown = names if len(names) == 1 and names <= _ALSO_IN_ASIA else names - hours.keys()
    for name in sorted(unknown):
        fault = f"is in the time zone {name}, whose offset is not certain"
        column.refuse([moment.zone == name for moment in moments], fault, _GIVE_OFFSETS)
    offsets: dict[int | str | None, int] = {zone: zone for zone in zones if isinstance(zone, int)}
    offsets |= {name: round(hours[name] * 3600) * SECOND for name in names}

    def shifted(otherwise: int) -> list[int]:
        pairs = zip(local, moments, strict=True)
        return [time - offsets.get(moment.zone, otherwise) for time, moment in pairs]

    if None in zones:
        west, east = (_ranks(shifted(end(0, *offsets.values()))) for end in (min, max))
        is_naive = np.array([moment.zone is None for moment in moments])
        fault = "has no time zone, as others do, and its place depends on that"
        column.refuse(is_naive & (west != east), fault, _GIVE_OFFSETS)
    return shifted(0)
