"""Safe policy iteration: silence is kept unless the evidence for some advice is clear."""

from typing import NamedTuple

import numpy as np
import scipy

from aaq_jax.humans.coin import NO_ADVICE
from aaq_jax.logs import thresholds
from aaq_jax.logs.adherence import Following
from aaq_jax.logs.plug_in.advantages import advantages
from aaq_jax.logs.plug_in.model import EmpiricalModel, Evaluation

_MOST_ROUNDS = 8
"""A test can flip back and forth; any advice in such a cycle has passed it."""


class Step(NamedTuple):
    """The advice, [state], after one step of improvement.

    Attributes:
        is_tentative: bool [state]: the advice is probably better than silence, but not clearly so.
        clearance: the standard errors by which the clearest advice passes the strict test.
        tests: how many advices had the rows to be tested.
    """

    advice: np.ndarray
    is_tentative: np.ndarray
    clearance: float
    tests: int


class PolicyIteration(NamedTuple):
    """How advice is chosen, from a whole log or from a part of it.

    As in baseline bootstrapping (Laroche, Trichelair and Tachet des Combes 2019), a pair with few
    rows keeps the baseline. Each other advice gets a t-test of its advantage, net of its cost.

    Attributes:
        coin_weight: how far the coin's estimates count, [state].
        allowed: bool [state, action].
        min_visits: the fewest rows behind an advice.
    """

    following: Following
    coin_weight: np.ndarray
    allowed: np.ndarray
    min_visits: int

    def first_step(self, model: EmpiricalModel) -> Step:
        model = model.leaning(self.coin_weight)
        return self._step(model, model.without_advice)

    def run(self, model: EmpiricalModel) -> Step:
        model = model.leaning(self.coin_weight)
        step = self.first_step(model)
        tried: set[bytes] = set()
        while step.advice.tobytes() not in tried and len(tried) < _MOST_ROUNDS:
            tried.add(step.advice.tobytes())
            step = self._step(model, model.evaluate(step.advice, self.following))
        return step

    @property
    def tested(self) -> Following:
        """At θ = 0 no advice improves anything, so it is tested as if it were ever followed."""
        return Following(max(self.following.adherence, 0.01), self.following.scale.clip(0.01))

    def _step(self, model: EmpiricalModel, current: Evaluation) -> Step:
        mean, variance, support = advantages(model, current, self.tested)
        changes_something = model.premises.baseline < 1 - 1e-6
        tested = (support >= self.min_visits) & changes_something & self.allowed
        net = mean - model.premises.advice_cost
        rounding = 1e-8 * np.abs(current.value).max() + 1e-300
        error = np.sqrt(variance * model.log.inflation) + rounding
        p_value, is_likely = np.ones(net.shape), np.zeros(net.shape, bool)
        p_value[tested] = scipy.special.stdtr(support[tested].clip(2) - 1, -(net / error)[tested])
        # Among many actions some look good by luck, so Bonferroni's bound shares out the risk.
        level = thresholds.FALSE_ADVICE_RATE / np.clip(
            tested.sum(), 1, model.taken.smoother.unknowns
        )
        is_clear = p_value < level
        if tested.any():
            adjusted = scipy.stats.false_discovery_control(p_value[tested])
            is_likely[tested] = adjusted <= thresholds.FALSE_DISCOVERY_RATE
        is_likely = is_clear | (is_likely & (p_value <= thresholds.TENTATIVE_LEVEL))
        best = np.where(is_likely, net - error, -np.inf).argmax(axis=1)
        states = np.arange(len(best))
        if model.premises.discount == 1:
            # An action that only marks time ties with the current advice, and has less variance.
            own = states, current.advice
            ties = net[own] >= net[states, best] - 10 * rounding
            best = np.where((current.advice >= 0) & is_likely[own] & ties, current.advice, best)
        speaks = is_likely.any(axis=1)
        return Step(
            advice=np.where(speaks, best, NO_ADVICE),
            is_tentative=speaks & ~is_clear[states, best],
            clearance=scipy.special.ndtri(level) - scipy.special.ndtri(p_value.min()),
            tests=int(tested.sum()),
        )
