"""From the bytes of a text file or a workbook to numbered rows of cells, starting at the header."""

import codecs
import csv
import io
import itertools
import re
import zipfile
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import TypeAlias

from aaq_jax.support.checks import InputError, notify
from aaq_jax.support.extras import import_extra

LARGEST_FILE = 500_000_000
"""Bytes. Reading takes about twenty times a file's size in memory."""

_HEADER_WITHIN = 100
_SEPARATORS = ",;\t|"
_LINE_END = re.compile(r"\r\n|\r|\n")
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)

Cell: TypeAlias = Hashable
"""Text from a text file; from a workbook or a DataFrame also a number, a date, and so on."""

NumberedRows: TypeAlias = Iterator[tuple[int, Sequence[Cell]]]
HeaderScore: TypeAlias = Callable[[Sequence[Cell]], float]
"""How many of the wanted column names a row holds."""


def read_rows(
    path: Path, score: HeaderScore, needed: int, encoding: str | None
) -> tuple[NumberedRows, str]:
    """(line number, cells) from the likeliest header on, and the separator ("" in a workbook)."""
    try:
        if (size := path.stat().st_size) > LARGEST_FILE:
            raise InputError(
                f"{path} has {size / 1e6:,.0f} MB; the limit for a table is "
                f"{LARGEST_FILE / 1e6:.0f} MB"
            )
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if data.startswith(b"PK\x03\x04"):
        return _sheet_rows(path, data, score, needed), ""
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or encrypted Excel file; save it as .xlsx or CSV")
    text = _decode(path, data, encoding).replace("\0", "")
    if not text.strip():
        raise InputError(f"{path} is empty")
    lines = io.StringIO(text, newline="").readlines()
    skipped, separator = _find_header(lines, score)
    return _text_rows(path, lines, skipped, separator), separator


def _parse(lines: Iterable[str], separator: str, strict: bool = False) -> list[list[str]]:
    return list(csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict))


def _find_header(lines: list[str], score: HeaderScore) -> tuple[int, str]:
    """The lines above the header, and the separator. Of equally likely lines, the first wins."""

    def likelihood(candidate: tuple[int, str]) -> tuple[float, bool, int, int, str]:
        number, separator = candidate
        (cells,) = _parse([lines[number][:100_000]], separator)
        return score(cells), len(cells) > 1, -number, len(cells), separator

    numbers = range(min(len(lines), _HEADER_WITHIN))
    return max(itertools.product(numbers, _SEPARATORS), key=likelihood)


def _evident_encoding(data: bytes) -> str | None:
    """What a byte-order mark says; or UTF-16, whose ASCII letters are half zeros."""
    for mark, name in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return name
    head = data[:2000]
    if head.count(0) > len(head) / 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return None


def _decode(path: Path, data: bytes, encoding: str | None) -> str:
    known = _evident_encoding(data) or encoding
    try:
        return data.decode(known or "utf-8")
    except LookupError:
        raise InputError(f"there is no encoding {encoding!r}") from None
    except UnicodeDecodeError as error:
        before = data[: error.start].decode(known or "utf-8", "ignore")
        place = f"{path}, line {len(_LINE_END.findall(before)) + 1}"
    if known:
        raise InputError(f"{place}: the text is not valid {known}")
    advice = "name its encoding (--encoding cp1251, gbk, …), or save it as UTF-8"
    # If some accented text is valid UTF-8, a code page would split one label in two.
    if not data.decode("utf-8", "ignore").isascii():
        raise InputError(f"{place}: the text is only partly UTF-8; {advice}")
    try:
        text = data.decode("cp1252")
    except UnicodeDecodeError:
        raise InputError(f"{place}: the text is not UTF-8; {advice}") from None
    notify(f"{place}: not UTF-8, so read as Windows code page 1252; if names look wrong, {advice}")
    return text


def _text_rows(path: Path, lines: list[str], skipped: int, separator: str) -> NumberedRows:
    reader = csv.reader(
        itertools.islice(lines, skipped, None), delimiter=separator, skipinitialspace=True
    )
    line = skipped + 1
    try:
        for row in reader:
            end = skipped + reader.line_num
            if end > line:  # a quoted line break, or an open quote that has swallowed later rows
                _parse(lines[line - 1 : end], separator, strict=True)
            is_markdown_fence = len(row) == 1 and row[0].strip() == "```"
            if not is_markdown_fence:
                yield line, row
            line = end + 1
    except csv.Error as error:
        raise InputError(f"{path}, line {line}: a quotation mark is not closed ({error})") from None


def _sheet_rows(path: Path, data: bytes, score: HeaderScore, needed: int) -> NumberedRows:
    openpyxl = import_extra("openpyxl", "excel")
    try:
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    except (zipfile.BadZipFile, KeyError, OSError, ValueError):
        raise InputError(f"{path} is not an .xlsx workbook that can be read") from None
    headers = []
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # some programs record too small a range, which would drop rows
        top_rows = sheet.iter_rows(max_row=_HEADER_WITHIN, values_only=True)
        scores = [score(row) for row in top_rows] or [0]
        headers.append((max(scores), scores.index(max(scores)) + 1, sheet))
    most, line, sheet = max(headers, key=lambda header: header[0])
    complete = [repr(sheet.title) for found, _, sheet in headers if found == most > needed - 1]
    if len(complete) > 1:
        raise InputError(
            f"{path}: the sheets {', '.join(complete)} each hold such a table; keep one"
        )
    for number, row in enumerate(sheet.iter_rows(min_row=line, values_only=True), line):
        yield number, ["" if cell is None else cell for cell in row]
