"""What is kept of the gain as advice gets dearer, and so rarer."""

from __future__ import annotations

import heapq
import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from aaq_jax.humans.coin import NO_ADVICE
from aaq_jax.humans.tables import HumanTables
from aaq_jax.planning import solvers
from aaq_jax.planning.bellman import is_small, model_with_human
from aaq_jax.planning.exact import from_the_start, refuse_infinite_optimum
from aaq_jax.planning.solvers import MAX_ITERATIONS, TOLERANCE
from aaq_jax.problems.people import HumanLike, check_tables
from aaq_jax.problems.problem import Problem, check_problem
from aaq_jax.support.checks import InputError, is_traced
from aaq_jax.support.display import Displayed, Summary
from aaq_jax.support.precision import float64, fresh_views
from aaq_jax.support.types import Array

_MOST_RULES = 40


@dataclass(frozen=True, eq=False, repr=False)
class CostProfile(Displayed):
    """The rules that are best at some cost of advice, from the most talkative to silence.

    Of more than 40, those are listed that shape the curve most.

    Attributes:
        advice_cost: from which on a rule is the best of those listed, [rule].
        share_advised: of the decisions from the start, discounted like rewards; [rule].
        gain: what is kept of the most that advice can add, before its cost; [rule].
        value: from the start, before the cost, [rule].
        recommendation: an action index or `NO_ADVICE`, [rule, state] or [rule, state, mind].
        own_cost: the problem's cost of advice.

    >>> import aaq_jax as aaq
    >>> kept = aaq.cost_profile(aaq.envs.machine_replacement(), 0.7)
    >>> silence = kept.rows()[-1]
    >>> silence["share_advised"], round(silence["value"], 4)
    (0.0, 183.1144)
    """

    advice_cost: np.ndarray
    share_advised: np.ndarray
    gain: np.ndarray
    value: np.ndarray
    recommendation: np.ndarray
    own_cost: float
    name: str

    def rows(self) -> list[dict[str, float]]:
        """One dict for each rule, with its `advice_cost`, `share_advised`, `gain` and `value`."""
        names = "advice_cost", "share_advised", "gain", "value"
        return [
            {name: float(getattr(self, name)[rule]) for name in names}
            for rule in range(len(self.value))
        ]

    def _summary(self) -> Summary:
        return Summary([f"{self.name}: the best advice from each cost on"], self.rows())


class _Rule(NamedTuple):
    """At a cost c it is worth `value − c·shown`, where `shown` is a discounted count."""

    shown: float
    value: float
    decisions: float
    advice: np.ndarray


class _RuleFinder:
    """Use it under `float64()`."""

    def __init__(self, problem: Problem, human: HumanTables) -> None:
        self._problem, self._human = problem, human
        self._method = solvers.default_method(is_small(problem, human))
        model, adherence = model_with_human(problem, human, is_small(problem, human))
        self._model = jax.device_put(model._replace(weighs_silence=True))
        start = human.first_pairs(problem.mdp.start)
        self._adherence, self._start = fresh_views((adherence, start))

    def best_at(self, cost: float) -> _Rule:
        model = self._model._replace(advice_cost=cost)
        best = solvers.optimum(model, self._adherence, TOLERANCE, MAX_ITERATIONS, self._method)
        refuse_infinite_optimum(self._problem, np.asarray(best.value), self._human)
        if not best.converged:
            raise InputError(f"the solver did not converge at a cost of advice of {cost:g}")
        return self.measure(np.asarray(best.advice))

    def measure(self, advice: np.ndarray) -> _Rule:
        def total(reward: Array, cost: float) -> float:
            model = self._model._replace(reward=reward, advice_cost=cost)
            found = solvers.policy_value(model, advice, self._adherence, TOLERANCE)
            if not np.isfinite(mean := from_the_start(np.asarray(found.value), self._start)):
                raise InputError(
                    "at discount 1 a cost profile needs rules that end, but silence or one of the "
                    "best rules may go on for ever; use a discount below 1"
                )
            return float(mean)

        reward = self._model.reward
        shown, decisions = total(jnp.zeros_like(reward), -1.0), total(jnp.ones_like(reward), 0.0)
        return _Rule(shown, total(reward, 0.0), decisions, advice)


def _break_even(talkative: _Rule, quiet: _Rule) -> float:
    return max((talkative.value - quiet.value) / (talkative.shown - quiet.shown), 0.0)


def _best_rules(finder: _RuleFinder, states: int) -> list[_Rule]:
    """The corners of the optimal value as a function of the cost, which is convex.

    Two known rules are worth the same at one cost. If another is best there, it lies between them.
    """
    free, silent = finder.best_at(0.0), finder.measure(np.full(states, NO_ADVICE, np.int32))
    tie = 1e-7 + 1e-10 * abs(silent.value)
    if free.value - silent.value <= tie:
        return [silent]
    rules = [free, silent]
    candidates: list[tuple[float, float, _Rule, _Rule, _Rule]] = []

    def look_between(talkative: _Rule, quiet: _Rule) -> None:
        cost = _break_even(talkative, quiet)
        rule = finder.best_at(cost)
        lead = rule.value - quiet.value - cost * (rule.shown - quiet.shown)
        if lead > tie and quiet.shown < rule.shown < talkative.shown:
            heapq.heappush(candidates, (-lead, rule.shown, talkative, rule, quiet))

    look_between(free, silent)
    while candidates and len(rules) < _MOST_RULES:
        *_, talkative, rule, quiet = heapq.heappop(candidates)
        rules.append(rule)
        look_between(talkative, rule)
        look_between(rule, quiet)
    return sorted(rules, key=lambda rule: -rule.shown)


def cost_profile(problem: Problem, adherence: HumanLike) -> CostProfile:
    """How rare advice can get, and what is kept of its gain: the best rule at every cost.

    Args:
        adherence: θ or a Human, as in `solve`. A mind must not be hidden.

    >>> import aaq_jax as aaq
    >>> kept = aaq.cost_profile(aaq.envs.machine_replacement(), 0.7)
    >>> kept.gain[[0, -1]].tolist(), float(kept.share_advised[-1])
    ([1.0, 0.0], 0.0)
    """
    if is_traced(check_problem(problem), adherence):
        raise InputError("cost_profile cannot be traced; vmap solve over advice_cost instead")
    human = check_tables(adherence, problem, "cost_profile")
    if human.has_hidden_minds:
        raise InputError(
            "a cost profile lists the best rules, which for a hidden mind are not known"
        )
    shape = len(problem.states), *human.mind_axis
    with float64():
        rules = _best_rules(_RuleFinder(problem, human), math.prod(shape))
    value = np.array([rule.value for rule in rules])
    added = value - value[-1]
    return CostProfile(
        advice_cost=np.array([0.0, *map(_break_even, rules[:-1], rules[1:])]),
        share_advised=np.array([abs(rule.shown) / rule.decisions for rule in rules]),
        gain=added / added[0] if len(rules) > 1 else np.array([np.nan]),
        value=value,
        recommendation=np.stack([rule.advice.reshape(shape) for rule in rules]),
        own_cost=problem.advice_cost,
        name=problem.name,
    )
