"""One cell as a date or a time, in each order of day, month and year that it allows.

A general parser settles each cell on its own, by the machine's zone and today's date. So only the
names of months and weekdays come from one, and `dates` settles the rest for the whole column.
"""

import contextlib
import datetime
import functools
import re
import unicodedata
from typing import NamedTuple

from dateutil.parser import parserinfo

from aaq_jax.files.cells import Cell

ORDERS = "day first", "month first", "year first"
SECOND = 10**9
"""Times are whole nanoseconds, which a float could not hold."""

DAY = 86_400 * SECOND

_EPOCH = datetime.datetime(1970, 1, 1)
_MICROSECOND = datetime.timedelta(microseconds=1)
_WORDS = parserinfo()
_FIRST_SHORT_YEAR = 1969  # as in POSIX

_NANOSECONDS = re.compile(r"[.,]\d{6}(\d{1,3})")
_COLON_AFTER_YEAR = re.compile(r"([A-Za-z]{3}\d\d|\d{4}):(?=\d\d:)")  # SAS, and web servers
_CLOCK_WITH_POINTS = re.compile(r"^([^:]*\d) (\d\d)\.(\d\d)\.(\d\d)")  # Oracle
_CLOCK = re.compile(
    r"""(?<!\d)(?P<hour>[01]?\d|2[0-4])
    (?: :(?P<minute>[0-5]\d) (?: :(?P<second>[0-5]\d|60) (?:[.,](?P<fraction>\d+))? )? (?!\d)
      | (?=\ ?(?i:[ap]\.?m\b)) )
    (?:\ ?(?P<half>(?i:[ap]))\.?[mM]\b\.?)?
    (?:\ *(?:UTC|GMT|UT|Z)?\ ?(?P<sign>[+-])(?P<hours>\d\d?)(?::?(?P<minutes>\d\d))?\b
          (?:\ ?\(.*\) | \ ?\[.*\] | \ [A-Z]{2,5}\b)?
      | \ *(?P<zone>[A-Z][a-z]+(?:/[\w+-]+)+ | [A-Z]{1,5}\b(?![-/.])) )?""",
    re.VERBOSE,
)
_TOKEN = re.compile(r"[0-9]+|[^\W\d_]+|:")

_Readings = tuple[int | None, ...]
_NO_DATE: _Readings = (None,) * len(ORDERS)


class Moment(NamedTuple):
    """A cell's readings.

    Attributes:
        local: nanoseconds since 1970 on the cell's own clock, for each of `ORDERS`; None where
            that order gives no date.
        zone: nanoseconds east of Greenwich, or the zone's name, or None.
        has_short_year: its year has two digits.
    """

    local: _Readings
    zone: int | str | None = None
    has_short_year: bool = False


def read_moment(cell: Cell) -> Moment:
    if isinstance(cell, datetime.timedelta):
        return Moment((_nanoseconds(cell) + getattr(cell, "nanoseconds", 0),) * len(ORDERS))
    text = str(cell).strip()
    with contextlib.suppress(ValueError):
        return _from_iso(text)
    text = unicodedata.normalize("NFKC", text).replace("−", "-")
    text = _CLOCK_WITH_POINTS.sub(r"\1 \2:\3:\4", _COLON_AFTER_YEAR.sub(r"\1 ", text))
    if not (clock := _CLOCK.search(text)):
        return _from_date(text)
    zone, end = _zone_of(clock), clock.end()
    if isinstance(zone, str) and (_WORDS.month(zone) or _WORDS.weekday(zone) is not None):
        zone, end = None, clock.start("zone")
    rest = f"{text[: clock.start()]} {text[end:]}".strip()
    date = _from_date(rest) if rest else Moment((0,) * len(ORDERS))
    time = _time_of_day(clock)
    local = tuple(None if midnight is None else midnight + time for midnight in date.local)
    return Moment(local, zone, date.has_short_year)


