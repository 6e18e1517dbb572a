"""The one reader of tables: transitions, baselines and logs, from files or from columns."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TypeAlias

from aaq_jax.io.cells import Cell, NumberedRows, is_blank
from aaq_jax.io.containers import read_bytes
from aaq_jax.io.data_files import data_frame_in
from aaq_jax.io.dates import is_time
from aaq_jax.io.frames import DataFrame, Frame, aligned_cells, as_frame, cells_of
from aaq_jax.io.header import Wanted
from aaq_jax.io.numbers import amount
from aaq_jax.io.table import QUANTITIES, Table, as_flag, such, truth_as_number
from aaq_jax.io.text import text_rows
from aaq_jax.io.workbook import is_workbook, sheet_rows
from aaq_jax.support.checks import InputError
from aaq_jax.support.resources import reporting_no_memory

_CAUSES_OF_MISFITS = {
    ",": "; is there a decimal comma, or a comma in a name?",
    " ": "; the cells are separated by spaces, so quote any that is empty or holds a space",
}
_IS_VALUE_FOR: dict[str, Callable[[Cell], bool]] = {
    **dict.fromkeys(QUANTITIES, lambda cell: bool(amount(truth_as_number(cell)).values)),
    **dict.fromkeys(
        ("terminal", "truncated", "shown", "is_eligible"), lambda cell: as_flag(cell) is not None
    ),
    "step": is_time,
}
_SHARING_LABELS = ("state", "next_state"), ("action", "recommended"), ("action", "initial_action")

TableSource: TypeAlias = str | Path | Mapping[str, object] | DataFrame


def read_table(
    source: TableSource,
    wanted: Wanted | Sequence[str],
    encoding: str | None = None,
    case_sensitive: bool = False,
) -> Table:
    """A table from a file, a data frame, or a mapping from names to columns."""
    if not isinstance(wanted, Wanted):
        wanted = Wanted(required=wanted)
    if isinstance(source, str | Path):
        with reporting_no_memory(source):
            table = _from_file(source, wanted, encoding)
    else:
        table = _from_frame("the table", as_frame(source), wanted, reads_all=False)
    return dataclasses.replace(table, case_sensitive=case_sensitive)


def _table(
    source: str,
    header: Sequence[Cell],
    positions: Mapping[str, int],
    cells: Mapping[int, Sequence[Cell]],
    wanted: Wanted,
) -> Table:
    """`cells` holds the columns that were read, by their positions."""
    columns = {key: cells[position] for key, position in positions.items()}
    return Table(
        source,
        columns,
        titles={key: str(header[position]).strip() for key, position in positions.items()},
        header=wanted.offered(header),
        original=[(str(header[position]), cells[position]) for position in sorted(cells)],
        neighbours=dict(columns),
        left_out=[role for role, name in wanted.renamed.items() if not name],
    )


def _from_file(path: str | Path, wanted: Wanted, encoding: str | None) -> Table:
    data, needed = read_bytes(Path(path)), len(wanted.names)
    if frame := data_frame_in(Path(path), data, wanted.score):
        return _from_frame(str(path), frame, wanted, reads_all=wanted.whole)
    if is_workbook(data):
        rows, separator = sheet_rows(Path(path), data, wanted.score, needed), ""
    else:
        rows, separator = text_rows(Path(path), data, wanted.score, needed, encoding, wanted.whole)
    del data
    header_line, header = next(rows, (1, []))
    positions = wanted.positions(f"{path}, line {header_line}", header)
    named = [position for position, cell in enumerate(header) if str(cell).strip()]
    width = len(header) if wanted.whole else max([*positions.values(), *named]) + 1
    lines, flat = _read_body(path, rows, width, separator, wanted.whole)
    if not lines:
        raise InputError(f"{path} has column names but no rows")
    cells = {i: flat[i::width] for i in (range(width) if wanted.whole else set(positions.values()))}
    table = _table(str(path), header, positions, cells, wanted)
    return dataclasses.replace(table, lines=lines, separator=separator)


def _read_body(
    path: str | Path, rows: NumberedRows, width: int, separator: str, keeps_gaps: bool
) -> tuple[list[int], list[Cell]]:
    """The line of each row that is not empty, and the rows' cells end to end, `width` a row."""
    lines: list[int] = []
    cells: list[Cell] = []
    gaps: list[int] = []
    for line, row in rows:
        starts_filled = row and str(row[0]).strip()  # the quick test, which settles most rows
        if not starts_filled and is_blank(row):
            # With no separator in it, an empty line is a row only of a table with one column.
            gaps += [line] * (keeps_gaps and len(row) >= width - (width == 1))
            continue
        if gaps:
            lines.extend(gaps)
            cells.extend([""] * (width * len(gaps)))
            gaps.clear()
        if len(row) != width:
            if _is_misfit(row, width, separator):
                count = such(1 + sum(_is_misfit(later, width, separator) for _, later in rows))
                raise InputError(
                    f"{path}, line {line}: {len(row)} cells under {width} column names{count}"
                    + _CAUSES_OF_MISFITS.get(separator, "")
                )
            row = [*row[:width], *[""] * (width - len(row))]
        lines.append(line)
        cells.extend(row)
    return lines, cells


def _is_misfit(row: Sequence[Cell], width: int, separator: str) -> bool:
    """A short row lacks its last cells; but between spaces, it may lack any."""
    return not is_blank(row[width:]) or (
        separator == " " and len(row) < width and not is_blank(row)
    )


def _from_frame(source: str, frame: Frame, wanted: Wanted, reads_all: bool) -> Table:
    header = list(frame.columns)
    positions = wanted.positions(source, header)
    read = range(len(header)) if reads_all else sorted(set(positions.values()))
    columns = aligned_cells(source, {header[i]: frame.columns[header[i]] for i in read})
    cells = dict(zip(read, columns, strict=True))
    texts = {
        i: cells_of(source, header[i], frame.labelled[header[i]])
        for i in read
        if header[i] in frame.labelled
    }
    for position in _read_as_codes(positions, texts):
        texts.pop(position, None)
    table = _table(source, header, positions, cells | texts, wanted)
    categorical = [*frame.categorical, *(header[position] for position in texts)]
    return dataclasses.replace(table, categorical=[str(name).strip() for name in categorical])


def _read_as_codes(positions: Mapping[str, int], texts: Mapping[int, Sequence[Cell]]) -> list[int]:
    """The columns whose value labels must not stand in for their codes.

    Those are numbers and flags whose labels are none; and columns that must spell things alike,
    if their labels do not.
    """
    roles = [
        role
        for role, is_value in _IS_VALUE_FOR.items()
        if role in positions and not all(map(is_value, set(texts.get(positions[role], ())) - {""}))
    ]
    for pair in _SHARING_LABELS if texts else ():
        if all(role in positions for role in pair):
            one, other = (
                {str(cell).casefold() for cell in set(texts.get(positions[role], ()))}
                for role in pair
            )
            roles += () if one & other - {""} else pair
    return [positions[role] for role in roles]
