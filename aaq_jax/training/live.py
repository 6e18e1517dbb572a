"""The compiled calls behind an Advisor: a learner's functions, one decision at a time."""

from functools import partial

import jax
import jax.numpy as jnp

from aaq_jax.learning.interface import Learner, Memory, MemoryT, read_memory
from aaq_jax.learning.pooled.learner import PooledMemory, settled
from aaq_jax.learning.task import Situation, Task, Transition
from aaq_jax.support.random_words import threefry, to_uniform


# These two take their integers as one array: each further argument makes a call slower.
@jax.jit
def advise(
    learner: Learner[MemoryT], task: Task, memory: MemoryT, integers: jax.Array
) -> jax.Array:
    seed, state, step = integers
    word, _ = threefry(jnp.stack([seed, 0]).astype(jnp.uint32), step, 0)
    return jnp.asarray(learner.recommend(task, memory, Situation(state, step, to_uniform(word))))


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
