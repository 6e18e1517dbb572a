"""From each row's influence on an estimate to its interval; and the tests that checks share."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.special

from aaq_jax.humans.contrast import NORMAL_95
from aaq_jax.logs.log import FEW_ROWS, Log, numbered

FEWEST_CLUSTERS = 10
"""Fewer people, or episodes, cannot show how others would differ. Unless advice was assigned by
them, the interval is then one for these people."""


class Interval(NamedTuple):
    """A value and its 95% interval; NaN if the log cannot tell."""

    value: float = np.nan
    low: float = np.nan
    high: float = np.nan

    @property
    def is_known(self) -> bool:
        return not np.isnan(self.value)

    @property
    def error(self) -> float:
        """The standard error of a normal estimate with this interval."""
        return max((self.high - self.low) / (2 * NORMAL_95), 1e-300)

    @property
    def p_value(self) -> float:
        """Two-sided, that the value is 0."""
        return float(2 * scipy.special.ndtr(-min(abs(self.value), 1e3 * self.error) / self.error))

    def named(self, name: str) -> dict[str, float]:
        return {name: self.value, f"{name}_low": self.low, f"{name}_high": self.high}


class Estimate(NamedTuple):
    """A value, and each row's part in its error.

    Attributes:
        influence: the row's effect on the value, to first order; the squares sum to its variance.
        leverage: the weight of the row's outcome in it.
        rare_size: the size of a rare outcome; see `rare_size`.
    """

    value: float
    influence: np.ndarray
    leverage: np.ndarray
    rare_size: float = 0.0

    @staticmethod
    def ratio(numerator: np.ndarray, denominator: np.ndarray, rare_size: float = 0) -> "Estimate":
        """Of their sums. With weights as the denominator, it is a weighted mean."""
        total = denominator.sum()
        value = float(numerator.sum() / total)
        influence = (numerator - value * denominator) / total
        return Estimate(value, influence, denominator / total, rare_size)

    def plus(self, other: "Estimate") -> "Estimate":
        influence, leverage = self.influence + other.influence, self.leverage + other.leverage
        rare = max(self.rare_size, other.rare_size)
        return Estimate(self.value + other.value, influence, leverage, rare)

    def over(self, other: "Estimate") -> "Estimate":
        """The ratio of the two, by the delta method."""
        value = self.value / other.value
        influence = (self.influence - value * other.influence) / other.value
        return Estimate(value, influence, self.leverage / other.value, self.rare_size)


def rare_size(errors: np.ndarray) -> float:
    """|μ₃| / μ₂, which is the size of a rare event, and 0 for errors that are symmetric."""
    scale = max(float(np.abs(errors).max(initial=0)), 1e-300)
    scaled = errors / scale - errors.sum() / scale / max(len(errors), 1)
    return float(scale * abs(scaled**2 @ scaled) / max(scaled @ scaled, 1e-300))


def effective_count(weights: np.ndarray) -> float:
    """(Σw)² / Σw²: as many equal terms would sum as steadily (Satterthwaite 1946)."""
    shares = weights / max(weights.sum(), 1e-300)
    return float(1 / (shares @ shares)) if shares.any() else len(weights)


class Clusters(NamedTuple):
    """Which rows err together. Each grouping numbers the rows' groups from 0.

    Attributes:
        groupings: the rows themselves, the episodes and the people; the coarsest last.
        assignment: the one of them by which advice was assigned.
    """

    groupings: tuple[np.ndarray, ...]
    assignment: np.ndarray

    @staticmethod
    def of(log: Log) -> "Clusters":
        groupings = [assignment := np.arange(len(log))]
        for labels in log.episode, log.person:
            if labels is not None:
                group = numbered(np.where(labels < 0, -1 - groupings[0], labels))
                is_assigned = _advice_goes_by(group, log)
                if is_assigned and group.max() < assignment.max():
                    assignment = group
                if is_assigned or FEWEST_CLUSTERS <= group.max() + 1 < len(log):
                    groupings.append(group)
        return Clusters(tuple(sorted(groupings, key=lambda group: -group.max())), assignment)

    @property
    def is_cluster_randomised(self) -> bool:
        return bool(self.assignment.max() + 1 < len(self.assignment))

    def first_rows(self) -> np.ndarray:
        """One for each unit by which advice was assigned."""
        return np.unique(self.assignment, return_index=True)[1]

    def take(self, rows: np.ndarray) -> "Clusters":
        groupings = np.arange(len(rows)), *(numbered(each[rows]) for each in self.groupings[1:])
        pairs = zip(self.groupings, groupings, strict=True)
        return Clusters(groupings, next(new for old, new in pairs if old is self.assignment))

    def interval(self, estimate: Estimate) -> Interval:
        """value ± t·√(Σ_c (Σ_{i∈c} ψ_i)²), by the widest of the groupings (Liang and Zeger 1986).

        An arm that happens to miss a rare outcome shows no variance. So the margin is at least
        Wilson's (1927) for no event in n rows, z²/n, times the size of such an outcome.
        """
        weight = estimate.leverage**2
        typical = np.linalg.norm(weight) / (np.linalg.norm(estimate.leverage) + 1e-300)
        margin = NORMAL_95**2 * estimate.rare_size * typical
        is_many = False
        for group in self.groupings[1:]:
            count = max(effective_count(np.bincount(group, weight)), 2)
            freedom = max(count - 1 - (group is self.assignment), 1)  # less each arm's mean
            error = np.linalg.norm(np.bincount(group, estimate.influence))
            margin = max(margin, _student(freedom) * error * np.sqrt(count / freedom))
            is_many |= count >= 2 * FEWEST_CLUSTERS
        if not is_many:  # few clusters may look alike by chance
            freedom = max(effective_count(weight) - 1, 1)
            margin = max(margin, _student(freedom) * np.linalg.norm(estimate.influence))
        value = estimate.value
        return Interval(value, float(value - margin), float(value + margin))

    def slope(self, residuals: np.ndarray, regressor: np.ndarray) -> Interval:
        """Of one residual on another: a test that they are unrelated (Shah and Peters 2020)."""
        if np.count_nonzero(regressor) < FEW_ROWS:
            return Interval()
        return self.interval(Estimate.ratio(residuals * regressor, regressor**2))


def _student(freedom: float) -> np.float64:
    return scipy.special.stdtrit(freedom, 0.975)


def _advice_goes_by(group: np.ndarray, log: Log) -> bool:
    """Whether groups keep to one option, but for a tenth of the rows that chance would move."""
    pairs, rows = np.unique(group * log.num_options + log.option, return_counts=True)
    squares = np.bincount(pairs // log.num_options, rows**2.0)
    sizes, shares = np.bincount(group), np.bincount(log.option) / len(log)
    by_chance = (sizes - 1).sum() * (1 - shares @ shares)
    return bool(by_chance >= FEW_ROWS and (sizes - squares / sizes).sum() < 0.1 * by_chance)


def bonferroni(p_values: Iterable[float]) -> float:
    """The p-value of the clearest of several tests. NaN is no test, and the result if none is."""
    known = [p for p in p_values if not np.isnan(p)]
    return min(len(known) * min(known), 1.0) if known else np.nan


def differ(intervals: Sequence[Interval]) -> float:
    """The p-value of Cochran's test that independent estimates have one mean; NaN if too few."""
    value, error = np.reshape([(each.value, each.error) for each in intervals], (-1, 2)).T
    if len(value) < 2 or not np.ptp(value):
        return np.nan
    error = error.clip(1e-9 * np.ptp(value))
    z = (value - np.average(value, weights=(error.min() / error) ** 2)) / error
    return float(scipy.special.chdtrc(len(z) - 1, z @ z))


def differ_by_group(
    residuals: np.ndarray, group: np.ndarray, unit: np.ndarray | None = None
) -> tuple[float, float]:
    """A χ² test that residuals have the mean 0 in every group: its p-value, and the standard
    deviation of the groups' means beyond chance. Rows of one `unit` may err together."""
    unit = np.arange(len(group)) if unit is None else unit
    cells, cell = np.unique(group * (unit.max() + 1) + unit, return_inverse=True)
    totals, owner = np.bincount(cell, residuals), cells // (unit.max() + 1)
    sums, rows = np.bincount(owner, totals), np.bincount(group).clip(1)
    # A group whose residuals are all alike, as with a rare event, would look exact.
    variances = np.maximum(np.bincount(owner, totals**2), rows * np.mean(residuals**2)) + 1e-300
    p_value = scipy.special.chdtrc(len(np.unique(owner)), (sums**2 / variances).sum())
    return float(p_value), float(np.sqrt(max(((sums**2 - variances) / rows).sum(), 0) / len(group)))
