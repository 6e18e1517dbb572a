"""Exact answers for a known problem: `solve`, and the value of any advice."""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from aaq_jax.humans.coin import NO_ADVICE
from aaq_jax.humans.tables import HumanTables
from aaq_jax.planning import solvers
from aaq_jax.planning.bellman import advised_entries, is_small, model_with_human
from aaq_jax.planning.solvers import MAX_ITERATIONS, TOLERANCE, optimum_by_step, value_by_step
from aaq_jax.problems.advice import AdviceLike, check_advice_by_mind, check_advice_by_step
from aaq_jax.problems.people import (
    CheckedHuman,
    HumanLike,
    check_tables,
    is_valid,
    is_valid_advice,
    nan_unless,
)
from aaq_jax.problems.problem import Problem, check_problem, may_be_endless, spaces_of
from aaq_jax.support.checks import InputError, check_choice, check_count, check_number, is_traced
from aaq_jax.support.display import Displayed, Summary
from aaq_jax.support.labels import Label, Labels, name_actions
from aaq_jax.support.precision import call_in_float64
from aaq_jax.support.pytrees import pytree
from aaq_jax.support.resources import check_fits
from aaq_jax.support.types import Array

_MOST_CHANGES_LISTED = 6
UPPER_BOUND = "The best value is an upper bound: this advice needs the mind, which is hidden."
_BY_STATE = "The list was read as one human's θ by state. For several levels of θ, use profile."
_REMEDY = "use a discount below 1, or a horizon"


class InfiniteValueError(InputError):
    """At discount 1, some state's total of rewards is not finite."""


