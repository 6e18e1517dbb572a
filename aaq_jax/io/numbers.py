"""Numbers as people and spreadsheets write them, and the decimal mark that a column shows."""

import itertools
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import NamedTuple, SupportsFloat, cast

from aaq_jax.io.cells import SPELLINGS_OF_NOTHING, Cell

_THOUSANDS_SPACE = re.compile(r"(?<=\d)[ '’](?=\d{3}(?!\d))")
_EXPONENT = r"(?:[eE][+-]?\d+)?"
_COMMA_GROUPS = r"[1-9]\d{0,2}(?:,\d{3})+|[1-9]\d?(?:,\d\d)+,\d{3}"  # the second is India's
_NUMBER_BY_MARK = {
    ".": re.compile(rf"(?:{_COMMA_GROUPS}|\d+|(?=\.\d))(?:\.\d*)?{_EXPONENT}"),
    ",": re.compile(rf"(?:[1-9]\d{{0,2}}(?:\.\d{{3}})+|\d+|(?=,\d))(?:,\d*)?{_EXPONENT}"),
}
_FRACTION = re.compile(r"(?:([0-9]{1,18}) +)?(0|[1-9][0-9]{0,17}) ?[/⁄] ?([1-9][0-9]{0,17})")
_FRACTION_SIGN = re.compile(r"(?<=\d)(?=[¼-¾⅐-⅞])")
_CURRENCY = (
    r"[A-Z]{0,3}\$|(?:CN|JP)?¥|[¢£¤֏؋৳฿៛₠-⃀元円원]|kr\.?|zł|Kč|Rs\.?"
    r"|USD|EUR|GBP|JPY|CNY|INR|CHF|CAD|AUD|NZD|SEK|NOK|DKK|PLN|BRL|MXN|KRW|ZAR"
)
_CURRENCY_FIRST = re.compile(rf"([-+(]?) ?({_CURRENCY}) *(.+)")
_CURRENCY_LAST = re.compile(rf"(.*[^ A-Z]) *({_CURRENCY})([-)]?)")
_LONGEST_AMOUNT = 100
_MAY_BE_THOUSANDS = re.compile(r"\s*[+-]?[1-9]\d{0,2}\.\d{3}\s*")
_BELOW_A_THOUSAND = re.compile(r"[+-]?[1-9]\d{0,2}")
_CELLS_TO_ASK = 2000


def readings(cell: object) -> dict[str, float]:
    """The value of a cell under each decimal mark, "." or ",", that makes it a number."""
    if not isinstance(cell, str):
        try:
            return dict.fromkeys(_NUMBER_BY_MARK, float(cast(SupportsFloat, cell)))
        except (TypeError, ValueError):
            return {}
    text = cell if cell.isascii() else unicodedata.normalize("NFKC", cell).replace("−", "-")
    text, divisor = _THOUSANDS_SPACE.sub("", text.strip()), 1
    if text.endswith("%"):
        text, divisor = text[:-1].rstrip(), 100
    sign, digits = _split_sign(text)
    return {
        mark: sign * float(digits.replace(thousands_mark, "").replace(mark, ".")) / divisor
        for mark, thousands_mark in ((".", ","), (",", "."))
        if _NUMBER_BY_MARK[mark].fullmatch(digits)
    }


class Amount(NamedTuple):
    """`values` as `readings` gives them, and the sign of the currency, or ""."""

    values: dict[str, float]
    currency: str = ""


def amount(cell: object) -> Amount:
    """A cell that can only be a quantity, so that 1/3 is no date, and $5 no name."""
    if (values := readings(cell)) or not isinstance(cell, str) or len(cell) > _LONGEST_AMOUNT:
        return Amount(values)
    # Normalising would turn 1½ into 11⁄2.
    text = unicodedata.normalize("NFKC", _FRACTION_SIGN.sub(" ", cell)).replace("−", "-").strip()
    currency = ""
    if match := _CURRENCY_FIRST.fullmatch(text) or _CURRENCY_LAST.fullmatch(text):
        currency, text = match[2], match[1] + match[3]
        if text in ("-", "–"):  # how a spreadsheet's accounting format shows 0
            text = "0"
    sign, digits = _split_sign(text)
    if match := _FRACTION.fullmatch(digits):
        value = sign * (int(match[1] or 0) + int(match[2]) / int(match[3]))
        return Amount(dict.fromkeys(_NUMBER_BY_MARK, value), currency)
    return Amount({} if "%" in text else readings(text), currency)


def _split_sign(text: str) -> tuple[int, str]:
    """Accountants write −2 as (2), and some programs as 2-."""
    if text.startswith("(") and text.endswith(")"):
        return -1, text[1:-1]
    if text.startswith(("-", "+")):
        return -1 if text[0] == "-" else 1, text[1:]
    if text.endswith("-"):
        return -1, text[:-1]
    return 1, text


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
