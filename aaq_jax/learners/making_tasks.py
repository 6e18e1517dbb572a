"""Making the Task of a problem, and of a human whose mind may be seen."""

from __future__ import annotations

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from aaq_jax.humans.events import STANDARD_RESPONSES, Events
from aaq_jax.humans.human import AnyHuman, Human
from aaq_jax.humans.tables import tables_in
from aaq_jax.learners.task import Choices, Task
from aaq_jax.problems.observations import PolicyFunction
from aaq_jax.problems.problem import Problem, has_endings, spaces_of, visible_baseline
from aaq_jax.problems.simulator import AnySimulator, Simulator
from aaq_jax.support.checks import InputError, is_traced
from aaq_jax.support.precision import as_float32
from aaq_jax.support.types import Array, Numeric

UNKNOWN_ENDING = -np.inf
"""The `ending_guess` where nothing tells whether episodes end."""


def make_task(problem: Problem | AnySimulator, human: AnyHuman | None = None) -> Task:
    """The Task that a learner's three functions take, to run them in a loop of your own.

    With a `human` whose mind is seen, its states are the pairs of a state and a mind.

    >>> import jax
    >>> import aaq_jax as aaq
    >>> task = aaq.make_task(aaq.envs.machine_replacement())
    >>> aaq.learners.aware().init(task, jax.random.key(0)).q.shape
    (10, 2)
    """
    if not isinstance(problem, Problem | Simulator):
        raise InputError(
            f"make_task needs one Problem or one Simulator, not a {type(problem).__name__}"
        )
    task = _task_of_problem(problem)
    if not isinstance(human, Human | None):
        raise InputError(f"human must be a Human, not a {type(human).__name__}")
    tables = None if human is None else tables_in(human)
    if human is None or (tables and tables.is_the_papers):
        return task
    events = tables.dynamics.events if tables and tables.dynamics else STANDARD_RESPONSES
    knows_habit = tables is not None and tables.baseline is None
    return for_a_human(task, human.num_minds or 1, events, knows_habit)


def for_a_human(task: Task, minds: int, events: Events, knows_habit: bool) -> Task:
    """The task over the pairs of a state and a seen mind, which is one more coordinate."""
    task = dataclasses.replace(task, weighs_silence=True, has_cost=None, knows_habit=knows_habit)
    if minds == 1:
        return task
    by_state = task.available, task.baseline, task.habit, task.choices, task.state_coordinates
    available, baseline, habit, choices, coordinates = jax.tree.map(
        lambda table: table.repeat(minds, axis=0), by_state
    )
    if coordinates is not None:
        mind = np.tile(np.arange(minds, dtype=np.float32), len(task.available))
        coordinates = jnp.column_stack([coordinates, mind])
    return dataclasses.replace(
        task,
        available=available,
        baseline=baseline,
        habit=habit,
        choices=choices,
        state_coordinates=coordinates,
        num_minds=minds,
        events=events,
    )


def _task_of_problem(problem: Problem | AnySimulator) -> Task:
    task = task_of(
        spaces_of(problem).available,
        visible_baseline(problem) if isinstance(problem, Problem) else problem.baseline,
        problem.discount,
        problem.advice_cost,
        problem.state_coordinates,
        problem.action_coordinates,
        _ending_guess(problem),
    )
    if isinstance(problem, Problem):
        return dataclasses.replace(task, has_signals=bool(problem.signals))
    mask = problem.available if callable(problem.available) else None
    return dataclasses.replace(task, observation=problem.observation, available_function=mask)


def task_of(
    available: np.ndarray,
    baseline: Array | PolicyFunction,
    discount: Numeric,
    advice_cost: Numeric,
    state_coordinates: Array | None = None,
    action_coordinates: Array | None = None,
    ending_guess: Numeric | None = None,
) -> Task:
    """A traced baseline is taken to be mixed, and traced actions to be partly unavailable."""
    function = None
    if callable(baseline):
        function, baseline = baseline, np.zeros((0, available.shape[1]))
    numbers = baseline, discount, state_coordinates, action_coordinates, advice_cost
    return Task(
        jax.device_put(available),
        *jax.tree.map(as_float32, numbers),
        habit=None if function else _certain_habit(baseline),  # type: ignore[misc]
        choices=_choices(available),
        baseline_function=function,
        weighs_silence=is_traced(advice_cost) or bool(advice_cost > 0),
        has_cost=jnp.asarray(advice_cost > 0) if is_traced(advice_cost) else None,
        ending_guess=jax.tree.map(as_float32, ending_guess),
    )


def _ending_guess(problem: Problem | AnySimulator) -> Numeric | None:
    """What an ending is taken to pay until one is seen: 0 if there are endings, and else None.

    A simulator that only may end gets no more hope than its own rewards can bear.
    """
    if isinstance(problem, Simulator):
        if not problem.may_end:
            return None
        share = 1 - as_float32(problem.discount)
        return jnp.where(share > 0, as_float32(problem.hoped_reward) / jnp.maximum(share, 1e-9), 0)
    if is_traced(ends := has_endings(problem)):
        return jnp.where(ends, jnp.float32(0), UNKNOWN_ENDING)
    return 0.0 if ends else None


def _certain_habit(baseline: Array) -> jax.Array | None:
    if is_traced(baseline) or baseline.max(axis=1).min() < 1:
        return None
    return jax.device_put(baseline.argmax(axis=1).astype(np.int32))


def _choices(available: np.ndarray) -> Choices | None:
    if is_traced(available):
        order: Array = jnp.argsort(~available, axis=1, stable=True)
    elif available.all():
        return None
    else:
        order = np.argsort(~available, axis=1, kind="stable")
    number = available.sum(axis=1, dtype=np.int32)
    return Choices(jax.device_put(order.astype(np.int32)), jax.device_put(number))
