"""Checks of the arguments that a Problem, a Simulator and an Advisor have in common."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, cast

import numpy as np
from numpy.typing import ArrayLike

from aaq_jax.model.policies import BaselineLike, Spaces, check_baseline
from aaq_jax.support.checks import (
    InputError,
    as_floats,
    check_number,
    check_shape,
    frozen,
    is_traced,
)
from aaq_jax.support.labels import Labels, check_labels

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
