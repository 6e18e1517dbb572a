"""The table `P` of a toy-text environment, as outcomes."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from aaq_jax.problems.mdp import OutcomeRows
from aaq_jax.support.checks import InputError

_OUTCOME = "(probability, next state, reward, terminated)"


def labels_of_space(name: str, space: object) -> range:
    count, first = getattr(space, "n", None), getattr(space, "start", 0)
    if not isinstance(count, int | np.integer) or type(space).__name__ == "MultiBinary":
        raise InputError(f"{name} must be Discrete, not {space}")
    return range(int(first), int(first) + int(count))


def outcomes_of(table: object, states: range, actions: range) -> OutcomeRows:
    """`P[state][action]` lists outcomes. Either level may be a mapping or a list."""
    if isinstance(table, Mapping):
        states = _numbering(table, states)
    rows = []
    for state, by_action in _entries("P", table, "state", states):
        of_state = f"P[{states[state]}]"
        for action, outcomes in _entries(of_state, by_action, "action", actions):
            place = f"{of_state}[{actions[action]}]"
            if not isinstance(outcomes, Iterable):
                raise InputError(f"{place} must be a list of {_OUTCOME}, not {outcomes!r}")
            rows += [(state, action, *_outcome(place, each, states)) for each in outcomes]
    if not rows:
        raise InputError("P holds no outcome")
    return OutcomeRows(*(np.array(column) for column in zip(*rows, strict=True)))


def _numbering(keys: Iterable[object], labels: range) -> range:
    """The labels, unless the keys count from 0 wherever the space starts."""
    positions = range(len(labels))
    return positions if set(keys) == set(positions) else labels


def _entries(place: str, level: object, kind: str, labels: range) -> list[tuple[int, object]]:
    """One level of the table, as (position, entry)."""
    if isinstance(level, Mapping):
        labels = _numbering(level, labels)
        return [(_position(place, kind, key, labels), entry) for key, entry in level.items()]
    if isinstance(level, str) or not isinstance(level, Sequence | np.ndarray):
        raise InputError(f"{place} must be a dict or a list by {kind}, not {type(level).__name__}")
    is_padded = labels.start > 0 and len(level) == labels.stop  # so that a label can index it
    entries = list(level)[labels.start if is_padded else 0 :]
    if len(entries) != len(labels):
        raise InputError(f"{place} has {len(entries):,} entries for {len(labels):,} {kind}s")
    return list(enumerate(entries))


def _position(place: str, kind: str, label: object, labels: range) -> int:
    if isinstance(label, int | float | np.number) and float(label).is_integer():
        if int(label) in labels:
            return int(label) - labels.start
        label = int(label)
    raise InputError(f"{place}: {kind} {label!r} is not in {labels.start} to {labels.stop - 1}")


def _outcome(place: str, outcome: Sequence[float], states: range) -> tuple[int, float, float, bool]:
    try:
        probability, next_state, reward, terminated = outcome
        numbers = float(probability), float(reward), bool(terminated)
    except (TypeError, ValueError):
        raise InputError(f"{place} must be a list of {_OUTCOME}, but holds {outcome!r}") from None
    return _position(place, "next state", next_state, states), *numbers
