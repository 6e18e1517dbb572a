"""A test of the coin: among rows of one state and action, outcomes do not depend on the advice."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.special

from aaq_jax.humans.estimate import NORMAL_95
from aaq_jax.logs.log import OutcomeLog
from aaq_jax.support.labels import Label

LEVEL = 0.01
"""The coin is rejected below this p-value."""

COMPARISONS = ("against advice", "unasked"), ("as advised", "of their own accord")
"""The second sets those who followed against both groups of the first, so the two are unrelated."""

_CLEAR_SCORE = 2.576

_LEAST_WEIGHT = 4
_MOST_SKEW = 0.5
"""A score is near enough to normal if its smaller group has about four rows, or expects about four
of a rare outcome."""


_MOST_ACTIONS = 4

Residuals = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From some rows and a number for each, to what their states or features leave unexplained."""


class Comparison(NamedTuple):
    """The mean of r + λ·V(x') among those who took `action` in one way, less that in another.

    `state` is None if the states are pooled. `low` and `high` are a 95% interval.
    """

    action: Label
    state: Label | None
    group: str
    other_group: str
    difference: float
    low: float
    high: float

    @property
    def is_clear(self) -> bool:
        standard_error = (self.high - self.difference) / NORMAL_95
        return abs(self.difference) > _CLEAR_SCORE * standard_error


class OutcomeTest(NamedTuple):
    """The p-values of the tests that the log allows, and comparisons with the clearest first."""

    p_values: list[float]
    comparisons: tuple[Comparison, ...]


class _Scores(NamedTuple):
    """Sums that add up over states; each [comparison, state, action].

    Attributes:
        score: the first group's total distance from the mean.
        variance, third_cumulant: of the score, if the rows are dealt to the groups at random.
        weight: n₁·n₂ / (n₁ + n₂); the score is this times the difference between the means.
    """

    score: np.ndarray
    variance: np.ndarray
    third_cumulant: np.ndarray
    weight: np.ndarray

    def is_usable(self) -> np.ndarray:
        is_symmetric = np.abs(self.third_cumulant) <= _MOST_SKEW * self.variance**1.5
        return is_symmetric & (self.weight >= _LEAST_WEIGHT) & (self.variance > 0)

    def squares(self) -> np.ndarray:
        return np.where(self.is_usable(), self.score**2 / self.variance.clip(1e-300), 0)

    def p_value(self) -> float:
        return float(scipy.special.chdtrc(self.is_usable().sum(), self.squares().sum()))


def compare_outcomes(log: OutcomeLog, targets: np.ndarray, most: int = 8) -> OutcomeTest:
    """One test adds up the squared scores of all states, and one the scores themselves.

    The first finds differences of any sign. The second finds those that the states share, even if
    each has few rows. `most` is the number of comparisons to return.
    """
    parts = [_scores(log, targets, group, both) for group, both in _groups(log)]
    by_state = _Scores(*map(np.stack, zip(*(scores for scores, _ in parts), strict=True)))
    return _conclude(log, by_state, any(all_alike for _, all_alike in parts), most)


def compare_residuals(
    log: OutcomeLog, targets: np.ndarray, residuals: Residuals, most: int = 8
) -> OutcomeTest:
    """The pooled test for cases with features, which are first taken out of groups and targets."""
    scores, taken = np.zeros((4, 2, 1, len(log.actions))), np.bincount(log.action)
    for action in np.argsort(-taken)[:_MOST_ACTIONS]:
        rows = np.flatnonzero(log.action == action)
        if len(rows) < 4 * _LEAST_WEIGHT:
            continue
        distance = residuals(rows, targets[rows]) * log.weights[rows]
        distance *= np.ptp(targets[rows]) > 0
        for kind, (group, both) in enumerate(_groups(log)):
            if 0 < group[rows].sum() < both[rows].sum():
                own, errors = rows[both[rows]], distance[both[rows]]
                unexpected = residuals(own, group[own])
                products, weight = unexpected * errors, unexpected @ unexpected
                variance = max(products @ products, weight * np.mean(errors**2))
                skew = np.sum(unexpected**3) * np.mean(errors**3)
                scores[:, kind, 0, action] = products.sum(), variance, skew, weight
    return _conclude(log, _Scores(*scores), False, most)


def _groups(log: OutcomeLog) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each of the COMPARISONS, the rows of its first group and those of both."""
    followed = log.action == log.recommended
    return [(~followed & (log.recommended >= 0), ~followed), (followed, log.state >= 0)]


def _conclude(log: OutcomeLog, by_state: _Scores, all_alike: bool, most: int) -> OutcomeTest:
    pooled = _Scores(*(table.sum(axis=1, keepdims=True) for table in by_state))
    is_one_test = (by_state.variance > 0).sum(axis=1).max() <= 1
    tests = [t for t in ([pooled] if is_one_test else [pooled, by_state]) if t.is_usable().any()]
    if not tests:
        return OutcomeTest([1.0] if all_alike else [], ())
    # The pooled comparisons are easier to read, so single states are shown only if they alone tell.
    shown = next((test for test in tests if test.p_value() < LEVEL), tests[0])
    squares = np.where(shown.is_usable(), shown.squares(), -1)
    clearest = np.argsort(-squares, axis=None, kind="stable")[: min(most, (squares >= 0).sum())]
    comparisons = []
    for index in zip(*np.unravel_index(clearest, squares.shape), strict=True):
        kind, state, action = map(int, index)
        difference = float(shown.score[index] / shown.weight[index])
        margin = float(NORMAL_95 * shown.variance[index] ** 0.5 / shown.weight[index])
        where = None if shown is pooled else log.states[state]
        interval = difference, difference - margin, difference + margin
        comparisons.append(Comparison(log.actions[action], where, *COMPARISONS[kind], *interval))
    return OutcomeTest([test.p_value() for test in tests], tuple(comparisons))


def _scores(
    log: OutcomeLog, targets: np.ndarray, group: np.ndarray, both: np.ndarray
) -> tuple[_Scores, bool]:
    """`group` against the rest of `both`; and whether some pair has enough rows, all alike."""
    rows = log.total(both)
    distance = (targets - (log.total(targets * both) / rows.clip(1))[log.state, log.action]) * both
    share = log.total(group) / rows.clip(1)
    weight = rows * share * (1 - share)
    variance = log.total(distance**2) / (rows - 1).clip(1)
    varies = np.sqrt(variance) > 1e-9 * np.abs(targets).max()
    scores = _Scores(
        score=log.total(distance * group) * varies,
        variance=weight * variance * varies * log.inflation,
        third_cumulant=weight * (1 - 2 * share) * log.total(distance**3) / rows.clip(1) * varies,
        weight=weight * varies,
    )
    return scores, bool((weight * ~varies).sum() >= _LEAST_WEIGHT)


def combined_p_value(p_values: list[float]) -> float:
    """Bonferroni's bound; NaN if there was no test."""
    return min(len(p_values) * min(p_values), 1.0) if p_values else np.nan
