"""Baselines in the forms that users give them, and the other terms that all problems have."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike

from aaq_jax.support.checks import (
    SUM_TOLERANCE,
    InputError,
    as_floats,
    as_indices,
    check_number,
    check_shape,
    first_true,
    frozen,
    is_traced,
)
from aaq_jax.support.labels import Label, LabelIndex, Labels, check_labels, in_label_order

PolicyByLabel: TypeAlias = Mapping[Label, Label | Mapping[Label, float] | None]
"""{state: action} or {state: {action: probability}}."""

BaselineLike: TypeAlias = ArrayLike | PolicyByLabel | str
"""Probabilities [state, action], an action for each state, a mapping, or a rule by name."""


class Spaces(NamedTuple):
    """The states and the actions by their labels, and which pairs are available."""

    states: Labels
    actions: Labels
    available: np.ndarray


def is_baseline_rule(baseline: object) -> bool:
    return isinstance(baseline, str) and (
        baseline in ("uniform", "first") or baseline.startswith("always:")
    )


def check_baseline(baseline: BaselineLike, spaces: Spaces) -> np.ndarray:
    """Any accepted form of a baseline as probabilities, [state, action]."""
    if isinstance(baseline, str):
        baseline = _from_rule(baseline, spaces)
    elif isinstance(baseline, Mapping):
        baseline = policy_from_labels(baseline, spaces)
    else:
        baseline = in_label_order(baseline, spaces.states, spaces.actions)
    if np.ndim(baseline) == 1 and np.asarray(baseline).dtype.kind in "OU":
        by_state = pair_with_states("baseline", np.asarray(baseline).tolist(), spaces)
        baseline = policy_from_labels(by_state, spaces)
    if np.ndim(baseline) == 1:
        chosen = check_actions("baseline", baseline, spaces)
        return frozen(chosen[:, None] == np.arange(len(spaces.actions)), np.float64)
    return check_probabilities("baseline", baseline, spaces)


def _from_rule(rule: str, spaces: Spaces) -> np.ndarray:
    if not is_baseline_rule(rule):
        raise InputError(f"baseline must be uniform, first or always:ACTION, not {rule!r}")
    if rule == "uniform":
        return spaces.available / spaces.available.sum(axis=1, keepdims=True)
    if rule == "first":
        return spaces.available.argmax(axis=1)
    action = LabelIndex("action", spaces.actions)(rule.removeprefix("always:"))
    return np.full(len(spaces.states), action)


def pair_with_states(name: str, labels: Sequence[Label | None], spaces: Spaces) -> PolicyByLabel:
    if len(labels) != len(spaces.states):
        raise InputError(f"{name} has {len(labels)} labels for {len(spaces.states)} states")
    return dict(zip(spaces.states, labels, strict=True))


def policy_from_labels(policy: PolicyByLabel, spaces: Spaces) -> np.ndarray:
    """Unchecked probabilities, [state, action]; zeros for a state that is left out or has None."""
    find_state = LabelIndex("state", spaces.states)
    find_action = LabelIndex("action", spaces.actions)
    probability = np.zeros(spaces.available.shape)
    for state, choice in policy.items():
        row = probability[find_state(state)]
        if isinstance(choice, Mapping):
            for action, share in choice.items():
                row[find_action(action)] = check_number("a probability", share)
        elif choice is not None:
            row[find_action(choice)] = 1
    return probability


def check_probabilities(
    name: str,
    policy: ArrayLike,
    spaces: Spaces,
    *,
    tolerance: float = SUM_TOLERANCE,
    may_be_silent: bool = False,
) -> np.ndarray:
    """A distribution over each state's available actions; with `may_be_silent`, or all zeros."""
    policy = as_floats(name, policy)
    check_shape(name, policy, spaces.available.shape)

    def refuse(wrong: np.ndarray, fault: str) -> None:
        if wrong.any():
            state, action = first_true(wrong)
            raise InputError(
                f"{name}, state {spaces.states[state]!r}: action {spaces.actions[action]!r} "
                f"{fault} {policy[state, action]:g}"
            )

    refuse(~(policy >= 0), "has probability")
    refuse((policy > 0) & ~spaces.available, "is not available there, but has probability")
    total = policy.sum(axis=1)
    if may_be_silent:
        total[total == 0] = 1
    misses_one = np.abs(total - 1) > tolerance
    if misses_one.any():
        (state,) = first_true(misses_one)
        raise InputError(
            f"{name}, state {spaces.states[state]!r}: "
            f"the probabilities sum to {total[state]:.9g}, not 1"
        )
    return frozen(policy / total[:, None], np.float64)


def check_actions(
    name: str, chosen: ArrayLike, spaces: Spaces, *, may_be_silent: bool = False
) -> np.ndarray:
    """One available action index for each state; with `may_be_silent`, or −1."""
    states, actions, available = spaces
    chosen = as_indices(name, chosen)
    check_shape(name, chosen, (len(states),))
    lowest = -1 if may_be_silent else 0
    outside = (chosen < lowest) | (chosen >= len(actions))
    if outside.any():
        (state,) = first_true(outside)
        message = f"action index {chosen[state]} is not in 0 to {len(actions) - 1}"
        if chosen[state] in actions:
            message += " (whole numbers in an array or a list are positions, not labels)"
        raise InputError(f"{name}, state {states[state]!r}: {message}")
    unavailable = (chosen >= 0) & ~available[np.arange(len(states)), chosen]
    if unavailable.any():
        (state,) = first_true(unavailable)
        raise InputError(
            f"{name}, state {states[state]!r}: action {actions[chosen[state]]!r} is not available"
        )
    return chosen.astype(np.int32)


if TYPE_CHECKING:
    from aaq_jax.support.types import Numeric

DEFAULT_DISCOUNT = 0.9


def check_spaces(states: Labels, actions: Labels, available: np.ndarray) -> Spaces:
    num_states, num_actions = available.shape
    states = check_labels("states", states, num_states)
    return Spaces(states, check_labels("actions", actions, num_actions), available)


def check_terms(
    spaces: Spaces,
    baseline: BaselineLike,
    discount: Numeric,
    state_coordinates: ArrayLike | None,
    action_coordinates: ArrayLike | None,
    advice_cost: Numeric = 0.0,
) -> dict[str, Any]:
    """The other arguments by name, as a Problem holds them. If traced, only shapes are checked."""
    if is_traced(baseline, spaces.available):
        check_shape(
            "under a transformation, baseline", cast(ArrayLike, baseline), spaces.available.shape
        )
    else:
        baseline = check_baseline(baseline, spaces)
    return dict(
        baseline=baseline,
        discount=_check_scalar("discount", discount, high=1),
        state_coordinates=_check_coordinates("state", state_coordinates, len(spaces.states)),
        action_coordinates=_check_coordinates("action", action_coordinates, len(spaces.actions)),
        advice_cost=_check_scalar("advice_cost", advice_cost, high=1e30),
    )


def _check_scalar(name: str, value: Numeric, high: float) -> float:
    if is_traced(value):
        check_shape(name, value, ())
        return cast(float, value)
    return check_number(name, value, 0, high)


def _check_coordinates(kind: str, values: ArrayLike | None, count: int) -> np.ndarray | None:
    if values is None:
        return None
    if is_traced(values):
        return cast(np.ndarray, values).reshape(count, -1)
    array = as_floats(f"{kind}_coordinates", values)
    if array.ndim not in (1, 2) or len(array) != count or not np.isfinite(array).all():
        raise InputError(
            f"{kind}_coordinates must be finite, with one row for each of {count} {kind}s"
        )
    return frozen(array.reshape(count, -1), np.float64)
