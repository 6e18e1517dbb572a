"""Tests of a sequence of features: that they are Markov, and that the log covers their future."""

import numpy as np

from aaq_jax.logs import thresholds
from aaq_jax.logs.diagnostics import Diagnostic, diagnose
from aaq_jax.logs.doubly_robust.folds import FoldInputs
from aaq_jax.logs.inference import correlation_p_value
from aaq_jax.logs.models.additive import regress
from aaq_jax.logs.models.cross_fitted import CrossFitted
from aaq_jax.logs.models.trees import sample_rows
from aaq_jax.logs.reading.earlier_rows import MODERATORS

_MOST_ROWS = 50_000


def check_sequence(
    inputs: FoldInputs,
    nuisances: CrossFitted,
    timed: CrossFitted,
    errors: np.ndarray,
    advice: np.ndarray,
) -> list[Diagnostic]:
    """Whether the log is long enough, Markov and wide enough for the value of a sequence.

    Args:
        timed: the nuisances over the sample's `value_features`.
        errors: of r + λ·V(x') with no advice, [row].
        advice: what was valued, [case].
    """
    found = []
    # An episode that is cut off at its first row shows nothing of what follows a decision.
    episodes = np.count_nonzero(inputs.begins * inputs.censoring)
    if episodes < thresholds.FEW_EPISODES:
        found.append(diagnose("few_episodes", episodes=episodes))
    if inputs.log.episode is not None and not inputs.begins.all():
        found += _check_markov(inputs, nuisances, timed, errors, advice)
    return found + _check_range(inputs)


def _check_markov(
    inputs: FoldInputs,
    nuisances: CrossFitted,
    timed: CrossFitted,
    errors: np.ndarray,
    advice: np.ndarray,
) -> list[Diagnostic]:
    """Given the features, the earlier rows of an episode should predict nothing."""
    log, unit, units = inputs.log, inputs.unit, inputs.unit.max() + 1
    is_used = np.isin(unit, sample_rows(units, max(units * _MOST_ROWS // len(log), 1)))
    weight, rows = inputs.weight * is_used, np.flatnonzero(is_used)
    goes_on = weight * log.goes_on
    # The two halves of `errors` are each less noisy, and cut-off rows have the first.
    of_reward = regress(timed.by_row.take(rows), log.reward[rows], weight[rows])
    next_reward = of_reward.predict(timed.features.cases)[log.next_state]
    surprises = [
        own * timed.residuals_within(log.recommended, values, own)
        for values, own in ((log.reward, weight), (next_reward, goes_on))
    ]
    errors = inputs.importance.weights[:, -1] * inputs.censoring * errors
    propensity = nuisances.propensity.table[log.state]
    advised = {
        action: inputs.weight * ((log.recommended == action) - propensity[:, action])
        for action in np.flatnonzero(inputs.allowed.any(axis=0))
    }
    for past in map(log.since_start, advised.values()):
        if any(_are_correlated(past, each, unit) for each in (errors, surprises[0])):
            return [diagnose("past_advice_matters")]
    # Rows of one episode share the models' errors as they share their features, so more is asked.
    least = thresholds.NEGLIGIBLE_SHARE
    if not any(_are_correlated(log.since_start(each), each, unit, least) for each in surprises):
        return []
    # A lasting trait misleads only when advice moves the features that stand in for it.
    moved = goes_on * timed.residuals_within(np.zeros(len(log)), next_reward, goes_on)
    if any(_are_correlated(z * (advice[log.state] == a), moved, unit) for a, z in advised.items()):
        return [diagnose("past_rows_matter")]
    return []


def _are_correlated(
    first: np.ndarray,
    second: np.ndarray,
    unit: np.ndarray,
    least: float = thresholds.NEGLIGIBLE_CORRELATION,
) -> bool:
    """Significantly, and by at least `least`. `second` is 0 in the rows that are left out."""
    scale = np.linalg.norm(first[second != 0]) * np.linalg.norm(second)
    is_significant = correlation_p_value(first, second, unit) < thresholds.MARKOV_TEST_LEVEL
    return bool(is_significant and abs(first @ second) > least * scale)


def _check_range(inputs: FoldInputs) -> list[Diagnostic]:
    """A feature that moves one way, as a visit's number does, goes on to where no row is."""
    log, features, few = inputs.log, inputs.features, thresholds.NEGLIGIBLE_SHARE
    if not (is_cut := log.next_state < 0).any():
        return []
    horizon = 1 / max(1 - inputs.options.discount * (1 - log.terminal.mean()), 1 / len(log))
    for feature, values in zip(features.encoding.features, features.cases.values.T, strict=True):
        own = values[log.state]
        moves = (values[log.next_state] - own)[log.goes_on]
        moves = moves[np.isfinite(moves)]
        is_derived = inputs.options.history and feature.name in MODERATORS
        if is_derived or not (feature.knots and moves.any()):
            continue
        pace = moves.mean()
        is_last = own == feature.knots[-1 if pace > 0 else 0]
        ends_there = log.terminal[is_last].sum() > is_cut[is_last].sum()
        leaving = feature.is_far(own[is_cut] + pace * horizon).sum()
        is_steady = np.mean(moves * pace < 0) <= few
        if is_steady and not ends_there and leaving > few * (~log.goes_on).sum():
            return [diagnose("feature_leaves_range", feature=feature.name)]
    return []
