"""Knowing a run by its traced code, and reading what it has learned.

`jit` knows a function by its identity, and would go on using a program that was compiled before a
global or an attribute changed. So a user's code is traced anew each time, and the digest of the
trace goes into the Task, where it is part of the key of every compiled program. A sweep does so
for built-in code too.
"""

from functools import partial

import jax
import numpy as np

from aaq_jax.humans.human import AnyHuman
from aaq_jax.learners.interface import AnyLearner
from aaq_jax.learners.policy import Policy, policy_in
from aaq_jax.learners.task import blank_state, learner_state
from aaq_jax.learners.values import ValuesStates, ValuesTables, read_at, read_memory
from aaq_jax.support.checks import InputError
from aaq_jax.support.traces import Trace, trace_of
from aaq_jax.training.step import Run, begin_run, for_each_item, step_words, take_step
from aaq_jax.training.testbed import Testbed

NOT_IDENTIFIED = "not identified"
"""In place of a digest, for code whose program is not kept."""


def trace_run(
    owner: str, testbed: Testbed, learner: AnyLearner, human: AnyHuman, afresh: bool = False
) -> Trace:
    """Of all that a run does with its code: beginning, taking a step, and being read."""

    def one_step(
        testbed: Testbed, learner: AnyLearner, human: AnyHuman, key: jax.Array, step: jax.Array
    ) -> object:
        run = begin_run(testbed, learner, human, key)
        check_memory(owner, testbed, run)
        run, seen = take_step(testbed, learner, human, run, step, step_words(testbed, key, step))
        if testbed.task.observation is not None:
            return run, read_at(testbed.task, run.memory, seen.state)
        return run, for_each_item(testbed, read_memory)(testbed.task, run.memory)

    inputs = learner, human, np.zeros(2, np.uint32), np.int32(0)
    return trace_of(one_step, testbed.with_task(program=NOT_IDENTIFIED), *inputs, afresh=afresh)


def check_memory(owner: str, testbed: Testbed, run: Run) -> None:
    """`run` may hold shapes in place of arrays."""
    task = testbed.task
    if task.observation is not None:
        jax.eval_shape(partial(read_at, task), run.memory, blank_state(task))
    elif not isinstance(run.memory, ValuesTables | ValuesStates):
        find_q = for_each_item(testbed, lambda run: getattr(run.memory, "q", None))
        if getattr(jax.eval_shape(find_q, run), "shape", None) != task.available.shape:
            raise InputError(f"the memory of {owner} needs an attribute q, [state, action]")


def policy_of(testbed: Testbed, run: Run) -> Policy:
    """What a run advises so far, where observations are arrays."""
    state = learner_state(testbed.task, testbed.observe(run.position), 0)
    return policy_in(testbed.task, run.memory, state)
