"""The one reader of tables: transitions, baselines and logs, from files or from columns."""

import contextlib
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from aaq_jax.files.numbers import decimal_marks, readings
from aaq_jax.files.text import read_rows
from aaq_jax.support.checks import InputError, notify
from aaq_jax.support.labels import Label, Labels, as_label

_OTHER_NAMES = {
    "idstatefrom": "state",
    "idaction": "action",
    "idstateto": "next_state",
    "nextstate": "next_state",
    "recommendation": "recommended",
    "terminated": "terminal",
}
_NUMERIC = ("probability", "reward", "adherence")
_FLAGS = dict.fromkeys(("1", "true", "t", "yes", "y", "wahr", "vrai"), True)
_FLAGS |= dict.fromkeys(("0", "false", "f", "no", "n", "falsch", "faux", ""), False)
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def _column_name(cell: Any) -> str:
    name = re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", str(cell)).casefold())
    return _OTHER_NAMES.get(name, name)


def _label(cell: Any) -> Label:
    text = unicodedata.normalize("NFC", str(cell)).strip()
    # The apostrophe with which `write_csv` keeps a spreadsheet from running a label as a formula.
    return as_label(text[1:] if text[:1] == "'" and text[1:].startswith(FORMULA_STARTS) else text)


def factorised(cells: Sequence[Any]) -> tuple[list[Any], np.ndarray]:
    """The distinct cells in order of appearance, and each cell's position among them."""
    positions = {cell: position for position, cell in enumerate(dict.fromkeys(cells))}
    return list(positions), np.fromiter(map(positions.__getitem__, cells), np.int64, len(cells))


@dataclass(frozen=True)
class Table:
    """Columns of cells by their standard names. Every error names the source and the line."""

    source: str
    columns: dict[str, Sequence[Any]]
    lines: Sequence[int] | None = None
    separator: str = ""

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    def error(self, row: Any, message: str) -> InputError:
        place = f"row {row} (counting from 0)" if self.lines is None else f"line {self.lines[row]}"
        return InputError(f"{self.source}, {place}: {message}")

    def refuse(self, wrong: np.ndarray, column: str, fault: str) -> None:
        """Fail at the first wrong row, quoting its cell."""
        if wrong.any():
            cell = self.columns[column][int(wrong.argmax())]
            said = f"{column} is empty" if cell == "" else f"{column} {cell!r} {fault}"
            raise self.error(wrong.argmax(), said)

    def numbers(self, name: str) -> np.ndarray:
        """A column of finite numbers."""
        values = None
        if self.separator != ";" and not self._has_commas():
            with contextlib.suppress(ValueError, TypeError):
                values = np.array(self.columns[name], dtype=np.float64)
        if values is None:
            values = self._written_numbers(name)
        self.refuse(~np.isfinite(values), name, "is not a finite number")
        return values

    def _has_commas(self) -> bool:
        numeric = (self.columns.get(name, ()) for name in _NUMERIC)
        return any(isinstance(cell, str) and "," in cell for column in numeric for cell in column)

    def _written_numbers(self, name: str) -> np.ndarray:
        distinct, positions = factorised(self.columns[name])
        read = list(map(readings, distinct))
        twofold = np.array([len(set(cell.values())) > 1 for cell in read])
        mark = "."
        if twofold.any():  # "1,500": the table's other numbers must say what its decimal mark is
            cells = {cell for other in _NUMERIC for cell in self.columns.get(other, ())}
            marks = decimal_marks(map(readings, cells))
            if not marks and self.separator != ";" and not self._has_commas():
                marks = {"."}
            fault = "may have a decimal mark or a thousands mark; drop the mark, or add a decimal"
            self.refuse(twofold[positions] & (len(marks) != 1), name, fault)
            mark = marks.pop()
        return np.array([cell.get(mark, next(iter(cell.values()), np.nan)) for cell in read])[
            positions
        ]

    def flags(self, name: str) -> np.ndarray:
        """A column of yes or no; all no if the table has no such column."""
        if name not in self.columns:
            return np.zeros(len(self), bool)
        distinct, positions = factorised(self.columns[name])
        values = np.array([_FLAGS.get(str(_label(cell)).casefold(), -1) for cell in distinct])
        self.refuse(values[positions] < 0, name, "is none of true, false, yes, no, 1 and 0")
        return values[positions].astype(bool)

    def labels(self, *names: str, also: Sequence[Label] = ()) -> tuple[Labels, list[Any]]:
        """The labels that columns share, and each column as indices into them, −1 where empty.

        Numbers come first, sorted; then names, in order of appearance.
        """
        columns = [factorised(self.columns[name]) for name in names]
        cleaned = [list(map(_label, distinct)) for distinct, _ in columns]
        spelling: dict[str, Label] = {}
        for label in dict.fromkeys(label for labels in [*cleaned, also] for label in labels):
            usual = spelling.setdefault(_folded(label), label)
            if usual != label:
                notify(f"{self.source}: {label!r} is read as {usual!r}; they differ only in case")
        spelling.pop("", None)
        for folded, label in spelling.items():
            if (bare := folded.rstrip(".,;:!?")) != folded and bare in spelling:
                notify(f"{self.source}: {label!r} and {spelling[bare]!r} are read as two labels")
        labels = list(spelling.values())
        labels.sort(key=_rank)
        index = {_folded(label): position for position, label in enumerate(labels)} | {"": -1}
        return tuple(labels), [
            np.array([index[_folded(label)] for label in distinct], dtype=np.int64)[positions]
            for distinct, (_, positions) in zip(cleaned, columns, strict=True)
        ]


