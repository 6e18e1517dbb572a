"""Making the Task of a problem, and of a human whose mind may be seen."""

from __future__ import annotations

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from aaq_jax.humans.events import STANDARD_RESPONSES, Events
from aaq_jax.humans.human import AnyHuman, Human
from aaq_jax.humans.tables import tables_in
from aaq_jax.learning.task import Choices, Task
from aaq_jax.model.problem import Problem, has_endings, spaces_of, visible_baseline
from aaq_jax.model.setting import Setting
from aaq_jax.model.simulator import AnySimulator, Simulator
from aaq_jax.support.checks import InputError, is_traced
from aaq_jax.support.precision import as_float32
from aaq_jax.support.types import Array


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
    task = task_of(problem, spaces_of(problem).available)
    if not isinstance(human, Human | None):
        raise InputError(f"human must be a Human, not a {type(human).__name__}")
    tables = None if human is None else tables_in(human)
    if human is None or (tables and len(tables.adherence) == 1 and tables.baseline is None):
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


def task_of(setting: Setting | Problem | AnySimulator, available: np.ndarray) -> Task:
    """A traced baseline is taken to be mixed, and traced actions to be partly unavailable."""
    state_coordinates, action_coordinates = jax.tree.map(
        as_float32, (setting.state_coordinates, setting.action_coordinates)
    )
    baseline = visible_baseline(setting) if isinstance(setting, Problem) else setting.baseline
    function, has_cost = None, is_traced(setting.advice_cost) or bool(setting.advice_cost > 0)
    mask = getattr(setting, "available", None)
    if callable(baseline):
        function, baseline = baseline, np.zeros((0, available.shape[1]))
    return Task(
        available=jax.device_put(available),
        baseline=as_float32(baseline),
        discount=as_float32(setting.discount),
        state_coordinates=state_coordinates,
        action_coordinates=action_coordinates,
        advice_cost=as_float32(setting.advice_cost),
        habit=None if function else _certain_habit(baseline),
        choices=_choices(available),
        observation=setting.observation if isinstance(setting, Simulator) else None,
        baseline_function=function,
        available_function=mask if callable(mask) else None,
        weighs_silence=has_cost,
        has_cost=jnp.asarray(setting.advice_cost > 0) if is_traced(setting.advice_cost) else None,
        has_signals=bool(getattr(setting, "signals", ())),
        ending_guess=_ending_guess(setting),
    )


def _ending_guess(setting: Setting | Problem | AnySimulator) -> jax.Array | None:
    """What an ending is taken to pay until one is seen.

    It is 0 if there are endings, None if there are none, and −∞ if that is not known. A simulator
    that only may end gets no more hope than its own rewards can bear.
    """
    if isinstance(setting, Setting):
        return as_float32(-np.inf)
    if isinstance(setting, Simulator):
        share = 1 - as_float32(setting.discount)
        return (
            jnp.where(share > 0, as_float32(setting.hoped_reward) / jnp.maximum(share, 1e-9), 0)
            if setting.may_end
            else None
        )
    if is_traced(ends := has_endings(setting)):
        return jnp.where(ends, jnp.float32(0), -jnp.inf)
    return as_float32(0.0) if ends else None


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
