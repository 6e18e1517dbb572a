"""`solve` and `evaluate`: exact answers for a known problem."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from aaq_jax.humans.adherence import AdherenceLike, check_adherence
from aaq_jax.humans.coin import NO_ADVICE
from aaq_jax.model.advice import AdviceLike, check_advice, check_advice_by_step
from aaq_jax.model.problem import Problem, check_problem, may_be_endless, spaces_of
from aaq_jax.planning import solvers
from aaq_jax.planning.bellman import advised_entries, is_small, planning_model
from aaq_jax.planning.horizons import optimum_by_step, value_by_step
from aaq_jax.planning.solvers import MAX_ITERATIONS, TOLERANCE
from aaq_jax.support.checks import InputError, check_choice, check_count, check_number, is_traced
from aaq_jax.support.display import Displayed, Summary
from aaq_jax.support.labels import Label, Labels, name_actions
from aaq_jax.support.precision import call_in_float64
from aaq_jax.support.pytrees import pytree
from aaq_jax.support.resources import check_fits
from aaq_jax.support.types import Array

_MOST_CHANGES_LISTED = 6
_REMEDY = "use a discount below 1, or a horizon"


class InfiniteValueError(InputError):
    """At discount 1, some state's total of rewards is not finite."""


@pytree("states", "actions")
@dataclass(frozen=True, eq=False, repr=False)
class Plan(Displayed):
    """The best advice at one adherence.

    Attributes:
        recommendation: an action index for each state; of equally good actions, the first, or
            the first that the problem prefers. With a cost or a signal, it is `NO_ADVICE`
            wherever silence is at least as good. With a horizon it is [step, state].
        value: V*, [state]. With a horizon, it and `q` are those of the first step.
        start_value: V* averaged over the start distribution.
        q: Q* of the implemented action, [state, action]; −∞ where unavailable. With signals,
            column u is for heeding the advice u, and one more column is for the habit.
        residual: the largest Bellman error; `value` is within residual / (1−λ) of the optimum.
        iterations: sweeps of value iteration, or rounds of policy iteration.
        converged: False if `max_iterations` ran out first.

    >>> import aaq_jax as aaq
    >>> walk = aaq.envs.shortcut()
    >>> plan = aaq.solve(walk, adherence=1.0)
    >>> walk.actions[plan.recommendation[0]], round(float(plan.start_value), 4)
    ('turn', 1.8)
    """

    recommendation: Array
    value: Array
    start_value: Array
    q: Array
    residual: Array
    iterations: Array
    converged: Array
    states: Labels
    actions: Labels

    def _summary(self) -> Summary:
        if is_traced(self) or np.ndim(self.value) != 1:
            return Summary([f"Plan with values of shape {np.shape(self.value)}"], [])
        advice: Sequence[object]
        if self.recommendation.ndim == 2:
            advice = [describe_steps(name_actions(self.actions, x)) for x in self.recommendation.T]
        else:
            advice = name_actions(self.actions, self.recommendation)
        columns = zip(self.states, advice, self.value.tolist(), strict=True)
        rows = [
            {"state": state, "recommendation": action, "value": value}
            for state, action, value in columns
        ]
        status = "" if self.converged else " (not converged)"
        return Summary([f"Value from the start: {self.start_value:.4f}{status}"], rows)


def describe_steps(advice: Sequence[Label | None]) -> str:
    """One state's advice by step, as in "fix (0-7), wait (8)"."""
    spells, first = [], 0
    for action, alike in itertools.groupby(advice):
        last = first + len(list(alike)) - 1
        steps = f"{first}-{last}" if last > first else first
        spells.append(f"{'no advice' if action is None else action} ({steps})")
        first = last + 1
    return ", ".join(spells[:_MOST_CHANGES_LISTED]) + ", …" * (len(spells) > _MOST_CHANGES_LISTED)


def solve(
    problem: Problem,
    adherence: AdherenceLike,
    *,
    method: str | None = None,
    tolerance: float = TOLERANCE,
    max_iterations: int = MAX_ITERATIONS,
    never_silent: bool = False,
    horizon: int | None = None,
) -> Plan:
    """The advice that is best for a human who follows it with probability θ.

    Solves V(x) = θ·max_u Q(x,u) + (1−θ)·Σ_u b(u|x)·Q(x,u) with Q = E[r + λ·V(x')]. If the
    problem has signals or a cost of advice, silence is weighed like any advice.

    A plain call returns float64 NumPy arrays. Under `jit`, `vmap` or `grad` it uses JAX's current
    precision. At discount 1 an infinite value is an error; traced, it is not `converged`.

    Args:
        adherence: θ: one number, one for each state, {advised action: θ}, or a table
            [state, advised action].
        method: "policy_iteration" (the default up to 1,024 states) or "value_iteration".
        tolerance: a bound on the error of `value`, as far as the precision allows.
        max_iterations: the most sweeps or rounds to take.
        never_silent: find the best advice that names an action in every state.
        horizon: the number of steps, after which nothing is earned. The advice is then by step,
            and exact, whatever the method.

    >>> import aaq_jax as aaq
    >>> round(float(aaq.solve(aaq.envs.machine_replacement(), 0.7).start_value), 4)
    196.4915
    """
    check_problem(problem)
    adherence = check_adherence(adherence, problem.states, problem.actions)
    dense = is_small(problem)
    method = method or solvers.default_method(dense)
    check_choice("method", method, solvers.METHODS)
    tolerance = check_number("tolerance", tolerance, low=0)
    limit = check_count("max_iterations", max_iterations)
    if horizon is not None:
        horizon = check_count("horizon", horizon)
        check_fits(f"advice for {horizon:,} steps", 16 * horizon * len(problem.states))

    def plan(problem: Problem, adherence: Array) -> Plan:
        model = planning_model(problem, dense and horizon is None)
        if never_silent:
            model = model._replace(weighs_silence=False)
        if horizon is None:
            found = solvers.optimum(model, adherence, tolerance, limit, method)
        else:
            found = optimum_by_step(model, adherence, horizon)
        return Plan(
            recommendation=found.advice,
            value=found.value,
            start_value=jnp.sum(found.value * problem.mdp.start),
            q=found.q,
            residual=found.residual,
            iterations=found.iterations,
            converged=found.converged,
            states=problem.states,
            actions=problem.actions,
        )

    best = call_in_float64(plan, problem, adherence)
    if not is_traced(best):
        refuse_infinite_optimum(problem, np.asarray(best.value), adherence)
    return best