def _rank(label: Label) -> float:
    return (
        label if isinstance(label, int) else min(readings(label).values(), key=abs, default=np.inf)
    )


def _folded(label: Label) -> str:
    return str(label) if isinstance(label, int) else unicodedata.normalize("NFKC", label).casefold()


def read_table(source: Any, required: Sequence[str], encoding: str | None = None) -> Table:
    """A table from a CSV or `.xlsx` file, a DataFrame, or a mapping from names to columns."""
    if not isinstance(source, str | Path):
        return _from_columns(source, required)

    def score(cells: Sequence[Any]) -> int:
        return len(set(required) & set(map(_column_name, cells)))

    rows, separator = read_rows(Path(source), score, len(required), encoding)
    line, header = next(rows, (1, []))
    names = _check_header(f"{source}, line {line}", header, required)
    width = max(position for position, name in enumerate(names) if name) + 1
    lines, cells = list[int](), list[Any]()
    for line, row in rows:
        if not (row and str(row[0]).strip()) and not any(str(cell).strip() for cell in row):
            continue
        if len(row) != width:
            if any(str(cell).strip() for cell in row[width:]):
                hint = "; is there a decimal comma, or a comma in a name?" * (separator == ",")
                raise InputError(
                    f"{source}, line {line}: {len(row)} cells under {width} column names{hint}"
                )
            row = [*row[:width], *[""] * (width - len(row))]
        lines.append(line)
        cells.extend(row)
    if not lines:
        raise InputError(f"{source} has column names but no rows")
    columns = {name: cells[position::width] for position, name in enumerate(names) if name}
    return Table(str(source), dict(columns), lines, separator)


def _check_header(place: str, header: Sequence[Any], required: Sequence[str]) -> list[str]:
    names = list(map(_column_name, header))
    if missing := [name for name in required if name not in names]:
        found = ", ".join(repr(str(cell)[:30]) for cell in header[:12])
        raise InputError(
            f"{place}: no column named {', '.join(missing)}; the table needs "
            f"{', '.join(required)}, and has {found}"
        )
    for name in {*required, *_NUMERIC, *_OTHER_NAMES.values(), "episode"}:
        if names.count(name) > 1:
            raise InputError(f"{place}: {names.count(name)} columns are named {name}")
    return names


def _from_columns(source: Any, required: Sequence[str]) -> Table:
    if not isinstance(source, Mapping) and not hasattr(source, "columns"):
        raise InputError(f"a table is a path, a DataFrame or a dict, not a {type(source).__name__}")
    header = list(source if isinstance(source, Mapping) else source.columns)
    columns: dict[str, Sequence[Any]] = {}
    for key, name in zip(header, _check_header("the table", header, required), strict=True):
        column = source[key]
        if isinstance(column, str) or not hasattr(column, "__len__"):
            raise InputError(f"the table: {key} is not a column of values")
        cells = column.tolist() if hasattr(column, "tolist") else column
        columns[name] = ["" if _is_missing(cell) else cell for cell in cells]
    lengths = {name: len(column) for name, column in columns.items()}
    if len(set(lengths.values())) > 1 or not any(lengths.values()):
        raise InputError(f"the table's columns must be equally long and not empty: {lengths}")
    return Table("the table", columns)


def _is_missing(cell: Any) -> bool:
    """None, NaN, or pandas' NA, which is not even unequal to itself."""
    return cell is None or ((same := cell == cell) is not True and same is not np.True_)
