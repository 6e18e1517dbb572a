"""A ring buffer of the latest decisions, and when to fit them again."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from aaq_jax.learning.task import Transition
from aaq_jax.support.checks import check_count

BLOCK = 2048
"""Rows that are read at once. A buffer holds a whole number of blocks."""


class Replay(NamedTuple):
    """Decisions, [capacity]. `pair` is state·actions + action; a terminal `next_state` is −1.

    `advised`, if it is kept, is state·(actions + 1) + advice, with silence as the last advice.
    """

    pair: jax.Array
    reward: jax.Array
    next_state: jax.Array
    advised: jax.Array | None = None

    @staticmethod
    def init(capacity: int, keeps_advice: bool = False) -> "Replay":
        return Replay(
            pair=jnp.zeros(capacity, jnp.int32),
            reward=jnp.zeros(capacity, jnp.float32),
            next_state=jnp.zeros(capacity, jnp.int32),
            advised=jnp.zeros(capacity, jnp.int32) if keeps_advice else None,
        )

    def add(self, seen: Transition, num_actions: int) -> "Replay":
        """Store a decision in the place of its step, over the oldest once the buffer is full."""
        state, action, next_state = (
            jnp.asarray(index, jnp.int32) for index in (seen.state, seen.action, seen.next_state)
        )
        slot, advised = seen.step % len(self.pair), self.advised
        if advised is not None:
            advice = jnp.asarray(seen.recommended, jnp.int32) % (num_actions + 1)
            advised = advised.at[slot].set(state * (num_actions + 1) + advice)
        return Replay(
            pair=self.pair.at[slot].set(state * num_actions + action),
            reward=self.reward.at[slot].set(jnp.asarray(seen.reward, jnp.float32)),
            next_state=self.next_state.at[slot].set(jnp.where(seen.terminal, -1, next_state)),
            advised=advised,
        )

    def cell(self, by_advice: bool) -> jax.Array:
        cell = self.advised if by_advice else self.pair
        assert cell is not None
        return cell

    def total(
        self,
        filled: jax.Array,
        cells: int,
        term: Callable[["Replay"], jax.Array],
        by_advice: bool = False,
    ) -> jax.Array:
        """The sum of `term` for each pair, or each state and advice. Its time goes by `filled`."""

        def add_block(block: jax.Array, sums: jax.Array) -> jax.Array:
            first = block * BLOCK
            rows = jax.tree.map(lambda column: lax.dynamic_slice_in_dim(column, first, BLOCK), self)
            is_filled = first + jnp.arange(BLOCK, dtype=jnp.int32) < filled
            return sums.at[rows.cell(by_advice)].add(jnp.where(is_filled, term(rows), 0))

        blocks = (filled + BLOCK - 1) // BLOCK
        return lax.fori_loop(0, blocks, add_block, jnp.zeros(cells, jnp.float32))


def check_capacity(capacity: int, most: int) -> int:
    """Rounded up to whole blocks."""
    return BLOCK * math.ceil(check_count("capacity", capacity, high=most) / BLOCK)


def refit_is_due(step: jax.Array, per_doubling: int) -> jax.Array:
    """After every 16 steps at first, then `per_doubling` times in each doubling of the data."""
    decisions = (step + 1).astype(jnp.uint32)
    power_of_two_below = jnp.uint32(2**31) >> lax.clz(decisions)
    period = jnp.maximum(power_of_two_below // per_doubling, 16)
    return decisions % period == 0