def _nanoseconds(span: datetime.timedelta) -> int:
    return span // _MICROSECOND * 1000


def _from_iso(text: str) -> Moment:
    moment = datetime.datetime.fromisoformat(text)
    offset, finer = moment.utcoffset(), _NANOSECONDS.search(text)
    local = _nanoseconds((moment if offset is None else moment.replace(tzinfo=None)) - _EPOCH)
    local += int(finer[1].ljust(3, "0")) if finer else 0
    return Moment((local,) * len(ORDERS), None if offset is None else _nanoseconds(offset))


def _time_of_day(clock: re.Match[str]) -> int:
    hour = int(clock["hour"])
    if clock["half"] and hour <= 12:
        hour = hour % 12 + 12 * (clock["half"].lower() == "p")
    seconds = 3600 * hour + 60 * int(clock["minute"] or 0) + int(clock["second"] or 0)
    return seconds * SECOND + int((clock["fraction"] or "")[:9].ljust(9, "0"))


def _zone_of(clock: re.Match[str]) -> int | str | None:
    if not clock["sign"]:
        return 0 if clock["zone"] in ("UTC", "GMT", "UT", "Z") else clock["zone"]
    minutes = 60 * int(clock["hours"]) + int(clock["minutes"] or 0)
    return (-1 if clock["sign"] == "-" else 1) * 60 * minutes * SECOND


@functools.lru_cache(2**14)
def _from_date(text: str) -> Moment:
    """A weekday rules out the readings that fall on another."""
    numbers: list[str] = []
    month, weekday, is_month_between = "", None, False
    for token in _TOKEN.findall(text):
        if token.isascii() and token.isdigit():
            numbers.append(token)
        elif (named := _WORDS.month(token)) and not month:
            month, is_month_between = f"{named:02}", len(numbers) == 1
        elif _WORDS.weekday(token) is not None:
            weekday = _WORDS.weekday(token)
        elif not _WORDS.jump(token) and token not in "年月日":
            return Moment(_NO_DATE)
    parts = _with_named_month(numbers, month, is_month_between) if month else _in_digits(numbers)
    local = tuple(each and _midnight(*each, weekday) for each in parts)
    return Moment(local, has_short_year=all(len(number) < 4 for number in numbers))


_Parts = list[tuple[str, str, str] | None]
"""The year, the month and the day, for each of `ORDERS`."""


def _with_named_month(numbers: list[str], month: str, is_month_between: bool) -> _Parts:
    match numbers:
        case [year] if len(year) == 4 or (len(year) == 2 and int(year) > 31):
            return [(year, month, "1")] * 3
        case [year, day] if len(year) == 4:
            return [(year, month, day)] * 3
        case [day, year] if len(year) == 4:
            return [(year, month, day)] * 3
        case [day, year]:
            usual = year, month, day
            return [usual, usual, (day, month, year) if is_month_between else usual]
    return [None] * 3


def _in_digits(numbers: list[str]) -> _Parts:
    match numbers:
        case [year, month, day] if len(year) == 4:
            return [(year, month, day)] * 3
        case [first, second, third]:
            is_padded = len(second) == len(third) == 2
            year_first = (first, second, third) if is_padded else None
            return [(third, second, first), (third, first, second), year_first]
        case [year, month] if len(year) == 4:
            return [(year, month, "1")] * 3
        case [packed] if len(packed) == 8:
            return [(packed[:4], packed[4:6], packed[6:])] * 3
    return [None] * 3


def _midnight(year: str, month: str, day: str, weekday: int | None) -> int | None:
    if len(year) not in (2, 4) or len(month) > 2 or len(day) > 2:
        return None
    number = int(year)
    if len(year) == 2:
        number = _FIRST_SHORT_YEAR + (number - _FIRST_SHORT_YEAR) % 100
    try:
        date = datetime.datetime(number, int(month), int(day))
    except ValueError:
        return None
    return _nanoseconds(date - _EPOCH) if weekday in (None, date.weekday()) else None
