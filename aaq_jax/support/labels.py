"""The user's own names for states and actions."""

import contextlib
import re
from collections.abc import Sequence
from decimal import MAX_PREC, Context, Decimal
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from aaq_jax.support.checks import InputError, notify

Label: TypeAlias = int | str
Labels: TypeAlias = Sequence[Label]

# Spreadsheets and pandas write 3 as "3.0". "007" is a name, and "1.000" may be a thousand.
_WHOLE_NUMBER = re.compile(r"([+-]?(?:0|[1-9][0-9]{0,17}))(?:[.,](?:0{1,2}|0{4,}))?")
_NUMBER = re.compile(r"[+-]?[0-9]+([.,][0-9]+)?")
_DECIMAL = re.compile(
    r"[+-]?(?:0|[1-9][0-9]*|(?=[.,]))(?:[.,][0-9]+)?(?<=[0-9])(?:[eE][+-][0-9]{1,2})?"
)
_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2},[0-9]{3}")
_EXACT = Context(prec=MAX_PREC)
TRUTH_VALUES = {"true": "1", "false": "0"}
_MOST_LISTED, _LONGEST_QUOTED = 8, 80


def as_label(value: object) -> Label:
    """An integer if the value spells one, else its text."""
    text = str(value).strip()
    whole = _WHOLE_NUMBER.fullmatch(text)
    return int(whole[1]) if whole else text


def number_spelled(text: str) -> str:
    """One text for all the spellings of a number, such as 0.5, 0.50 and 0,5; "" for a name."""
    if not _DECIMAL.fullmatch(text):
        return ""
    number = Decimal(text.replace(",", "" if _THOUSANDS.fullmatch(text) else "."))
    return format(number.normalize(_EXACT), "f") if number else "0"


def quoted(value: object) -> str:
    """For a message. A cell may hold a whole document."""
    is_long = isinstance(value, str) and len(value) > _LONGEST_QUOTED
    return repr(f"{str(value)[:_LONGEST_QUOTED]}…" if is_long else value)


def is_missing(value: object) -> bool:
    """None, NaN, or pandas' NA, which is not even unequal to itself."""
    equals_itself: object = value == value
    return value is None or not (equals_itself is True or equals_itself is np.True_)


def check_labels(name: str, labels: Labels, count: int) -> Labels:
    """`count` distinct labels. With none given, they are 0, 1, 2, …"""
    if not len(labels) or (isinstance(labels, range) and labels == range(count)):
        return range(count)
    checked = tuple(as_label(label) for label in labels)
    if len(checked) != count:
        raise InputError(f"{name} has {len(checked)} labels for {count} {name}")
    seen: set[Label] = set()
    for label in checked:
        if label in seen:
            raise InputError(f"{name} has the label {label!r} twice")
        seen.add(label)
    return checked


def differ_only_in_case(labels: Labels) -> bool:
    """Whether any two do."""
    return len({str(label).casefold() for label in labels}) < len(labels)


class LabelIndex:
    """Finds a label's position, whether it is given as 3 or "3.00", "Wait" or "wait", 1 or True.

    The label's own spelling comes first, and another counts only if it can mean just one label.
    """

    def __init__(self, kind: str, labels: Labels, case_sensitive: bool = False) -> None:
        self._kind, self._labels, self._case_sensitive = kind, labels, case_sensitive
        self._exact = {str(label): position for position, label in enumerate(labels)}
        is_binary = all(label in (0, 1) for label in labels if isinstance(label, int))
        self._truth_values = TRUTH_VALUES if is_binary else {}
        self._loose: dict[str, int] = {}
        for text, position in self._exact.items():
            key = text if type(labels[position]) is int else self._loosened(text)
            self._loose[key] = -1 if key in self._loose else position

    def _loosened(self, text: str) -> str:
        folded = text.casefold()
        plain = number_spelled(text) or (text if self._case_sensitive else folded)
        return self._truth_values.get(folded, plain)

    def get(self, value: object) -> int:
        """−1 if there is no such label."""
        text = str(as_label(value))
        if text in self._exact:
            return self._exact[text]
        return self._loose.get(self._loosened(text), -1)

    def __call__(self, value: object) -> int:
        if (position := self.get(value)) < 0:
            raise InputError(self.lacks(value))
        return position

    def lacks(self, value: object, aside: str = "") -> str:
        """The message for a value that is no label."""
        known = ", ".join(map(str, self._labels[:_MOST_LISTED]))
        if len(self._labels) > _MOST_LISTED:
            known += ", …"
        return f"there is no {self._kind} {quoted(value)}{aside}; the {self._kind}s are {known}"


def in_label_order(values: ArrayLike, states: Labels, actions: Labels = ()) -> ArrayLike:
    """A pandas Series or DataFrame whose axes hold these labels, put into their order.

    Anything else is returned as it is, and so is read by position.
    """
    if not hasattr(values, "axes"):
        return values
    array = np.asarray(values)
    for axis, (own, labels) in enumerate(zip(values.axes, (states, actions), strict=False)):
        if (positions := _positions_of(list(own), labels)) is not None:
            array = array.take(np.argsort(positions), axis)
    return array


def is_numbering(axis: Sequence[object]) -> bool:
    """Whether a pandas axis is just 0, 1, 2, …, which names nothing."""
    return list(axis) == list(range(len(axis)))


def _positions_of(axis: Sequence[object], labels: Labels) -> list[int] | None:
    """Where each name on a pandas axis lies among `labels`; None unless it names each just once."""
    if len(axis) != len(labels) or is_numbering(axis):
        return None
    find, positions = LabelIndex("label", labels), []
    for name in axis:
        with contextlib.suppress(InputError):
            positions.append(find(name))
    if len(set(positions)) == len(labels):
        return positions
    if positions:
        missing = labels[min(set(range(len(labels))) - set(positions))]
        notify(
            f"a pandas axis names some of the labels but not {missing!r}, so it is read in order"
        )
    return None


def label_coordinates(states: Labels, actions: Labels) -> tuple[np.ndarray, np.ndarray | None]:
    """Labels read as coordinates, [state, 1] and [action, 1].

    States must be numbers. Actions may be names, and then they have no coordinates.
    """
    state_coordinates = _as_coordinates("state", states)
    try:
        return state_coordinates, _as_coordinates("action", actions)
    except InputError:
        return state_coordinates, None


def _as_coordinates(kind: str, labels: Labels) -> np.ndarray:
    for label in labels:
        if not _NUMBER.fullmatch(str(label)):
            raise InputError(f"coordinates need numeric labels, but one {kind} is {label!r}")
    return np.array([[float(str(label).replace(",", "."))] for label in labels])


def name_actions(actions: Labels, indices: ArrayLike) -> list[Label | None]:
    """Action indices as labels; None where there is no advice."""
    return [None if index < 0 else actions[index] for index in np.asarray(indices).tolist()]
