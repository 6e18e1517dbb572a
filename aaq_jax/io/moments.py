"""One cell as a date or a time, in each order of day, month and year that it allows.

A general parser settles each cell on its own, by the machine's zone and today's date. So a date
must fit one of the formats named here, and `dates` settles the order for the whole column.
"""

import contextlib
import datetime
import functools
import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from dateutil.parser import parserinfo

from aaq_jax.io.cells import Cell

_FORMATS = {
    "day first": ("%d %m %Y", "%d %m %y", "%d m%m %y"),
    "month first": ("%m %d %Y", "%m %d %y", "%d m%m %y"),
    "year first": ("%y %m %d", "%y m%m %d"),
}
"""Of a date's numbers, with spaces between them. A month's name has become m1 to m12."""

_IN_ANY_ORDER = (
    *("%Y %m %d", "%Y m%m %d", "%d m%m %Y", "m%m %d %Y", "m%m %d %y"),
    *("%Y %m", "%Y m%m", "m%m %Y"),
)
ORDERS = tuple(_FORMATS)
SECOND = 10**9
"""Times are whole nanoseconds, which a float could not hold."""

DAY = 86_400 * SECOND

_EPOCH = datetime.datetime(1970, 1, 1)
_MICROSECOND = datetime.timedelta(microseconds=1)
_WORDS = parserinfo()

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
_PACKED = re.compile(r"^(\d{4})(\d\d)(\d\d)$")


class Moment(NamedTuple):
    """A cell's readings.

    Attributes:
        local: nanoseconds since 1970 on the cell's own clock, for each of `ORDERS`; None where
            that order gives no date.
        zone: nanoseconds east of Greenwich, or the zone's name, or None.
        has_short_year: its year has two digits.
    """

    local: tuple[int | None, ...]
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
    parts, weekday = [], None
    for token in _TOKEN.findall(text):
        if token.isdigit():
            parts.append(token)
        elif month := _WORDS.month(token):
            parts.append(f"m{month}")
        elif _WORDS.weekday(token) is not None:
            weekday = _WORDS.weekday(token)
        elif not _WORDS.jump(token) and token not in "年月日":
            return Moment((None,) * len(ORDERS))
    date = _PACKED.sub(r"\1 \2 \3", " ".join(parts))
    clear = _midnight(date, _IN_ANY_ORDER, weekday)
    local = (_midnight(date, own, weekday) if clear is None else clear for own in _FORMATS.values())
    return Moment(tuple(local), has_short_year=all(len(part) < 4 for part in parts))


def _midnight(date: str, formats: Sequence[str], weekday: int | None) -> int | None:
    """By the first format that fits. A weekday rules out a reading that falls on another."""
    for each in formats:
        with contextlib.suppress(ValueError):
            found = datetime.datetime.strptime(date, each)
            return _nanoseconds(found - _EPOCH) if weekday in (None, found.weekday()) else None
    return None
