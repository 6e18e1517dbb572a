"""A ring buffer of the latest decisions."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from aaq_jax.learning.task import Transition

BLOCK = 2048
"""Rows that are read at once. A buffer holds a whole number of blocks."""


class Replay(NamedTuple):
    """Decisions, [capacity]. `pair` is state·actions + action; a terminal `next_state` is −1."""

    pair: jax.Array
    reward: jax.Array
    next_state: jax.Array

    @staticmethod
    def init(capacity: int) -> "Replay":
        return Replay(
            pair=jnp.zeros(capacity, jnp.int32),
            reward=jnp.zeros(capacity, jnp.float32),
            next_state=jnp.zeros(capacity, jnp.int32),
        )

    def add(self, seen: Transition, num_actions: int) -> "Replay":
        """Store a decision in the place of its step, over the oldest once the buffer is full."""
        state, action, next_state = (
            jnp.asarray(index, jnp.int32) for index in (seen.state, seen.action, seen.next_state)
        )
        slot = seen.step % len(self.pair)
        return Replay(
            pair=self.pair.at[slot].set(state * num_actions + action),
            reward=self.reward.at[slot].set(jnp.asarray(seen.reward, jnp.float32)),
            next_state=self.next_state.at[slot].set(jnp.where(seen.terminal, -1, next_state)),
        )

    def total(
        self, filled: jax.Array, pairs: int, term: Callable[["Replay"], jax.Array]
    ) -> jax.Array:
        """The sum of `term` over each pair's rows, in time proportional to the rows filled."""

        def add_block(block: jax.Array, sums: jax.Array) -> jax.Array:
            first = block * BLOCK
            rows = Replay(*(lax.dynamic_slice_in_dim(column, first, BLOCK) for column in self))
            is_filled = first + jnp.arange(BLOCK, dtype=jnp.int32) < filled
            return sums.at[rows.pair].add(jnp.where(is_filled, term(rows), 0))

        blocks = (filled + BLOCK - 1) // BLOCK
        return lax.fori_loop(0, blocks, add_block, jnp.zeros(pairs, jnp.float32))
