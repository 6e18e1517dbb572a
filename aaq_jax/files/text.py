"""From the bytes of a text file to numbered rows of cells, starting at the header."""

import codecs
import contextlib
import csv
import io
import itertools
import re
import threading
from collections.abc import Iterable, Iterator
from pathlib import Path

from aaq_jax.files.cells import HEADER_WITHIN, HeaderScore, NumberedRows
from aaq_jax.support.checks import InputError, notify
from aaq_jax.support.resources import check_fits, machine_memory

_LEAST_BYTES_PER_BYTE = 7
"""Of memory, to read a file. Past a container's limit the process is killed, with no message."""

_SEPARATORS = ",;\t|"
_LINE_END = re.compile(r"\r\n|\r|\n")
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_CONTROL_CHARACTER = re.compile(r"[\x01-\x08\x0e-\x19\x1c-\x1f]")
_MARKUP = re.compile(r'\s*(?:(?P<JSON>\[?\s*\{\s*"|\[\s*\[)|<(?:\?xml|!doctype|html|table))', re.I)
_FIELD_LIMIT_LOCK = threading.RLock()


@contextlib.contextmanager
def long_cells() -> Iterator[None]:
    """`csv` limits a cell to 128 kB, with one setting for the whole process."""
    with _FIELD_LIMIT_LOCK:
        before = csv.field_size_limit(2**31 - 1)
        try:
            yield
        finally:
            csv.field_size_limit(before)


def text_rows(
    path: Path,
    data: bytes,
    score: HeaderScore,
    needed: int,
    encoding: str | None,
    keeps_spaces: bool,
) -> tuple[NumberedRows, str]:
    """The rows from the likeliest header on, and the separator. Read them within `long_cells`.

    Args:
        keeps_spaces: leave a cell the spaces that it begins with.
    """
    head = data[:2000].decode(_evident_encoding(data) or "latin-1", "ignore")
    if not encoding and len(_CONTROL_CHARACTER.findall(head)) > 2 + len(head) / 50:
        raise InputError(f"{path} is a binary file, not a table; save it as CSV or .xlsx")
    check_fits(f"reading {path}", _LEAST_BYTES_PER_BYTE * len(data), machine_memory())
    text = _decode(path, data, encoding).replace("\0", "")
    if not text.strip():
        raise InputError(f"{path} is empty")
    lines = io.StringIO(text, newline="").readlines()
    found, skipped, separator = _find_header(lines, score)
    if found <= needed - 1 and (markup := _MARKUP.match(text)):
        kind = markup.lastgroup or "XML or HTML"
        raise InputError(f"{path} holds {kind}, not a table; save it as CSV or .xlsx")
    if found <= needed - 1 and (spaced := _find_spaced_header(lines, score, found)) is not None:
        lines, skipped, separator = [line.strip() + "\n" for line in lines], spaced, " "
    if _has_row_names(lines[skipped : skipped + HEADER_WITHIN], separator):
        lines[skipped] = f'""{separator}{lines[skipped]}'
    # In a padded file, a quotation mark opens a cell only once the spaces before it are gone.
    is_padded = keeps_spaces and re.search(f'(?m)(?:^|[{separator}]) +"(?![{separator}"]|$)', text)
    keeps_spaces = keeps_spaces and separator != " " and not is_padded
    return _parsed_rows(path, lines, skipped, separator, keeps_spaces), separator


def _has_row_names(lines: list[str], separator: str) -> bool:
    """R's `write.table` begins each row with its name, and gives that column no title.

    The names must be quoted or be numbers; between commas both, since a decimal comma also leaves
    one cell too many. The last of the `lines` may end within a cell.
    """
    header, *rows = list(filter(None, _parse(lines, separator))) or [[]]
    if not rows or {len(row) for row in rows[: max(len(rows) - 1, 1)]} != {len(header) + 1}:
        return False
    names = {row[0] for row in rows}
    are_quoted = all(line.startswith('"') for line in lines[:2])
    are_numbers = all(name.isdigit() for name in names)
    is_plain = are_quoted and are_numbers if separator == "," else are_quoted or are_numbers
    return is_plain and len(names) == len(rows) and any(row[-1].strip() for row in rows)


def _parse(lines: Iterable[str], separator: str, strict: bool = False) -> list[list[str]]:
    return list(csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict))


def _find_header(lines: list[str], score: HeaderScore) -> tuple[float, int, str]:
    """Its score, the lines above it, and the separator. Of equally likely lines, the first wins."""

    def likelihood(candidate: tuple[int, str]) -> tuple[float, bool, int, int, str]:
        number, separator = candidate
        (cells,) = _parse([lines[number][:100_000]], separator)
        return score(cells), len(cells) > 1, -number, len(cells), separator

    numbers = range(min(len(lines), HEADER_WITHIN))
    best = max(itertools.product(numbers, _SEPARATORS), key=likelihood)
    return likelihood(best)[0], *best


def _find_spaced_header(lines: list[str], score: HeaderScore, to_beat: float) -> int | None:
    """The lines above it, if there is one. A title has spaces too, but no such row under it."""
    top = [line.strip()[:100_000] for line in lines[: HEADER_WITHIN + 1]]
    rows = [(number, _parse([line], " ")[0]) for number, line in enumerate(top) if line]
    best = None
    for (number, cells), (_, below) in itertools.pairwise(rows):
        has_other_mark = any(mark in top[number] for mark in _SEPARATORS)
        is_like_a_row = abs(len(below) - len(cells)) < len(below) / 2
        if is_like_a_row and not has_other_mark and score(cells) > to_beat:
            best, to_beat = number, score(cells)
    return best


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
    notify(
        f"{place}: not UTF-8, so read as Windows code page 1252; if names look wrong, {advice}",
        "encoding_guessed",
    )
    return text


def _parsed_rows(
    path: Path, lines: list[str], skipped: int, separator: str, keeps_spaces: bool
) -> NumberedRows:
    reader = csv.reader(
        itertools.islice(lines, skipped, None),
        delimiter=separator,
        skipinitialspace=not keeps_spaces,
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
