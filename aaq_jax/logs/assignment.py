"""Tests that the advice depended on the logged case and on chance alone (unconfoundedness)."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.special

from aaq_jax.humans.contrast import AdherenceInterval
from aaq_jax.humans.interval import NORMAL_95
from aaq_jax.logs import thresholds
from aaq_jax.logs.diagnostics import Diagnostic, diagnose
from aaq_jax.logs.inference import (
    bonferroni,
    cluster_margin,
    correlation_p_value,
    people_by_arm,
    sampling_units,
)
from aaq_jax.logs.log import Log, OutcomeLog
from aaq_jax.logs.nuisances import Nuisances
from aaq_jax.logs.reading.earlier_rows import MODERATORS
from aaq_jax.logs.reading.roles import ELIGIBLE, INITIAL

_MOST_ADVICES = 8


def check_assignment(nuisances: Nuisances) -> list[Diagnostic]:
    """None of these can confirm the assumption; each can refute it."""
    found = []
    if _has_extreme_propensities(nuisances):
        found.append(diagnose("extreme_propensities"))
    elif _was_ruled_out_for_some(nuisances):
        found.append(diagnose("advice_ruled_out"))
    return found + _imbalance(nuisances)


def common_options(option: np.ndarray) -> list[int]:
    counts = np.bincount(option)
    return [a for a in np.argsort(-counts)[:_MOST_ADVICES] if counts[a] >= thresholds.MANY_ROWS]


def hidden_advice_is_informative(nuisances: Nuisances) -> bool:
    """A placebo test: advice that nobody saw should predict neither the action nor the reward.

    If it does, the algorithm saw more than the log holds, and rows with different advice differ.
    """
    log = nuisances.log
    if log.computed is None:
        return False
    rows = np.flatnonzero(log.recommended < 0)
    computed = log.computed[rows] % (len(log.actions) + 1)  # computing none tells something too
    if len(common := common_options(computed)) < 2:
        return False
    advices = np.array([nuisances.residuals(rows, 1.0 * (computed == a)) for a in common])
    actions = np.array([nuisances.residuals(rows, 1.0 * (log.action[rows] == a)) for a in common])
    unit = np.arange(len(rows))
    p_values = [correlation_p_value((advices * actions).sum(axis=0), np.ones(len(rows)), unit)]
    if isinstance(log, OutcomeLog):
        reward = nuisances.residuals(rows, log.reward[rows])
        p_values += [correlation_p_value(advice, reward, unit) for advice in advices]
    return bonferroni(p_values) < thresholds.TEST_LEVEL


def check_post_treatment(
    nuisances: Nuisances, adherence: AdherenceInterval, passes_on: bool
) -> list[Diagnostic]:
    """Variables that go with the advice, but not given the action: complete mediation.

    That is the mark of a consequence of the action. A cause of both advice and habit stays related
    to the advice among those who acted alike, though hardly if the advice nearly always was the
    action. So the pattern counts only where it explains all following, which blocks a rule, or
    where the action leaves the advice open.

    Args:
        passes_on: only showing is said to be random, so only that is tested.
    """
    log, found = nuisances.log, []
    option = 1 * (log.recommended >= 0) if passes_on else log.option
    explains_following = adherence.low < thresholds.MIN_SCALABLE_ADHERENCE
    # Advice that is a part of the case, or a first answer, came before the action by its role.
    earlier = [log.titles.get(role) for role in ("recommended", INITIAL, ELIGIBLE)]
    earlier += MODERATORS
    for partition in nuisances.partitions if log.has_actions else ():
        if partition.variable in earlier:
            continue
        alone = _g_test(option, partition.group, np.zeros(len(log), np.int64))
        if alone.p_value * len(nuisances.partitions) >= thresholds.REFUSAL_LEVEL:
            continue
        given = _g_test(option, partition.group, log.action)
        at_most = given.excess + NORMAL_95 * np.sqrt(2 * max(given.freedom, 1))
        if at_most * alone.entropy >= thresholds.SMALL_SHARE * alone.excess * given.entropy:
            continue
        is_open = given.entropy >= alone.entropy / 2 and given.p_value >= thresholds.TEST_LEVEL
        if explains_following or is_open:
            own = diagnose("post_treatment_variable", variable=partition.variable)
            found.append(replace(own, blocks_rule=explains_following))
    return found


class _GTest(NamedTuple):
    """`entropy` is what the statistic would be if the group fixed the option."""

    statistic: float
    freedom: int
    entropy: float

    @property
    def excess(self) -> float:
        return self.statistic - self.freedom

    @property
    def p_value(self) -> float:
        return float(scipy.special.chdtrc(self.freedom, self.statistic)) if self.freedom else 1.0


def _g_test(option: np.ndarray, group: np.ndarray, stratum: np.ndarray) -> _GTest:
    """The likelihood-ratio test that option and group are independent within each stratum."""

    def log_likelihood(key: np.ndarray) -> tuple[float, np.ndarray]:
        """Σ 2·n·log n over the cells of stratum and key; and how many each stratum has."""
        cells, counts = np.unique(key * (stratum.max() + 1) + stratum, return_counts=True)
        return float(2 * counts @ np.log(counts)), np.bincount(cells % (stratum.max() + 1))

    (of_options, options), (of_groups, groups) = log_likelihood(option), log_likelihood(group)
    of_both, of_none = (
        log_likelihood(key)[0] for key in (group * (option.max() + 1) + option, 0 * group)
    )
    freedom = int((options - 1).clip(0) @ (groups - 1).clip(0))
    return _GTest(max(of_both - of_groups - of_options + of_none, 0), freedom, of_none - of_options)


def _has_extreme_propensities(nuisances: Nuisances) -> bool:
    """Whether many rows could hardly have had other advice, though like cases could (positivity).

    No weight can stand in for them, since the log is not expected to hold their like.
    """
    log, small = nuisances.log, thresholds.SMALL_SHARE
    if log.propensity is None:
        return False
    logged, usual = 1 - log.propensity, 1 - nuisances.propensity.table[log.state, log.option]

    def are_many(rows: np.ndarray) -> bool:
        # By the rule of three, rows that together expect under 3 with other advice may have none.
        unmatched = np.sum(np.sort(logged[rows]).cumsum() < 3)
        return bool(unmatched > thresholds.UNMATCHED_SHARE * len(rows))

    is_extreme = (usual >= small) & (logged < small * usual)
    if not are_many(is_extreme):
        return False
    # Estimated propensities blur the edge of a rule of eligibility, so that edge does not count.
    is_open = logged > small / 2
    looks_open = nuisances.probabilities(1 * is_open, 2).table[log.state, 1]
    usual_look = looks_open @ is_open / max(is_open.sum(), 1)
    return are_many(is_extreme & (looks_open >= thresholds.INTERIOR_SHARE * usual_look))


def _was_ruled_out_for_some(nuisances: Nuisances) -> bool:
    """Whether some cases could not get an advice that like cases got, as if it were unsafe.

    The mean of 1[advice] / propensity is the share of the cases that could get it.
    """
    log = nuisances.log
    if log.propensity is None or log.is_of_showing:
        return False
    by_person = log.person is not None and people_by_arm(log) is not None
    unit = log.person + 1 if log.person is not None and by_person else sampling_units(log)
    for option in common_options(log.option):
        # Only where it is usual, since estimated propensities blur the edge of eligibility.
        got, chance = log.option == option, nuisances.propensity.table[log.state, option]
        rows = chance >= (1 - thresholds.SMALL_SHARE) * np.median(chance[got])
        stands_for = (got / log.propensity)[rows]
        lacking = np.sum(1 - stands_for)
        # They may be cases with the least chance in the log, none of which happened to get it.
        unseen = max(lacking, 0) / log.propensity.min()
        by_chance = cluster_margin(stands_for, np.ones(len(stands_for)), unit[rows])
        margin = np.hypot(by_chance, NORMAL_95 * unseen**0.5)
        if lacking > thresholds.RULED_OUT_MARGINS * max(
            margin, thresholds.UNMATCHED_SHARE * rows.sum()
        ):
            return True
    return False


def _imbalance(nuisances: Nuisances) -> list[Diagnostic]:
    """Whether some people, or some periods, got advice more often than their cases explain."""
    log, found = nuisances.log, []
    shown = log.recommended >= 0
    surprise = nuisances.propensity.table[log.state, -1] - ~shown
    # Advice that went wholly by person is another matter: that is a trial of people.
    if log.person is not None and people_by_arm(log) is None:
        p_value = _balance_p_value(log.person + 1, log, surprise)
        if p_value < thresholds.STRICT_TEST_LEVEL:
            found.append(diagnose("advice_by_person", p_value=p_value))
    if log.period is not None:
        _, period, rows = np.unique(log.period, return_inverse=True, return_counts=True)
        p_value = _balance_p_value(period, log, surprise)
        drift = (np.bincount(period, surprise) / rows)[period].std()
        if p_value < thresholds.STRICT_TEST_LEVEL and drift > thresholds.NEGLIGIBLE_SHARE:
            shares = np.bincount(period, shown) / rows
            figures = {"low": shares.min(), "high": shares.max(), "p_value": p_value}
            found.append(diagnose("advice_by_period", column=log.titles["step"], **figures))
    return [] if found and propensities_add_to_the_case(nuisances) else found


def propensities_add_to_the_case(nuisances: Nuisances) -> bool:
    """Whether the logged ones differ between like cases, so that weights can restore balance."""
    log = nuisances.log
    if log.propensity is None:
        return False
    rows = np.flatnonzero(log.recommended < 0)
    return len(rows) > 0 and bool(
        nuisances.residuals(rows, log.propensity[rows]).std() > thresholds.PROPENSITY_ROUNDING
    )


def _balance_p_value(group: np.ndarray, log: Log, surprise: np.ndarray) -> float:
    """A χ² test that each group's mean is 0, which counts each of its episodes once."""
    _, spell = np.unique(sampling_units(log) * (group.max() + 1) + group, return_inverse=True)
    by_spell = np.bincount(spell, surprise)[spell]
    totals, variances = np.bincount(group, surprise), np.bincount(group, surprise * by_spell)
    if (used := variances >= 1).sum() < 2:
        return 1.0
    return float(scipy.special.chdtrc(used.sum(), (totals[used] ** 2 / variances[used]).sum()))
