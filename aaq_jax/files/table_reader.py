"""The one reader of tables: transitions, baselines and logs, from files or from columns."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Protocol, TypeAlias, cast

import numpy as np

from aaq_jax.files.cells import BareFormula, Cell, NumberedRows, is_blank
from aaq_jax.files.containers import is_workbook, read_bytes
from aaq_jax.files.header import Wanted, feature_key, standard_name
from aaq_jax.files.table import Table, such
from aaq_jax.files.text import long_cells, text_rows
from aaq_jax.files.workbook import sheet_rows
from aaq_jax.support.checks import InputError
from aaq_jax.support.labels import is_missing

_CAUSES_OF_MISFITS = {
    ",": "; is there a decimal comma, or a comma in a name?",
    " ": "; the cells are separated by spaces, so quote any that is empty or holds a space",
}


class DataFrame(Protocol):
    """As much of a data frame as is needed, so that no one library is required."""

    @property
    def columns(self) -> Iterable[str]: ...

    def __getitem__(self, name: str, /) -> object: ...


TableSource: TypeAlias = str | Path | Mapping[str, object] | DataFrame


def read_table(
    source: TableSource,
    wanted: Wanted | Sequence[str],
    encoding: str | None = None,
    case_sensitive: bool = False,
) -> Table:
    """A table from a CSV or `.xlsx` file, a DataFrame, or a mapping from names to columns."""
    if not isinstance(wanted, Wanted):
        wanted = Wanted(required=wanted)
    if isinstance(source, str | Path):
        with long_cells():
            table = _from_file(source, wanted, encoding)
    else:
        table = _from_columns(source, wanted)
    return dataclasses.replace(table, case_sensitive=case_sensitive)


def _titles(header: Sequence[Cell], positions: Mapping[str, int]) -> dict[str, str]:
    return {key: str(header[position]).strip() for key, position in positions.items()}


def _rows(path: Path, wanted: Wanted, encoding: str | None) -> tuple[NumberedRows, str]:
    """(line number, cells) from the likeliest header on, and the separator ("" in a workbook)."""
    data = read_bytes(path)
    if is_workbook(data):
        return sheet_rows(path, data, wanted.score, len(wanted.names)), ""
    return text_rows(path, data, wanted.score, len(wanted.names), encoding)


def _from_file(path: str | Path, wanted: Wanted, encoding: str | None) -> Table:
    rows, separator = _rows(Path(path), wanted, encoding)
    header_line, header = next(rows, (1, []))
    positions = wanted.positions(f"{path}, line {header_line}", header)
    width = max([*positions.values(), *(i for i, c in enumerate(header) if standard_name(c))]) + 1
    lines, cells = _read_body(path, rows, width, separator, wanted.keeps_gaps)
    if not lines:
        raise InputError(f"{path} has column names but no rows")
    columns: dict[str, Sequence[Cell]] = {key: cells[i::width] for key, i in positions.items()}
    titles = _titles(header, positions)
    table = Table(str(path), columns, lines, separator, titles, wanted.offered(header))
    for key in () if separator else map(feature_key, wanted.features):  # it would be a category
        table.refuse(np.array([isinstance(cell, BareFormula) for cell in columns[key]]), key, "")
    return table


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


def _from_columns(source: Mapping[str, object] | DataFrame, wanted: Wanted) -> Table:
    if not isinstance(source, Mapping) and not hasattr(source, "columns"):
        raise InputError(f"a table is a path, a DataFrame or a dict, not a {type(source).__name__}")
    header = list(source if isinstance(source, Mapping) else source.columns)
    positions = wanted.positions("the table", header)
    cells = {i: _cells(header[i], source[header[i]]) for i in set(positions.values())}
    columns = {key: cells[i] for key, i in positions.items()}
    lengths = {str(header[i]): len(column) for i, column in sorted(cells.items())}
    if len(set(lengths.values())) > 1 or not any(lengths.values()):
        raise InputError(f"the table's columns must be equally long and not empty: {lengths}")
    return Table(
        "the table", columns, titles=_titles(header, positions), header=wanted.offered(header)
    )


def _cells(name: str, column: object) -> Sequence[Cell]:
    """Plain Python values, with "" for those that are missing."""
    if isinstance(column, str) or not hasattr(column, "__len__"):
        raise InputError(f"the table: {name} is not a column of values")
    if isinstance(column, np.ndarray) and column.dtype.kind in "biuU":
        return cast(list[Cell], column.tolist())  # nothing can be missing
    values = column.tolist() if hasattr(column, "tolist") else column
    return ["" if is_missing(cell) else cell for cell in cast(Iterable[Cell], values)]
