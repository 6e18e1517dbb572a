"""A column that puts rows in order: numbers, or dates as people and databases write them."""

import contextlib
import datetime
import functools
import re
import warnings

import numpy as np

from aaq_jax.files.cells import Cell
from aaq_jax.files.numbers import readings
from aaq_jax.files.table import Table, factorise

_IN_DIGITS = re.compile(r"(\d{1,2})([./-]) ?(\d{1,2})\2 ?(\d{4}|\d{2})\.?(?:[ ,T]+(.+))?")
_YEAR_FIRST = re.compile(r"(\d{4})([./-])(\d{1,2})\2(\d{1,2})(?:[ ,T]+(.+))?")
_PACKED = re.compile(r"(\d\d?)(\d\d)((?:19|20)\d\d)(?:\.0)?")
_MONTH_AND_YEAR = re.compile(r"(0?[1-9]|1[0-2])[./-](19\d\d?|20\d\d?)")
_SAS_CLOCK = re.compile(r"(?<=[A-Za-z]\d{4}):")
_ORACLE_CLOCK = re.compile(r" (\d\d)\.(\d\d)\.(\d\d)")
_ORDERS = "day first", "month first", "year first"
_REMEDY = "; write dates as 2024-01-31"
_EPOCH = datetime.datetime(1970, 1, 1)
_DEFAULTS = datetime.datetime(2000, 1, 1), datetime.datetime(2004, 3, 1)
"""What the parser fills in. If the result depends on it, the text lacks a year or a month."""


def times(table: Table, name: str) -> np.ndarray:
    """The numbers; or the dates, in seconds. One order of day and month must fit every row."""
    distinct, positions = factorise(table.columns[name])
    table.refuse(table.missing(name), name, "is neither a number nor a date")
    distinct = _unpacked(distinct)
    if readings(distinct[0]):
        return table.numbers(name)
    seconds = np.array([_seconds(cell) for cell in distinct])  # [cell, order]
    fits = ~np.isnan(seconds)
    table.refuse(~fits.any(axis=1)[positions], name, "is neither a number nor a date", _REMEDY)
    if not fits.all(axis=0).any():
        usual = fits[positions].sum(axis=0).argmax()
        table.refuse(
            ~fits[positions, usual], name, f"is not written {_ORDERS[usual]}, as others are"
        )
    possible = seconds[:, fits.all(axis=0)]
    fault = "is an ambiguous date: no row shows which part is the day"
    table.refuse((np.ptp(possible, axis=1) > 0)[positions], name, fault, _REMEDY)
    return possible[positions, 0]


def _unpacked(cells: list[Cell]) -> list[Cell]:
    """Dates such as 31012024 or 01.2024 would pass for numbers, and sort wrongly as those.

    A spreadsheet may have dropped their first or last zero.
    """
    if all(_PACKED.fullmatch(str(cell)) for cell in cells):
        dates: list[Cell] = [_PACKED.sub(r"\1/\2/\3", str(cell)) for cell in cells]
        return cells if np.isnan([_seconds(date) for date in dates]).all(axis=1).any() else dates
    if all(_MONTH_AND_YEAR.fullmatch(str(cell)) for cell in cells):
        months = (re.split(r"\D", str(cell)) for cell in cells)
        return [f"{year:0<4}-{month}-1" for month, year in months]
    return cells


def _seconds(cell: Cell) -> tuple[float, float, float]:
    """Since 1970, read in each of `_ORDERS`; NaN where that gives no date."""
    if isinstance(cell, datetime.timedelta):
        return (cell.total_seconds(),) * 3
    text = str(cell).strip()
    with contextlib.suppress(ValueError):
        return (_since_epoch(datetime.datetime.fromisoformat(text)),) * 3
    if match := _YEAR_FIRST.fullmatch(text):
        year, _, month, day, clock = match.groups()
        return (_midnight(year, month, day) + _time_of_day(clock),) * 3
    if match := _IN_DIGITS.fullmatch(text):
        first, mark, second, third, clock = match.groups()
        time = _time_of_day(clock)
        year_first = _midnight(first, second, third) if mark == "-" else np.nan
        day_first, month_first = _midnight(third, second, first), _midnight(third, first, second)
        return day_first + time, month_first + time, year_first + time
    text = _ORACLE_CLOCK.sub(r" \1:\2:\3", _SAS_CLOCK.sub(" ", text))
    one, other = (_parsed(text, default) for default in _DEFAULTS)
    is_clock = ":" in text and other - one == (_DEFAULTS[1] - _DEFAULTS[0]).total_seconds()
    names_month = one == other and re.search(r"[^\W\d]{3}|^\d{4}\D\d\d$", text) is not None
    return (one if is_clock or names_month else np.nan,) * 3


def _since_epoch(moment: datetime.datetime) -> float:
    offset = moment.utcoffset() or datetime.timedelta()
    return (moment.replace(tzinfo=None) - _EPOCH - offset).total_seconds()


@functools.lru_cache(2**14)
def _midnight(year: str, month: str, day: str) -> float:
    century = 0 if len(year) > 2 else 2000 if int(year) < 69 else 1900
    try:
        return _since_epoch(datetime.datetime(century + int(year), int(month), int(day)))
    except ValueError:
        return np.nan


@functools.lru_cache(2**17)
def _time_of_day(text: str | None) -> float:
    seconds = 0.0 if text is None else _parsed(text, _EPOCH)
    return seconds if text is None or ":" in text else np.nan


def _parsed(text: str, default: datetime.datetime) -> float:
    import dateutil.parser  # here, since most logs never need it

    with warnings.catch_warnings(action="ignore"):  # of a time zone that it knows only by name
        try:
            return _since_epoch(dateutil.parser.parse(text, default=default))
        except (ValueError, OverflowError):
            return np.nan
