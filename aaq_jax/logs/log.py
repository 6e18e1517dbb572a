"""A decision log as arrays."""

import dataclasses
from dataclasses import dataclass
from typing import Self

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

    def select(self, rows: np.ndarray) -> Self:
        """The log of some rows."""
        columns = {
            name: field for name, field in vars(self).items() if isinstance(field, np.ndarray)
        }
        selected = {name: column[rows] for name, column in columns.items()}
        return dataclasses.replace(self, **selected)

    def total(
        self, values: np.ndarray | None = None, action: np.ndarray | None = None
    ) -> np.ndarray:
        """The sum of `values` (default 1) by state and `action` (default: the one taken)."""
        states, actions = self.shape
        pair = self.state * actions + (self.action if action is None else action)
        sums = np.bincount(pair, values, minlength=states * actions)
        return sums.reshape(self.shape).astype(np.float64)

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
