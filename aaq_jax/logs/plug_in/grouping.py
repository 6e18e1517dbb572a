"""Rows that differ in their reward alone, as one entry. Work on them does not grow with the log."""

from dataclasses import dataclass

import numpy as np

from aaq_jax.logs.log import OutcomeLog


@dataclass(frozen=True, kw_only=True)
class GroupedLog(OutcomeLog):
    """An entry's `reward` is its group's mean, and its `weight` the group's rows, which may be 0.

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
            scatter=np.bincount(group, weight * (reward - mean[group]) ** 2, len(first)),
            inflation=self._inflation,
        )
