"""Observations that are arrays, and policies that are functions of them."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeAlias

import jax
import jax.numpy as jnp

from aaq_jax.support.checks import InputError
from aaq_jax.support.types import Numeric

PolicyFunction: TypeAlias = Callable[[jax.Array], Numeric]
"""From one observation to an action's index, or to the probability of each action."""

MaskFunction: TypeAlias = Callable[[jax.Array], Numeric]
"""From one observation to whether each action is available."""

_FUNCTION_SUM_TOLERANCE = 1e-4
"""How far from 1 the float32 probabilities of a function may sum."""


def as_observation(returned: object) -> jax.Array:
    """What `observe` has returned, as one array. Floats become float32, as in all learning."""
    try:
        observation = jnp.asarray(returned)
    except (TypeError, ValueError):
        raise InputError(
            f"the observation must be one array, not a {type(returned).__name__}; "
            "give an observe that makes one"
        ) from None
    if jnp.issubdtype(observation.dtype, jnp.floating):
        return observation.astype(jnp.float32)
    return observation.astype(observation.dtype)  # which drops a Python number's weak type


def as_choice(name: str, returned: object, actions: int) -> jax.Array:
    """What a policy has returned: an int32 index, or float32 probabilities [action]."""
    expected = f"{name} must return one action index, or {actions} probabilities"
    try:
        choice = jnp.asarray(returned)
    except (TypeError, ValueError):
        raise InputError(f"{expected}, not {returned!r}") from None
    if choice.shape == (actions,):
        return choice.astype(jnp.float32)
    if choice.shape:
        raise InputError(f"{expected}, not an array of shape {choice.shape}")
    if jnp.issubdtype(choice.dtype, jnp.inexact):
        raise InputError(f"{expected}, not one {choice.dtype.name}; for an index, use .astype(int)")
    return choice.astype(jnp.int32)


def baseline_chances(baseline: PolicyFunction, observation: jax.Array, actions: int) -> jax.Array:
    """b(·|x), [action]. An index that is out of range gives zeros."""
    choice = call_policy("the baseline", baseline, actions, observation)
    return choice if choice.ndim else jax.nn.one_hot(choice, actions, dtype=jnp.float32)


def available_actions(mask: MaskFunction, observation: jax.Array, actions: int) -> jax.Array:
    """bool [action]."""
    with _traced("available"):
        found = jnp.asarray(mask(observation))
    if found.shape != (actions,):
        raise InputError(f"available must return {actions} truth values, not shape {found.shape}")
    return found.astype(bool)


def among(available: jax.Array, chances: jax.Array) -> jax.Array:
    """A fixed habit, such as "uniform", given that its action is available. If none is, zeros."""
    chances = jnp.where(available, chances, 0)
    return chances / jnp.maximum(chances.sum(), 1e-30)


def call_policy(
    name: str, policy: Callable[..., Numeric], actions: int, *arguments: jax.Array
) -> jax.Array:
    """`as_choice` of what a user's function returns."""
    with _traced(name):
        return as_choice(name, policy(*arguments), actions)


@contextmanager
def _traced(name: str) -> Iterator[None]:
    try:
        yield
    except jax.errors.JAXTypeError as error:
        raise InputError(
            f"{name} is traced by JAX, so it cannot use if, int() or NumPy on the observation; "
            "use jnp.where and .astype(int)"
        ) from error


def is_distribution(chances: jax.Array, may_be_silent: bool = False) -> jax.Array:
    """Over the last axis. With `may_be_silent`, the sum may fall short of 1."""
    excess = chances.sum(axis=-1) - 1
    return (chances >= 0).all(axis=-1) & (
        (excess if may_be_silent else abs(excess)) <= _FUNCTION_SUM_TOLERANCE
    )


def draw_action(chances: jax.Array, uniform: jax.Array) -> jax.Array:
    """How many of the running sums the uniform has passed: all, with the chance that they lack."""
    return (uniform >= chances.cumsum().astype(jnp.float32)).sum(dtype=jnp.int32)
