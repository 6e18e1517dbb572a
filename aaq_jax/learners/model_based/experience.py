"""The stored decisions, summed by state and action or by state and advice."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from aaq_jax.humans.contrast import Counts
from aaq_jax.learners.centre import Centre
from aaq_jax.learners.equations import discount_after, td_target
from aaq_jax.learners.replay import Replay
from aaq_jax.learners.task import Task
from aaq_jax.support.types import Shape


class Targets:
    """Y = r + λ·V(x') for each pair: its rows, their mean, and Σ (Y − mean)²; [state, action].

    Attributes:
        variance: of one target of each pair; 0 with fewer than two rows.
        total_variance: of all targets together; 1, a squared unit of reward, while all are equal.
        noise_share: the share of that which lies within pairs, under a prior of ½ from one row.
    """

    def __init__(self, rows: jax.Array, mean: jax.Array, scatter: jax.Array) -> None:
        self.rows, self.mean, self.scatter = rows, mean, scatter
        self.variance = scatter / (rows - 1).clip(1)
        count = rows.sum()
        level = (rows * mean).sum() / count
        total = (rows * (mean - level) ** 2 + scatter).sum() / count
        self.total_variance = jnp.where(total > 1e-12 * level**2 + 1e-20, total, 1)
        freedom = (rows - 1).clip(0).sum()
        self.noise_share = ((scatter.sum() / self.total_variance + 0.5) / (freedom + 1)).clip(1e-5)


class Experience(NamedTuple):
    """The first `filled` rows of a replay. Rewards are centred, and count in `unit`s."""

    task: Task
    replay: Replay
    filled: jax.Array
    unit: jax.Array
    centre: Centre

    def _total(
        self,
        shape: Shape,
        cell: Callable[[Replay], jax.Array],
        term: Callable[[Replay], jax.Array],
    ) -> jax.Array:
        sums = self.replay.total(self.task, self.filled, math.prod(shape), term, cell)
        return sums.reshape(shape)

    def by_pair(self, term: Callable[[Replay], jax.Array]) -> jax.Array:
        """Sums, [state, action]."""
        return self._total(self.task.available.shape, lambda rows: rows.pair, term)

    def by_advice(self, term: Callable[[Replay], jax.Array]) -> jax.Array:
        """Sums, [state, advice]. The last advice is silence."""
        states, actions = self.task.available.shape
        return self._total((states, actions + 1), Replay.advice_cell, term)

    def counts(self) -> Counts[jax.Array]:
        states, actions = self.task.available.shape

        def kind_and_pair(rows: Replay) -> jax.Array:
            advice = lax.rem(rows.advice_cell(), jnp.int32(actions + 1))
            action = lax.rem(rows.pair, jnp.int32(actions))
            kind = (advice != action).astype(jnp.int32) + (advice == actions).astype(jnp.int32)
            return kind * (states * actions) + rows.pair

        followed, instead, unadvised = self._total((3, states, actions), kind_and_pair, _one)
        return Counts(self.by_advice(_one)[:, :-1], followed, instead, unadvised)

    def has_endings(self) -> jax.Array:
        return (self.replay.next_state < 0).any()

    def continuation(self, value: jax.Array) -> jax.Array:
        """Y − r after an ending and after each next state, [1 + state].

        A row looks it up, which spares a branch that the processor could not predict.
        """
        is_ending = jnp.arange(1 + len(value), dtype=jnp.int32) == 0
        discount = discount_after(is_ending, self.task.discount)
        return td_target(jnp.float32(0), discount, jnp.pad(value, (1, 0)))

    def target(
        self, reward: jax.Array, next_state: jax.Array, continuation: jax.Array
    ) -> jax.Array:
        """Y, elementwise. A terminal `next_state` is −1."""
        centred = self.centre.reward(self.task, reward, next_state < 0)
        return centred / self.unit + entries(continuation, next_state + 1)

    def errors(self, value: jax.Array, table: jax.Array) -> Callable[[Replay], jax.Array]:
        """rows -> each one's Y, less its pair's entry of a [state, action] table."""
        continuation = self.continuation(value)
        return lambda rows: (
            self.target(rows.reward, rows.next_state, continuation) - entries(table, rows.pair)
        )

    def targets(self, rows: jax.Array, value: jax.Array) -> Targets:
        """Given each pair's `rows`. The mean of a pair that has none is V(x)."""
        # Errors are small where targets are not, so they add up accurately in float32.
        guess = jnp.broadcast_to(value[:, None], rows.shape)
        mean = guess + self.by_pair(self.errors(value, guess)) / rows.clip(1)
        errors = self.errors(value, mean)
        return Targets(rows, mean, self.by_pair(lambda block: errors(block) ** 2))

    def mean_after(self, targets: Targets, rise: jax.Array) -> jax.Array:
        """The mean targets once V has risen by `rise`, [state]. They are linear in V."""
        continuation = self.continuation(rise)
        gains = self.by_pair(lambda rows: entries(continuation, rows.next_state + 1))
        return targets.mean + jnp.where(
            targets.rows > 0, gains / targets.rows.clip(1), rise[:, None]
        )


def entries(table: jax.Array, position: jax.Array) -> jax.Array:
    """Those at positions in the flattened table."""
    return table.ravel().at[position.astype(jnp.uint32)].get(mode="promise_in_bounds")


def _one(rows: Replay) -> jax.Array:
    return jnp.float32(1)
