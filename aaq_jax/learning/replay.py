"""A ring buffer of the latest decisions."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from aaq_jax.learning.interface import MemoryT
from aaq_jax.learning.task import Task, Transition
from aaq_jax.support.checks import check_count
from aaq_jax.xla.indexing import BLOCK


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

    def add(self, task: Task, seen: Transition) -> "Replay":
        """Store a decision in the place of its step, over the oldest once the buffer is full."""
        state, action, next_state = (
            jnp.asarray(index, jnp.int32) for index in (seen.state, seen.action, seen.next_state)
        )
        actions, advised = task.available.shape[1], None
        if self.advised is not None:
            advised = state * (actions + 1) + jnp.asarray(seen.recommended, jnp.int32) % (
                actions + 1
            )
        next_state = jnp.where(seen.terminal, -1, next_state)
        row = Replay(state * actions + action, jnp.asarray(seen.reward), next_state, advised)
        slot = (jnp.asarray(seen.step).astype(jnp.uint32) % len(self.pair),)
        return jax.tree.map(
            lambda column, entry: task.indexer.write(column, slot, entry), self, row
        )

    def advice_cell(self) -> jax.Array:
        assert self.advised is not None
        return self.advised

    def total(
        self,
        task: Task,
        filled: jax.Array,
        cells: int,
        term: Callable[["Replay"], jax.Array],
        cell: Callable[["Replay"], jax.Array] = lambda rows: rows.pair,
    ) -> jax.Array:
        """The sum of `term` in each `cell`, [cells]. Its time goes by `filled`."""
        return task.indexer.sum_by_cell(self, filled, cells, cell, term)

    def moves(self, task: Task, filled: jax.Array) -> jax.Array:
        """Counts of rows, [state, action, 1 + next state]. The first column is for endings."""
        states, actions = task.available.shape
        counts = self.total(
            task,
            filled,
            states * actions * (states + 1),
            lambda rows: jnp.float32(1),
            lambda rows: rows.pair * (states + 1) + rows.next_state + 1,
        )
        return counts.reshape(states, actions, states + 1)


def check_capacity(capacity: int, most: int) -> int:
    """Rounded up to whole blocks."""
    return BLOCK * math.ceil(check_count("capacity", capacity, high=most) / BLOCK)


def first_rows(memory: MemoryT, rows: int) -> MemoryT:
    """With any replay cut to `rows`, a multiple of BLOCK. No run of that many steps can tell."""

    def is_replay(node: object) -> bool:
        return isinstance(node, Replay)

    def cut(node: object) -> object:
        return jax.tree.map(lambda column: column[:rows], node) if is_replay(node) else node

    return jax.tree.map(cut, memory, is_leaf=is_replay)
