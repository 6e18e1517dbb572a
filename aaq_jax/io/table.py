"""A table's columns, read as numbers, flags or labels. Every error names its line."""

import contextlib
import dataclasses
import itertools
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from datetime import date

import numpy as np

from aaq_jax.io.cells import NOT_AVAILABLE, SPELLINGS_OF_NOTHING, Cell, is_feature_key, why_no_value
from aaq_jax.io.numbers import (
    Amount,
    amount,
    has_bare_hundreds,
    marks_in,
    marks_in_numeric,
    may_all_be_thousands,
    readings,
)
from aaq_jax.io.spellings import label_of, share_labels
from aaq_jax.support.checks import InputError, notify
from aaq_jax.support.labels import TRUTH_VALUES, Labels, differ_only_in_case, quoted

NUMERIC_COLUMNS = ("probability", "reward", "adherence", "signal_probability", "adherence_factor")
_MONEY = "reward", "cost", "initial_reward"
QUANTITIES = (*NUMERIC_COLUMNS, *_MONEY, "propensity")
"""Unlike a feature or a step, these can hold no names and no dates."""

_FRACTIONS = frozenset(QUANTITIES).difference(_MONEY)
_FLAGS = dict.fromkeys(("1", "true", "t", "yes", "y", "wahr", "vrai"), True)
_FLAGS |= dict.fromkeys(("0", "false", "f", "no", "n", "falsch", "faux", ""), False)


def such(count: int | np.integer, things: str = "rows") -> str:
    """The words that tell how many have the fault that a message shows in one."""
    return f" ({count:,} such {things})" if count > 1 else ""


def truth_as_number(cell: Cell) -> Cell:
    """True and false are 1 and 0, as they are in a data frame."""
    return TRUTH_VALUES.get(cell.strip().casefold(), cell) if isinstance(cell, str) else cell


def as_flag(cell: Cell) -> bool | None:
    """None if it is neither a yes nor a no."""
    return _FLAGS.get(str(label_of(cell)).casefold())


def factorise(cells: Sequence[Cell]) -> tuple[list[Cell], np.ndarray]:
    """The distinct cells in order of appearance, and each cell's position among them."""
    positions = {cell: position for position, cell in enumerate(dict.fromkeys(cells))}
    return list(positions), np.fromiter(map(positions.__getitem__, cells), np.int64, len(cells))


