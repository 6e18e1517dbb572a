"""From the bytes of an `.xlsx` workbook to numbered rows of cells, starting at the header."""

import datetime
import io
import re
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from xml.etree import ElementTree

from python_calamine import CalamineSheet, CalamineWorkbook, CellError, SheetTypeEnum

from aaq_jax.io.cells import HEADER_WITHIN, Cell, HeaderScore, NumberedRows, is_blank
from aaq_jax.io.containers import reporting_damage
from aaq_jax.support.checks import InputError

_FORMULA = re.compile(rb"f(?<=[<:]f)[\s/>]")  # the letter first, which is much faster to search for
_AWAITS_CALCULATION = re.compile(rb"""fullCalcOnLoad=["'](?:1|true)""")


def is_workbook(data: bytes) -> bool:
    """`sheet_rows` refuses any other kind of zip archive."""
    return data.startswith(b"PK\x03\x04")


def sheet_rows(path: Path, data: bytes, score: HeaderScore, needed: int) -> NumberedRows:
    """The rows of the sheet with the likeliest header, from that header on."""
    with reporting_damage(path, "a workbook"):
        archive = zipfile.ZipFile(io.BytesIO(data))
        if "xl/workbook.xml" not in archive.namelist():
            raise InputError(
                f"{path} is a zip archive, and no .xlsx workbook; unpack it, or save the table as "
                ".xlsx or CSV"
            )
        _refuse_bare_formulas(path, archive)
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        names = [own.name for own in book.sheets_metadata if own.typ == SheetTypeEnum.WorkSheet]
        sheets = [book.get_sheet_by_name(name, load_merged_cells=True) for name in names]
        sheet, header = _choose_sheet(path, sheets, score, needed)
        rows = _rows_of(sheet)
    _unmerge(rows, sheet, header)
    return enumerate(rows[header:], header + 1)


def _rows_of(sheet: CalamineSheet, count: int | None = None) -> list[list[Cell]]:
    rows = sheet.to_python(skip_empty_area=False, nrows=count, preserve_errors=True)
    return [list(map(_as_cell, row)) for row in rows]


def _as_cell(value: Cell) -> Cell:
    """calamine gives 3 as 3.0, and a time at midnight as a date."""
    if isinstance(value, float):
        return int(value) if value.is_integer() and abs(value) < 1e16 else value
    if type(value) is datetime.date:
        return datetime.datetime.combine(value, datetime.time())
    return value.value if isinstance(value, CellError) else value


def _choose_sheet(
    path: Path, sheets: Sequence[CalamineSheet], score: HeaderScore, needed: int
) -> tuple[CalamineSheet, int]:
    """The sheet, and the number of rows above its header."""
    headers = []
    for sheet in sheets:
        scores = [score(row) for row in _rows_of(sheet, HEADER_WITHIN)] or [0]
        headers.append((max(scores), scores.index(max(scores)), sheet))
    if not headers:
        raise InputError(f"{path} has no sheet of cells")
    most, above, sheet = max(headers, key=lambda header: header[0])
    complete = [repr(sheet.name) for found, _, sheet in headers if found == most > needed - 1]
    if len(complete) > 1:
        raise InputError(
            f"{path}: the sheets {', '.join(complete)} each hold such a table; keep one"
        )
    return sheet, above


def _unmerge(rows: list[list[Cell]], sheet: CalamineSheet, header: int) -> None:
    """A merged range's value holds in each of its cells that lies under a column's name."""
    named = [i for i, title in enumerate(rows[header] if rows else ()) if str(title).strip()]
    for (top, left), (bottom, right) in sheet.merged_cell_ranges:
        for row in rows[top : bottom + 1] if top > header else ():
            # A line with nothing of its own is the lower part of a tall row, and no second row.
            if len(named) == 1 or not is_blank(row):
                for column in (each for each in named if left <= each <= right):
                    row[column] = rows[top][left]


def _refuse_bare_formulas(path: Path, archive: zipfile.ZipFile) -> None:
    """A program may write formulas with no values, which calamine gives as empty cells or as 0."""
    stored = list(_values_of_formulas(archive))
    # XlsxWriter stores 0 for every formula, and asks for all to be computed on opening.
    are_zeros = {value for _, value in stored} == {"0"}
    are_all_bare = are_zeros and _AWAITS_CALCULATION.search(archive.read("xl/workbook.xml"))
    for address, value in stored:
        if value is None or are_all_bare:
            raise InputError(
                f"{path}: a sheet's cell {address} is a formula with no stored value, which it "
                "gets when a spreadsheet program recalculates and saves the workbook"
            )


def _values_of_formulas(archive: zipfile.ZipFile) -> Iterator[tuple[str, str | None]]:
    """The address of each, and its value if one is stored."""
    for name in filter(re.compile(r"xl/worksheets/.*\.xml").fullmatch, archive.namelist()):
        if _FORMULA.search(xml := archive.read(name)):
            for _, element in ElementTree.iterparse(io.BytesIO(xml)):
                if element.tag.endswith("}row"):
                    for cell in element.iterfind("{*}c[{*}f]"):
                        value = cell.findtext("{*}v", cell.findtext("{*}is"))
                        is_text = cell.get("t") in ("str", "inlineStr")  # which may be empty
                        yield cell.get("r", ""), value if value or is_text else None
                    element.clear()
