"""A decision log as arrays."""

from dataclasses import dataclass, replace

import numpy as np

from aaq_jax.humans.contrast import Counts
from aaq_jax.support.arrays import Array
from aaq_jax.support.labels import Labels

_COLUMNS = ("state", "recommended", "action", "reward", "next_state", "terminal", "episode")


@dataclass(frozen=True)
class Log:
    """Checked columns, [row], with states and actions as indices and −1 for no advice.

    `reward`, `next_state` and `terminal` are None together; `episode` may be None too.
    """

    states: Labels
    actions: Labels
    state: np.ndarray
    recommended: np.ndarray
    action: np.ndarray
    reward: Array = None
    next_state: Array = None
    terminal: Array = None
    episode: Array = None

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.states), len(self.actions)

    def only(self, rows: np.ndarray) -> "Log":
        present = [name for name in _COLUMNS if getattr(self, name) is not None]
        return replace(self, **{name: getattr(self, name)[rows] for name in present})

    def total(self, values: Array = None, action: Array = None) -> np.ndarray:
        """The sum of `values` (default 1) by state and `action` (default: the one taken)."""
        pair = self.state * self.shape[1] + (self.action if action is None else action)
        sums = np.bincount(pair, values, minlength=self.shape[0] * self.shape[1])
        return sums.reshape(self.shape).astype(np.float64)

    def counts(self) -> Counts:
        shown, followed = self.recommended >= 0, self.recommended == self.action
        advised = self.total(shown, self.recommended.clip(0))
        return Counts(advised, *map(self.total, (followed, shown & ~followed, ~shown)))
