"""Choosing cautious advice from a log: silence is kept unless the evidence is clear."""

from typing import NamedTuple

import numpy as np
import scipy.special

from aaq_jax.humans.coin import NO_ADVICE
from aaq_jax.logs.advantages import advantages
from aaq_jax.logs.empirical import EmpiricalModel, Evaluation, Following
from aaq_jax.logs.influence import estimate_value

RISK = 0.05
"""The chance allowed that any advice is given when none is better than silence."""

_FALSE_DISCOVERIES = 0.5
_LEAST_SURE = 0.2
"""Once some advice is clearly good, other advice needs less: Benjamini and Hochberg's test at the
first rate, and a one-sided p-value below the second. Asking as much of every state would give up
most of the small gains, to avoid losses that are smaller still."""

_MOST_ROUNDS = 8
"""A test can flip back and forth; any advice in such a cycle has passed it."""

_LEAST_TESTED_ADHERENCE = 0.01
"""At θ = 0 no advice improves anything, so it is tested as if it were sometimes followed."""


class Choice(NamedTuple):
    """Advice, [state], and how sure it is.

    Attributes:
        tentative: bool [state]: the advice is probably better than silence, but not clearly so.
        clearance: the standard errors by which the clearest advice passes the strict test.
    """

    advice: np.ndarray
    tentative: np.ndarray
    clearance: float

    @staticmethod
    def given(advice: np.ndarray) -> "Choice":
        return Choice(advice, np.zeros(len(advice), bool), np.inf)

    def only_clear(self) -> "Choice":
        advice = np.where(self.tentative, NO_ADVICE, self.advice)
        return self._replace(advice=advice, tentative=np.zeros_like(self.tentative))


def luck_of_passing(clearance: float) -> float:
    """The mean error of an estimate that passed a test by this much; both in standard errors."""
    clearance = min(clearance, 40)
    return float(np.exp(-(clearance**2) / 2) / (2 * np.pi) ** 0.5 / scipy.special.ndtr(clearance))


class Chooser(NamedTuple):
    """How advice is chosen, from a whole log or from a part of it.

    Attributes:
        coin_weight: how far the coin's estimates count, [state].
        may_advise: bool [state].
        min_visits: the fewest rows behind an advice.
    """

    following: Following
    coin_weight: np.ndarray
    may_advise: np.ndarray
    min_visits: int

    def choose(self, model: EmpiricalModel) -> Choice:
        """No advice at all, unless some is clearly good and it beats silence as a whole."""
        model = model.leaning(self.coin_weight)
        clearance = self._one_step(model, model.without_advice).clearance
        if clearance > 0:
            choice = self.improve(model)._replace(clearance=clearance)
            for candidate in choice, choice.only_clear():
                if (candidate.advice >= 0).any() and self._improves_overall(
                    model, candidate.advice
                ):
                    return candidate
        return Choice.given(model.without_advice.advice)

    def improve(self, model: EmpiricalModel) -> Choice:
        """Policy iteration that leaves silence only for a well-supported, likely advantage."""
        model = model.leaning(self.coin_weight)
        choice = self._one_step(model, model.without_advice)
        tried: set[bytes] = set()
        while choice.advice.tobytes() not in tried and len(tried) < _MOST_ROUNDS:
            tried.add(choice.advice.tobytes())
            choice = self._one_step(model, model.evaluate(choice.advice, self.following))
        return choice

    @property
    def _tested(self) -> Following:
        adherence, scale = self.following
        least = _LEAST_TESTED_ADHERENCE
        return Following(max(adherence, least), scale.clip(least))

    def _one_step(self, model: EmpiricalModel, current: Evaluation) -> Choice:
        mean, variance, support = advantages(model, current, self._tested)
        changes_something = model.premises.baseline.law < 1 - 1e-6
        tested = (support >= self.min_visits) & changes_something & self.may_advise[:, None]
        net = mean - model.premises.advice_cost
        error = (
            np.sqrt(variance * model.log.inflation) + 1e-8 * np.abs(current.value).max() + 1e-300
        )
        p_value = np.ones(net.shape)
        p_value[tested] = scipy.special.stdtr(support[tested].clip(2) - 1, -(net / error)[tested])
        # Among many actions some look good by luck, so the risk is shared out over all the tests.
        tests = np.clip(tested.sum(), 1, model.taken.smoother.unknowns)
        is_clear = p_value < RISK / tests
        is_likely = is_clear | (p_value <= min(_discovery_level(p_value[tested]), _LEAST_SURE))
        best = np.where(is_likely, net - error, -np.inf).argmax(axis=1)
        if model.premises.discount == 1:
            # An action that only marks time ties with the current advice, and has less variance.
            states, tie = np.arange(len(best)), 1e-7 * np.abs(current.value).max()
            own = states, current.advice
            stands = (current.advice >= 0) & is_likely[own] & (net[own] >= net[states, best] - tie)
            best = np.where(stands, current.advice, best)
        speaks = is_likely.any(axis=1)
        return Choice(
            advice=np.where(speaks, best, NO_ADVICE),
            tentative=speaks & ~is_clear[range(len(best)), best],
            clearance=scipy.special.ndtri(RISK / tests) - scipy.special.ndtri(p_value.min()),
        )

    def _improves_overall(self, model: EmpiricalModel, advice: np.ndarray) -> bool:
        """A test in one state takes the values of later states on trust. This one does not."""
        visited = model.taken.counts.any(axis=1)
        with_advice, without = (
            estimate_value(model, evaluation, start=visited / visited.sum())
            for evaluation in (model.evaluate(advice, self._tested), model.without_advice)
        )
        improvement = with_advice.minus(without)
        return improvement.value > improvement.margin(model.log)


def _discovery_level(p_values: np.ndarray) -> float:
    """The largest p-value that Benjamini and Hochberg's procedure accepts."""
    ordered = np.sort(p_values)
    allowed = _FALSE_DISCOVERIES * np.arange(1, len(ordered) + 1) / max(len(ordered), 1)
    return float(ordered[ordered <= allowed].max(initial=0))
