"""Numbers as people and spreadsheets write them."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any

_SPACES = re.compile(r"(?<=\d)[ '’](?=\d{3}(?!\d))")
_EXPONENT = r"(?:[eE][+-]?\d+)?"
_WITH_MARK = {
    ".": re.compile(rf"(?:[1-9]\d{{0,2}}(?:,\d{{3}})+|\d+|(?=\.\d))(?:\.\d*)?{_EXPONENT}"),
    ",": re.compile(rf"(?:[1-9]\d{{0,2}}(?:\.\d{{3}})+|\d+|(?=,\d))(?:,\d*)?{_EXPONENT}"),
}


def readings(cell: Any) -> dict[str, float]:
    """The value of a cell under each decimal mark, "." or ",", that makes it a number."""
    if not isinstance(cell, str):
        try:
            return dict.fromkeys(_WITH_MARK, float(cell))
        except (TypeError, ValueError):
            return {}
    text = cell if cell.isascii() else unicodedata.normalize("NFKC", cell).replace("−", "-")
    text, sign, divisor = _SPACES.sub("", text.strip()), 1, 1
    if text.endswith("%"):
        text, divisor = text[:-1].rstrip(), 100
    if text.startswith("(") and text.endswith(")"):
        text, sign = text[1:-1], -1
    elif text.startswith(("-", "+")):
        text, sign = text[1:], -1 if text[0] == "-" else 1
    elif text.endswith("-"):
        text, sign = text[:-1], -1
    return {
        mark: sign * float(text.replace(other, "").replace(mark, ".")) / divisor
        for mark, other in (".,", ",.")
        if _WITH_MARK[mark].fullmatch(text)
    }


def decimal_marks(cells: Iterable[dict[str, float]]) -> set[str]:
    """The marks that some cell can only be read with."""
    return {next(iter(cell)) for cell in cells if len(cell) == 1}
