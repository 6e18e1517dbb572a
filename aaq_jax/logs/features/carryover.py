"""Tests that the features hold all that carries over: given them, the past predicts nothing."""

import numpy as np

from aaq_jax.logs.features.additive import Additive, regress
from aaq_jax.logs.features.boxes import sample_rows
from aaq_jax.logs.features.decisions import Chances
from aaq_jax.logs.features.material import Material

_CLEAR_SCORE = 3.0
_LEAST_CORRELATION = 0.02
"""In a very long log, the models' own small errors would pass the test of significance."""

_LEAST_LIKENESS = 0.05
"""The same for rows of one episode, which share those errors as they share their features."""

_MOST_ROWS = 50_000

PAST_ADVICE = "earlier advice predicts later outcomes, so add a feature for the history"
PAST_ROWS = (
    "earlier rows predict later ones, so the later effects of advice may be far off; add a "
    "feature for the history, such as an earlier value or the mean of the earlier outcomes"
)


def find_carryover(
    material: Material, chances: Chances, errors: np.ndarray, advice: np.ndarray
) -> str:
    """How the log shows that something else carries over; "" if it does not.

    Args:
        errors: of r + λ·V(x') with no advice, [row].
        advice: what was valued, [case].
    """
    log, unit = material.log, material.unit
    if log.episode is None or material.begins.all():
        return ""
    units = unit.max() + 1
    is_used = np.isin(unit, sample_rows(units, max(units * _MOST_ROWS // len(log), 1)))
    weight = chances.weight * is_used
    goes_on = weight * (~log.terminal & (log.next_state >= 0))
    # The two halves of `errors` are each less noisy, and cut-off rows have the first.
    outlook = _regression(material, log.reward, weight).predict(material.timed)[log.next_state]
    surprises = [_surprise(material, log.reward, weight), _surprise(material, outlook, goes_on)]
    errors = material.importance.weights[:, -1] * material.known * errors
    lucks = {
        action: chances.weight * ((log.recommended == action) - chances.advised[:, action])
        for action in np.flatnonzero(material.allowed.any(axis=0))
    }
    for past in map(log.since_start, lucks.values()):
        if any(_go_together(past, each, unit) for each in (errors, surprises[0])):
            return PAST_ADVICE
    if not any(_go_together(log.since_start(s), s, unit, _LEAST_LIKENESS) for s in surprises):
        return ""
    # A lasting trait misleads when advice moves the features that stand in for it.
    moved, own = _unexplained(material, outlook, goes_on), advice[log.state]
    moves = (_go_together(luck * (own == a), moved, unit) for a, luck in lucks.items())
    return PAST_ROWS if any(moves) else ""


def _regression(material: Material, values: np.ndarray, weight: np.ndarray) -> Additive:
    rows = np.flatnonzero(weight)
    cases = material.timed.take(material.log.state[rows])
    return regress(material.timed_shapes, cases, values[rows], weight[rows])


def _unexplained(material: Material, values: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """`weight` times what the features leave of `values`; all [row]."""
    rows, left = np.flatnonzero(weight), values.astype(np.float64)
    cases = material.timed.take(material.log.state[rows])
    left[rows] -= _regression(material, values, weight).predict(cases)
    return weight * left


def _surprise(material: Material, values: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The same, given the row's advice too."""
    shown = material.log.recommended
    parts = [_unexplained(material, values, weight * (shown == a)) for a in np.unique(shown)]
    return np.sum(parts, axis=0)


def _go_together(
    first: np.ndarray, second: np.ndarray, unit: np.ndarray, least: float = _LEAST_CORRELATION
) -> bool:
    """Whether the mean product is clearly not 0, and their correlation is at least `least`.

    `second` is 0 in the rows that are left out.
    """
    totals = np.bincount(unit, first * second)
    scale = np.linalg.norm(first[second != 0]) * np.linalg.norm(second)
    return bool(abs(totals.sum()) > max(_CLEAR_SCORE * np.linalg.norm(totals), least * scale))