@pytree("states", "actions", "upper_bound", "adherence_by_state")
@dataclass(frozen=True, eq=False, repr=False)
class Plan(Displayed):
    """The best advice for one human.

    For a human with minds, `recommendation`, `value` and `q` have a mind axis after that of states.

    Attributes:
        recommendation: an action index for each state; of equally good actions, the first, or
            the first that the problem prefers. With a cost, a signal or minds, it is
            `NO_ADVICE` wherever silence is at least as good. With a horizon it is [step, state].
        value: V*, [state]. With a horizon, it and `q` are those of the first step.
        start_value: V* averaged over the start distribution.
        q: Q* of the implemented action, [state, action]; −∞ where unavailable. With signals,
            column u is for heeding the advice u, and one more column is for the habit. With
            minds, column u is for showing the advice u, before its cost, and the last for silence.
        residual: the largest Bellman error; `value` is within residual / (1−λ) of the optimum.
        iterations: sweeps of value iteration, or rounds of policy iteration.
        converged: False if `max_iterations` ran out first.
        upper_bound: True if the mind is hidden. No adviser can then follow this advice, and its
            value is an upper bound on what any can reach.
        adherence_by_state: True if θ was a list, and was read as one for each state.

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
    upper_bound: bool
    adherence_by_state: bool

    def _summary(self) -> Summary:
        if is_traced(self) or np.ndim(self.start_value):
            return Summary([f"Plan with values of shape {np.shape(self.value)}"], [])
        status = "" if self.converged else " (not converged)"
        lines = [f"Value from the start: {self.start_value:.4f}{status}"]
        rows: list[dict[str, object]] = [{"state": state} for state in self.states]
        for row, own in zip(rows, self._advice_in_words(), strict=True):
            row.update(own)
        if self.value.ndim == 1:
            for row, value in zip(rows, self.value.tolist(), strict=True):
                row["value"] = value
        return Summary(
            lines + [UPPER_BOUND] * self.upper_bound + [_BY_STATE] * self.adherence_by_state, rows
        )

    def _advice_in_words(self) -> list[dict[str, object]]:
        """For each state: its `recommendation`, or one for each mind."""
        has_steps = self.recommendation.ndim > self.value.ndim
        by_step = self.recommendation.reshape(-1, len(self.states), self.value[0].size)

        def in_words(advice: Array) -> object:
            labels = name_actions(self.actions, advice)
            return describe_steps(labels) if has_steps else labels[0]

        keys = [f"mind {mind}" for mind in range(by_step.shape[2])]
        keys = keys if self.value.ndim == 2 else ["recommendation"]
        by_state = np.moveaxis(np.asarray(by_step), 0, -1)
        return [dict(zip(keys, map(in_words, own), strict=True)) for own in by_state]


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
    adherence: HumanLike,
    *,
    method: str | None = None,
    tolerance: float = TOLERANCE,
    max_iterations: int = MAX_ITERATIONS,
    never_silent: bool = False,
    horizon: int | None = None,
) -> Plan:
    """The advice that is best for a human who follows it with probability θ.

    Solves V(x) = θ·max_u Q(x,u) + (1−θ)·Σ_u b(u|x)·Q(x,u) with Q = E[r + λ·V(x')]. If the
    problem has signals or a cost of advice, silence is weighed like any advice. For a human
    with minds it solves the MDP over (x, m) whose actions are each advice and silence.

    A plain call returns float64 NumPy arrays. Under `jit`, `vmap` or `grad` it uses JAX's current
    precision. At discount 1 an infinite value is an error; traced, it is not `converged`.
    Nor is a traced θ, discount or table outside its range, whose values are NaN.

    Args:
        adherence: θ: one number, one for each state, {advised action: θ}, or a table
            [state, advised action]. Or a Human from `aaq.humans`.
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
    human = check_tables(adherence, check_problem(problem), "solve")
    dense, shape = is_small(problem, human), (len(problem.states), *human.mind_axis)
    method = method or solvers.default_method(dense)
    check_choice("method", method, solvers.METHODS)
    tolerance = check_number("tolerance", tolerance, low=0)
    limit = check_count("max_iterations", max_iterations)
    if horizon is not None:
        horizon = check_count("horizon", horizon)
        check_fits(f"advice for {horizon:,} steps", 16 * horizon * math.prod(shape))

    def plan(problem: Problem, human: HumanTables) -> Plan:
        model, adherence = model_with_human(problem, human, dense and horizon is None)
        if never_silent:
            model = model._replace(weighs_silence=False)
        if horizon is None:
            found = solvers.optimum(model, adherence, tolerance, limit, method)
        else:
            found = optimum_by_step(model, adherence, horizon)
        if (valid := is_valid(problem, human)) is not None:
            value, q, residual = (
                jnp.asarray(nan_unless(valid, x)) for x in (found.value, found.q, found.residual)
            )
            advice, converged = jnp.where(valid, found.advice, NO_ADVICE), valid & found.converged
            found = solvers.Solution(value, advice, q, residual, found.iterations, converged)
        return Plan(
            recommendation=found.advice.reshape(*found.advice.shape[:-1], *shape),
            value=found.value.reshape(shape),
            start_value=jnp.sum(found.value * human.first_pairs(problem.mdp.start)),
            q=found.q.reshape(*shape, -1),
            residual=found.residual,
            iterations=found.iterations,
            converged=found.converged,
            states=problem.states,
            actions=problem.actions,
            upper_bound=human.has_hidden_minds,
            adherence_by_state=human.dynamics is None and human.as_adherence().ndim == 1,
        )

    best = call_in_float64(plan, problem, human)
    if not is_traced(best):
        refuse_infinite_optimum(problem, np.asarray(best.value), human)
    return best


def refuse_infinite_optimum(problem: Problem, value: np.ndarray, human: HumanTables) -> None:
    """`value` is that of a Solution."""
    if np.isfinite(value).all() or not may_be_endless(problem):
        return
    level = f" and θ = {human.adherence.item():g}" if human.adherence.size == 1 else ""
    cause = "whatever is advised, it never ends, and rewards or costs go on for ever"
    if value[~np.isfinite(value)][0] == np.inf:
        cause = "the best advice goes round a loop that pays, for ever"
    raise InfiniteValueError(
        f"at discount 1{level}, state {_first_not_finite(problem, value)!r} has no finite value: "
        f"from there, {cause}; {_REMEDY}"
    )


def _first_not_finite(problem: Problem, value: Array) -> Label:
    return problem.states[int(np.isfinite(value).reshape(len(problem.states), -1).all(1).argmin())]


def check_has_finite_values(problem: Problem, human: HumanLike, checked: CheckedHuman) -> None:
    """Refuse a problem whose optimum is infinite: for this human if it can be told, or at any θ."""
    if is_traced(problem) or not may_be_endless(problem):
        return
    is_known = isinstance(checked, HumanTables) and not is_traced(checked)
    *others, last = (human,) if is_known else (1.0, 0.0, 0.5)
    with jax.ensure_compile_time_eval():
        for level in others:
            with contextlib.suppress(InfiniteValueError):
                solve(problem, level)
                return
        solve(problem, last)


def refuse_infinite_value(problem: Problem, value: Array) -> None:
    """`value` is from `value_of_advice`."""
    if not is_traced(value) and not np.isfinite(value).all() and may_be_endless(problem):
        raise InfiniteValueError(
            "at discount 1, this advice has no finite value in state "
            f"{_first_not_finite(problem, value)!r}: from there it may never end, while rewards or "
            f"costs go on for ever; {_REMEDY}"
        )


def value_of_advice(
    problem: Problem, recommendation: AdviceLike, human: HumanTables, horizon: int | None
) -> Array:
    """The exact value, [state] or [state, mind]. Where it is not finite, it is −∞ or NaN."""
    spaces, minds = spaces_of(problem), next(iter(human.mind_axis), None)
    if horizon is None:
        advice = check_advice_by_mind(recommendation, spaces, minds)[None]
    else:
        advice = check_advice_by_step(recommendation, spaces, horizon, minds)
    valid = is_valid_advice(jnp.asarray(advice)) if is_traced(advice) and advice.ndim == 3 else None
    if is_traced(advice, problem.mdp):
        available = problem.mdp.available.repeat(minds or 1, axis=0)
        advice = jax.vmap(without_unavailable, (0, None))(advice, available)
    dense = horizon is None and is_small(problem, human)

    def value(problem: Problem, advice: Array, human: HumanTables) -> tuple[Array, Array]:
        model, adherence = model_with_human(problem, human, dense)
        if horizon is not None:
            return value_by_step(model, advice, adherence, horizon), np.array(True)
        found = solvers.policy_value(model, advice[0], adherence, TOLERANCE)
        return found.value, found.converged

    found, converged = call_in_float64(value, problem, advice, human)
    found = found.reshape(-1, *human.mind_axis)
    found = nan_unless(valid, nan_unless(is_valid(problem, human), found))
    if is_traced(converged):
        return jnp.where(converged, found, jnp.nan)
    if not converged:
        raise InputError(
            f"the evaluation did not converge in {solvers.MAX_SWEEPS:,} sweeps: "
            f"discount {problem.discount} is too close to 1 for a problem of this size"
        )
    return found


def from_the_start(value: Array, start: Array) -> Array:
    """The mean of V over the start, to which a state that is never first adds nothing."""
    arrays = jnp if is_traced(value, start) else np
    return (arrays.where(start > 0, value, 0) * start).sum(axis=-1)


def without_unavailable(advice: Array, available: Array) -> Array:
    """Traced advice cannot be refused. As in a run, advice that cannot be taken counts as none."""
    if advice.ndim == 2:
        return jnp.where(available, advice, 0)
    advice = advice.astype(jnp.int32)
    can_be_taken = advised_entries(available, advice.clip(max=available.shape[1] - 1))
    return jnp.where(can_be_taken & (advice < available.shape[1]), advice, NO_ADVICE)
