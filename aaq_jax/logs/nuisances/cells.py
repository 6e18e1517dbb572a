"""The nuisances of a log with states: the means of each state's own rows."""

import functools

import numpy as np

from aaq_jax.humans.contrast import Counts, estimate_baseline
from aaq_jax.logs.intervals import Clusters, group_means
from aaq_jax.logs.log import Log
from aaq_jax.logs.nuisances.base import Nuisances, random_folds
from aaq_jax.support.resources import check_fits

_FOLDS, _LONG_LOG = 10, 200_000
_BYTES_PER_PAIR = 300


def totals(
    case: np.ndarray, label: np.ndarray, weight: np.ndarray, shape: tuple[int, int]
) -> np.ndarray:
    """Of the weights, [case, label]. The label −1 is the last."""
    cell = case * shape[1] + label % shape[1]
    return np.bincount(cell, weight, shape[0] * shape[1]).reshape(shape)


class CellMeans(Nuisances):
    def __init__(self, log: Log, clusters: Clusters, seed: int = 0) -> None:
        super().__init__(log, clusters)
        size = f"a log of {len(log.states):,} states × {len(log.actions):,} actions"
        check_fits(size, _BYTES_PER_PAIR * len(log.states) * len(log.actions))
        folds = _FOLDS if len(log) < _LONG_LOG else _FOLDS // 2
        self.case, self.fold = log.state, random_folds(clusters.groupings[-1], folds, seed)
        self.visits = np.bincount(log.state, minlength=len(log.states))

    def chances(self, label: np.ndarray, classes: int) -> np.ndarray:
        rows = totals(self.case, label, 1.0 * (label >= 0), (len(self.visits), classes))
        return rows / rows.sum(axis=1, keepdims=True).clip(1)

    def overlaps(self, chances: np.ndarray, rows: int = 2) -> np.ndarray:
        return chances * self.visits[:, None] > rows - 0.5

    def floored(self, chances: np.ndarray) -> np.ndarray:
        return chances.clip(0.5 / self.visits[:, None].clip(1))

    def _mean(self, values: np.ndarray, weight: np.ndarray, by: np.ndarray | None) -> np.ndarray:
        cell = self.case
        if by is not None:
            cell = cell * (by.max() + 2) + by + 1
            if cell.max() > 10 * len(cell):
                cell = np.unique(cell, return_inverse=True)[1]
        return group_means(cell, values, weight)

    def residuals(
        self, values: np.ndarray, weight: np.ndarray | None = None, by: np.ndarray | None = None
    ) -> np.ndarray:
        weight = np.ones(len(values)) if weight is None else 1.0 * weight
        return (values - self._mean(values, weight, by)) * (weight > 0)

    def normalised(self, weight: np.ndarray, by: np.ndarray | None = None) -> np.ndarray:
        return weight / self._mean(weight, np.ones(len(weight)), by).clip(1e-300)

    @functools.cached_property
    def _counts(self) -> Counts[np.ndarray]:
        log, weight = self.log, self.weight * (self.log.action >= 0)
        shown, shape = log.recommended >= 0, (len(log.states), len(log.actions))
        return Counts(
            advised=totals(self.case, log.recommended, weight * shown, shape),
            followed=totals(self.case, log.action, weight * log.followed, shape),
            instead=totals(self.case, log.action, weight * (shown & ~log.followed), shape),
            unadvised=totals(self.case, log.action, weight * ~shown, shape),
        )

    def baseline(self, adherence: float) -> np.ndarray:
        return estimate_baseline(self._counts, adherence)
