"""Any column, written in one common style, reads back in order or is refused.

Python's own `datetime` and `decimal` write the cells, and say what is right.
"""

import contextlib
import datetime as dt
import time
import warnings
from decimal import Decimal

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import aaq_jax as aaq
from aaq_jax.io.dates import times
from aaq_jax.io.table import Table

CLEAR_DATES = [
    *("%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%Y%m%d", "%d %b %Y", "%d%b%Y", "%B %d, %Y"),
    *("%A, %d %B %Y", "%Y-%b-%d", "%b %d, %y"),
]
DOUBTFUL_DATES = [
    *("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%a %d/%m/%Y", "%m/%d/%Y %a", "%d%m%Y", "%m%d%Y"),
    *("%d/%m/%y", "%m/%d/%y", "%y/%m/%d", "%y-%m-%d", "%d-%b-%y", "%y-%b-%d"),
    *("%d%m%y", "%m%d%y", "%y%m%d"),
]
CLOCKS = ["", " %H:%M", " %H:%M:%S.%f", " %I:%M:%S %p", "T%H:%M:%S"]
ZONES = [" %z", "%z", " %Z", " GMT%z (summer time)"]
NAMED = [dt.timezone(dt.timedelta(hours=h), name) for h, name in [(-5, "EST"), (-4, "EDT")]]
OFFSETS = [dt.timezone(dt.timedelta(minutes=m)) for m in (-480, -210, 0, 120, 345)]
MANY = settings(max_examples=400)


def read(cells):
    return times(Table("log", {"step": cells}), "step")


def ranks(values):
    return [sorted(set(values)).index(value) for value in values]


@st.composite
def logs(draw):
    """Rows spread over hours, weeks or years. A year of two digits needs a dozen to show itself."""
    chance = np.random.default_rng(draw(st.integers(0, 2**32)))
    start = dt.datetime(1990, 1, 1) + dt.timedelta(days=chance.uniform(0, 45 * 365))
    days = draw(st.sampled_from([0.2, 3, 40, 400, 4000]))
    return [start + dt.timedelta(days=own) for own in chance.uniform(0, days, 12)]


@pytest.mark.slow
@MANY
@given(
    logs(), st.sampled_from(CLEAR_DATES + DOUBTFUL_DATES), st.sampled_from(CLOCKS), st.booleans()
)
def test_dates(moments, date, clock, drops_zeros):
    style = date + clock * (date[2] != "%")
    cells = [moment.strftime(style) for moment in moments]
    truth = [dt.datetime.strptime(cell, style) for cell in cells]
    cells = [cell.lstrip("0") for cell in cells] if drops_zeros and date[1] in "dm" else cells
    if date in ("%d%m%y", "%m%d%y") and max(map(len, cells)) < 6:
        return  # five digits are a spreadsheet's serial date
    with contextlib.suppress(*[aaq.InputError] * (date in DOUBTFUL_DATES)):
        assert ranks(read(cells).tolist()) == ranks(truth), cells


@pytest.mark.slow
@MANY
@given(logs(), st.sampled_from(["%Y-%m-%d", "%a, %d %b %Y"]), st.sampled_from(ZONES), st.randoms())
def test_time_zones(moments, date, zone, chance):
    zones = chance.choice([NAMED, OFFSETS])
    truth = [each.replace(second=0, microsecond=0, tzinfo=chance.choice(zones)) for each in moments]
    cells = [moment.strftime(f"{date} %H:%M{zone}") for moment in truth]
    seconds = [moment.timestamp() for moment in truth]
    assert np.diff(read(cells)).tolist() == np.diff(seconds).tolist()


@MANY
@given(logs(), st.sampled_from(["{y}.{m}", "{y}.{m:02}", "{m}.{y}", "{m:02}/{y}", "{y}{m:02}"]))
def test_months(moments, style):
    cells = [style.format(y=each.year, m=each.month) for each in moments]
    with contextlib.suppress(*[aaq.InputError] * (style == "{y}.{m}")):
        assert ranks(read(cells).tolist()) == ranks([(each.year, each.month) for each in moments])


