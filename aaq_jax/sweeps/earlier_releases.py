"""Folders of release 0.3.0 and before: which learners they hold, and how their runs go on.

Those knew a built-in learner by the names of its functions, and the arguments bound to them.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
from jax.tree_util import Partial

from aaq_jax.learners.centre import uncentred
from aaq_jax.learners.deep.learner import dqn
from aaq_jax.learners.deep.values import DeepMemory
from aaq_jax.learners.fitted_q import fitted
from aaq_jax.learners.interface import AnyLearner, MemoryT
from aaq_jax.learners.model_based.learner import pooled
from aaq_jax.learners.q_functions import linear, network
from aaq_jax.learners.tabular import aware, blackbox, blind
from aaq_jax.learners.task import Task
from aaq_jax.support.digests import digest, given_fields
from aaq_jax.training.testbed import Learnable, Testbed

Stored: TypeAlias = Any
"""Parsed JSON."""


def problem_digest_of_version_1(problem: Learnable) -> str:
    """It left out the preferred actions, and a cost or signals where there were none."""
    fields = given_fields(problem)
    unset = {name for name in ("advice_cost", "signals") if not fields.get(name)}
    return digest({name: fields[name] for name in fields.keys() - unset - {"preferred"}})


def learner_described(description: Stored) -> AnyLearner | None:
    """Today's form of a stored learner. None if it held arrays, or any code of the user's."""
    match description:
        case [[init], [_, str(epsilon)], [update, str() | None as step_size]]:
            rates = {"epsilon": float(epsilon), "step_size": step_size and float(step_size)}
            if update == "_aware_update":
                return aware(**rates, learn_baseline=init == "_init_unknown_baseline")  # type: ignore[arg-type]
            if update == "_blind_update":
                return blind(**rates)  # type: ignore[arg-type]
            if update in ("_blackbox_update", "_silence_update"):
                return blackbox(**rates, learn_silence=update == "_silence_update" or None)  # type: ignore[arg-type]
        case [
            [["_init", [int(capacity), bool(learns)]], str(epsilon)],
            ["_recommend"],
            ["_update", _],
        ]:
            return pooled(epsilon=float(epsilon), learn_baseline=learns, capacity=capacity)
        case [
            [["_init", [[None, gradient_steps, batch_size], capacity]], [q_init, _]],
            ["_recommend", str(epsilon)],
            [["_update", _], _],
        ]:
            sizes = {
                "gradient_steps": gradient_steps,
                "batch_size": batch_size,
                "capacity": capacity,
            }
            match q_init:
                case [["_init_linear", size], None]:
                    return fitted(q_function=linear(size=size), epsilon=float(epsilon), **sizes)
                case [["_init_network", hidden]]:
                    return fitted(
                        q_function=network(hidden=hidden), epsilon=float(epsilon), **sizes
                    )
        case [
            [
                ["_init", [target, silence, normalise, None, *counts]],
                [[["_init_perceptron", hidden]], _],
            ],
            ["_recommend", str(epsilon), str(warmup)],
            [["_update", _], str(learning_rate), str(target_rate)],
        ]:
            return dqn(
                target=target,
                hidden=hidden,
                learning_rate=float(learning_rate),
                epsilon=float(epsilon),
                warmup=float(warmup),
                target_rate=float(target_rate),
                learn_silence=silence,
                normalise=normalise,
                **dict(zip(("capacity", "batch_size", "gradient_steps"), counts, strict=True)),
            )
    return None


def as_begun(testbed: Testbed, learner: AnyLearner, memory: object) -> tuple[Testbed, AnyLearner]:
    """So that all runs of the folder are alike, and fit its arrays. `memory` shows a run's form.

    Q started at 0, the problem's habit was trusted, and only `dqn` weighed silence unasked.
    """
    task, is_deep = testbed.task, isinstance(memory, DeepMemory) and memory.design.target != "blind"
    silence = is_deep and (task.num_minds > 1 or bool(task.advice_cost.any()))
    task = dataclasses.replace(
        task, weighs_silence=silence, has_signals=False, knows_habit=True, ending_guess=None
    )
    init = Partial(_init_uncentred, learner.init)
    return dataclasses.replace(testbed, task=task), learner._replace(init=init)


def _init_uncentred(
    init: Callable[[Task, jax.Array], MemoryT], task: Task, key: jax.Array
) -> MemoryT:
    memory = uncentred(init(task, key))
    if not isinstance(memory, DeepMemory):
        return memory
    stored = memory.design.in_own_dtypes(memory.average_parameters)  # as in a stored Policy
    return dataclasses.replace(memory, average_parameters=stored)  # type: ignore[return-value]
