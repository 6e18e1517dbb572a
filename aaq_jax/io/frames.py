"""Tables in memory: a data frame of any library that narwhals knows, or a dict of columns."""

from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence, Set
from typing import NamedTuple, Protocol, cast

import numpy as np

from aaq_jax.io.cells import Cell
from aaq_jax.support.checks import InputError
from aaq_jax.support.labels import is_missing


class DataFrame(Protocol):
    """As much of a data frame as all libraries share."""

    @property
    def columns(self) -> Iterable[object]: ...


class Frame(NamedTuple):
    """Named columns that are not yet read.

    Attributes:
        categorical: the names of those whose type says that they hold categories.
        labelled: for a column of codes that all have value labels, the same column as those.
    """

    columns: Mapping[str, object]
    categorical: Collection[str] = ()
    labelled: Mapping[str, object] = {}


def is_frame(source: object) -> bool:
    """Asking the class spares a lazy frame the work of finding its columns."""
    return hasattr(type(source), "columns") or hasattr(source, "columns")


def as_frame(source: Mapping[str, object] | DataFrame) -> Frame:
    if isinstance(source, Mapping):
        return Frame(source)
    if not is_frame(source):
        raise InputError(f"a table is a path, a DataFrame or a dict, not a {type(source).__name__}")
    import narwhals.stable.v2 as narwhals  # here, since text files never need it

    try:
        frame: object = narwhals.from_native(source, pass_through=True)
    except narwhals.exceptions.DuplicateError as error:
        raise InputError(f"the table: {' '.join(str(error).split())}") from None
    if isinstance(frame, narwhals.LazyFrame):
        frame = frame.collect()
    if not isinstance(frame, narwhals.DataFrame):  # anything else that gives columns by name
        names = cast(Iterable[str], getattr(source, "column_names", source.columns))
        return Frame({name: cast(Mapping[str, object], source)[name] for name in names})
    columns = {name: frame.get_column(name) for name in frame.columns}
    kinds = narwhals.Categorical, narwhals.Enum
    return Frame(columns, [name for name, column in columns.items() if column.dtype in kinds])


def aligned_cells(source: str, columns: Mapping[str, object]) -> list[Sequence[Cell]]:
    """Each column's cells. Columns with an index of their own are put in the first one's order."""
    cells = {name: cells_of(source, name, column) for name, column in columns.items()}
    indexes = {name: own for name, column in columns.items() if (own := _index_of(column))}
    first = next(iter(indexes), "")
    for name, index in indexes.items():
        if index == indexes[first]:
            continue
        place = {row: position for position, row in enumerate(index)}
        is_unique = len(place) == len(index) == len(indexes[first])
        if len(indexes) < len(columns) or not is_unique or place.keys() != set(indexes[first]):
            raise InputError(
                f"{source}: the columns {first} and {name} have different indexes, so it is not "
                "clear which cells make a row; give one DataFrame, or plain lists"
            )
        cells[name] = [cells[name][place[row]] for row in indexes[first]]
    lengths = {str(name): len(column) for name, column in cells.items()}
    if len(set(lengths.values())) > 1 or not any(lengths.values()):
        raise InputError(f"{source}'s columns must be equally long and not empty: {lengths}")
    return list(cells.values())


def _index_of(column: object) -> list[Hashable]:
    """The keys of a dict, or the index of a pandas Series."""
    return list(column.keys()) if hasattr(column, "keys") else []


def cells_of(source: str, name: str, column: object) -> Sequence[Cell]:
    """Plain Python values, with "" for those that are missing."""
    is_flat = hasattr(column, "__len__") and getattr(column, "ndim", 1) == 1
    if isinstance(column, str | Set) or not is_flat:
        raise InputError(f"{source}: {name} is not a column of values")
    if type(column) is np.ndarray and column.dtype.kind in "biuU":
        return cast(list[Cell], column.tolist())  # nothing can be missing
    methods = ["values"] if isinstance(column, Mapping) else ["tolist", "to_pylist", "to_list"]
    method = next((each for each in methods if hasattr(column, each)), None)
    values = list(getattr(column, method)() if method else cast(Iterable[Cell], column))
    if nested := {kind for kind in set(map(type, values)) if not issubclass(kind, Hashable)}:
        values = [str(cell) if type(cell) in nested else cell for cell in values]
    return ["" if is_missing(cell) else cell for cell in values]
