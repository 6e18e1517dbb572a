"""`evaluate`: what given advice is worth, exactly or by rollouts."""

from __future__ import annotations

from typing import Literal, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from aaq_jax.humans.tables import HumanTables
from aaq_jax.planning.exact import refuse_infinite_value, value_of_advice, without_unavailable
from aaq_jax.problems.advice import AdviceLike, check_advice_by_mind, check_advice_by_step
from aaq_jax.problems.people import (
    CheckedHuman,
    HumanLike,
    check_human,
    is_valid,
    is_valid_advice,
    nan_unless,
)
from aaq_jax.problems.problem import Problem, check_problem, spaces_of
from aaq_jax.problems.simulator import AnySimulator, Simulator, check_horizon
from aaq_jax.support.checks import InputError, check_count, is_traced, notify
from aaq_jax.support.precision import as_float32
from aaq_jax.support.types import Array
from aaq_jax.training.advice_functions import FunctionLike, as_advice_function
from aaq_jax.training.faults import refuse_faults
from aaq_jax.training.people import for_runs
from aaq_jax.training.rollouts import LONGEST_EPISODE, ROLLOUTS, AdviceFunction, Rollouts, roll_out
from aaq_jax.training.testbed import make_testbed, shows_arrays

_EPISODES_AT_ONCE = 2**16


@overload
def evaluate(
    problem: Problem | AnySimulator,
    recommendation: AdviceLike | FunctionLike,
    adherence: HumanLike,
    *,
    horizon: int | None = None,
    rollouts: int | None = None,
    seed: int = 0,
    return_error: Literal[False] = False,
) -> Array: ...


@overload
def evaluate(
    problem: Problem | AnySimulator,
    recommendation: AdviceLike | FunctionLike,
    adherence: HumanLike,
    *,
    horizon: int | None = None,
    rollouts: int | None = None,
    seed: int = 0,
    return_error: Literal[True],
) -> tuple[Array, Array]: ...


def evaluate(
    problem: Problem | AnySimulator,
    recommendation: AdviceLike | FunctionLike,
    adherence: HumanLike,
    *,
    horizon: int | None = None,
    rollouts: int | None = None,
    seed: int = 0,
    return_error: bool = False,
) -> Array | tuple[Array, Array]:
    """The value of any advice for any human, less its cost.

    - For θ it is exact, [state]. Precision is as in `solve`.
    - For a Human from `aaq.humans` it is exact, [state, mind], whether the mind is seen or not.
    - For any other Human it is the mean of rollouts, [state]. Each has a mind from `init`.
    - For a Simulator it is the mean of rollouts from its `reset`: one number.

    Args:
        recommendation: in one of these forms.

            - an action index for each state, where `NO_ADVICE` leaves a state to the baseline;
            - an action's label for each state, where None is no advice;
            - {state: action} or {state: {action: probability}}, in labels. A state that is left
              out gets no advice. Labels that are whole numbers need this form;
            - probabilities, [state, action], where a row of zeros is no advice. `jax.grad` through
              them is the exact policy gradient, unless there are rollouts;
            - `NO_ADVICE` alone, to evaluate the baseline;
            - where a Simulator's observations are arrays: a Policy, or a JAX function from one
              observation to an index, `NO_ADVICE` or probabilities.

            Those ignore the mind. Advice that depends on it is indices or labels [state, mind], or
            probabilities [state, mind, action], or a function of (observation, mind).
        adherence: θ, in any form that `solve` takes, or a Human.
        horizon: the number of steps. The advice may then also be a list with one of those forms
            for each step, or an integer array [step, state], as in a Plan. Without it, rollouts
            stop once λᵗ is below 10⁻⁴.
        rollouts: episodes for each value that is not exact. Default: 1,024, or a Simulator's own.
        seed: of the rollouts. With one seed, all advice meets the same random numbers.
        return_error: return the value and its standard error, which is 0 where it is exact.

    >>> import aaq_jax as aaq
    >>> machine = aaq.envs.machine_replacement()
    >>> advice = ["wait"] * 3 + ["repair"] * 5 + ["wait", "wait"]
    >>> round(float(aaq.evaluate(machine, advice, 0.7)[0]), 4)
    196.4915
    >>> round(float(aaq.evaluate(machine, aaq.NO_ADVICE, aaq.humans.fatigue())[0, 0]), 4)
    183.1144
    """
    if not isinstance(problem, Simulator):
        check_problem(problem)
    if callable(recommendation) and not shows_arrays(problem):
        raise InputError(
            "advice can be a function only where a Simulator's observations are arrays; "
            "here, give it for each state"
        )
    human = check_human(adherence, problem)
    horizon = None if horizon is None else check_count("horizon", horizon)
    rollouts = rollout_count(problem) if rollouts is None else check_count("rollouts", rollouts)
    seed = check_count("seed", seed, low=0)
    if isinstance(problem, Problem) and isinstance(human, HumanTables):
        assert not callable(recommendation)
        value = value_of_advice(problem, recommendation, human, horizon)
        refuse_infinite_value(problem, value)
        return (
            (value, (jnp if is_traced(value) else np).zeros_like(value)) if return_error else value
        )
    value, error = _by_rollouts(problem, recommendation, human, horizon, rollouts, seed)
    return (value, error) if return_error else value


