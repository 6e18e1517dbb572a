"""Q-tables from a log's rows, which are first grouped so that the work does not grow with them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse

from aaq_jax.logs import thresholds
from aaq_jax.logs.log import OutcomeLog
from aaq_jax.logs.plug_in.smoothers import Averages, Coordinates, LeastSquares, Smoother


@dataclass(frozen=True, kw_only=True)
class GroupedLog(OutcomeLog):
    """Rows that differ in their reward alone, as one entry.

    Its `reward` is the group's mean, and its `weight` the group's rows, which may be 0.

    Attributes:
        scatter: the sum of a group's squared distances from its mean reward.
        inflation: by what factor the rows' own weights raise a variance.
    """

    scatter: np.ndarray
    inflation: float


class Grouping:
    """Sorts a log's rows into groups once, so that all parts of the log have the same entries."""

    def __init__(self, log: OutcomeLog) -> None:
        states, actions = log.shape
        decision = (log.state * (actions + 1) + log.option) * actions + log.action
        _, decision = np.unique(decision, return_inverse=True)  # small, so that no key overflows
        key = (decision * (states + 1) + log.next_state + 1) * 2 + log.terminal
        _, self._first_row, self.group = np.unique(key, return_index=True, return_inverse=True)
        self.log, self._inflation = log, float(np.mean(log.weights**2))

    def part(self, rows: np.ndarray | slice = slice(None)) -> GroupedLog:
        log, first = self.log, self._first_row
        group, reward, weight = self.group[rows], log.reward[rows], log.weights[rows]
        count = np.bincount(group, weight, len(first))
        mean = np.bincount(group, weight * reward, len(first)) / count.clip(1e-300)
        return GroupedLog(
            states=log.states,
            actions=log.actions,
            state=log.state[first],
            recommended=log.recommended[first],
            action=log.action[first],
            reward=mean,
            next_state=log.next_state[first],
            terminal=log.terminal[first],
            weight=count,
            has_actions=log.has_actions,
            scatter=np.bincount(group, weight * (reward - mean[group]) ** 2, len(first)),
            inflation=self._inflation,
        )


class Residuals(NamedTuple):
    """How an estimator fits the targets r + λ·V(x').

    Attributes:
        q: [state, action].
        errors: each group's mean target less its pair's Q; 0 for a group that is left out.
        noise: the variance of one target, [state, action].
        unseen_squares: what that variance adds to the squared errors that the rows show.
    """

    q: np.ndarray
    errors: np.ndarray
    noise: np.ndarray
    unseen_squares: np.ndarray


class QEstimator:
    """Q(x,u) = E[r + λ·V(x') | x, u] from some of the rows, for any V.

    With `coordinates`, Q is a regression; without, a table of means.

    Args:
        action: by which each group is sorted; negative for one that is left out.
    """

    def __init__(
        self, log: GroupedLog, action: np.ndarray, discount: float, coordinates: Coordinates | None
    ) -> None:
        self._log, self._holds = log, action >= 0
        self._pair = log.state * len(log.actions) + action.clip(0)
        rows = log.weights * self._holds
        self.counts = self.total(log.weights)
        self.smoother: Smoother = (
            Averages(self.counts) if coordinates is None else LeastSquares(self.counts, coordinates)
        )
        self.reward = self.smoother.project(self.total(log.weights * log.reward))
        goes_on = np.flatnonzero(rows * log.goes_on)
        self._moves = scipy.sparse.csr_array(
            (discount * rows[goes_on], (self._pair[goes_on], log.next_state[goes_on])),
            shape=(self.counts.size, len(log.states)),
        )

    def total(self, by_group: np.ndarray) -> np.ndarray:
        """The sum over each pair's groups, [state, action]."""
        states, actions = self._log.shape
        totals = np.bincount(self._pair, by_group * self._holds, states * actions)
        return totals.reshape(states, actions)

    def at_groups(self, table: np.ndarray) -> np.ndarray:
        """Each group's entry of a [state, action] table; 0 if it is left out."""
        return table.ravel()[self._pair] * self._holds

    def future(self, value: np.ndarray) -> np.ndarray:
        """The estimate of E[λ·V(x') | x, u], [state, action]."""
        return self.smoother.project((self._moves @ value).reshape(self._log.shape))

    def arrivals(self, visits: np.ndarray) -> np.ndarray:
        """The transpose of `future`: where visits to the pairs lead, discounted; [state]."""
        return self.smoother.transpose(visits).ravel() @ self._moves

    def residuals(self, value: np.ndarray, targets: np.ndarray) -> Residuals:
        q = self.reward + self.future(value)
        errors = targets * self._holds - self.at_groups(q)
        squares = self.total(self._log.weights * errors**2 + self._log.scatter)
        freedom = self.smoother.degrees_of_freedom
        if freedom.sum() >= thresholds.PRIOR_ROWS:
            typical = squares.sum() / freedom.sum()
        else:  # the rows show no spread of their own
            typical = np.ptp(targets[self._log.weights > 0]) ** 2 / 4
        noise = (squares + thresholds.PRIOR_ROWS * typical) / (freedom + thresholds.PRIOR_ROWS)
        return Residuals(q, errors, noise, (noise * self.counts - squares).clip(0))


class BaselinePolicy(NamedTuple):
    """A baseline, and the rows that show it.

    Attributes:
        leverage: the share of b(u|x) that rests on one such row, [state, action]; 0 if b was given.
        unseen: the variance, for each squared difference in Q, of a b(u|x) with no such row.
    """

    policy: np.ndarray
    leverage: np.ndarray
    unseen: np.ndarray

    @staticmethod
    def of(
        policy: np.ndarray, is_estimated: np.ndarray | bool, shown: np.ndarray
    ) -> "BaselinePolicy":
        """`shown` counts the rows in which each action was taken from habit, [state, action]."""
        estimated = is_estimated * policy
        unseen = estimated * (shown == 0) / shown.sum(axis=1, keepdims=True).clip(1)
        return BaselinePolicy(policy, estimated * (shown > 0) / shown.clip(1), unseen)

    def deviations(self, q: np.ndarray) -> np.ndarray:
        """Q(x,u) − Σ b·Q(x,·)."""
        return q - (self.policy * q).sum(axis=1, keepdims=True)

    def variance(self, q: np.ndarray) -> np.ndarray:
        """What the error in b adds to that of Σ b·Q, [state, 1]."""
        weight = self.leverage * self.policy + self.unseen
        return (weight * self.deviations(q) ** 2).sum(axis=1, keepdims=True)
