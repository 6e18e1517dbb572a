"""The paper's human in JAX: the action that they take, and what their habit is worth."""

from __future__ import annotations

import chex
import jax
import jax.numpy as jnp

from aaq_jax.humans.coin import NO_ADVICE
from aaq_jax.support.checks import InputError, check_fractions, is_traced
from aaq_jax.support.precision import standard_promotion
from aaq_jax.support.types import Array, Numeric
from aaq_jax.xla.portable import sum_in_fixed_order
from aaq_jax.xla.tables import Row

NOT_AN_ACTION = -(2**30)
"""The advice or the action of own code that has failed, which its run reports."""

_ROUNDING = 1e-6


def human_action(key: Array, advice: Numeric, habit: Numeric, adherence: Numeric) -> jax.Array:
    """What the human does: the advice with probability θ, and otherwise the habit's action.

    It sees no state, so it serves any environment. Given arrays, it tosses a coin for each entry.

    Args:
        key: a JAX random key.
        advice: an action index, or `NO_ADVICE`.
        habit: the index of the action that they would take unadvised, shaped like `advice`.
        adherence: θ, one number or shaped like `advice`. A traced one outside [0, 1] gives an
            index that is no action, which a run reports.

    >>> import jax
    >>> import aaq_jax as aaq
    >>> int(aaq.human_action(jax.random.key(0), advice=2, habit=0, adherence=1.0))
    2
    >>> int(aaq.human_action(jax.random.key(0), aaq.NO_ADVICE, habit=0, adherence=1.0))
    0
    """
    if not is_traced(adherence):
        check_fractions("adherence", adherence)
    advice, habit = as_action("advice", advice), as_action("habit", habit)
    adherence = jnp.asarray(adherence, jnp.float32)
    # Single numbers may stand for a whole batch, but [n] against [n, 1] is surely a slip.
    shape = max(advice.shape, habit.shape, adherence.shape, key=len)
    for argument in advice, habit, adherence:
        chex.assert_shape(argument, shape if argument.ndim else ())
    action = action_given_coin(
        jax.random.uniform(key, shape, jnp.float32), advice, habit, adherence
    )
    return jnp.where(abs(adherence - 0.5) <= 0.5 + _ROUNDING, action, NOT_AN_ACTION)


def as_action(name: str, action: Numeric) -> jax.Array:
    array = jnp.asarray(action)
    if jnp.issubdtype(array.dtype, jnp.inexact):
        raise InputError(f"{name} must be an action index, not a {array.dtype.name}")
    return array.astype(jnp.int32)


def action_given_coin(
    coin: Numeric, advice: Numeric, habit: Numeric, adherence: Numeric
) -> jax.Array:
    """The advice if there is any and the uniform `coin` falls below θ; else the habit."""
    follows = (coin < adherence) & (advice != NO_ADVICE)
    return jnp.where(follows, advice, habit)


def baseline_mean(q: Array | Row, baseline: Array | Row, axis: int = -1) -> jax.Array:
    """Σ_u b(u|x)·Q(x,u) over the axis of actions. An unavailable action's −∞ does not count."""
    if isinstance(q, Row) and isinstance(baseline, Row):
        return q.mean_under(baseline, baseline_mean)
    q, baseline = jnp.asarray(q), jnp.asarray(baseline)
    is_used = baseline > 0
    with standard_promotion():
        # The outer `where` parts each product from the sum, which a compiler could otherwise fuse
        # with it in ways that round differently.
        terms = jnp.where(is_used, jnp.where(is_used, q, 0) * baseline, 0)
        return sum_in_fixed_order(terms, axis)