def refuse_infinite_optimum(problem: Problem, value: np.ndarray, adherence: ArrayLike) -> None:
    """`value` is that of a Solution."""
    if np.isfinite(value).all() or not may_be_endless(problem):
        return
    state = int(np.isfinite(value).argmin())
    level = "" if np.ndim(adherence) else f" and θ = {np.asarray(adherence):g}"
    cause = "whatever is advised, it never ends, and rewards or costs go on for ever"
    if value[state] == np.inf:
        cause = "the best advice goes round a loop that pays, for ever"
    raise InfiniteValueError(
        f"at discount 1{level}, state {problem.states[state]!r} has no finite value: from there, "
        f"{cause}; {_REMEDY}"
    )


def check_has_finite_values(problem: Problem, adherence: Array) -> None:
    """Refuse a problem whose optimum is infinite: at θ, or if that is traced, at any θ."""
    if is_traced(problem) or not may_be_endless(problem):
        return
    *others, last = (1.0, 0.0, 0.5) if is_traced(adherence) else (adherence,)
    with jax.ensure_compile_time_eval():
        for level in others:
            with contextlib.suppress(InfiniteValueError):
                solve(problem, level)
                return
        solve(problem, last)


def evaluate(
    problem: Problem,
    recommendation: AdviceLike,
    adherence: AdherenceLike,
    *,
    horizon: int | None = None,
) -> Array:
    """The exact value of any advice at any θ, less its cost; [state]. Precision is as in `solve`.

    Args:
        recommendation: in one of these forms.

            - an action index for each state, where `NO_ADVICE` leaves a state to the baseline;
            - an action's label for each state, where None is no advice;
            - {state: action} or {state: {action: probability}}, in labels. A state that is left
              out gets no advice. Labels that are whole numbers need this form;
            - probabilities, [state, action], where a row of zeros is no advice. `jax.grad` through
              them is the exact policy gradient;
            - `NO_ADVICE` alone, to evaluate the baseline.
        adherence: θ, in any form that `solve` takes.
        horizon: the number of steps. The advice may then also be a list with one of those forms
            for each step, or an integer array [step, state], as in a Plan.

    >>> import aaq_jax as aaq
    >>> machine = aaq.envs.machine_replacement()
    >>> advice = ["wait"] * 3 + ["repair"] * 5 + ["wait", "wait"]
    >>> round(float(aaq.evaluate(machine, advice, 0.7)[0]), 4)
    196.4915
    """
    value = value_of_advice(problem, recommendation, adherence, horizon)
    if not is_traced(value) and not np.isfinite(value).all() and may_be_endless(problem):
        state = problem.states[int(np.isfinite(value).argmin())]
        raise InfiniteValueError(
            f"at discount 1, this advice has no finite value in state {state!r}: from there it may "
            f"never end, while rewards or costs go on for ever; {_REMEDY}"
        )
    return value


def value_of_advice(
    problem: Problem, recommendation: AdviceLike, adherence: AdherenceLike, horizon: int | None
) -> Array:
    """As `evaluate`, but a value that is not finite is −∞ or NaN, and no error."""
    check_problem(problem)
    adherence = check_adherence(adherence, problem.states, problem.actions)
    if horizon is not None:
        horizon = check_count("horizon", horizon)
        advice = check_advice_by_step(recommendation, spaces_of(problem), horizon)
        if is_traced(advice, problem.mdp):
            advice = jax.vmap(_without_unavailable, (0, None))(advice, problem.mdp.available)
        return call_in_float64(value_by_step, planning_model(problem), advice, adherence, horizon)
    advice = check_advice(recommendation, spaces_of(problem))
    if is_traced(advice, problem.mdp):
        advice = _without_unavailable(advice, problem.mdp.available)
    model = planning_model(problem, is_small(problem))
    found = call_in_float64(solvers.policy_value, model, advice, adherence, TOLERANCE)
    if is_traced(found.converged):
        return jnp.where(found.converged, found.value, jnp.nan)
    if not found.converged:
        raise InputError(
            f"the evaluation did not converge in {solvers.MAX_SWEEPS:,} sweeps: "
            f"discount {problem.discount} is too close to 1 for a problem of this size"
        )
    return found.value


def from_the_start(value: Array, start: Array) -> Array:
    """The mean of V over the start, to which a state that is never first adds nothing."""
    arrays = jnp if is_traced(value, start) else np
    return (arrays.where(start > 0, value, 0) * start).sum(axis=-1)


def _without_unavailable(advice: Array, available: Array) -> Array:
    """Traced advice cannot be refused. As in a run, advice that cannot be taken counts as none."""
    if advice.ndim == 2:
        return jnp.where(available, advice, 0)
    advice = advice.astype(jnp.int32)
    can_be_taken = advised_entries(available, advice.clip(max=available.shape[1] - 1))
    return jnp.where(can_be_taken & (advice < available.shape[1]), advice, NO_ADVICE)
