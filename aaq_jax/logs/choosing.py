"""Choosing cautious advice from a log: the baseline is kept unless the evidence is clear."""

import numpy as np
import scipy.special

from aaq_jax.humans.coin import NO_ADVICE
from aaq_jax.logs.empirical import EmpiricalModel, Evaluation

RISK = 0.05
"""The chance allowed that any action is taken for better than the baseline when it is not."""

_MOST_ROUNDS = 8
"""A test can flip back and forth; any advice in such a cycle has passed it."""

_LEAST_TESTED_ADHERENCE = 0.01
"""At θ = 0 no advice improves anything, so it is tested as if it were sometimes followed."""


def choose_advice(model: EmpiricalModel, adherence: float, min_visits: int) -> Evaluation:
    """The advice with its values; the baseline's, if no advice passes the tests."""
    advised = _improve_state_by_state(model, adherence, min_visits)
    return advised if _improves_overall(model, advised, adherence) else model.without_advice


def _improve_state_by_state(model: EmpiricalModel, adherence: float, min_visits: int) -> Evaluation:
    """Policy iteration that leaves the baseline only for a well-supported, clear advantage."""
    smoother, baseline = model.smoother, model.baseline.law
    supported = (smoother.support >= min_visits) & (baseline < 1)
    # Among many actions some look good by luck, so the risk is shared out over all the tests.
    tests = np.clip(supported.sum(), 1, smoother.unknowns)
    critical_value = scipy.special.stdtrit(smoother.support.clip(2) - 1, 1 - RISK / tests)
    current = model.without_advice
    for _ in range(_MOST_ROUNDS):
        advantage = current.q - (baseline * current.q).sum(axis=1, keepdims=True)
        variance = smoother.advantage_variance(model.target_variance(current), baseline)
        standard_error = np.sqrt(variance.clip(0)) + 1e-7 * np.abs(current.value).max()
        is_clear = supported & (advantage > critical_value * standard_error)
        best = np.where(is_clear, advantage - standard_error, -np.inf).argmax(axis=1)
        advice = np.where(is_clear.any(axis=1), best, NO_ADVICE)
        if np.array_equal(advice, current.advice):
            break
        current = model.evaluate(advice, adherence)
    return current


def _improves_overall(model: EmpiricalModel, advised: Evaluation, adherence: float) -> bool:
    """A test in one state takes the values of later states on trust. This one does not."""
    visited = model.smoother.counts.any(axis=1)
    tested = model.at_adherence(advised, max(adherence, _LEAST_TESTED_ADHERENCE))
    _, improvement = model.value_and_improvement(tested, start=visited / visited.sum())
    return improvement.value > model.margin(improvement)