@dataclass(frozen=True)
class Table:
    """Columns of cells by their roles or standard names.

    Attributes:
        lines: the rows' numbers in a file.
        titles: each column's name as the user wrote it.
        header: the same in their order, and with those that lost their key to another column.
        case_sensitive: labels that differ only in case are kept apart.
        original: the name and the cells of each column that was read, in the table's order.
        neighbours: `columns` as they were read. A table of some of them keeps this, since the
            others may show what the decimal mark is.
        categorical: the titles of the columns whose type says that they hold categories.
        left_out: the roles that the user has said no column plays.
        origin: in a table of repeated rows, the position that each had in the source.
    """

    source: str
    columns: dict[str, Sequence[Cell]]
    lines: Sequence[int] | None = None
    separator: str = ""
    titles: dict[str, str] = dataclasses.field(default_factory=dict)
    header: Sequence[str] = ()
    case_sensitive: bool = False
    original: Sequence[tuple[str, Sequence[Cell]]] = ()
    neighbours: Mapping[str, Sequence[Cell]] | None = None
    categorical: Collection[str] = ()
    left_out: Collection[str] = ()
    origin: np.ndarray | None = None

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    def error(self, row: int | np.integer, message: str) -> InputError:
        row = int(row if self.origin is None else self.origin[row % len(self.origin)])
        place = f"row {row} (counting from 0)" if self.lines is None else f"line {self.lines[row]}"
        return InputError(f"{self.source}, {place}: {message}")

    def repeated(self, counts: np.ndarray) -> "Table":
        """With each row as often as its count says."""
        origin = np.repeat(np.arange(len(self)), counts)
        columns: dict[str, Sequence[Cell]] = {
            key: np.fromiter(cells, object, len(cells))[origin].tolist()
            for key, cells in self.columns.items()
        }
        return dataclasses.replace(self, columns=columns, origin=origin)

    def refuse(self, wrong: np.ndarray, column: str, fault: str, remedy: str = "") -> None:
        """Fail at the first wrong row, quoting its cell, and count the wrong rows."""
        if wrong.any():
            row = int(wrong.argmax())
            cell, title = self.columns[column][row], self.title(column)
            fault = "is empty" if cell == "" else why_no_value(cell) or f"{quoted(cell)} {fault}"
            raise self.error(row, f"{title} {fault}{such(wrong.sum())}{remedy}")

    def title(self, column: str) -> str:
        """The column's role, unless the user calls it something else."""
        own = self.titles.get(column, column)
        return column if own.casefold().replace(" ", "_") == column else own

    def missing(self, name: str, but: Collection[str] = ()) -> np.ndarray:
        """The cells that are empty, or that spell a missing value as NA does; bool [row]."""
        cells, spellings = self.columns[name], SPELLINGS_OF_NOTHING.difference(but)
        blank = {
            cell
            for cell in set(cells)
            if isinstance(cell, str) and cell.strip().casefold() in spellings
        }
        if not blank:
            return np.zeros(len(cells), bool)
        return np.fromiter(map(blank.__contains__, cells), bool, len(cells))

    def numbers(self, name: str, empty: float | None = None) -> np.ndarray:
        """A column of finite numbers. A missing cell is `empty`, or an error if that is None."""
        if empty is not None:
            is_empty = self.missing(name)
            pairs = zip(self.columns[name], is_empty.tolist(), strict=True)
            filled = [0 if blank else cell for cell, blank in pairs]
            without_gaps = dataclasses.replace(self, columns=self.columns | {name: filled})
            return np.where(is_empty, empty, without_gaps.numbers(name))
        cells, values = self.columns[name], None
        with contextlib.suppress(ValueError, TypeError):
            values = np.array(cells, dtype=np.float64)
        if values is None or may_all_be_thousands(cells):
            values = self._numbers_as_written(name)
        if (wrong := ~np.isfinite(values)).any():
            cell = self.columns[name][int(wrong.argmax())]
            is_date = name in QUANTITIES and isinstance(cell, date)
            cause = "; did a spreadsheet turn a fraction into a date?" if is_date else ""
            self.refuse(wrong, name, "is not a finite number", cause)
        return values

    def _numbers_as_written(self, name: str) -> np.ndarray:
        """NaN for a cell that is no number."""
        distinct, positions = factorise(self.columns[name])
        cells = distinct if name in _FRACTIONS else map(truth_as_number, distinct)
        amounts = [amount(c) if name in QUANTITIES else Amount(readings(c)) for c in cells]
        currency = self._one_currency(
            name, np.array([each.currency for each in amounts])[positions]
        )
        by_mark = [each.values for each in amounts]
        is_ambiguous = np.array([len(set(values.values())) > 1 for values in by_mark])[positions]
        mark = self._decimal_mark(name, is_ambiguous, currency) if is_ambiguous.any() else "."
        numbers = [values.get(mark, next(iter(values.values()), np.nan)) for values in by_mark]
        return np.array(numbers)[positions]

    def _decimal_mark(self, name: str, is_ambiguous: np.ndarray, currency: str) -> str:
        """For cells such as 1,500. The closer a column is related to theirs, the more it counts."""
        own, others = self.columns[name], self.neighbours or self.columns
        quantities = [own, *(others[key] for key in QUANTITIES if key in others)]
        marks = marks_in(own) | marks_in_numeric(quantities[1:])
        marks = marks or marks_in_numeric(c for key, c in others.items() if is_feature_key(key))
        doubt = ""
        if not marks:
            texts = [cell for cell in set(itertools.chain(*quantities)) if isinstance(cell, str)]
            has_commas = any("," in text for text in texts)
            # An unused column may hold codes such as 2.1, which must never shrink an amount.
            hinted = marks_in_numeric(others.values())
            if hinted == {"." if has_commas else ","}:
                marks, doubt = hinted, ", as the unused columns suggest"
            elif not (has_commas or currency or self.separator == ";"):
                doubt = ", though others have no decimals" * (not hinted and has_bare_hundreds(own))
                # Whatever writes 950 with no decimals would not write 2.090 with a last zero.
                ambiguous = (str(cell).strip() for cell in itertools.compress(own, is_ambiguous))
                marks = set() if doubt and any(cell.endswith("0") for cell in ambiguous) else {"."}
        fault = "may have a decimal mark or a thousands mark"
        remedy = "; drop the mark, or add a decimal"
        self.refuse(is_ambiguous & (len(marks) != 1), name, fault, remedy)
        (mark,), row = marks, int(is_ambiguous.argmax())
        if doubt:
            value = amount(own[row]).values[mark]
            read = f"{self.title(name)} {quoted(own[row])} {fault}, and is read as {value:g}{doubt}"
            notify(f"{self.error(row, read)}{such(is_ambiguous.sum())}", "decimal_mark")
        return mark

    def _one_currency(self, name: str, signs: np.ndarray) -> str:
        """The commonest of the rows' signs, or "". Amounts in another cannot be added to those."""
        is_money = signs != ""
        if not is_money.any():
            return ""
        self.refuse(is_money & (name not in _MONEY), name, "cannot be money")
        ((usual, _),) = Counter(signs[is_money].tolist()).most_common(1)
        fault = f"is not in {usual}, as other rows are"
        self.refuse(is_money & (signs != usual), name, fault, "; convert all to one currency")
        return str(usual)

    def flags(self, name: str) -> np.ndarray:
        """A column of yes or no; all no if the table has no such column."""
        if name not in self.columns:
            return np.zeros(len(self), bool)
        distinct, positions = factorise(self.columns[name])
        values = np.array([-1 if flag is None else flag for flag in map(as_flag, distinct)])
        self.refuse(values[positions] < 0, name, "is none of true, false, yes, no, 1 and 0")
        return values[positions].astype(bool)

    def labels(self, *names: str, also: Labels = ()) -> tuple[Labels, list[np.ndarray]]:
        """The labels that columns share, and each column as indices into them.

        An index is −1 where the cell is empty or #N/A.
        """
        factorised = [factorise(self.columns[name]) for name in names]
        for name, (distinct, positions) in zip(names, factorised, strict=True):
            is_error = [bool(why_no_value(c)) and label_of(c) != NOT_AVAILABLE for c in distinct]
            self.refuse(np.array(is_error, bool)[positions], name, "")
        spellings = [["" if why_no_value(c) else label_of(c) for c in own] for own, _ in factorised]
        labels, index = share_labels(self.source, [*spellings, also], self.case_sensitive)
        columns = [
            np.array([index[label] for label in own], dtype=np.int64)[positions]
            for own, (_, positions) in zip(spellings, factorised, strict=True)
        ]
        return labels, columns

    def identifiers(self, name: str) -> tuple[Labels, np.ndarray]:
        """As `labels`, for the names of episodes or people: case counts, and all are sorted."""
        distinct, positions = factorise(self.columns[name])
        own = [label_of(cell) for cell in distinct]
        labels = sorted(set(own) - {""}, key=lambda label: (isinstance(label, str), label))
        index = {label: position for position, label in enumerate(labels)} | {"": -1}
        return tuple(labels), np.array([index[label] for label in own], np.int64)[positions]

    def refuse_errors(self, name: str) -> None:
        """For a column in which a spreadsheet's error would pass for a name, or for no name."""
        cells = self.columns.get(name, ())
        if wrong := set(filter(why_no_value, set(cells))):
            self.refuse(np.array([cell in wrong for cell in cells]), name, "")

    def as_fine_as(self, labels: Labels) -> "Table":
        """The table, with case counting if it does among these labels."""
        return (
            dataclasses.replace(self, case_sensitive=True) if differ_only_in_case(labels) else self
        )
