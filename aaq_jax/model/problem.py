"""An MDP together with the human's baseline law, the discount and the user's labels."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from aaq_jax.model.mdp import MDP, endless_pair
from aaq_jax.support.arrays import Array, frozen, pytree
from aaq_jax.support.checks import (
    SUM_TOLERANCE,
    InputError,
    as_floats,
    as_indices,
    check_number,
    check_shape,
    first,
    is_traced,
)
from aaq_jax.support.labels import Index, Labels, check_labels

DEFAULT_DISCOUNT = 0.9


@pytree("states", "actions", "name")
@dataclass(frozen=True, eq=False, repr=False)
class Problem:
    """What to advise on, and what the human does without advice.

    Attributes:
        mdp: the dynamics.
        baseline: b(u|x), [state, action]. It may be given as one action index a state, or as
            "uniform", "first" (each state's first available action) or "always:ACTION".
        discount: λ. It may be 1 only where every law reaches a terminal outcome.
        states, actions: labels, integers or text. Default: 0, 1, 2, …
        name: shown in tables and figures.
        state_coordinates, action_coordinates: optional numbers, [state, d] and [action, d],
            along which the `fitted` learner generalises.
    """

    mdp: MDP
    baseline: Array
    discount: Array = DEFAULT_DISCOUNT
    states: Labels = ()
    actions: Labels = ()
    name: str = "problem"
    state_coordinates: Array = None
    action_coordinates: Array = None

    def __post_init__(self) -> None:
        if not isinstance(self.mdp, MDP):
            raise InputError(f"mdp must be an MDP, not {type(self.mdp).__name__}")
        if is_traced(self.mdp, self.baseline):
            return  # `replace` inside a transformation: the values were checked outside it
        vars(self).update(check_setting(self, self.mdp.available))
        if not is_traced(self.discount) and self.discount == 1:
            endless = endless_pair(self.mdp)
            if endless is not None:
                raise InputError(
                    "discount 1 needs every law to reach a terminal outcome, but one that plays "
                    f"action {self.actions[endless[1]]!r} in state {self.states[endless[0]]!r} "
                    "can go on for ever; use a discount below 1"
                )

    def replace(self, **changes: Any) -> "Problem":
        """A checked copy with some attributes changed."""
        return dataclasses.replace(self, **changes)

    def __repr__(self) -> str:
        return (
            f"Problem({self.name!r}, {len(self.states):,} states, {len(self.actions):,} actions, "
            f"discount {self.discount})"
        )


def check_setting(owner: Any, available: np.ndarray) -> dict[str, Any]:
    """The checked form of the attributes that a Problem and a Simulator share."""
    states = check_labels("states", owner.states, len(available))
    actions = check_labels("actions", owner.actions, available.shape[1])
    discount = owner.discount
    return {
        "states": states,
        "actions": actions,
        "baseline": check_baseline(owner.baseline, available, states, actions),
        "discount": discount if is_traced(discount) else check_number("discount", discount, 0, 1),
        "state_coordinates": _coordinates("state", owner.state_coordinates, len(states)),
        "action_coordinates": _coordinates("action", owner.action_coordinates, len(actions)),
    }


def is_baseline_rule(baseline: Any) -> bool:
    return isinstance(baseline, str) and (
        baseline in ("uniform", "first") or baseline.startswith("always:")
    )


def check_baseline(law: Any, available: np.ndarray, states: Labels, actions: Labels) -> np.ndarray:
    """Any accepted form of a baseline as probabilities, [state, action]."""
    if isinstance(law, str):
        if not is_baseline_rule(law):
            raise InputError(f"baseline must be uniform, first or always:ACTION, not {law!r}")
        if law == "uniform":
            law = available / available.sum(axis=1, keepdims=True)
        elif law == "first":
            law = available.argmax(axis=1)
        else:
            law = np.full(len(states), Index("action", actions)(law.removeprefix("always:")))
    if np.ndim(law) == 1:
        chosen = check_actions("baseline", law, available, states, actions)
        return frozen(chosen[:, None] == np.arange(len(actions)), np.float64)
    law = as_floats("baseline", law)
    check_shape("baseline", law, available.shape)
    for wrong, fault in [
        (~(law >= 0), "has probability {:g}"),
        ((law > 0) & ~available, "is not available there, but has probability {:g}"),
    ]:
        if wrong.any():
            state, action = first(wrong)
            raise InputError(
                f"baseline, state {states[state]!r}: action {actions[action]!r} "
                + fault.format(law[state, action])
            )
    total = law.sum(axis=1)
    if (off := np.abs(total - 1) > SUM_TOLERANCE).any():
        (state,) = first(off)
        raise InputError(
            f"baseline, state {states[state]!r}: the probabilities sum to {total[state]:.9g}, not 1"
        )
    return frozen(law / total[:, None], np.float64)


def check_actions(
    name: str, chosen: Any, available: np.ndarray, states: Labels, actions: Labels, lowest: int = 0
) -> np.ndarray:
    """One available action index a state. With `lowest` = −1, "no advice" is allowed too."""
    chosen = as_indices(name, chosen)
    check_shape(name, chosen, (len(states),))
    if (outside := (chosen < lowest) | (chosen >= len(actions))).any():
        (state,) = first(outside)
        raise InputError(
            f"{name}, state {states[state]!r}: action index {chosen[state]} is not in "
            f"0 to {len(actions) - 1}"
        )
    if (missing := (chosen >= 0) & ~available[np.arange(len(states)), chosen]).any():
        (state,) = first(missing)
        raise InputError(
            f"{name}, state {states[state]!r}: action {actions[chosen[state]]!r} is not available"
        )
    return chosen.astype(np.int32)


def _coordinates(kind: str, values: Array, count: int) -> np.ndarray | None:
    if values is None:
        return None
    array = as_floats(f"{kind}_coordinates", values)
    if array.ndim not in (1, 2) or len(array) != count or not np.isfinite(array).all():
        raise InputError(f"{kind}_coordinates must be finite, with one row for each of {count}")
    return frozen(array.reshape(count, -1), np.float64)
