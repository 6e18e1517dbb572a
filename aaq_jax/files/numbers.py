"""Numbers as people and spreadsheets write them."""

import re
import unicodedata
from collections.abc import Iterable
from typing import SupportsFloat, cast

_THOUSANDS_SPACE = re.compile(r"(?<=\d)[ '’](?=\d{3}(?!\d))")
_EXPONENT = r"(?:[eE][+-]?\d+)?"
_NUMBER_BY_MARK = {
    ".": re.compile(rf"(?:[1-9]\d{{0,2}}(?:,\d{{3}})+|\d+|(?=\.\d))(?:\.\d*)?{_EXPONENT}"),
    ",": re.compile(rf"(?:[1-9]\d{{0,2}}(?:\.\d{{3}})+|\d+|(?=,\d))(?:,\d*)?{_EXPONENT}"),
}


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


def _split_sign(text: str) -> tuple[int, str]:
    """Accountants write −2 as (2), and some programs as 2-."""
    if text.startswith("(") and text.endswith(")"):
        return -1, text[1:-1]
    if text.startswith(("-", "+")):
        return -1 if text[0] == "-" else 1, text[1:]
    if text.endswith("-"):
        return -1, text[:-1]
    return 1, text


def decimal_marks(cells: Iterable[dict[str, float]]) -> set[str]:
    """The marks that some cell can only be read with."""
    return {next(iter(cell)) for cell in cells if len(cell) == 1}
