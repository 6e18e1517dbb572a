"""The user's own names for states and actions."""

import re
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from aaq_jax.support.checks import InputError

Label: TypeAlias = int | str
Labels: TypeAlias = Sequence[Label]

# Spreadsheets and pandas write 3 as "3.0". "007" is a name, and "1.000" may be a thousand.
_WHOLE = re.compile(r"([+-]?(?:0|[1-9][0-9]{0,17}))(?:[.,](?:0{1,2}|0{4,}))?")


def as_label(value: Any) -> Label:
    """An integer if the value spells one, else its text."""
    text = str(value).strip()
    whole = _WHOLE.fullmatch(text)
    return int(whole[1]) if whole else text


def check_labels(name: str, labels: Labels, count: int) -> Labels:
    if not len(labels) or (isinstance(labels, range) and labels == range(count)):
        return range(count)
    checked = tuple(as_label(label) for label in labels)
    if len(checked) != count:
        raise InputError(f"{name} has {len(checked)} labels for {count} {name}")
    if len(set(checked)) != count:
        seen: dict[Label, int] = {}
        twice = next(label for i, label in enumerate(checked) if seen.setdefault(label, i) != i)
        raise InputError(f"{name} has the label {twice!r} twice")
    return checked


class Index:
    """Finds a label's position, whether it is given as 3 or "3", as "Wait" or "wait"."""

    def __init__(self, kind: str, labels: Labels) -> None:
        self._kind, self._labels = kind, labels
        self._positions = {str(label).casefold(): i for i, label in enumerate(labels)}
        self._positions.update({str(label): i for i, label in enumerate(labels)})

    def __call__(self, value: Any) -> int:
        text = str(as_label(value))
        position = self._positions.get(text, self._positions.get(text.casefold()))
        if position is None:
            known = ", ".join(map(str, self._labels[:8])) + (", …" * (len(self._labels) > 8))
            raise InputError(f"there is no {self._kind} {value!r}; the {self._kind}s are {known}")
        return position


def numeric(kind: str, labels: Labels) -> np.ndarray:
    """Labels read as coordinates, [label, 1]."""
    values = np.full((len(labels), 1), np.nan)
    for position, label in enumerate(labels):
        if not re.fullmatch(r"[+-]?[0-9]+([.,][0-9]+)?", str(label)):
            raise InputError(f"coordinates need numeric labels, but one {kind} is {label!r}")
        values[position] = float(str(label).replace(",", "."))
    return values


def name_actions(actions: Labels, indices: Any) -> list[Label | None]:
    """Action indices as labels; None where there is no advice."""
    return [None if index < 0 else actions[index] for index in np.asarray(indices).tolist()]
