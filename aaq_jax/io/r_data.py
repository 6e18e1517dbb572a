"""The data frame in an `.rda`, `.RData` or `.rds` file."""

import functools
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from aaq_jax.io.cells import HeaderScore
from aaq_jax.io.frames import Frame
from aaq_jax.support.checks import InputError
from aaq_jax.support.extras import import_extra
from aaq_jax.support.labels import is_missing

if TYPE_CHECKING:
    import pandas
    import xarray
    from rdata.parser import RObject

_SECONDS_PER_DAY = 86_400


class _Labelled(NamedTuple):
    codes: np.ndarray
    texts: list[str | None]


def r_frame(path: Path, data: bytes, score: HeaderScore) -> Frame:
    """The one with the most of the wanted columns."""
    rdata = import_extra("rdata", "r")
    is_workspace = data.startswith(b"RD")
    parsed = rdata.parser.parse_data(data, extension=".rda" if is_workspace else ".rds")
    classes = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "data.frame": _as_frame,
        "haven_labelled": _as_labelled,
    }
    classes |= {"Date": _as_dates, "POSIXct": _as_times, "integer64": _as_long_integers}
    convert = functools.partial(
        rdata.conversion.convert,
        constructor_dict=classes,
        default_encoding=parsed.extra.encoding or "utf-8",
    )

    def entries(pairs: "RObject | None") -> Iterator[tuple[str, "RObject"]]:
        while pairs is not None and pairs.tag is not None:
            yield str(convert(pairs.tag)), pairs.value[0]
            pairs = pairs.value[1]

    # Only data frames are converted: a workspace also holds functions and models, which may fail.
    frames: dict[str, Frame] = {}
    for name, own in entries(parsed.object) if is_workspace else [(path.stem, parsed.object)]:
        kinds = dict(entries(own.attributes)).get("class")
        if kinds is not None and "data.frame" in convert(kinds):
            frames[name] = convert(own)
    if not frames:
        raise InputError(f"{path} is an R data file with no data frame in it")
    scores = {name: score(list(frame.columns)) for name, frame in frames.items()}
    best = [name for name in scores if scores[name] == max(scores.values())]
    if len(best) > 1:
        raise InputError(
            f"{path}: the data frames {', '.join(map(repr, best))} fit equally well; name the "
            "columns of one with --columns, or save it alone"
        )
    return frames[best[0]]


def _as_frame(columns: Mapping[str, object], attributes: Mapping[str, object]) -> Frame:
    """rdata's own refuses a column of dates, and one of lists."""
    named = {str(name): _as_column(column) for name, column in dict(columns).items()}
    labelled = {str(name): own.texts for name, own in columns.items() if isinstance(own, _Labelled)}
    factors = [name for name, column in named.items() if hasattr(column, "categories")]
    row_names = np.asarray(attributes["row.names"])
    return Frame(
        {"": row_names, **named} if row_names.dtype.kind == "U" else named, factors, labelled
    )


def _as_column(column: object) -> object:
    """`scale` leaves a matrix of one column."""
    if isinstance(column, _Labelled):
        return column.codes
    if isinstance(column, Frame):
        return list(
            zip(*(cast(Iterable[object], own) for own in column.columns.values()), strict=True)
        )
    if getattr(column, "ndim", 1) > 1:
        matrix = np.asanyarray(column)
        return matrix.ravel() if matrix.shape[1:] == (1,) else matrix.tolist()
    return np.asarray(column) if hasattr(column, "coords") else column  # a vector with names


def _as_labelled(codes: np.ndarray, attributes: Mapping[str, object]) -> _Labelled | np.ndarray:
    """How the package haven keeps the value labels of Stata and SPSS."""
    labels = cast("xarray.DataArray | None", attributes.get("labels"))
    if labels is None or not hasattr(labels, "coords"):
        return codes
    text = dict(zip(labels.values.tolist(), labels[labels.dims[0]].values.tolist(), strict=True))
    texts = ["" if is_missing(code) else text.get(code) for code in codes.tolist()]
    return codes if None in texts else _Labelled(codes, texts)


def _as_long_integers(bits: np.ndarray, attributes: Mapping[str, object]) -> np.ndarray:
    """The package bit64 keeps them in the bits of floats."""
    return np.ma.masked_equal(np.asarray(bits).view(np.int64), np.iinfo(np.int64).min)


def _as_times(seconds: np.ndarray, attributes: Mapping[str, object]) -> "pandas.DatetimeIndex":
    known = np.ma.filled(np.ma.asarray(seconds, np.float64), np.nan)
    return import_extra("pandas", "r").to_datetime(known, unit="s", utc=True).round("us")


def _as_dates(days: np.ndarray, attributes: Mapping[str, object]) -> np.ndarray:
    return _as_times(np.ma.asarray(days, np.float64) * _SECONDS_PER_DAY, attributes).date
