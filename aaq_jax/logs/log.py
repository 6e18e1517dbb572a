"""A decision log as arrays."""

from dataclasses import dataclass

import numpy as np

from aaq_jax.humans.contrast import Counts
from aaq_jax.support.labels import Labels


@dataclass(frozen=True)
class Log:
    """Checked columns, [row], with states and actions as indices and −1 for no advice."""

    states: Labels
    actions: Labels
    state: np.ndarray
    recommended: np.ndarray
    action: np.ndarray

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
        return values

    def counts(self) -> Counts[np.ndarray]:
        shown, followed = self.recommended >= 0, self.recommended == self.action
        return Counts(
            advised=self.total(shown, self.recommended.clip(0)),
            followed=self.total(followed),
            instead=self.total(shown & ~followed),
            unadvised=self.total(~shown),
        )


@dataclass(frozen=True)
class OutcomeLog(Log):
    """A log that also holds what followed each decision, as advice needs."""

    reward: np.ndarray
    next_state: np.ndarray
    terminal: np.ndarray
    episode: np.ndarray | None

    def targets(self, value: np.ndarray, discount: float) -> np.ndarray:
        """r + λ·V(x') of each row."""
        return self.reward + discount * ~self.terminal * value[self.next_state]


@dataclass(frozen=True)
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
        group, reward = self._group[rows], log.reward[rows]
        count = np.bincount(group, minlength=len(first))
        mean = np.bincount(group, reward, len(first)) / count.clip(1)
        return GroupedLog(
            log.states,
            log.actions,
            state=log.state[first],
            recommended=log.recommended[first],
            action=log.action[first],
            reward=mean,
            next_state=log.next_state[first],
            terminal=log.terminal[first],
            episode=None,
            rows=count.astype(np.float64),
            scatter=np.bincount(group, (reward - mean[group]) ** 2, len(first)),
        )
