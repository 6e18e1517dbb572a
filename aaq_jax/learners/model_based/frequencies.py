"""The chances of a pair's few outcomes, shrunk toward equal chances.

This is the posterior's mode under a symmetric Dirichlet prior on the outcomes that were seen,
with one concentration for all pairs. Where chances are uneven, it changes nothing.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from aaq_jax.learners.model_based.experience import Experience
from aaq_jax.learners.task import Task, Transition
from aaq_jax.support.shrinkage import dispersion, own_weight

_MOST_OUTCOMES = 4
"""A pair that has shown more keeps its plain mean."""

_AMPLE_ROWS = 20
"""Beyond this many rows a pair has no more say, or the busiest pairs would speak for all."""


class Frequencies(NamedTuple):
    """Each pair's distinct outcomes, [slot, state, action]. The last slot counts all further ones.

    A terminal `next_state` is −1.
    """

    next_state: jax.Array
    reward: jax.Array
    rows: jax.Array

    @staticmethod
    def init(task: Task) -> Frequencies:
        shape = _MOST_OUTCOMES + 1, *task.available.shape
        return Frequencies(
            *(jnp.zeros(shape, kind) for kind in (jnp.int32, jnp.float32, jnp.int32))
        )

    def add(self, task: Task, seen: Transition) -> Frequencies:
        next_state = jnp.where(seen.terminal, -1, jnp.asarray(seen.next_state, jnp.int32))
        reward = jnp.asarray(seen.reward, jnp.float32)
        pair = jnp.asarray(seen.state, jnp.int32), jnp.asarray(seen.action, jnp.int32)
        indexer, slot = task.indexer, jnp.int32(_MOST_OUTCOMES)
        for earlier in reversed(range(_MOST_OUTCOMES)):
            own = Frequencies(*(indexer.read(table, earlier, *pair) for table in self))
            fits = (own.rows == 0) | ((own.next_state == next_state) & (own.reward == reward))
            slot = jnp.where(fits, earlier, slot)
        index = indexer.compute_once(slot), *pair
        return Frequencies(
            indexer.write(self.next_state, index, next_state),
            indexer.write(self.reward, index, reward),
            indexer.increment(self.rows, index)[0],
        )

    def smoother(self, experience: Experience) -> Callable[[jax.Array, jax.Array], jax.Array]:
        """(mean targets, V) -> the mean targets under the shrunk chances; [state, action]."""
        counts = self.rows[:-1].astype(jnp.float32)
        was_seen = (counts > 0).astype(jnp.float32)
        rows, outcomes = counts.sum(axis=0), was_seen.sum(axis=0).clip(1)
        is_whole = (outcomes > 1) & (self.rows[-1] == 0)
        freedom = (outcomes - 1).clip(1)
        chi_square = outcomes * (counts**2).sum(axis=0) / rows.clip(1) - rows
        # With few rows, the outcomes that happened to be seen look even whatever their chances.
        say = jnp.where(is_whole & (rows >= 2 * outcomes), freedom / (1 + rows / _AMPLE_ROWS), 0)
        unevenness = dispersion(chi_square / freedom - 1, rows - 1, say)
        # ρ = 1 / (1 + Σα), and the mode adds α − 1 rows to each outcome.
        added = 1 / jnp.maximum(unevenness.value, unevenness.error) - 1 - outcomes
        toward_even = jnp.where(is_whole & (added > 0), 1 - own_weight(rows, 1 / added), 0)

        def smooth(mean: jax.Array, value: jax.Array) -> jax.Array:
            continuation = experience.continuation(value)
            targets = experience.target(self.reward[:-1], self.next_state[:-1], continuation)
            return mean + toward_even * (was_seen * (targets - mean)).sum(axis=0) / outcomes

        is_needed = toward_even.any()
        return lambda mean, value: lax.cond(is_needed, smooth, lambda mean, _: mean, mean, value)
