"""How the best advice and its value depend on adherence."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from aaq_jax.humans.adherence import refuse_humans
from aaq_jax.humans.coin import NO_ADVICE
from aaq_jax.humans.tables import HumanTables
from aaq_jax.planning import thresholds
from aaq_jax.planning.bellman import PlanningModel, as_dense, is_small, planning_model
from aaq_jax.planning.endless import cannot_end
from aaq_jax.planning.exact import refuse_infinite_optimum, solve, value_of_advice
from aaq_jax.planning.solvers import (
    MAX_ITERATIONS,
    TOLERANCE,
    default_method,
    optimum,
    policy_value,
)
from aaq_jax.problems.problem import Problem, check_problem, refuse_signals
from aaq_jax.support.checks import InputError, check_fractions, check_number
from aaq_jax.support.display import Displayed, Summary
from aaq_jax.support.labels import Labels
from aaq_jax.support.precision import float64, fresh_views
from aaq_jax.support.programs import Program, program
from aaq_jax.support.types import Numeric

MOST_STATES = 2048
_MOST_CHANGES_LISTED = 10


class Segment(NamedTuple):
    """`recommendation`, an action index for each state, is best for θ from `low` to `high`."""

    low: float
    high: float
    recommendation: np.ndarray


def _advice_at(segments: tuple[Segment, ...], adherence: float) -> np.ndarray:
    return next(part for part in reversed(segments) if part.low <= adherence).recommendation


@dataclass(frozen=True, eq=False, repr=False)
class Profile(Displayed):
    """The best advice for every θ, and values from the start at some levels.

    Attributes:
        segments: from θ = 0 to 1, with different advice in each.
        adherence: the levels, [level].
        optimal_value, blind_value: of the best advice, and of the best for θ = 1; [level].
        marginal_value: d(optimal value)/dθ, from the right, [level]. A hundredth of it is what one
            more percentage point of adherence is worth.
        baseline_value: of no advice.

    >>> import aaq_jax as aaq
    >>> found = aaq.profile(aaq.envs.machine_replacement())
    >>> found.robust_recommendation(0.5, 0.9)[:4].tolist()  # repair from state 3 on
    [0, 0, 1, 1]
    """

    segments: tuple[Segment, ...]
    adherence: np.ndarray
    optimal_value: np.ndarray
    blind_value: np.ndarray
    marginal_value: np.ndarray
    baseline_value: float
    states: Labels
    actions: Labels
    name: str

    @property
    def thresholds(self) -> np.ndarray:
        """The values of θ at which the best advice changes."""
        return np.array([segment.low for segment in self.segments[1:]])

    def robust_recommendation(self, low: float, high: float = 1.0) -> np.ndarray:
        """The advice with the best worst case when θ is only known to lie in [low, high].

        It is the best advice at `low`: more adherence never makes that advice worth less, and no
        other does better at `low`.
        """
        low = check_number("low", low, 0, 1)
        check_number("high", high, low, 1)
        return _advice_at(self.segments, low)

    def _summary(self) -> Summary:
        rows = []
        before = np.full(len(self.states), NO_ADVICE)
        for low, high, advice in self.segments:
            changes = self._describe_changes(before, advice)
            rows.append({"from θ": f"{low:.6f}", "to θ": f"{high:.6f}", "new advice": changes})
            before = advice
        count = f"{len(rows) - 1} threshold{'s' * (len(rows) != 2)}"
        return Summary([f"{self.name}: the best advice has {count} in θ"], rows)

    def _describe_changes(self, before: np.ndarray, advice: np.ndarray) -> str:
        changed = np.flatnonzero(advice != before)
        listed = changed[:_MOST_CHANGES_LISTED]
        text = ", ".join(f"{self.states[state]}: {self.actions[advice[state]]}" for state in listed)
        if len(changed) > len(listed):
            text += f" and {len(changed) - len(listed):,} more"
        return text


@program()
def _value_and_slope(
    model: PlanningModel, start: jax.Array, advice: jax.Array, adherence: jax.Array
) -> tuple[jax.Array, jax.Array]:
    def start_value(adherence: jax.Array) -> jax.Array:
        return policy_value(model, advice, adherence, TOLERANCE).value @ start

    return jax.value_and_grad(start_value)(adherence)


def _at(adherence: float) -> HumanTables:
    return HumanTables.of_adherence(np.asarray(adherence))


def _best_advice(problem: Problem, model: PlanningModel, adherence: float) -> np.ndarray:
    """That of `solve`, on a model that is already made."""
    method = default_method(dense=model.next_state is None)
    best = optimum(model, adherence, TOLERANCE, MAX_ITERATIONS, method)
    refuse_infinite_optimum(problem, np.asarray(best.value), _at(adherence))
    return np.asarray(best.advice)


def _segments(series: thresholds.AdherenceSeries, first_advice: np.ndarray) -> tuple[Segment, ...]:
    """Advice that is best for too short a range of θ is dropped, and its neighbour fills in."""
    changes = list(thresholds.changes(series, first_advice))
    ends = [low for low, _ in changes[1:]] + [1.0]
    lasting = [
        (low, advice)
        for (low, advice), high in zip(changes, ends, strict=True)
        if high - low > thresholds.SHORTEST_SEGMENT
    ]
    edges = [0.0, *(low for low, _ in lasting[1:]), 1.0]
    return tuple(
        Segment(low, high, advice)
        for (low, high), (_, advice) in zip(itertools.pairwise(edges), lasting, strict=True)
    )


def _check_has_no_jumps(problem: Problem, model: PlanningModel, instead: str) -> None:
    """At discount 1, a policy that never ends can make the value jump at θ = 0 or 1."""
    silence = np.full(len(problem.states), NO_ADVICE)
    with float64():
        is_endless = np.asarray(Program(cannot_end)(model, silence, 0.0))
    if is_endless.any():
        raise InputError(
            "at discount 1 a profile needs a baseline that ends, but from state "
            f"{problem.states[int(is_endless.argmax())]!r} it may go on for ever; {instead}"
        )
    at_one = solve(problem, 1.0).value
    last_advice = solve(problem, 1 - thresholds.SHORTEST_SEGMENT).recommendation
    nearly = value_of_advice(problem, last_advice, _at(1.0), horizon=None)
    if not np.allclose(at_one, nearly, rtol=1e-4, atol=1e-4 * np.abs(at_one).max()):
        raise InputError(f"at discount 1 the value jumps at θ = 1; {instead}")


def profile(problem: Problem, adherence: ArrayLike | None = None) -> Profile:
    """The exact thresholds of θ at which the best advice changes, and what advice is worth.

    Args:
        adherence: the levels at which to give values. Default: 0, 0.01, …, 1.

    >>> import aaq_jax as aaq
    >>> aaq.profile(aaq.envs.machine_replacement()).thresholds.round(3).tolist()
    [0.186, 0.397, 0.629, 0.934]
    """
    check_problem(problem)
    instead = "use solve at chosen levels"
    refuse_signals(problem, "a profile", instead)
    if problem.advice_cost > 0:
        raise InputError(f"a profile cannot weigh a cost of advice; {instead}")
    refuse_humans(adherence)
    if isinstance(adherence, Mapping):
        raise InputError(f"a profile varies one θ for all advice; {instead}")
    if problem.mdp.num_states > MOST_STATES:
        raise InputError(
            f"a profile factorises a states × states matrix many times, so it takes at most "
            f"{MOST_STATES:,} states, not {problem.mdp.num_states:,}; {instead}"
        )
    model = planning_model(problem)
    if model.endings is not None:
        _check_has_no_jumps(problem, model, instead)
    levels = np.arange(101) / 100 if adherence is None else check_fractions("adherence", adherence)
    levels = levels.ravel()
    series = thresholds.AdherenceSeries(problem, np.asarray(model.reward))
    with float64():
        model = jax.device_put(as_dense(model) if is_small(problem) else model)
        first_advice, blind_advice = (_best_advice(problem, model, level) for level in (0.0, 1.0))
        segments = _segments(series, first_advice)
        # Advice that never ends has no series at θ = 1.
        worth: Callable[[np.ndarray, float], tuple[Numeric, Numeric]] = series.value_and_slope
        if model.endings is not None:
            worth = partial(_value_and_slope, model, fresh_views(problem.mdp.start))
        optimal_value, marginal_value = np.array(
            [worth(_advice_at(segments, level), level) for level in levels]
        ).T
        blind_value = np.array([worth(blind_advice, level)[0] for level in levels])
        baseline_value, _ = worth(first_advice, 0.0)  # where its series begins, so it is exact
    return Profile(
        segments=segments,
        adherence=levels,
        optimal_value=optimal_value,
        blind_value=blind_value,
        marginal_value=marginal_value,
        baseline_value=float(baseline_value),
        states=problem.states,
        actions=problem.actions,
        name=problem.name,
    )
