"""Writing tables that are safe to open in a spreadsheet."""

import csv
import io
import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from aaq_jax.files.cells import FORMULA_STARTS
from aaq_jax.support.checks import InputError
from aaq_jax.support.replacing import replacing

CSV_FORMAT_VERSION = 1
_PLAIN_NUMBER = re.compile(r"[+-]?\d+([.,]\d+)?")


def _safe_cell(value: object) -> object:
    if isinstance(value, str):
        looks_like_formula = value.startswith(FORMULA_STARTS) and not _PLAIN_NUMBER.fullmatch(value)
        return "'" + value if looks_like_formula else value
    return None if isinstance(value, float) and math.isnan(value) else value


def csv_bytes(columns: Mapping[str, Iterable[object]]) -> bytes:
    """Columns as CSV, with the format's version in a last column. Text never starts a formula."""

    def cells(column: Iterable[object]) -> Iterator[object]:
        return map(_safe_cell, column.tolist() if isinstance(column, np.ndarray) else column)

    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow([*columns, "format_version"])
    rows = zip(*map(cells, columns.values()), strict=True)
    writer.writerows((*row, CSV_FORMAT_VERSION) for row in rows)
    # Excel needs the byte-order mark to read anything but ASCII.
    return text.getvalue().encode("utf-8" if text.getvalue().isascii() else "utf-8-sig")


def write_csv(path: str | Path, columns: Mapping[str, Iterable[object]]) -> None:
    if Path(path).suffix.lower() in (".xlsx", ".xls", ".parquet", ".npz"):
        raise InputError(f"{path}: the rows are written as CSV, so name it .csv")
    with replacing(path) as file:
        file.write(csv_bytes(columns))


def as_columns(rows: Sequence[Mapping[str, object]]) -> dict[str, list[object]]:
    return {key: [row[key] for row in rows] for key in rows[0]}
