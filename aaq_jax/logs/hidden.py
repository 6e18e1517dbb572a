"""Signs that the advice depended on more than the state: hidden advice, and who got it."""

import dataclasses

import numpy as np
import scipy.special

from aaq_jax.logs.clusters import arms_of_people, units
from aaq_jax.logs.coin_test import LEVEL, Residuals
from aaq_jax.logs.log import Log, OutcomeLog

_MOST_ADVICES = 8
_FEWEST_ROWS = 30
_LEAST_VARIANCE = 1


def hidden_advice_tells(log: Log, residuals: Residuals) -> bool:
    """Whether it goes with the action or the reward, among rows where nobody saw it.

    If it does, the algorithm saw more than the log holds, and rows with different advice differ.
    """
    if log.computed is None:
        return False
    rows = np.flatnonzero(log.recommended < 0)
    computed = log.computed[rows] % (len(log.actions) + 1)  # computing none tells something too
    counts = np.bincount(computed)
    common = [a for a in np.argsort(-counts)[:_MOST_ADVICES] if counts[a] >= _FEWEST_ROWS]
    if len(common) < 2:
        return False
    advices = {a: residuals(rows, computed == a) for a in common}
    tests = [sum(advices[a] * residuals(rows, log.action[rows] == a) for a in common)]
    if isinstance(log, OutcomeLog):
        reward = residuals(rows, log.reward[rows])
        tests += [advice * reward for advice in advices.values()]
    score = max(abs(np.sum(test)) / max(np.linalg.norm(test), 1e-6) for test in tests)
    return bool(2 * scipy.special.ndtr(-score) * len(tests) < LEVEL)


def person_tells(log: Log, unexpected: np.ndarray) -> bool:
    """Whether some people got advice more often than others did for such cases.

    `unexpected` is whether it was shown, less the chance of that; [row]. Advice that went wholly by
    person is another matter: that is a trial of people.
    """
    if log.person is None or arms_of_people(log) is not None:
        return False
    person = log.person + 1
    _, spell = np.unique(units(log) * (person.max() + 1) + person, return_inverse=True)
    by_spell = np.bincount(spell, unexpected)[spell]
    totals, variances = np.bincount(person, unexpected), np.bincount(person, unexpected * by_spell)
    variances, used = variances.clip(1e-300), variances >= _LEAST_VARIANCE
    misfit = (totals[used] ** 2 / variances[used]).sum()
    return bool(used.sum() > 1 and scipy.special.chdtrc(used.sum(), misfit) < LEVEL / 10)


def within_states(log: Log) -> Residuals:
    def residuals(rows: np.ndarray, values: np.ndarray) -> np.ndarray:
        state = log.state[rows]
        return values - (np.bincount(state, values) / np.bincount(state).clip(1))[state]

    return residuals


def by_computed_advice(log: Log) -> Log:
    """With each state split by the advice that was computed, so that like meets like again."""
    assert log.computed is not None
    strata, stratum = np.unique(log.state * (len(log.actions) + 1) + log.computed, False, True)
    return dataclasses.replace(log, states=range(len(strata)), state=stratum).weighted(log.weights)
