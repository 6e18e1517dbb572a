"""Whether advice that differs between like cases can have been picked by chance.

A rule that picks advice treats it as an instrument: random given the case, and with an effect only
through the action. A log can refute that, but never confirm it.
"""

from dataclasses import replace

import numpy as np
import scipy.special

from aaq_jax.logs import thresholds
from aaq_jax.logs.adherence import Adherence
from aaq_jax.logs.assignment import common_options
from aaq_jax.logs.diagnostics import Diagnostic, diagnose
from aaq_jax.logs.inference import people_by_arm
from aaq_jax.logs.log import OutcomeLog
from aaq_jax.logs.models.trees import sample_rows
from aaq_jax.logs.nuisances import Nuisances, Partition
from aaq_jax.logs.options import Options
from aaq_jax.logs.policy_value import Valuation
from aaq_jax.logs.study import Study

REFUTATIONS = "instrument_inequality_fails", "gain_exceeds_bound"
"""Only `--randomised advice` overrules these."""

_CUTS = 0.25, 0.5, 0.75
_MOST_ROWS = 200_000


def check_adviser(
    study: Study, nuisances: Nuisances, options: Options, found: list[Diagnostic]
) -> list[Diagnostic]:
    """Whether chance is known to have picked the advice, and else whether the log refutes it."""
    if study.context.passes_on or not _like_cases_got_different_advice(nuisances):
        return []
    if options.randomised is not None:  # then advice acts on the outcome, which does no harm
        return [replace(each, blocks_rule=False) for each in _check_inequalities(nuisances)]
    # Propensities that leave no room for the other advice are not those of the advice.
    log, is_doubted = nuisances.log, any(each.code == "advice_ruled_out" for each in found)
    is_doubted |= log.propensity is not None and bool(
        log.propensity[log.recommended >= 0].min() == 1
    )
    if study.randomised is not None and not is_doubted:
        return []
    return [diagnose("adviser_sees_more"), *_check_inequalities(nuisances)]


def _like_cases_got_different_advice(nuisances: Nuisances) -> bool:
    """A model blurs the edge of a fixed rule over numbers, so there a thin overlap is none."""
    log = nuisances.log
    if log.sole_advice is not None or (log.recommended < 0).all():
        return False
    has_two = nuisances.propensity.overlaps[log.state, :-1].sum(axis=1) > 1
    share = has_two[log.recommended >= 0].mean()
    return bool(share > (0 if nuisances.is_discrete else thresholds.NEGLIGIBLE_SHARE))


def _check_inequalities(nuisances: Nuisances) -> list[Diagnostic]:
    """Those of Balke and Pearl (1997) and Kitagawa (2015): for an advice a other than u,

        P(action = u, Y ∈ B | x, advice = a)  ≤  P(action = u, Y ∈ B | x, advice = u or none)

    since whoever does u against advice would do it without. Each is a one-sided Cochran–Mantel–
    Haenszel test, with B above or below a quartile of the reward, over all cases and in each group.
    """
    log = nuisances.log
    if not isinstance(log, OutcomeLog) or not log.has_actions or people_by_arm(log) is not None:
        return []
    rows = sample_rows(len(log), _MOST_ROWS)
    own, weight = log.take(rows), nuisances.weights[rows]
    propensity = nuisances.propensity.table[own.state]
    cuts = np.unique(np.quantile(own.reward, _CUTS, method="lower"))
    is_below = own.reward <= np.append(cuts[cuts < own.reward.max()], np.inf)[:, None]
    outcomes = np.vstack([is_below, ~is_below[:-1]])
    partitions = [each._replace(group=each.group[rows]) for each in nuisances.partitions]
    tests = []
    for action in common_options(own.action):
        against = (own.recommended >= 0) & (own.recommended != action)
        of_against = propensity[:, :-1].sum(axis=1) - propensity[:, action]
        for option in action, len(log.actions):
            used = (against | (own.option == option)) & nuisances.is_compared[own.state]
            chance = of_against / (of_against + propensity[:, option]).clip(1e-300)
            side = (weight * (against - chance))[used]
            events = 1.0 * (outcomes & (own.action == action))[:, used]
            for partition in partitions if used.any() else ():
                scores = _z_scores(partition._replace(group=partition.group[used]), side, events)
                tests += [(z, action) for z in scores.tolist()]
    z, action = max(tests, default=(0.0, 0))
    p_value = min(float(scipy.special.ndtr(-z)) * max(len(tests), 1), 1.0)
    if p_value >= thresholds.STRICT_TEST_LEVEL:
        return []
    return [diagnose("instrument_inequality_fails", action=log.actions[action], p_value=p_value)]


def _z_scores(partition: Partition, side: np.ndarray, events: np.ndarray) -> np.ndarray:
    """Of Σ side·event, for each row of `events`, in each group and in all that can be tested."""
    rows, spread = partition.total().clip(1), partition.total(side**2)
    found = []
    for event in events:
        count = partition.total(event)
        share = count / rows
        products = side * (event - share[partition.group])
        by_chance = spread * share * (1 - share) * rows / (rows - 1).clip(1)
        sums = np.array([partition.total(products), by_chance, partition.total(products**2)])
        sums = np.vstack([sums, spread, count])
        score, by_chance, seen, weight, count = np.column_stack([sums, sums.sum(axis=1)])
        is_usable = (weight >= thresholds.FEW_ROWS) & (count >= thresholds.MANY_ROWS) & (seen > 0)
        # In a very long log, the small errors of estimated propensities would be significant.
        excess = score - thresholds.NEGLIGIBLE_CORRELATION * np.sqrt(by_chance * weight)
        found.append(excess[is_usable] / np.sqrt(np.maximum(by_chance, seen))[is_usable])
    return np.concatenate(found)


def check_gain(
    log: OutcomeLog,
    targets: np.ndarray,
    valuation: Valuation,
    adherence: Adherence,
    options: Options,
) -> list[Diagnostic]:
    """Advice changes at most a share θ of the decisions, each by at most the outcomes' range."""
    is_sequence = not log.terminal.all()
    if not adherence.overall.identified or (is_sequence and options.discount == 1):
        return []
    changed = adherence.of_each_advice(2).max() if options.adherence is None else options.adherence
    bound = changed * np.ptp(targets) / (1 - options.discount * is_sequence)
    if valuation.improvement_low <= bound:
        return []
    return [diagnose("gain_exceeds_bound", gain=valuation.improvement, bound=bound)]
