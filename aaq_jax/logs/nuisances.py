"""The functions that a score needs and nobody asked for, such as propensities and mean outcomes.

`CellMeans` takes them from each state's own rows, and `cross_fitting.py` from models of features.
"""

import abc
import functools

import numpy as np

from aaq_jax.humans.contrast import Counts, estimate_baseline
from aaq_jax.logs.intervals import Clusters
from aaq_jax.logs.log import Log, group_means, numbered, totals
from aaq_jax.logs.options import Options
from aaq_jax.logs.workers import Workers
from aaq_jax.support.resources import check_fits

MIN_PROPENSITY = 0.03
"""An estimated chance below this is no overlap. Trimming at 0.01 to 0.1 is customary (Crump, Hotz,
Imbens and Mitnik 2009)."""

NEGLIGIBLE_SHARE = 0.05
"""Of the rows, or of a probability: too small to act on."""

CERTAIN = 0.995
"""A logged propensity above this left no chance of anything else."""

_LEAST_WEIGHT_CAP = 5

_FOLDS, _LONG_LOG = 10, 200_000
_BYTES_PER_PAIR = 300


def random_folds(unit: np.ndarray, count: int, seed: int) -> np.ndarray:
    """Each row's fold, in a random order. A unit is never split."""
    return (np.random.default_rng(seed).permutation(unit.max() + 1) % count)[unit]


class Nuisances(abc.ABC):
    """Tables are [case, …], and all else is [row].

    Attributes:
        case: each row's.
        fold: a cluster is never split.
    """

    case: np.ndarray
    fold: np.ndarray

    def __init__(self, log: Log, clusters: Clusters, options: Options, workers: Workers) -> None:
        self.log, self.clusters, self.options, self.workers = log, clusters, options, workers

    @abc.abstractmethod
    def chances(self, label: np.ndarray, classes: int) -> np.ndarray:
        """P(label | x), [case, class]. Rows with the label −1 are left out."""

    @abc.abstractmethod
    def overlaps(self, chances: np.ndarray, rows: int = 2) -> np.ndarray:
        """Where chances are large enough to compare by, with `rows` behind them; [case, class]."""

    @abc.abstractmethod
    def floored(self, chances: np.ndarray) -> np.ndarray:
        """Safe to divide by."""

    @abc.abstractmethod
    def residuals(
        self, values: np.ndarray, weight: np.ndarray | None = None, by: np.ndarray | None = None
    ) -> np.ndarray:
        """`values` less their mean given the case and `by`; 0 in rows with no weight."""

    @abc.abstractmethod
    def baseline(self, adherence: float) -> np.ndarray:
        """The habit b(u|x) that the actions imply at this θ, [case, action]."""

    @abc.abstractmethod
    def normalised(self, weight: np.ndarray, by: np.ndarray | None = None) -> np.ndarray:
        """Weights whose mean should be 1 given the case and `by`, made so where that is exact."""

    @functools.cached_property
    def propensity_by_case(self) -> np.ndarray:
        """e(a|x), [case, option]."""
        return self.chances(self.log.option, self.log.num_options)

    @functools.cached_property
    def propensity(self) -> np.ndarray:
        """The same; but with features, exact in the rows whose advice is logged as certain."""
        log = self.log
        if not log.features or log.propensity is None:
            return self.propensity_by_case
        is_of_any = log.shown & log.is_of_showing & (log.sole_advice is None)
        is_certain = (log.propensity > CERTAIN) & ~is_of_any
        certainties = np.eye(log.num_options)[log.advice]
        return np.where(is_certain[:, None], certainties, self.propensity_by_case)

    @property
    def advice_chances(self) -> np.ndarray:
        """The chance that each action is advised, [case, action].

        Where advice is passed on, the adviser's own must be the only one, or a part of the case.
        """
        log = self.log
        if not log.passes_on:
            return self.propensity[:, :-1]
        own = np.full(len(self.propensity), log.sole_advice or 0)
        if log.sole_advice is None:
            own[self.case] = log.own_advice
        return self.propensity[:, :1] * (own[:, None] == np.arange(len(log.actions)))

    @functools.cached_property
    def action_propensity(self) -> np.ndarray:
        """P(u|x), [case, action]."""
        return self.chances(self.log.action, len(self.log.actions))

    @functools.cached_property
    def surprise(self) -> np.ndarray:
        """1[advice was shown] less its chance. Nothing that came before can predict it."""
        return self.weight * (self.propensity[self.case, -1] - ~self.log.shown)

    @functools.cached_property
    def reward_errors(self) -> np.ndarray:
        """The reward less its mean given the case and the advice."""
        assert self.log.reward is not None
        return self.residuals(self.log.reward, self.weight, by=self.log.advice)

    @functools.cached_property
    def weight(self) -> np.ndarray:
        """e(A|x) / the logged propensity, by which advice depends on the case alone; or 1.

        Among n rows of one option, it is truncated at √n (Ionides 2008).
        """
        log = self.log
        if log.propensity is None:
            return np.ones(len(log))
        chances, arm = self.propensity, log.option
        if log.is_of_showing:
            chances, arm = np.column_stack([chances[:, -1], 1 - chances[:, -1]]), 1 * log.shown
        weight = self.floored(chances)[self.case, arm] / log.propensity
        cap = np.sqrt(np.bincount(arm)).clip(_LEAST_WEIGHT_CAP)[arm]
        return self.normalised(weight.clip(max=cap), arm)


class CellMeans(Nuisances):
    """The nuisances of a log with states: the means of each state's own rows."""

    def __init__(self, log: Log, clusters: Clusters, options: Options, workers: Workers) -> None:
        super().__init__(log, clusters, options, workers)
        size = f"a log of {len(log.states):,} states × {len(log.actions):,} actions"
        check_fits(size, _BYTES_PER_PAIR * len(log.states) * len(log.actions))
        folds = _FOLDS if len(log) < _LONG_LOG else _FOLDS // 2
        self.case, self.fold = log.state, random_folds(clusters.groupings[-1], folds, options.seed)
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
                cell = numbered(cell)
        return group_means(cell, values, weight)

    def residuals(
        self, values: np.ndarray, weight: np.ndarray | None = None, by: np.ndarray | None = None
    ) -> np.ndarray:
        weight = np.ones(len(values)) if weight is None else 1.0 * weight
        return (values - self._mean(values, weight, by)) * (weight > 0)

    def normalised(self, weight: np.ndarray, by: np.ndarray | None = None) -> np.ndarray:
        return weight / self._mean(weight, np.ones(len(weight)), by).clip(1e-300)

    def baseline(self, adherence: float) -> np.ndarray:
        log, weight = self.log, self.weight * (self.log.action >= 0)
        shown, shape = log.recommended >= 0, (len(log.states), len(log.actions))
        counts = Counts(
            advised=totals(self.case, log.recommended, weight * shown, shape),
            followed=totals(self.case, log.action, weight * log.followed, shape),
            instead=totals(self.case, log.action, weight * (shown & ~log.followed), shape),
            unadvised=totals(self.case, log.action, weight * ~shown, shape),
        )
        return estimate_baseline(counts, adherence)
