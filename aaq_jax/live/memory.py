"""The compiled calls behind an Advisor: a learner's functions, one decision at a time."""

from __future__ import annotations

import dataclasses
import uuid
from functools import partial
from typing import Generic

import jax
import jax.numpy as jnp
import numpy as np

from aaq_jax.learners.interface import Learner, Memory, MemoryT
from aaq_jax.learners.model_based.learner import PooledMemory, settled
from aaq_jax.learners.tabular import AdviceMemory, TabularMemory
from aaq_jax.learners.task import Situation, Task, Transition
from aaq_jax.learners.values import read_memory
from aaq_jax.support.digests import holds_own_code
from aaq_jax.support.programs import program, shared_jit
from aaq_jax.support.random_words import threefry, to_uniform
from aaq_jax.training.faults import as_proposal, promoted

TERMINAL, TRUNCATED = 1, 2
"""How a decision ended its episode; 0 if it did not."""

_JOURNAL_LENGTH = 512
_ROWS_PER_CALL = 2**14


def begin(learner: Learner[MemoryT], task: Task, key: jax.Array) -> tuple[Task, MemoryT]:
    """The task to make the other calls with, and the memory.

    A user's code may have changed since it was last compiled, so it gets programs of its own.
    """
    if holds_own_code(learner):
        task = dataclasses.replace(task, program=uuid.uuid4().hex)
    return task, _first_memory(learner, task, key)


@program()
def _first_memory(learner: Learner[MemoryT], task: Task, key: jax.Array) -> MemoryT:
    def learn_once(memory: MemoryT) -> MemoryT:
        return learn(learner, task, memory, jnp.zeros(6, jnp.int32), jnp.float32(0))

    memory = learner.init(task, key)
    return promoted(learn_once, memory)


# These two take their integers as one array: each further argument makes a call slower.
@shared_jit
def advise(
    learner: Learner[MemoryT], task: Task, memory: MemoryT, integers: jax.Array
) -> jax.Array:
    """`draw` counts the earlier draws of this step, so that no two share a random word."""
    seed, state, step, draw = integers
    word, _ = threefry(jnp.stack([seed, 0]).astype(jnp.uint32), step, draw)
    return as_proposal(learner.recommend(task, memory, Situation(state, step, to_uniform(word))))


@partial(shared_jit, donate=("memory",))
def learn(
    learner: Learner[MemoryT], task: Task, memory: MemoryT, integers: jax.Array, reward: jax.Array
) -> MemoryT:
    state, advice, action, next_state, ending, step = integers
    ends, is_cut = ending == TERMINAL, ending == TRUNCATED
    seen = Transition(state, advice, action, reward, next_state, ends, step, is_cut)
    return learner.update(task, memory, seen)


@partial(shared_jit, donate=("memory",))
def _learn_rows(
    learner: Learner[MemoryT],
    task: Task,
    memory: MemoryT,
    integers: jax.Array,
    reward: jax.Array,
    used: jax.Array,
) -> MemoryT:
    """`learn` for each of the first `used` rows."""

    def learn_row(row: jax.Array, memory: MemoryT) -> MemoryT:
        return learn(learner, task, memory, integers[row], reward[row])

    return jax.lax.fori_loop(0, used, learn_row, memory)


_settle = shared_jit(settled, donate=("memory",))


@shared_jit
def _copy(memory: MemoryT) -> MemoryT:
    return jax.tree.map(jnp.copy, memory)


@shared_jit
def chances(memory: PooledMemory, state: jax.Array) -> jax.Array:
    return memory.propensity[state]


@shared_jit
def has_nan(task: Task, memory: Memory) -> jax.Array:
    return jnp.isnan(read_memory(task, memory).q).any()


@shared_jit
def best_advice(task: Task, memory: Memory) -> jax.Array:
    return read_memory(task, memory).advice


class JournalledMemory(Generic[MemoryT]):
    """A learner's memory as an immutable value, though it is updated in place.

    A replay is too large to copy at each decision, so `after` hands its arrays on to the next
    value. If that is interrupted or fails, this value makes them again from a checkpoint and the
    journal of the decisions since.
    """

    def __init__(
        self,
        learner: Learner[MemoryT],
        task: Task,
        checkpoint: MemoryT,
        journal: tuple[tuple[np.ndarray, np.float32], ...] = (),
        latest: MemoryT | None = None,
    ) -> None:
        self._learner, self._task = learner, task
        self._checkpoint, self._journal, self._latest = checkpoint, journal, latest

    def read(self) -> MemoryT:
        """The arrays, which last until the next call of `after`."""
        if not self._journal:
            return self._checkpoint
        if self._latest is None:
            memory = _copy(self._checkpoint)
            for row in self._journal:
                memory = learn(self._learner, self._task, memory, *row)
            self._latest = memory
        return self._latest

    def detached(self) -> JournalledMemory[MemoryT]:
        """The same value, in arrays that are never handed on."""
        return JournalledMemory(self._learner, self._task, _copy(self.read()))

    def after(self, integers: np.ndarray, reward: np.float32) -> JournalledMemory[MemoryT]:
        """One decision later. The arguments are those of `learn`."""
        memory, checkpoint, journal = self.read(), self._checkpoint, self._journal
        if len(journal) in (0, _JOURNAL_LENGTH):
            memory, checkpoint, journal = _copy(memory), memory, ()
        else:
            self._latest = None
        memory = learn(self._learner, self._task, memory, integers, reward)
        # Our own update of a table allocates nothing and cannot fail, and waiting doubles its time.
        is_own = bool(self._task.program)
        if is_own or not isinstance(memory, TabularMemory | AdviceMemory):
            _finished(memory)
        journal = (*journal, (integers, reward))
        return JournalledMemory(self._learner, self._task, checkpoint, journal, memory)

    def after_log(
        self, indices: np.ndarray, reward: np.ndarray, first_step: int
    ) -> JournalledMemory[MemoryT]:
        """After many decisions, [row, 5] and [row]. `pooled` then plans on all of them."""
        memory = _copy(self.read())
        for first in range(0, len(reward), _ROWS_PER_CALL):
            used = min(_ROWS_PER_CALL, len(reward) - first)
            rows = first + np.arange(_ROWS_PER_CALL).clip(max=used - 1)  # one shape compiles once
            integers = np.column_stack([indices[rows], first_step + rows]).astype(np.int32)
            rewards = reward[rows].astype(np.float32)
            memory = _learn_rows(
                self._learner, self._task, memory, integers, rewards, np.int32(used)
            )
        if isinstance(memory, PooledMemory):
            memory = _settle(self._task, memory, np.int32(first_step + len(reward)))
        return JournalledMemory(self._learner, self._task, _finished(memory))


def _finished(memory: MemoryT) -> MemoryT:
    """JAX works in the background, and would raise a failure only in some later call."""
    jax.tree.leaves(memory)[0].block_until_ready()
    return memory
