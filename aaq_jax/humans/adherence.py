"""θ in the forms that users give it: one number, by state, or by the advice given."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TypeAlias, cast

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from aaq_jax.humans.human import Human
from aaq_jax.support.checks import InputError, check_fractions, check_shape, is_traced
from aaq_jax.support.labels import Label, LabelIndex, Labels, in_label_order
from aaq_jax.support.types import Array, Numeric

DEFAULT_ADHERENCE = 0.7

AdherenceLike: TypeAlias = ArrayLike | Mapping[Label, Numeric]
"""One number, [state], [state, advised action], or {advised action: θ}."""

LevelsLike: TypeAlias = AdherenceLike | Sequence[Mapping[Label, Numeric]]
"""Several levels of θ on a leading axis; or one or more mappings."""


def check_adherence(adherence: AdherenceLike, states: Labels, actions: Labels) -> Array:
    """θ with shape (), [state] or [state, advised action]."""
    checked: Array
    refuse_humans(adherence)
    if (by_advice := _as_mapping(adherence, states, actions)) is not None:
        checked = _in_action_order(by_advice, actions)[None]
    elif is_traced(adherence):
        checked = jnp.asarray(adherence)
    else:
        ordered = in_label_order(cast(ArrayLike, adherence), states, actions)
        checked = check_fractions("adherence", ordered)
    table = len(states), len(actions)
    if checked.shape == (1, len(actions)):
        return checked.repeat(len(states), axis=0)
    if checked.shape not in ((), table[:1], table):
        raise InputError(
            f"adherence must be one number, one for each of the {len(states)} states, a dict "
            f"{{advised action: θ}} or a table of shape {table}; its shape is {checked.shape}"
        )
    return checked


def refuse_humans(adherence: object) -> None:
    """Where θ is read, say so if it is a Human, or was meant to be one."""
    if isinstance(adherence, Human):
        raise InputError("this is for the paper's human alone: give θ, and not a Human")
    if callable(adherence) or (isinstance(adherence, str) and adherence in ("fatigue", "trust")):
        raise InputError("adherence must be θ or a Human, such as aaq.humans.fatigue()")
    parts = list(adherence.values()) if isinstance(adherence, Mapping) else adherence
    if isinstance(parts, list | tuple) and any(isinstance(part, Human) for part in parts):
        raise InputError(
            "several Humans go in a list, which only sweep and check_contraction take; "
            "human.replace(name=...) names one"
        )


def mappings_as_levels(levels: LevelsLike, states: Labels, actions: Labels) -> ArrayLike:
    """One or more {advised action: θ} as [level, state, action]. Other forms are left alone."""
    refuse_humans(levels)
    listed = [levels] if isinstance(levels, Mapping) else levels
    if not isinstance(listed, Sequence) or not any(isinstance(each, Mapping) for each in listed):
        return cast(ArrayLike, levels)
    if not all(isinstance(each, Mapping) for each in listed):
        raise InputError("if one level of adherence is a dict {advised action: θ}, all must be")
    mappings = cast(Sequence[Mapping[Label, Numeric]], listed)
    return np.stack([check_adherence(each, states, actions) for each in mappings])


def _as_mapping(
    adherence: object, states: Labels, actions: Labels
) -> Mapping[Label, Numeric] | None:
    """A mapping, or a pandas Series whose index can only be the actions."""
    if isinstance(adherence, Mapping):
        return adherence
    if not hasattr(adherence, "to_dict") or hasattr(adherence, "columns"):
        return None
    by_label = adherence.to_dict()
    names_actions = set(map(str, by_label)) == set(map(str, actions)) != set(map(str, states))
    return by_label if names_actions else None


def _in_action_order(by_advice: Mapping[Label, Numeric], actions: Labels) -> Array:
    find = LabelIndex("action", actions)
    try:
        by_position = {find(action): level for action, level in by_advice.items()}
    except InputError as error:
        raise InputError(f"adherence by advice: {error}") from None
    if len(by_position) < len(by_advice):
        raise InputError("adherence by advice names an action twice")
    if missing := set(range(len(actions))) - set(by_position):
        raise InputError(f"adherence by advice has no θ for action {actions[min(missing)]!r}")
    levels = [by_position[position] for position in range(len(actions))]
    for action, level in zip(actions, levels, strict=True):
        name = f"the adherence to {action!r}"
        check_shape(name, level if is_traced(level) else check_fractions(name, level), ())
    return jnp.asarray(levels) if is_traced(levels) else np.array(levels, np.float64)
