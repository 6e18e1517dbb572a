"""What a cell may be, and the cells in which a spreadsheet has no value to give."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import TypeAlias

Cell: TypeAlias = Hashable
"""Text from a text file; from a workbook or a DataFrame also a number, a date, and so on."""

NumberedRows: TypeAlias = Iterator[tuple[int, Sequence[Cell]]]
HeaderScore: TypeAlias = Callable[[Sequence[Cell]], float]
"""How many of the wanted column names a row holds."""

HEADER_WITHIN = 100
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
SPELLINGS_OF_NOTHING = frozenset(
    ("", "na", "n/a", "#n/a", "nan", "nat", "null", "none", "<na>", "\\n", "-", ".")
)
NOT_AVAILABLE = "#N/A"
"""The one error that spreadsheets also use on purpose, for a missing value."""

_ERRORS = frozenset(
    (
        *(NOT_AVAILABLE, "#DIV/0!", "#REF!", "#VALUE!", "#NAME?", "#NUM!", "#NULL!", "#SPILL!"),
        *("#CALC!", "#FIELD!", "#BLOCKED!", "#CONNECT!", "#BUSY!", "#GETTING_DATA", "#ERROR!"),
        # As they are saved to CSV in German, French and Spanish.
        *("#NV", "#WERT!", "#BEZUG!", "#ZAHL!", "#VALEUR!", "#NOM?", "#NOMBRE!", "#N/D"),
        *("#¡VALOR!", "#¡REF!", "#¡DIV/0!", "#¿NOMBRE?", "#¡NUM!"),
    )
)


def feature_key(name: str) -> str:
    """Where a Table keeps a feature. No standard name has a space, so none can clash."""
    return f"feature {name}"


def is_feature_key(key: str) -> bool:
    return key.startswith(feature_key(""))


def is_blank(cells: Sequence[Cell]) -> bool:
    return not any(str(cell).strip() for cell in cells)


def why_no_value(cell: Cell) -> str:
    """The words that follow the column's name in a message; "" for an ordinary cell."""
    if isinstance(cell, str) and cell.strip() in _ERRORS:
        return f"{cell.strip()!r} is a spreadsheet's error, not a value"
    return ""
