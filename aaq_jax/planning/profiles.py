"""How the best advice and its value depend on adherence."""

import itertools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from aaq_jax.humans.adherence import NO_ADVICE
from aaq_jax.model.problem import Problem
from aaq_jax.planning import solvers, thresholds
from aaq_jax.planning.exact import TOLERANCE, check_problem, evaluate, solve
from aaq_jax.planning.operators import Model, is_small, make_model
from aaq_jax.support.arrays import Array, float64
from aaq_jax.support.checks import InputError, check_fractions, check_number
from aaq_jax.support.display import Displayed, Summary
from aaq_jax.support.labels import Labels

MOST_STATES = 2048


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
        check_number("high", high, check_number("low", low, 0, 1), 1)
        return _advice_at(self.segments, low)

    def _summary(self) -> Summary:
        rows: list[dict[str, Any]] = []
        before = np.full(len(self.states), NO_ADVICE)
        for low, high, advice in self.segments:
            changed = np.flatnonzero(advice != before)
            told = ", ".join(f"{self.states[x]}: {self.actions[advice[x]]}" for x in changed[:10])
            more = f" and {len(changed) - 10:,} more" * (len(changed) > 10)
            rows.append({"from θ": f"{low:.6f}", "to θ": f"{high:.6f}", "new advice": told + more})
            before = advice
        return Summary([f"{self.name}: the best advice has {len(rows) - 1} thresholds in θ"], rows)


@jax.jit
def _value_and_slope(model: Model, start: Array, advice: Array, adherence: Array) -> Any:
    def value(adherence: Array) -> Array:
        return solvers.policy_value(model, advice, adherence, TOLERANCE)[0] @ start

    return jax.value_and_grad(value)(adherence)


def profile(problem: Problem, adherence: Array = None) -> Profile:
    """The exact thresholds of θ at which the best advice changes, and what advice is worth.

    Args:
        adherence: the levels at which to give values. Default: 0, 0.01, …, 1.

    >>> import aaq_jax as aaq
    >>> aaq.profile(aaq.envs.machine_replacement()).thresholds.round(3).tolist()
    [0.186, 0.397, 0.629, 0.934]
    """
    check_problem(problem)
    if problem.mdp.num_states > MOST_STATES:
        raise InputError(
            f"a profile factorises a states × states matrix many times, so it takes at most "
            f"{MOST_STATES:,} states, not {problem.mdp.num_states:,}; use solve at chosen levels"
        )
    levels = np.arange(101) / 100 if adherence is None else check_fractions("adherence", adherence)
    levels = levels.ravel()
    found = [*thresholds.changes(problem, solve(problem, 0.0).recommendation), (1.0, np.zeros(0))]
    lasting = [
        (low, advice)
        for (low, advice), (high, _) in itertools.pairwise(found)
        if high - low > thresholds.SHORTEST_SEGMENT
    ]
    edges = itertools.pairwise([0.0, *(low for low, _ in lasting[1:]), 1.0])
    segments = tuple(
        Segment(*ends, advice) for ends, (_, advice) in zip(edges, lasting, strict=True)
    )
    blind = solve(problem, 1.0).recommendation
    with float64():
        model, start = jax.device_put((make_model(problem, is_small(problem)), problem.mdp.start))
        best = np.array(
            [_value_and_slope(model, start, _advice_at(segments, x), x) for x in levels]
        )
        blinds = np.array([solvers.policy_value(model, blind, x, TOLERANCE)[0] for x in levels])
    baseline = float(evaluate(problem, NO_ADVICE, 0.0) @ problem.mdp.start)
    values = best[:, 0], blinds @ problem.mdp.start, best[:, 1], baseline
    return Profile(segments, levels, *values, problem.states, problem.actions, problem.name)
