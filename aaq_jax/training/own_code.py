"""Runs that hold a user's own code: a learner, a schedule, an optimiser, a simulator or a human.

`jit` knows a function by its identity, and would go on using a program that was compiled before a
global or an attribute changed. So such code is traced anew each time, and the digest of the trace
goes into the Task, where it is part of the key of every compiled program. A sweep does so
for built-in code too.
"""

import jax
import numpy as np

from aaq_jax.learning.interface import AnyLearner, read_at, read_memory
from aaq_jax.model.simulator import Simulator
from aaq_jax.support.digests import holds_own_code
from aaq_jax.support.traces import Trace, trace_of
from aaq_jax.training.advisees import AnyAdvisee
from aaq_jax.training.step import begin_run, check_memory, for_each_item, step_words, take_step
from aaq_jax.training.worlds import AnyWorld, Learnable

NOT_IDENTIFIED = "not identified"
"""In place of a digest, for code that is watched but whose program is not kept."""


def runs_own_code(problem: Learnable, learner: AnyLearner | None, human: AnyAdvisee) -> bool:
    simulator = (problem.environment, problem.observe) if isinstance(problem, Simulator) else None
    return human.is_own_code or holds_own_code((simulator, learner, human))


def trace_run(
    owner: str,
    world: AnyWorld,
    learner: AnyLearner,
    human: AnyAdvisee,
    own_code: bool = True,
    afresh: bool = False,
) -> Trace:
    """Of all that a run does with its code: beginning, taking a step, and being read."""

    def one_step(
        world: AnyWorld,
        learner: AnyLearner,
        human: AnyAdvisee,
        key_words: jax.Array,
        step: jax.Array,
    ) -> object:
        run = begin_run(world, learner, human, key_words)
        check_memory(owner, world, run)
        run, seen = take_step(world, learner, human, run, step, step_words(world, key_words, step))
        if world.task.observation is not None:
            return run, read_at(world.task, run.memory, seen.state)
        return run, for_each_item(world, read_memory)(world.task, run.memory)

    inputs = human, np.zeros(2, np.uint32), np.int32(0)
    return trace_of(
        one_step, world.running(NOT_IDENTIFIED, own_code), learner, *inputs, afresh=afresh
    )
