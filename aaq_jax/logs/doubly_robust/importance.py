"""A basis as importance weights: α, such that the mean of α·Y given x is the value of an option.

α is the Riesz representer of Chernozhukov, Newey and Singh (2022).

basis      an advice a                          no advice
initial    1, since every row had the advice    0, since the outcome is known
advice     1[a was advised] / e(a)              1[none was] / e(none)
informed   the same                             1[u was not the advice] / P(a habit of u would show)
coin       (θ·1[u = a] + (1−θ)·b(u)) / P(u)     b(u) / P(u)
"""

import numpy as np

from aaq_jax.logs import thresholds
from aaq_jax.logs.adherence import Adherence
from aaq_jax.logs.identification import (
    ADVICE,
    COIN,
    INFORMED,
    INITIAL,
    Identification,
    habit_propensity,
)
from aaq_jax.logs.nuisances import Nuisances


class Importance:
    """The weights of one log on one basis.

    Attributes:
        weights: α, [row, option].
        precision: of a row's estimate of an advice's advantage, up to a factor, [row, action];
            0 without overlap.
        realised: the share of each advantage that the log's own mean outcome holds, [row, action].
    """

    def __init__(
        self,
        nuisances: Nuisances,
        adherence: Adherence,
        identification: Identification,
        what_if: float | None,
    ) -> None:
        self._nuisances, self._adherence = nuisances, adherence
        self.comparison, self._planned = identification.comparison, adherence.planned(what_if)
        state, (of_baseline, of_advice) = nuisances.log.state, identification.overlap
        planned, scale = self._planned
        if self.comparison == INITIAL:
            weights, variance = np.tile([1.0, 0.0], (len(state), 1)), np.ones((len(state), 1))
        elif self.comparison == COIN:
            weights, variance = _by_action(nuisances, adherence.baseline[state], planned)
        else:
            weights, variance = _by_advice(nuisances, adherence, self.comparison)
            weights[:, :-1] += (scale - 1) * (weights[:, :-1] - weights[:, -1:])
        # The log's own outcome stands in where it shows no other, and the intervals allow for that.
        weights[~of_baseline[state], -1] = nuisances.weights[~of_baseline[state]]
        self.weights, self.precision = weights, of_advice[state] / variance
        if nuisances.log.eligible is not None:
            self.precision *= nuisances.log.eligible[:, None]
        self.realised = nuisances.propensity.table[state, :-1] / scale.clip(1e-3)
        self.realised *= self.comparison != INITIAL  # there q is the first answer's outcome

    def augmentation(self, rows: np.ndarray, advantages: np.ndarray) -> np.ndarray:
        """Terms that make one decision's scores efficient on the stronger bases; [row, option].

        α·(r − q) takes out only the mean under the option, though the mean by the action is known
        too: it is off by d(u) = advantage(u) / θ. These terms have the mean 0, and take out that
        noise. On the coin they also correct the estimate of b.

        Args:
            advantages: of these rows, but learned from others; [row, action].
        """
        if self.comparison in (ADVICE, INITIAL):
            return np.zeros(self.weights[rows].shape)
        nuisances, adherence, (planned, scale) = self._nuisances, self._adherence, self._planned
        log = nuisances.log.take(rows)
        baseline, actions = adherence.baseline[log.state], np.arange(len(log.actions))
        is_advice, is_taken = log.recommended[:, None] == actions, log.action[:, None] == actions
        logged = adherence.of_each_advice() if adherence.overall.identified else planned + 0 * scale
        follows = (log.recommended >= 0)[:, None] * logged[log.recommended, None]
        deviations = advantages / (scale * logged).clip(thresholds.MIN_SCALABLE_ADHERENCE)
        if self.comparison == INFORMED:
            shows = habit_propensity(nuisances, adherence).clipped[log.state]
            excess = nuisances.weights[rows, None] * (1 - (1 - follows) * ~is_advice / shows)
            return np.outer((baseline * excess * deviations).sum(axis=1), [*1 - scale, 1])
        ignores = 1 - nuisances.propensity.table[log.state, :-1] @ logged
        residuals = is_taken - follows * is_advice - (1 - follows) * baseline
        if not adherence.overall.identified:
            # The θ asked for may exceed a case's agreement. Its b is then 0, and can go no lower.
            taken = nuisances.action_propensity.table[log.state]
            residuals *= (taken >= follows * is_advice).all(axis=1, keepdims=True)
        corrected = baseline + residuals / ignores.clip(thresholds.MIN_PROPENSITY)[:, None]
        of_habit = np.outer(
            (corrected * deviations).sum(axis=1), [*[1 - planned] * len(actions), 1]
        )
        by_option = np.column_stack([planned * deviations, np.zeros(len(log))])
        return of_habit + self.weights[rows] * (by_option - deviations[is_taken][:, None])


def _by_advice(
    nuisances: Nuisances, adherence: Adherence, comparison: str
) -> tuple[np.ndarray, np.ndarray]:
    """α, and the variance of α_advice − α_none."""
    log, rows = nuisances.log, np.arange(len(nuisances.log))
    inverse = 1 / nuisances.propensity.clipped[log.state]
    weights = np.zeros(inverse.shape)
    weights[rows, log.option] = inverse[rows, log.option]
    if comparison == INFORMED:
        shows = habit_propensity(nuisances, adherence).clipped[log.state]
        weights[:, -1] = (log.action != log.recommended) / shows[rows, log.action]
        inverse[:, -1] = (adherence.baseline[log.state] / shows).sum(axis=1)
    return weights * nuisances.weights[:, None], inverse[:, :-1] + inverse[:, -1:]


def _by_action(
    nuisances: Nuisances, baseline: np.ndarray, adherence: float
) -> tuple[np.ndarray, np.ndarray]:
    log, rows = nuisances.log, np.arange(len(nuisances.log))
    inverse = 1 / nuisances.action_propensity.clipped[log.state]
    of_habit = (baseline * inverse)[rows, log.action]
    weights = np.outer(of_habit, [*[1 - adherence] * len(log.actions), 1])
    weights[rows, log.action] += adherence * inverse[rows, log.action]
    variance = (baseline**2 * inverse).sum(axis=1, keepdims=True) + (1 - 2 * baseline) * inverse
    return weights, variance + 1
