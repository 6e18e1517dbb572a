"""From the bytes of an `.xlsx` workbook to numbered rows of cells, starting at the header."""

import contextlib
import io
import re
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import BinaryIO, NamedTuple, Protocol
from xml.etree import ElementTree

from aaq_jax.files.cells import (
    HEADER_WITHIN,
    BareFormula,
    Cell,
    HeaderScore,
    NumberedRows,
    is_blank,
)
from aaq_jax.support.checks import InputError
from aaq_jax.support.extras import import_extra

_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, NotImplementedError),
    *(SyntaxError, LookupError, ValueError, TypeError),  # XML errors are SyntaxErrors
)
_FORMULA = re.compile(rb"f(?<=[<:]f)[\s/>]")  # the letter first, which is much faster to search for
_MERGED = re.compile(rb"""<(?:\w+:)?mergeCell\s[^>]*?ref=["']([A-Z]+\d+:[A-Z]+\d+)""")
_AWAITS_CALCULATION = re.compile(rb"""fullCalcOnLoad=["'](?:1|true)""")


class _Sheet(Protocol):
    """As much of openpyxl's read-only sheet as is needed."""

    title: str

    def reset_dimensions(self) -> None: ...

    def iter_rows(
        self, min_row: int = ..., max_row: int = ..., *, values_only: bool
    ) -> Iterator[Sequence[Cell]]: ...

    def _get_source(self) -> BinaryIO: ...


class _Merged(NamedTuple):
    """A range of merged cells. Lines and columns count from 1, and both ends are in it."""

    left: int
    top: int
    right: int
    bottom: int


@contextlib.contextmanager
def _reporting_damage(what: str) -> Iterator[None]:
    try:
        yield
    except _DAMAGE as error:
        cause = str(error.__cause__ or error).partition("\n")[0]
        raise InputError(f"{what} is damaged ({cause})") from None


def sheet_rows(path: Path, data: bytes, score: HeaderScore, needed: int) -> NumberedRows:
    """The rows of the sheet with the likeliest header, from that header on."""
    openpyxl = import_extra("openpyxl", "excel")
    with _reporting_damage(f"{path}: the workbook"):
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    sheet, header_line = _choose_sheet(path, book.worksheets, score, needed)
    with _reporting_damage(f"{path}: the sheet {sheet.title!r}"):
        # In the one mode that is fast, openpyxl shows neither merged ranges nor formulas.
        with sheet._get_source() as source:
            xml = source.read()
        ranges = _MERGED.findall(xml) if b"mergeCell" in xml else []
        merged = [_Merged(*openpyxl.utils.range_boundaries(each.decode())) for each in ranges]
        formulas = _bare_formulas(xml, _awaits_calculation(data)) if _FORMULA.search(xml) else {}
        del xml
        rows = _with_formulas(sheet, header_line, formulas)
        if first := next(rows, None):
            yield first
            yield from _unmerged(
                rows, [each for each in merged if each.top > header_line], first[1]
            )


def _choose_sheet(
    path: Path, sheets: Sequence[_Sheet], score: HeaderScore, needed: int
) -> tuple[_Sheet, int]:
    """The sheet, and the line of its header."""
    headers = []
    for sheet in sheets:
        sheet.reset_dimensions()  # some programs record too small a range, which would drop rows
        with _reporting_damage(f"{path}: the sheet {sheet.title!r}"):
            top_rows = sheet.iter_rows(max_row=HEADER_WITHIN, values_only=True)
            scores = [score(row) for row in top_rows] or [0]
        headers.append((max(scores), scores.index(max(scores)) + 1, sheet))
    if not headers:
        raise InputError(f"{path} has no sheet of cells")
    most, line, sheet = max(headers, key=lambda header: header[0])
    complete = [repr(sheet.title) for found, _, sheet in headers if found == most > needed - 1]
    if len(complete) > 1:
        raise InputError(
            f"{path}: the sheets {', '.join(complete)} each hold such a table; keep one"
        )
    return sheet, line


def _awaits_calculation(data: bytes) -> bool:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        names = (name for name in archive.namelist() if name.endswith("workbook.xml"))
        return any(_AWAITS_CALCULATION.search(archive.read(name)) for name in names)


def _bare_formulas(xml: bytes, awaits_calculation: bool) -> dict[int, dict[int, BareFormula]]:
    """{line: {column: the formula there}}, for those whose value was never computed."""
    from openpyxl.utils import coordinate_to_tuple, get_column_letter  # here, as it is an extra

    bare: list[tuple[int, int, str]] = []
    zeros: list[tuple[int, int, str]] = []
    line = 0
    for _, row in ElementTree.iterparse(io.BytesIO(xml)):
        if not row.tag.endswith("}row"):
            continue
        line, column = int(float(row.get("r", line + 1))), 0
        formula_tag, value_tag = (row.tag.removesuffix("row") + name for name in "fv")
        for cell in row:
            address, formula = cell.get("r"), cell.find(formula_tag)
            column = coordinate_to_tuple(address)[1] if address else column + 1
            if formula is None:
                continue
            value, place = cell.findtext(value_tag), (line, column, formula.text or "")
            is_text = cell.get("t") == "inlineStr" or (cell.get("t") == "str" and value is not None)
            if not value and not is_text:
                bare.append(place)
            elif value == "0" and awaits_calculation:
                zeros.append(place)
            else:
                awaits_calculation = False
        row.clear()
    formulas: dict[int, dict[int, BareFormula]] = {}
    # XlsxWriter stores 0 for every formula, and asks for all to be computed on opening.
    for line, column, text in bare + zeros * awaits_calculation:
        address = f"{get_column_letter(column)}{line}"
        formulas.setdefault(line, {})[column] = BareFormula(address, text)
    return formulas


def _with_formulas(
    sheet: _Sheet, first_line: int, formulas: dict[int, dict[int, BareFormula]]
) -> Iterator[tuple[int, list[Cell]]]:
    for line, values in enumerate(sheet.iter_rows(first_line, values_only=True), first_line):
        row = ["" if cell is None else cell for cell in values]
        for column, formula in formulas.get(line, {}).items():
            row[column - 1] = formula
        yield line, row


def _unmerged(
    rows: Iterator[tuple[int, list[Cell]]], merged: list[_Merged], header: Sequence[Cell]
) -> NumberedRows:
    """A range's value holds in each of its cells that lies under a column's name."""
    named = [column for column, title in enumerate(header, 1) if str(title).strip()]
    waiting = sorted(merged, key=lambda each: -each.top)
    current: list[tuple[_Merged, Cell]] = []
    for line, row in rows:
        while waiting and waiting[-1].top <= line:
            begun = waiting.pop()
            current.append((begun, row[begun.left - 1] if begun.left <= len(row) else ""))
        current = [(each, value) for each, value in current if each.bottom >= line]
        # A line with nothing of its own is the lower part of a tall row, and no second row.
        if current and (len(named) == 1 or not is_blank(row)):
            row += [""] * (len(header) - len(row))
            for each, value in current:
                for column in named:
                    if each.left <= column <= each.right:
                        row[column - 1] = value
        yield line, row
