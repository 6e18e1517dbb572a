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
from aaq_jax.logs.models.cross_fitted import CrossFitted
from aaq_jax.logs.models.learners import is_linearly_separable
from aaq_jax.logs.models.trees import sample_rows
from aaq_jax.logs.nuisances import Nuisances, Partition
from aaq_jax.logs.options import Options
from aaq_jax.logs.policy_value import Valuation
from aaq_jax.logs.study import Study

REFUTATIONS = "instrument_inequality_fails", "gain_exceeds_bound"
"""Only `--randomised advice` overrules these."""

_CUTS = 0.25, 0.5, 0.75
_MOST_ROWS, _MOST_SEPARATED_ROWS = 100_000, 5000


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
    """Where most cases recur, the rows tell. Elsewhere a model must, and a thin overlap is none."""
    log = nuisances.log
    if log.sole_advice is not None or (log.recommended < 0).all():
        return False
    advised = np.flatnonzero(log.recommended >= 0)
    has_two = nuisances.propensity.overlaps[log.state[advised], :-1].sum(axis=1) > 1
    if not isinstance(nuisances, CrossFitted):
        return bool(has_two.any())
    if nuisances.is_discrete:
        cases = np.column_stack([nuisances.by_row.cases.dense[advised], log.recommended[advised]])
        with_advice = np.unique(cases, axis=0)
        if (distinct := len(np.unique(with_advice[:, :-1], axis=0))) < len(advised) / 2:
            return len(with_advice) > distinct
    if has_two.mean() <= thresholds.NEGLIGIBLE_SHARE:
        return False
    # The edge of a score over many features is blurred most, so such a rule is looked for.
    advised = advised[sample_rows(len(advised), _MOST_SEPARATED_ROWS)]
    return not is_linearly_separable(nuisances.by_row.take(advised), log.recommended[advised])


def _check_inequalities(nuisances: Nuisances) -> list[Diagnostic]:
    """Those of Balke and Pearl (1997) and Kitagawa (2015): for an advice a other than u,

        P(action = u, Y ∈ B | x, advice = a)  ≤  P(action = u, Y ∈ B | x, advice = u or none)

    since whoever does u against advice would do it without. Each is a one-sided Cochran–Mantel–
    Haenszel test, with B above or below a quartile of the reward, over all cases and in each group.
    The worst must fail again once the events too are adjusted for the case, which takes longer.
    """
    log = nuisances.log
    if not isinstance(log, OutcomeLog) or not log.has_actions or people_by_arm(log) is not None:
        return []
    pairs = [(u, option) for u in common_options(log.action) for option in (u, len(log.actions))]
    scores = {pair: _violations(nuisances, *pair, is_adjusted=False) for pair in pairs}
    tests = sum(map(len, scores.values()))

    def p_value(z: np.ndarray) -> float:
        return float(scipy.special.ndtr(-z.max()) * tests) if len(z) else 1.0

    worst = min(pairs, key=lambda pair: p_value(scores[pair]), default=None)
    if worst is None or p_value(scores[worst]) >= thresholds.STRICT_TEST_LEVEL:
        return []
    confirmed = p_value(_violations(nuisances, *worst, is_adjusted=True))
    if confirmed >= thresholds.STRICT_TEST_LEVEL:
        return []
    action = log.actions[worst[0]]
    return [diagnose("instrument_inequality_fails", action=action, p_value=confirmed)]


def _violations(nuisances: Nuisances, action: int, option: int, is_adjusted: bool) -> np.ndarray:
    """z-scores of the rows with advice against `action`, over those with this option."""
    log = nuisances.log
    assert isinstance(log, OutcomeLog)
    against = (log.recommended >= 0) & (log.recommended != action)
    rows = np.flatnonzero((against | (log.option == option)) & nuisances.is_compared[log.state])
    rows = rows[sample_rows(len(rows), _MOST_ROWS)]
    if len(rows) < thresholds.MANY_ROWS:
        return np.zeros(0)
    propensity, weight = nuisances.propensity.table[log.state[rows]], nuisances.weights[rows]
    of_against = propensity[:, :-1].sum(axis=1) - propensity[:, action]
    side = weight * (against[rows] - of_against / (of_against + propensity[:, option]).clip(1e-300))
    reward = log.reward[rows]
    cuts = np.unique(np.quantile(reward, _CUTS, method="lower"))
    is_below = reward <= np.append(cuts[cuts < reward.max()], np.inf)[:, None]
    partitions = [each._replace(group=each.group[rows]) for each in nuisances.partitions]
    scores = []
    for event in 1.0 * (np.vstack([is_below, ~is_below[:-1]]) & (log.action[rows] == action)):
        errors = nuisances.residuals(rows, event, weight) if is_adjusted else event
        scores += [_z_scores(each, side, errors, event) for each in partitions]
    return np.concatenate(scores)


def _z_scores(
    partition: Partition, side: np.ndarray, errors: np.ndarray, event: np.ndarray
) -> np.ndarray:
    """Of Σ side·errors, in each group and in all, where there are rows and events enough."""
    rows, spread = partition.total().clip(1), partition.total(side**2)
    errors = errors - (partition.total(errors) / rows)[partition.group]
    by_chance = spread * partition.total(errors**2) / (rows - 1).clip(1)
    by_row = side * errors, (side * errors) ** 2, event
    sums = np.array([*map(partition.total, by_row), by_chance, spread])
    score, seen, events, by_chance, spread = np.column_stack([sums, sums.sum(axis=1)])
    is_usable = (spread >= thresholds.FEW_ROWS) & (events >= thresholds.MANY_ROWS) & (seen > 0)
    # In a very long log, the small errors of estimated propensities would be significant.
    excess = score - thresholds.NEGLIGIBLE_CORRELATION * np.sqrt(by_chance * spread)
    return excess[is_usable] / np.sqrt(np.maximum(by_chance, seen))[is_usable]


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
