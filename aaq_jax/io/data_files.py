"""Parquet, Arrow, Stata and R data files as frames, each through the library of its extra."""

import io
import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from aaq_jax.io.cells import HeaderScore
from aaq_jax.io.containers import reporting_damage
from aaq_jax.io.frames import Frame, as_frame
from aaq_jax.io.r_data import r_frame
from aaq_jax.support.checks import notify
from aaq_jax.support.extras import import_extra
from aaq_jax.support.resources import check_fits, machine_memory

if TYPE_CHECKING:
    import pyarrow

_LEAST_BYTES_PER_CELL = 16
_MISSING_LABEL = r"(?i)(?<!not )(?<!non-)\bmissing\b"


def data_frame_in(path: Path, data: bytes, score: HeaderScore) -> Frame | None:
    """None for a file of any other format. The content decides, not the name."""
    for kind, (start, read) in _FORMATS.items():
        if re.match(start, data):
            with reporting_damage(path, kind), warnings.catch_warnings(record=True) as caught:
                frame = read(path, data, score)
            for each in caught:  # the libraries also warn of much that does not concern the cells
                if issubclass(each.category, UnicodeWarning):
                    notify(f"{path}: {' '.join(str(each.message).split())}", "file_warning")
            return frame
    return None


def _from_parquet(path: Path, data: bytes, score: HeaderScore) -> Frame:
    file = import_extra("pyarrow.parquet", "parquet").ParquetFile(io.BytesIO(data))
    cells = file.metadata.num_rows * file.metadata.num_columns  # its own size says little
    check_fits(f"reading {path}", _LEAST_BYTES_PER_CELL * cells, machine_memory())
    return _from_arrow_table(file.read())


def _from_arrow(path: Path, data: bytes, score: HeaderScore) -> Frame:
    return _from_arrow_table(
        import_extra("pyarrow.feather", "parquet").read_table(io.BytesIO(data))
    )


def _from_arrow_table(table: "pyarrow.Table") -> Frame:
    frame = as_frame(table)
    narrow = [field.name for field in table.schema if field.type == "float32"]
    widened = {name: _as_typed(table[name].to_numpy()) for name in narrow}
    return frame._replace(columns={**frame.columns, **widened})


def _as_typed(column: np.ndarray) -> np.ndarray:
    """A float32 by its shortest digits: 0.1, and not 0.10000000149."""
    distinct, positions = np.unique(column, return_inverse=True)
    return distinct.astype(str).astype(np.float64)[positions]


def _from_stata(path: Path, data: bytes, score: HeaderScore) -> Frame:
    read = import_extra("pandas", "stata").read_stata
    codes = read(io.BytesIO(data), convert_categoricals=False)
    for name in codes.columns[codes.dtypes == np.float32]:
        codes[name] = _as_typed(codes[name].to_numpy())
    for name in codes.select_dtypes("datetime"):
        if (known := codes[name].dropna()).equals(known.dt.normalize()):
            codes[name] = codes[name].dt.date
    try:
        texts = read(io.BytesIO(data))
    except ValueError:  # two codes have one label
        return as_frame(codes)
    for name in texts.select_dtypes("category"):
        if (is_gap := texts[name].astype(str).str.contains(_MISSING_LABEL, na=False)).any():
            code, label = codes[name][is_gap].iloc[0], texts[name][is_gap].iloc[0]
            notify(
                f"{path}: {name} {code:g} is labelled {label!r}, so it is missing", "file_warning"
            )
            codes[name] = codes[name].mask(is_gap)
    labelled = {
        name: texts[name].tolist()
        for name in texts.select_dtypes("category")
        if all(isinstance(label, str) for label in texts[name].dropna().unique())
    }
    return as_frame(codes)._replace(labelled=labelled)


_FORMATS: dict[str, tuple[bytes, Callable[[Path, bytes, HeaderScore], Frame]]] = {
    "a Parquet file": (rb"PAR1\x15", _from_parquet),
    "an Arrow or Feather file": (rb"ARROW1\0|FEA1\0", _from_arrow),
    # Before Stata 13, a file begins with its version, its byte order, and 1.
    "a Stata file": (rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01", _from_stata),
    "an R data file": (rb"RD[ABX][23]\r?\n|X\n\0\0\0|A\r?\n[23]\r?\n\d{6}\r?\n\d{6}\r?\n", r_frame),
}
