"""Numbers as people and spreadsheets write them."""

import re
import unicodedata
from typing import NamedTuple, SupportsFloat, cast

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
