"""Features as the matrices that regressions and trees take."""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.interpolate
import scipy.sparse

from aaq_jax.support.labels import Label, LabelIndex, Labels

_QUANTILES = np.concatenate([[0, 0.01], np.arange(1, 16) / 16, [0.99, 1]])
_MOST_DISCRETE_VALUES = 12


class Feature(NamedTuple):
    """A number, with the `knots` of its spline from its least value to its greatest; or a category.

    Its values are floats: the number, or the position among `categories`, and NaN if missing.
    """

    name: str
    knots: tuple[float, ...]
    categories: tuple[Label, ...]
    has_missing: bool

    @staticmethod
    def number(name: str, values: np.ndarray) -> "Feature":
        known = values[~np.isnan(values)]
        knots = np.unique(known)
        if len(knots) > len(_QUANTILES):
            knots = np.unique(np.quantile(known, _QUANTILES, method="nearest"))
        return Feature(name, tuple(knots.tolist()), (), len(known) < len(values))

    @staticmethod
    def category(name: str, labels: Labels, index: np.ndarray) -> "Feature":
        return Feature(name, (), tuple(labels), bool((index < 0).any()))

    @property
    def levels(self) -> int:
        """The knots or the categories, without the level for a missing value."""
        return len(self.knots) + len(self.categories)

    @property
    def typical(self) -> float:
        """What stands for a missing number in a tree."""
        return self.knots[len(self.knots) // 2]

    @property
    def is_discrete(self) -> bool:
        """A category, or a number with few values."""
        return len(self.knots) <= _MOST_DISCRETE_VALUES

    def is_far(self, values: np.ndarray) -> np.ndarray:
        """Which numbers pass an end of the log's range by more than a tenth of that range."""
        least, most = self.knots[0], self.knots[-1]
        slack = (most - least) / 10
        return (values < least - slack) | (values > most + slack)

    def is_new(self, values: np.ndarray) -> np.ndarray:
        """Which are far numbers, or gaps where the log had none."""
        is_gap = np.isnan(values) & (not self.has_missing)
        return is_gap | self.is_far(values) if self.knots else is_gap

    def groups(self, values: np.ndarray) -> tuple[list[str], np.ndarray]:
        """In words, its categories, its few values or its quartiles; and each value's group."""
        if not self.knots:
            labels, group = [f"{self.name} is {each}" for each in self.categories], values
        elif self.is_discrete and np.isin(values[~np.isnan(values)], self.knots).all():
            labels = [f"{self.name} is {each:g}" for each in self.knots]
            group = np.searchsorted(self.knots, values)
        else:
            edges = np.unique(np.nanquantile(values, [0.25, 0.5, 0.75]))
            labels = [
                f"{low:.3g} < {self.name} ≤ {high:.3g}" for low, high in itertools.pairwise(edges)
            ]
            labels = [f"{self.name} ≤ {edges[0]:.3g}", *labels, f"{self.name} > {edges[-1]:.3g}"]
            group = np.searchsorted(edges, values)
        group = np.where(np.isnan(values), len(labels), group).astype(np.int64)
        return [*labels, f"{self.name} is missing"], group

    def positions(self, labels: Labels, index: np.ndarray, case_sensitive: bool) -> np.ndarray:
        """The values of `labels[index]`; NaN for −1 and for a new category."""
        find = LabelIndex(self.name, self.categories, case_sensitive)
        positions = np.array([*map(find.get, labels), -1])[index]
        return np.where(positions < 0, np.nan, positions)

    def level_weights(self, values: np.ndarray) -> scipy.sparse.csr_array:
        """Each value's weight on each level: a linear B-spline, or one-hot; [case, level]."""
        is_missing, width = np.isnan(values), self.levels + self.has_missing
        if len(self.knots) > 1:
            inside = np.where(is_missing, self.knots[0], values).clip(self.knots[0], self.knots[-1])
            padded = (self.knots[0], *self.knots, self.knots[-1])
            spline = scipy.interpolate.BSpline.design_matrix(inside, padded, 1)
            weights, level = spline.data.reshape(-1, 2), spline.indices.reshape(-1, 2)
            level[is_missing] = width - 1
        else:
            level = np.where(is_missing, width - 1, 0 if self.knots else values)[:, None]
            weights = np.ones(level.shape)
        starts = np.arange(0, level.size + 1, level.shape[1], dtype=np.int32)
        entries = weights.ravel(), level.ravel().astype(np.int32), starts
        return scipy.sparse.csr_array(entries, shape=(len(values), width))


class Split(NamedTuple):
    """What a column of a tree holds: a number, or else whether the feature is `category`.

    The category None is a missing value.
    """

    feature: int
    is_number: bool
    category: int | None = None


class EncodedCases(NamedTuple):
    """The same cases in three forms.

    Attributes:
        values: [case, feature], as `Feature` describes them.
        levels: all features' `level_weights`, side by side.
        dense: float32 [case, split], with nothing missing.
    """

    values: np.ndarray
    levels: scipy.sparse.csr_array
    dense: np.ndarray

    def take(self, rows: np.ndarray | slice) -> "EncodedCases":
        if isinstance(rows, slice) and rows == slice(None):
            return self
        return EncodedCases(self.values[rows], self.levels[rows], self.dense[rows])


@dataclass(frozen=True)
class Encoding:
    features: Sequence[Feature]

    @functools.cached_property
    def spans(self) -> list[slice]:
        """Each feature's columns in `EncodedCases.levels`."""
        ends = np.cumsum([0, *(each.levels + each.has_missing for each in self.features)]).tolist()
        return list(map(slice, ends, ends[1:]))

    @functools.cached_property
    def splits(self) -> list[Split]:
        splits = []
        for position, feature in enumerate(self.features):
            splits += [Split(position, True)] * bool(feature.knots)
            splits += [Split(position, False, k) for k in range(len(feature.categories))]
            splits += [Split(position, False)] * feature.has_missing
        return splits

    def encode(self, values: np.ndarray) -> EncodedCases:
        blocks = [each.level_weights(values[:, j]) for j, each in enumerate(self.features)]
        dense = np.empty((len(values), len(self.splits)), np.float32)
        for column, (position, is_number, category) in enumerate(self.splits):
            own, feature = values[:, position], self.features[position]
            if is_number:
                dense[:, column] = np.where(np.isnan(own), feature.typical, own).clip(-1e30, 1e30)
            else:
                dense[:, column] = np.isnan(own) if category is None else own == category
        levels = scipy.sparse.csr_array(scipy.sparse.hstack(blocks, "csr"))
        levels.sum_duplicates()  # SciPy would do it in place later, while other threads read
        return EncodedCases(values, levels, dense)
