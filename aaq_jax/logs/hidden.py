"""Signs that the advice depended on more than the state: hidden advice, who got it, and when."""

import dataclasses
from collections.abc import Callable

import numpy as np
import scipy.special

from aaq_jax.humans.coin import NO_ADVICE
from aaq_jax.humans.estimate import NORMAL_95
from aaq_jax.logs import statements
from aaq_jax.logs.clusters import arms_of_people, cluster_margin, units
from aaq_jax.logs.coin_test import LEVEL, Residuals
from aaq_jax.logs.log import Log, OutcomeLog

_MOST_ADVICES = 8
_FEWEST_ROWS = 30
_LEAST_VARIANCE = 1
_LEAST_DRIFT = 0.05
"""Of the share advised, between periods. Less may be the error of the estimated chances."""

_OPEN_CHANCE, _LIKE_THE_OPEN = 0.1, 2 / 3
_UNSEEN_ROWS, _MOST_FOREGONE = 3, 0.02
"""Rows are foregone if together they expect so few with other advice; this share may be."""

_LIKE_THE_USUAL, _MOST_BARRED = 0.9, 0.04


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


def refutation_by_chances(
    log: Log,
    of_advice: Callable[[int], np.ndarray],
    of_own: np.ndarray,
    chance_of: Callable[[np.ndarray], np.ndarray],
) -> str:
    """How the log shows that more than the state decided on the advice; "" if it does not.

    Args:
        of_advice: given the state, the chance of an advice or of `NO_ADVICE`; [row].
        of_own: the same of each row's own.
        chance_of: finds the same for any other mark on the rows.
    """
    if log.propensity is not None and _has_foregone_rows(log.propensity, of_own, chance_of):
        return statements.ADVICE_HAD_NO_CHANCE
    if _was_barred_to_some(log, of_advice):
        return statements.ADVICE_WAS_BARRED
    if log.weight is not None:
        return ""
    unexpected = of_advice(NO_ADVICE) - (log.recommended < 0)
    # Advice that went wholly by person is another matter: that is a trial of people.
    person = log.person if arms_of_people(log) is None else None
    if person is not None and _differs_by(person + 1, log, unexpected):
        return statements.ADVICE_WENT_BY_PERSON
    if log.period is not None and _differs_by(log.period, log, unexpected):
        means = np.bincount(log.period, unexpected) / np.bincount(log.period).clip(1)
        return statements.ADVICE_WENT_BY_TIME if means[log.period].std() > _LEAST_DRIFT else ""
    return ""


def _has_foregone_rows(
    propensity: np.ndarray, of_own: np.ndarray, chance_of: Callable[[np.ndarray], np.ndarray]
) -> bool:
    """Whether many rows could hardly have had other advice, though others in their state could.

    No weight can stand in for them, since the log is not expected to hold their like.
    """
    logged, usual = 1 - propensity, 1 - of_own

    def are_many(rows: np.ndarray) -> bool:
        return bool(
            np.sum(np.sort(logged[rows]).cumsum() < _UNSEEN_ROWS) > _MOST_FOREGONE * len(rows)
        )

    is_narrow = (usual >= _OPEN_CHANCE) & (logged < _OPEN_CHANCE * usual)
    if not are_many(is_narrow):
        return False
    # Estimated chances blur the edge of a rule of eligibility, so rows on that edge do not count.
    is_open = logged > _OPEN_CHANCE / 2
    looks_open = chance_of(is_open)
    usual_look = looks_open @ is_open / max(is_open.sum(), 1)
    return are_many(is_narrow & (looks_open >= _LIKE_THE_OPEN * usual_look))


def _was_barred_to_some(log: Log, of_advice: Callable[[int], np.ndarray]) -> bool:
    """Whether some cases could not get an advice that others like them got, as if it were unsafe.

    The mean of 1[advice] / propensity is the share of the cases that could get it.
    """
    if log.propensity is None or log.is_of_showing:
        return False
    unit = units(log) if log.person is None or arms_of_people(log) is None else log.person + 1
    for advice in np.argsort(-np.bincount(log.recommended + 1))[:_MOST_ADVICES] - 1:
        if (got := log.recommended == advice).sum() < _FEWEST_ROWS:
            break
        # Only where it is usual, since estimated chances blur the edge of a rule of eligibility.
        chance = of_advice(advice)
        rows = chance >= _LIKE_THE_USUAL * np.median(chance[got])
        stands_for = (got / log.propensity)[rows]
        lacking = np.sum(1 - stands_for)
        # They may be cases with the least chance in the log, none of which happened to get it.
        unseen = max(lacking, 0) / log.propensity.min()
        margin = np.hypot(
            cluster_margin(stands_for - stands_for.mean(), unit[rows]), NORMAL_95 * unseen**0.5
        )
        if lacking > max(2 * margin, _MOST_BARRED * rows.sum()):
            return True
    return False


def _differs_by(group: np.ndarray, log: Log, unexpected: np.ndarray) -> bool:
    """A χ² test that each group's mean is 0, which counts each of its episodes once."""
    _, spell = np.unique(units(log) * (group.max() + 1) + group, return_inverse=True)
    by_spell = np.bincount(spell, unexpected)[spell]
    totals, variances = np.bincount(group, unexpected), np.bincount(group, unexpected * by_spell)
    variances, used = variances.clip(1e-300), variances >= _LEAST_VARIANCE
    misfit = (totals[used] ** 2 / variances[used]).sum()
    return bool(used.sum() > 1 and scipy.special.chdtrc(used.sum(), misfit) < LEVEL / 10)


def refutation_within_states(log: Log) -> str:
    def chance_of(marked: np.ndarray) -> np.ndarray:
        return marked - within_states(log)(np.arange(len(log)), marked)

    cell = log.cells()
    of_own = np.bincount(cell)[cell] / np.bincount(log.state)[log.state]
    return refutation_by_chances(log, lambda a: chance_of(log.recommended == a), of_own, chance_of)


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
