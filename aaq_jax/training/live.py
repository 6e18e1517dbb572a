"""The compiled calls behind an Advisor: a learner's functions, one decision at a time."""

import dataclasses
import uuid
from functools import partial

import jax
import jax.numpy as jnp

from aaq_jax.learning.interface import Learner, Memory, MemoryT, read_memory
from aaq_jax.learning.pooled.learner import PooledMemory, settled
from aaq_jax.learning.task import Situation, Task, Transition
from aaq_jax.support.digests import holds_own_code
from aaq_jax.support.random_words import threefry, to_uniform
from aaq_jax.training.faults import as_proposal, promoted


def begin(learner: Learner[MemoryT], task: Task, key: jax.Array) -> tuple[Task, MemoryT]:
    """The task to make the other calls with, and the memory.

    A user's code may have changed since it was last compiled, so it gets programs of its own.
    """
    if holds_own_code(learner):
        task = dataclasses.replace(task, own_code=uuid.uuid4().hex)
    return task, _first_memory(learner, task, key)


@jax.jit
def _first_memory(learner: Learner[MemoryT], task: Task, key: jax.Array) -> MemoryT:
    def learn_once(memory: MemoryT) -> MemoryT:
        return learn(learner, task, memory, jnp.zeros(6, jnp.int32), jnp.float32(0))

    memory = learner.init(task, key)
    return promoted(learn_once, memory) if task.own_code else memory


# These two take their integers as one array: each further argument makes a call slower.
@jax.jit
def advise(
    learner: Learner[MemoryT], task: Task, memory: MemoryT, integers: jax.Array
) -> jax.Array:
    seed, state, step = integers
    word, _ = threefry(jnp.stack([seed, 0]).astype(jnp.uint32), step, 0)
    return as_proposal(learner.recommend(task, memory, Situation(state, step, to_uniform(word))))


@partial(jax.jit, donate_argnames="memory")
def learn(
    learner: Learner[MemoryT], task: Task, memory: MemoryT, integers: jax.Array, reward: jax.Array
) -> MemoryT:
    state, advice, action, next_state, terminal, step = integers
    seen = Transition(state, advice, action, reward, next_state, terminal > 0, step)
    return learner.update(task, memory, seen)


@partial(jax.jit, donate_argnames="memory")
def learn_rows(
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


settle = jax.jit(settled, donate_argnames="memory")


@jax.jit
def chances(memory: PooledMemory, state: jax.Array) -> jax.Array:
    return memory.propensity[state]


@jax.jit
def best_advice(task: Task, memory: Memory) -> jax.Array:
    return read_memory(task, memory).advice
