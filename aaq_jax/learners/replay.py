"""A ring buffer of the latest decisions."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from aaq_jax.humans.coin import NO_ADVICE
from aaq_jax.learners.interface import MemoryT
from aaq_jax.learners.task import Task, Transition, learner_state, row_of, split_state
from aaq_jax.support.checks import check_count
from aaq_jax.xla.indexing import BLOCK


class Replay(NamedTuple):
    """Decisions, [capacity]. `pair` is state·actions + action; a terminal `next_state` is −1.

    `advised`, if it is kept, is state·(actions + 1) + advice, with silence as the last advice.
    Where observations are arrays they have columns of their own, and the state is the seen mind.
    """

    pair: jax.Array
    reward: jax.Array
    next_state: jax.Array
    advised: jax.Array | None = None
    observation: jax.Array | None = None
    next_observation: jax.Array | None = None

    @staticmethod
    def init(
        capacity: int, keeps_advice: bool = False, observation: jax.ShapeDtypeStruct | None = None
    ) -> "Replay":
        def observations() -> jax.Array | None:
            if observation is None:
                return None
            return jnp.zeros((capacity, observation.size), observation.dtype)

        return Replay(
            pair=jnp.zeros(capacity, jnp.int32),
            reward=jnp.zeros(capacity, jnp.float32),
            next_state=jnp.zeros(capacity, jnp.int32),
            advised=jnp.zeros(capacity, jnp.int32) if keeps_advice else None,
            observation=observations(),
            next_observation=observations(),
        )

    def add(self, task: Task, seen: Transition) -> "Replay":
        """Store a decision in the place of its step, over the oldest once the buffer is full."""
        indices = row_of(task, seen.state), seen.action, row_of(task, seen.next_state)
        state, action, next_state = (jnp.asarray(index, jnp.int32) for index in indices)
        actions, advised = task.available.shape[1], None
        if self.advised is not None:
            advised = state * (actions + 1) + jnp.asarray(seen.recommended, jnp.int32) % (
                actions + 1
            )
        next_state = jnp.where(seen.terminal, -1, next_state)
        row = Replay(state * actions + action, jnp.asarray(seen.reward), next_state, advised)
        slot = (jnp.asarray(seen.step).astype(jnp.uint32) % len(self.pair),)
        if self.observation is not None:
            before, after = (split_state(task, x)[0].ravel() for x in (seen.state, seen.next_state))
            row = row._replace(observation=before, next_observation=after)

        def write(column: jax.Array, entry: jax.Array) -> jax.Array:
            if column.ndim == 1:
                return task.indexer.write(column, slot, entry)
            return task.indexer.write_block(column, slot, entry.astype(column.dtype))

        return jax.tree.map(write, self, row)

    def recall(self, task: Task, slots: jax.Array) -> Transition:
        """A batch of decisions. Each step is the slot. Cuts are not kept, nor perhaps advice."""
        rows, actions = jax.tree.map(lambda column: column[slots], self), task.available.shape[1]
        (state, action), next_state = jnp.divmod(rows.pair, actions), rows.next_state.clip(0)
        if (form := task.observation) is not None:
            shape = len(slots), *form.shape
            state = learner_state(task, rows.observation.reshape(shape), state)
            next_state = learner_state(task, rows.next_observation.reshape(shape), next_state)
        advice = (
            jnp.full_like(action, actions) if rows.advised is None else rows.advised % (actions + 1)
        )
        advice = jnp.where(advice == actions, NO_ADVICE, advice)
        ends = rows.next_state < 0
        return Transition(state, advice, action, rows.reward, next_state, ends, slots)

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
