"""A decision log as arrays."""

import dataclasses
from dataclasses import dataclass
from typing import Self

import numpy as np

from aaq_jax.humans.contrast import Counts
from aaq_jax.support.labels import Labels


@dataclass(frozen=True, kw_only=True)
class Log:
    """Checked columns, [row], with states and actions as indices and −1 for no advice.

    Attributes:
        computed: the advice whether it was shown or not, if the log has hidden advice.
        person: who decided, as an index into `people`; −1 if that is not known.
        period: in which eighth of the log's steps the row lies.
        propensity: the logged chance of the row's own advice, or of none.
        is_of_showing: that chance is of showing any advice, and does not tell which.
        weight: from the logged propensities, if they differ within a state and an advice.
        weighting_loss: by what factor those weights raise a variance.
    """

    states: Labels
    actions: Labels
    state: np.ndarray
    recommended: np.ndarray
    action: np.ndarray
    computed: np.ndarray | None = None
    person: np.ndarray | None = None
    people: Labels = ()
    period: np.ndarray | None = None
    propensity: np.ndarray | None = None
    is_of_showing: bool = False
    weight: np.ndarray | None = None
    weighting_loss: float = 1.0

    def __len__(self) -> int:
        return len(self.state)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.states), len(self.actions)

    def total(
        self, values: np.ndarray | None = None, action: np.ndarray | None = None
    ) -> np.ndarray:
        """The sum of `values` (default 1) by state and `action` (default: the one taken)."""
        states, actions = self.shape
        pair = self.state * actions + (self.action if action is None else action)
        sums = np.bincount(pair, self._summands(values), minlength=states * actions)
        return sums.reshape(self.shape).astype(np.float64)

    def _summands(self, values: np.ndarray | None) -> np.ndarray | None:
        if self.weight is None:
            return values
        return self.weight if values is None else self.weight * values

    @property
    def weights(self) -> np.ndarray:
        return np.ones(len(self)) if self.weight is None else self.weight

    def take(self, rows: np.ndarray) -> Self:
        columns = {name: x[rows] for name, x in vars(self).items() if isinstance(x, np.ndarray)}
        return dataclasses.replace(self, **columns)

    def cells(self) -> np.ndarray:
        """For each row, a small number that the rows of its state and advice share."""
        return np.unique(self.state * (len(self.actions) + 1) + self.recommended, False, True)[1]

    def weighted(self, weight: np.ndarray) -> Self:
        """With these weights, scaled so that the rows of each state and advice keep their count."""
        cell = self.cells()
        weight = weight / (np.bincount(cell, weight) / np.bincount(cell))[cell]
        if np.allclose(weight, 1):
            return dataclasses.replace(self, weight=None, weighting_loss=1.0)
        return dataclasses.replace(self, weight=weight, weighting_loss=float(np.mean(weight**2)))

    def effective_counts(self) -> Counts[np.ndarray]:
        """`counts`, as the unweighted rows that would tell as much in each state and advice."""
        if self.weight is None:
            return self.counts()
        cell = self.cells()
        worth = np.bincount(cell, self.weight) / np.bincount(cell, self.weight**2).clip(1e-300)
        return dataclasses.replace(self, weight=self.weight * worth[cell]).counts()

    def counts(self) -> Counts[np.ndarray]:
        shown, followed = self.recommended >= 0, self.recommended == self.action
        return Counts(
            advised=self.total(shown, self.recommended.clip(0)),
            followed=self.total(followed),
            instead=self.total(shown & ~followed),
            unadvised=self.total(~shown),
        )


@dataclass(frozen=True, kw_only=True)
class OutcomeLog(Log):
    """A log that also holds what followed each decision, as advice needs.

    Attributes:
        next_state: −1 where an episode is cut off.
        begins: bool: the rows at which episodes begin, if the log tells.
        imputation_loss: by what factor next states that were filled in raise a variance.
    """

    reward: np.ndarray
    next_state: np.ndarray
    terminal: np.ndarray
    episode: np.ndarray | None = None
    begins: np.ndarray | None = None
    imputation_loss: float = 1.0

    @property
    def inflation(self) -> float:
        """Of a variance, over that from as many plain rows."""
        return self.weighting_loss * self.imputation_loss

    def since_start(self, values: np.ndarray) -> np.ndarray:
        """The sum of `values` over the earlier rows of each row's episode."""
        if self.episode is None or self.begins is None:
            return np.zeros(len(self))
        order, sums = np.argsort(self.episode, kind="stable"), np.empty(len(self))
        first = np.maximum.accumulate(np.where(self.begins[order], np.arange(len(self)), 0))
        before = values[order].cumsum() - values[order]
        sums[order] = before - before[first]
        return sums

    def visit_numbers(self) -> np.ndarray:
        """0 for an episode's first row, and so on."""
        return self.since_start(np.ones(len(self)))

    def targets(self, value: np.ndarray, discount: float) -> np.ndarray:
        """r + λ·V(x') of each row."""
        return self.reward + discount * ~self.terminal * value[self.next_state]


@dataclass(frozen=True, kw_only=True)
class GroupedLog(OutcomeLog):
    """Rows that differ in their reward alone, as one entry. Work on it does not grow with the log.

    Attributes:
        reward: the group's mean.
        rows: how many it holds, which may be none.
        scatter: the sum of its rewards' squared distances from their mean.
    """

    rows: np.ndarray
    scatter: np.ndarray

    def _summands(self, values: np.ndarray | None) -> np.ndarray:
        return self.rows if values is None else self.rows * values


class Grouping:
    """Sorts a log's rows into groups once, so that all parts of the log have the same entries."""

    def __init__(self, log: OutcomeLog) -> None:
        states, actions = log.shape
        decision = (log.state * (actions + 1) + log.recommended + 1) * actions + log.action
        _, decision = np.unique(decision, return_inverse=True)  # small, so that no key overflows
        key = (decision * states + log.next_state) * 2 + log.terminal
        _, self._first_row, self._group = np.unique(key, return_index=True, return_inverse=True)
        self.log = log

    def part(self, rows: np.ndarray | slice = slice(None)) -> GroupedLog:
        log, first = self.log, self._first_row
        group, reward, weight = self._group[rows], log.reward[rows], log.weights[rows]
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
            weighting_loss=log.weighting_loss,
            imputation_loss=log.imputation_loss,
            rows=count,
            scatter=np.bincount(group, weight * (reward - mean[group]) ** 2, len(first)),
        )

    def effects(self, whole: GroupedLog, by_row: np.ndarray, by_reward: np.ndarray) -> np.ndarray:
        """Each row's own effect on an estimate, from those of the groups of the `whole` log."""
        group = self._group
        distance = self.log.reward - whole.reward[group]
        return self.log.weights * (by_row[group] + by_reward[group] * distance)
