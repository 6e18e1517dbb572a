"""The one reader of tables: transitions, baselines and logs, from files or from columns."""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Protocol, TypeAlias, cast

from aaq_jax.files.table import NUMERIC_COLUMNS, Table
from aaq_jax.files.text import Cell, NumberedRows, read_rows
from aaq_jax.support.checks import InputError
from aaq_jax.support.labels import is_missing

_OTHER_NAMES = {
    "idstatefrom": "state",
    "idaction": "action",
    "idstateto": "next_state",
    "nextstate": "next_state",
    "recommendation": "recommended",
    "signalprobability": "signal_probability",
    "adherencefactor": "adherence_factor",
    "terminated": "terminal",
}


class DataFrame(Protocol):
    """As much of a data frame as is needed, so that no one library is required."""

    @property
    def columns(self) -> Iterable[str]: ...

    def __getitem__(self, name: str, /) -> object: ...


TableSource: TypeAlias = str | Path | Mapping[str, object] | DataFrame


def read_table(source: TableSource, required: Sequence[str], encoding: str | None = None) -> Table:
    """A table from a CSV or `.xlsx` file, a DataFrame, or a mapping from names to columns."""
    if isinstance(source, str | Path):
        return _from_file(source, required, encoding)
    return _from_columns(source, required)


def _standard_name(cell: Cell) -> str:
    name = re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", str(cell)).casefold())
    return _OTHER_NAMES.get(name, name)


def _check_header(place: str, header: Sequence[Cell], required: Sequence[str]) -> list[str]:
    """The columns' standard names."""
    names = [_standard_name(cell) for cell in header]
    if missing := [name for name in required if name not in names]:
        found = ", ".join(repr(str(cell)[:30]) for cell in header[:12])
        raise InputError(
            f"{place}: no column named {', '.join(missing)}; the table needs "
            f"{', '.join(required)}, and has {found}"
        )
    for name in {*required, *NUMERIC_COLUMNS, *_OTHER_NAMES.values(), "episode"}:
        if names.count(name) > 1:
            raise InputError(f"{place}: {names.count(name)} columns are named {name}")
    return names


def _from_file(path: str | Path, required: Sequence[str], encoding: str | None) -> Table:
    def count_required(cells: Sequence[Cell]) -> int:
        return len(set(required) & set(map(_standard_name, cells)))

    rows, separator = read_rows(Path(path), count_required, len(required), encoding)
    header_line, header = next(rows, (1, []))
    names = _check_header(f"{path}, line {header_line}", header, required)
    width = max(position for position, name in enumerate(names) if name) + 1
    lines, cells = _read_body(path, rows, width, separator)
    if not lines:
        raise InputError(f"{path} has column names but no rows")
    columns: dict[str, Sequence[Cell]] = {
        name: cells[position::width] for position, name in enumerate(names) if name
    }
    return Table(str(path), columns, lines, separator)


def _read_body(
    path: str | Path, rows: NumberedRows, width: int, separator: str
) -> tuple[list[int], list[Cell]]:
    """The line of each row that is not empty, and the rows' cells end to end, `width` a row."""
    lines: list[int] = []
    cells: list[Cell] = []
    for line, row in rows:
        starts_filled = row and str(row[0]).strip()  # the quick test, which settles most rows
        if not starts_filled and _is_blank(row):
            continue
        if len(row) != width:
            if not _is_blank(row[width:]):
                message = f"{path}, line {line}: {len(row)} cells under {width} column names"
                if separator == ",":
                    message += "; is there a decimal comma, or a comma in a name?"
                raise InputError(message)
            row = [*row[:width], *[""] * (width - len(row))]
        lines.append(line)
        cells.extend(row)
    return lines, cells


def _is_blank(cells: Sequence[Cell]) -> bool:
    return not any(str(cell).strip() for cell in cells)


def _from_columns(source: Mapping[str, object] | DataFrame, required: Sequence[str]) -> Table:
    if not isinstance(source, Mapping) and not hasattr(source, "columns"):
        raise InputError(f"a table is a path, a DataFrame or a dict, not a {type(source).__name__}")
    header = list(source if isinstance(source, Mapping) else source.columns)
    names = _check_header("the table", header, required)
    columns = {name: _cells(key, source[key]) for key, name in zip(header, names, strict=True)}
    lengths = {name: len(column) for name, column in columns.items()}
    if len(set(lengths.values())) > 1 or not any(lengths.values()):
        raise InputError(f"the table's columns must be equally long and not empty: {lengths}")
    return Table("the table", columns)


def _cells(name: str, column: object) -> Sequence[Cell]:
    """Plain Python values, with "" for those that are missing."""
    if isinstance(column, str) or not hasattr(column, "__len__"):
        raise InputError(f"the table: {name} is not a column of values")
    values = column.tolist() if hasattr(column, "tolist") else column
    return ["" if is_missing(cell) else cell for cell in cast(Iterable[Cell], values)]
