"""The stored decisions, summed by state and action or by state and advice."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from aaq_jax.humans.contrast import Counts
from aaq_jax.learning.replay import Replay
from aaq_jax.learning.task import Task, bellman_target


class Targets(NamedTuple):
    """Y = r + λ·V(x') for each pair: its rows, their mean, and Σ (Y − mean)²; [state, action]."""

    rows: jax.Array
    mean: jax.Array
    scatter: jax.Array

    @property
    def variance(self) -> jax.Array:
        """Of one target of each pair; 0 with fewer than two rows."""
        return self.scatter / (self.rows - 1).clip(1)

    @property
    def total_variance(self) -> jax.Array:
        """Of all targets together; 1, a squared unit of reward, while they are all the same."""
        count = self.rows.sum()
        level = (self.rows * self.mean).sum() / count
        variance = (self.rows * (self.mean - level) ** 2 + self.scatter).sum() / count
        return jnp.where(variance > 1e-12 * level**2 + 1e-20, variance, 1)

    @property
    def noise_share(self) -> jax.Array:
        """The share of that variance which lies within pairs, under a prior of ½ from one row."""
        freedom = (self.rows - 1).clip(0).sum()
        return ((self.scatter.sum() / self.total_variance + 0.5) / (freedom + 1)).clip(1e-5)


class Experience(NamedTuple):
    """The first `filled` rows of a replay. Rewards count in `unit`s, so no square overflows."""

    task: Task
    replay: Replay
    filled: jax.Array
    unit: jax.Array

    def by_pair(self, term: Callable[[Replay], jax.Array]) -> jax.Array:
        """Sums, [state, action]."""
        shape = self.task.available.shape
        return self.replay.total(self.filled, shape[0] * shape[1], term).reshape(shape)

    def by_advice(self, term: Callable[[Replay], jax.Array]) -> jax.Array:
        """Sums, [state, advice]. The last advice is silence."""
        states, actions = self.task.available.shape
        sums = self.replay.total(self.filled, states * (actions + 1), term, Replay.advice_cell)
        return sums.reshape(states, actions + 1)

    def counts(self) -> Counts[jax.Array]:
        actions = self.task.available.shape[1]

        def taken(advice: Callable[[jax.Array], jax.Array | int]) -> jax.Array:
            """The rows of each pair whose advice is that function of their action."""

            def matches(rows: Replay) -> jax.Array:
                shown = rows.advice_cell() % (actions + 1)
                return (shown == advice(rows.pair % actions)).astype(jnp.float32)

            return self.by_pair(matches)

        followed, unadvised = taken(lambda action: action), taken(lambda action: actions)
        advised, rows = self.by_advice(_one)[:, :-1], self.by_pair(_one)
        return Counts(advised, followed, rows - followed - unadvised, unadvised)

    def target(self, reward: jax.Array, next_state: jax.Array, value: jax.Array) -> jax.Array:
        """Y, elementwise. A terminal `next_state` is −1."""
        discount = self.task.discount
        return bellman_target(reward / self.unit, discount, next_state < 0, value[next_state])

    def errors(self, rows: Replay, value: jax.Array, table: jax.Array) -> jax.Array:
        """Each row's Y, less its pair's entry of a [state, action] table."""
        return self.target(rows.reward, rows.next_state, value) - table.ravel()[rows.pair]

    def mean_targets(self, rows: jax.Array, value: jax.Array) -> jax.Array:
        """[state, action], given each pair's `rows`; V(x) for a pair that has none."""
        # Errors are small where targets are not, so they add up accurately in float32.
        guess = jnp.broadcast_to(value[:, None], rows.shape)
        return guess + self.by_pair(lambda block: self.errors(block, value, guess)) / rows.clip(1)

    def targets(self, rows: jax.Array, value: jax.Array) -> Targets:
        mean = self.mean_targets(rows, value)
        return Targets(rows, mean, self.by_pair(lambda block: self.errors(block, value, mean) ** 2))


def _one(rows: Replay) -> jax.Array:
    return jnp.float32(1)