def rollout_count(problem: Problem | AnySimulator) -> int:
    """The episodes behind each value, unless the user says."""
    return problem.rollouts if isinstance(problem, Simulator) else ROLLOUTS


def rollout_horizon(problem: Problem | AnySimulator) -> int:
    """The steps after which a rollout is cut, unless the user says."""
    if isinstance(problem, Simulator) and problem.horizon is not None:
        return problem.horizon
    if is_traced(problem.discount):
        raise InputError("rollouts need a horizon if the discount is traced")
    return LONGEST_EPISODE if problem.discount == 1 else check_horizon(None, problem.discount)


def _by_rollouts(
    problem: Problem | AnySimulator,
    recommendation: AdviceLike | FunctionLike,
    human: CheckedHuman,
    horizon: int | None,
    count: int,
    seed: int,
) -> tuple[Array, Array]:
    person, spaces = for_runs(human), spaces_of(problem)
    testbed = make_testbed(problem, [human], "start")
    advice: jax.Array | AdviceFunction
    valid = None
    if shows_arrays(problem):
        advice = as_advice_function(recommendation, testbed.task)
    else:
        assert not callable(recommendation)
        if horizon is None:
            table = check_advice_by_mind(recommendation, spaces, human.num_minds)[None]
        else:
            table = check_advice_by_step(recommendation, spaces, horizon, human.num_minds)
        if is_traced(table) and table.ndim == 3:
            valid = is_valid_advice(jnp.asarray(table))
        if is_traced(table, spaces.available):
            table = jax.vmap(without_unavailable, (0, None))(table, testbed.task.available)
        advice = jnp.asarray(table, jnp.int32 if table.ndim == 2 else jnp.float32)
    steps = jnp.int32(horizon or rollout_horizon(problem))

    def play(state: jax.Array | None) -> Rollouts:
        return roll_out(
            testbed, person, advice, as_float32(problem.discount), steps, count, seed, state
        )

    # With no `jit`, which would remember what a user's functions did with the globals of that time.
    if isinstance(problem, Simulator):
        played = play(None)
    else:
        states = jnp.arange(len(problem.states), dtype=jnp.int32)
        played = lax.map(play, states, batch_size=max(_EPISODES_AT_ONCE // count, 1))
    if is_traced(played):
        returns = jnp.where(played.fault.happened, jnp.nan, played.discounted_return)
        returns = jnp.asarray(nan_unless(valid, nan_unless(is_valid(problem, human), returns)))
        return returns.mean(axis=-1), returns.std(axis=-1, ddof=count > 1) / count**0.5
    refuse_faults("a rollout", testbed.task, None, played.fault)
    is_cut = ~np.asarray(played.ended)
    if isinstance(problem, Problem) and problem.discount == 1 and horizon is None and is_cut.any():
        notify(f"{is_cut.sum():,} rollouts had not ended after {steps:,} steps, and were cut there")
    sample = np.asarray(played.discounted_return, np.float64)
    spread = sample.std(axis=-1, ddof=1) if count > 1 else np.full(sample.shape[:-1], np.nan)
    return sample.mean(axis=-1), spread / count**0.5