@given(st.integers(2**53, 2**70), st.lists(st.integers(0, 300), min_size=2), st.booleans())
def test_integers_that_no_float_holds(start, offsets, as_text):
    cells = [str(start + own) if as_text else start + own for own in offsets]
    assert ranks(read(cells).tolist()) == ranks(offsets)


@pytest.mark.slow
@MANY
@given(
    st.lists(st.integers(-(10**4), 10**4) | st.integers(-(10**10), 10**10), min_size=1),
    st.integers(0, 4),
    st.sampled_from(["|.", "|,", ",|.", ".|,", " |,", "\u202f|,", "'|."]),
    st.sampled_from(["-{}", "({})", "{}-", "−{}"]),
    st.sampled_from([",", ";", "\t"]),
    st.booleans(),
)
def test_numbers(digits, places, marks, negative, separator, has_neighbour):
    truth, (thousands, point) = [Decimal(own).scaleb(-places) for own in digits], marks.split("|")
    style = str.maketrans({",": thousands, ".": point})
    cells = [(negative if x < 0 else "{}").format(f"{abs(x):,f}".translate(style)) for x in truth]
    columns = {"feature x": cells, "feature y": [f"22{point}5" if has_neighbour else "22"]}
    with warnings.catch_warnings(record=True, action="always") as notes:
        try:
            values = Table("log", columns, separator=separator).numbers("feature x").tolist()
        except aaq.InputError:
            assert not has_neighbour
            return
    if values != [float(own) for own in truth]:
        # Where nothing shows the mark, 2.113 is taken as most programs mean it.
        assert (thousands, places, has_neighbour) == (".", 0, False)
        assert notes or all("." in cell or cell == "0" for cell in cells)


@pytest.mark.parametrize(
    "in_order",
    [
        ["Thu 12/09/2024", "Fri 13/09/2024"],
        ["Thu 12/09/2024", "Tue 01/10/2024"],  # only the weekdays show which part is the day
        ["09:00 12/09/2024", "08:00 13/09/2024"],
        ["2024-03-01 12:00 UTC+02:00", "2024-03-01 11:00 UTC+00:00", "2024-03-01 09:00 GMT-3"],
        ["2024-11-03 01:40 EDT", "2024-11-03 01:10 EST"],
        ["2024-11-03 01:10 IST", "2024-11-03 01:40 IST"],
        ["Sun Oct 27 02:40:00 CEST 2024", "Sun Oct 27 02:10:00 CET 2024"],
        ["31/Dec/2023:23:00:00 +0000", "01/Jan/2024:09:00:00 +0900"],
        ["2024-01-01 00:00:00.000000001", "2024-01-01 00:00:00.000000002"],
        ["January 9th, 2024 at 11 AM", "January 9th, 2024 at 3 p.m."],
        ["231231", "240101"],
        [42499, 42500, 45292],
        ["2024.25", "2024.5", "2025.0"],
        ["9:30", "10:00"],
        ["2024年1月9日 9:30", "2024年1月10日 8:00"],
    ],
)
def test_these_are_not_refused(in_order):
    assert (np.diff(read(in_order)) > 0).all()


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["311223", "010124"], "may be a number, or a date"),
        (["2024.9", "2024.10"], "may be a number, or a date"),
        (["1.9", "1.10"], "may be a number, or a date"),
        (["31.01", "01.02"], "may be a number, or a date"),
        (["23-Dec-31", "24-Jan-01"], "ambiguous date"),
        (["31/12/68", "01/01/69"], "either century"),
        (["2024-01-01 12:00 IST", "2024-01-01 10:00 GMT"], "zone IST"),
        (["2024-01-01 12:00 CST", "2024-01-01 10:00 UTC"], "zone CST"),
        (["2024-01-01 12:00+05:00", "2024-01-01 10:00"], "row 1.*no time zone"),
    ],
)
def test_these_are_refused(cells, message):
    with pytest.raises(aaq.InputError, match=message):
        read(cells)


@pytest.mark.skipif(not hasattr(time, "tzset"), reason="it sets the process's time zone")
def test_the_machines_zone_does_not_count(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "IST-5:30")
        time.tzset()
        with pytest.raises(aaq.InputError, match="zone IST"):
            read(["2024-01-01 12:00 IST", "2024-01-01 10:00 GMT"])
    time.tzset()
