"""The best advice by a learner's values, which may be to give none."""

from __future__ import annotations

import chex
import jax
import jax.numpy as jnp

from aaq_jax.humans.coin import NO_ADVICE
from aaq_jax.learning.task import Task


def greedy_advice(
    task: Task, q: jax.Array, silence: jax.Array | None = None
) -> tuple[jax.Array, jax.Array]:
    """The best advice in each state, and whether Q has diverged; then there is no advice.

    Args:
        silence: what no advice is worth, [state], if the learner weighs it.
    """
    chex.assert_shape(q, task.available.shape)
    diverged = ~jnp.all(jnp.isfinite(q) | ~task.available)
    if silence is not None:
        diverged |= ~jnp.isfinite(silence).all()
    best = best_advice(jnp.where(task.available, q, -jnp.inf), silence)
    return jnp.where(diverged, NO_ADVICE, best), diverged


def best_advice(q: jax.Array, silence: jax.Array | None) -> jax.Array:
    """Greedy in the last axis of Q, or `NO_ADVICE` where silence is worth more."""
    best = jnp.argmax(q, axis=-1).astype(jnp.int32)
    return best if silence is None else jnp.where(silence > q.max(axis=-1), NO_ADVICE, best)
