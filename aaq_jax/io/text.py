"""From the bytes of a text file to numbered rows of cells, starting at the header."""

import csv
import io
import itertools
import re
from collections.abc import Iterable
from pathlib import Path

from aaq_jax.io.cells import HEADER_WITHIN, HeaderScore, NumberedRows
from aaq_jax.io.containers import decode
from aaq_jax.support.checks import InputError
from aaq_jax.support.resources import check_fits, machine_memory

_LEAST_BYTES_PER_BYTE = 7
"""Of memory, to read a file. Past a container's limit the process is killed, with no message."""

_SEPARATORS = ",;\t|"
_MARKUP = re.compile(r'\s*(?:(?P<JSON>\[?\s*\{\s*"|\[\s*\[)|<(?:\?xml|!doctype|html|table))', re.I)


def text_rows(
    path: Path,
    data: bytes,
    score: HeaderScore,
    needed: int,
    encoding: str | None,
    keeps_spaces: bool,
) -> tuple[NumberedRows, str]:
    """The rows from the likeliest header on, and the separator.

    Args:
        keeps_spaces: leave a cell the spaces that it begins with.
    """
    check_fits(f"reading {path}", _LEAST_BYTES_PER_BYTE * len(data), machine_memory())
    text = decode(path, data, encoding)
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
    try:
        header, *rows = list(filter(None, _parse(lines, separator))) or [[]]
    except csv.Error:  # reading the rows will name its line
        return False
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
        fault = "a quotation mark is not closed, or a cell is too long"
        raise InputError(f"{path}, line {line}: {fault} ({error})") from None
