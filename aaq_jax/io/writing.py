"""Writing tables that are safe to open in a spreadsheet."""

import csv
import itertools
import math
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from aaq_jax.io.cells import FORMULA_STARTS
from aaq_jax.io.numbers import amount
from aaq_jax.io.replacing import write_whole
from aaq_jax.io.table import Table
from aaq_jax.support.checks import InputError

CSV_FORMAT_VERSION = 1
VERSION_COLUMN = "format_version"
_OTHER_FORMATS = (".xlsx", ".xls", ".parquet", ".npz", ".feather", ".dta", ".rda", ".rds", ".rdata")


def _safe_cell(value: object) -> object:
    if value is None or isinstance(value, int | float):
        return None if isinstance(value, float) and math.isnan(value) else value
    text = str(value)
    is_formula = text.startswith(FORMULA_STARTS) or text.lstrip().startswith(FORMULA_STARTS)
    return "'" + text if is_formula and not _is_number(text) else text


def _is_number(text: str) -> bool:
    """A spreadsheet would compute a fraction such as -1/2."""
    is_amount = bool(amount(text).values) and "/" not in text
    return is_amount or text.strip().casefold() in ("-", "-inf", "+inf")


class _Lines(list[str]):
    """`csv` quotes only the line ends that it writes. So it writes both, and one is taken off."""

    def write(self, line: str) -> None:
        self.append(line.removesuffix("\r\n") + "\n")


def _encoded(columns: Sequence[tuple[str, Iterable[object]]], version_column: str) -> bytes:
    def cells(column: Iterable[object]) -> Iterator[object]:
        return map(_safe_cell, column.tolist() if isinstance(column, np.ndarray) else column)

    writer = csv.writer(lines := _Lines(), lineterminator="\r\n")
    writer.writerow([*cells(name for name, _ in columns), version_column])
    rows = zip(*(cells(column) for _, column in columns), strict=True)
    writer.writerows((*row, CSV_FORMAT_VERSION) for row in rows)
    text = "".join(lines)
    # Excel needs the byte-order mark to read anything but ASCII.
    return text.encode("utf-8" if text.isascii() else "utf-8-sig", "backslashreplace")


def csv_bytes(columns: Mapping[str, Iterable[object]]) -> bytes:
    """Columns as CSV, with the format's version in a last column. Text never starts a formula."""
    return _encoded(list(columns.items()), VERSION_COLUMN)


def write_csv(path: str | Path, columns: Mapping[str, Iterable[object]]) -> None:
    _write(path, csv_bytes(columns))


def write_with_column(path: str | Path, table: Table, name: str, cells: Sequence[object]) -> str:
    """All of a table's own columns and one more, under a name that is free. Returns that name."""
    columns: list[tuple[str, Iterable[object]]] = list(table.original)
    last, versions = table.original[-1]
    if last == VERSION_COLUMN and set(map(str, versions)) == {str(CSV_FORMAT_VERSION)}:
        columns.pop()  # the table is one of ours, and this column stays its last
    taken = {title.strip() for title, _ in columns}
    name = _free_name(name, taken)
    _write(path, _encoded([*columns, (name, cells)], _free_name(VERSION_COLUMN, taken)))
    return name


def _free_name(name: str, taken: Collection[str]) -> str:
    numbered = (f"new_{name}_{number}" for number in itertools.count(2))
    return next(own for own in itertools.chain([name, f"new_{name}"], numbered) if own not in taken)


def _write(path: str | Path, content: bytes) -> None:
    if Path(path).suffix.lower() in _OTHER_FORMATS:
        raise InputError(f"{path}: the rows are written as CSV, so name it .csv")
    write_whole(path, content)


def as_columns(rows: Sequence[Mapping[str, object]]) -> dict[str, list[object]]:
    return {key: [row[key] for row in rows] for key in rows[0]}
