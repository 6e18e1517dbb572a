"""Features as the matrices that regressions and trees take.

Each is expanded in a basis of lines, curves and steps, from Gaussian-process kernels.
"""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.interpolate
import scipy.linalg
import scipy.sparse

from aaq_jax.support.labels import Label, LabelIndex, Labels

_QUANTILES = np.concatenate([[0, 0.01], np.arange(1, 16) / 16, [0.99, 1]])
_MOST_DISCRETE_VALUES = 12

_CURVE_LENGTH = 0.25
"""Of a smooth effect, as a share of the cases in order."""

_NUMBER_FACTORS, _CATEGORY_FACTORS = 4, 6
_NEGLIGIBLE = 1e-3
_BINS = 64


class Feature(NamedTuple):
    """A number, with the `knots` of its spline from its least value to its greatest; or a category.

    Its values are floats: the number, or the position among `categories`, and NaN if missing.
    A stored rule holds its fields under these names.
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
            spans = itertools.pairwise(edges)
            labels = [f"{low:.3g} < {self.name} ≤ {high:.3g}" for low, high in spans]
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


class Expansion(NamedTuple):
    """Functions of single features, as columns over the levels. All have mean 0.

    Attributes:
        terms: each [level, function]; one variance scales all of a term's coefficients.
        factors: [level, factor]: a few leading functions of each feature, for interactions.
        owner: the feature of each factor.
    """

    terms: list[np.ndarray]
    factors: np.ndarray
    owner: np.ndarray

    @staticmethod
    def of(encoding: Encoding, cases: EncodedCases) -> "Expansion":
        """A number may act by a line, a curve or steps; a category by a constant for each level."""
        shares = cases.levels.mean(axis=0)
        terms, lines, factors = [], [], []
        for feature, span in zip(encoding.features, encoding.spans, strict=True):
            kernels = _kernels(feature, shares[span])
            for name, kernel in kernels.items():
                own = _functions(kernel, shares[span])
                terms.append(np.zeros((len(shares), own.shape[1])))
                terms[-1][span] = own
                lines += terms[-1:] * (name == "line")
            mixed = sum(_unit(kernel, shares[span]) for kernel in kernels.values())
            most = _NUMBER_FACTORS if feature.knots else _CATEGORY_FACTORS
            factors.append(_functions(np.asarray(mixed), shares[span])[:, :most])
        # Many small slopes can be clear together, though none is alone.
        terms += [np.hstack(lines)] if len(lines) > 2 else []
        owner = np.repeat(np.arange(len(factors)), [each.shape[1] for each in factors])
        return Expansion([t for t in terms if t.size], scipy.linalg.block_diag(*factors), owner)


@dataclass(frozen=True)
class FeatureSet:
    """Some cases, with all that a model needs to read them.

    Attributes:
        binned: `cases.dense` with each number as the median of its bin; trees search it faster.
        factors: float32 [case, factor]: the values of `expansion.factors`.
    """

    encoding: Encoding
    expansion: Expansion
    cases: EncodedCases
    binned: np.ndarray
    factors: np.ndarray

    @staticmethod
    def of(encoding: Encoding, values: np.ndarray) -> "FeatureSet":
        """`values` are [case, feature]."""
        cases = encoding.encode(values)
        expansion = Expansion.of(encoding, cases)
        factors = cases.levels.astype(np.float32) @ expansion.factors.astype(np.float32)
        return FeatureSet(encoding, expansion, cases, _binned(cases.dense), factors)

    def __len__(self) -> int:
        return len(self.cases.values)

    def take(self, rows: np.ndarray) -> "FeatureSet":
        cases = self.cases.take(rows)
        return replace(self, cases=cases, binned=self.binned[rows], factors=self.factors[rows])

    def with_feature(self, feature: Feature, values: np.ndarray) -> "FeatureSet":
        encoding = Encoding([*self.encoding.features, feature])
        return FeatureSet.of(encoding, np.column_stack([self.cases.values, values]))


def _binned(dense: np.ndarray) -> np.ndarray:
    binned = dense.copy()
    for column in binned.T:
        if len(np.unique(column)) > _BINS:
            quantiles = np.quantile(column, np.arange(1, 2 * _BINS) / (2 * _BINS), method="nearest")
            column[:] = quantiles[::2][np.searchsorted(quantiles[1::2], column)]
    return binned


def _kernels(feature: Feature, shares: np.ndarray) -> dict[str, np.ndarray]:
    """Prior covariances between the feature's levels."""
    if len(feature.knots) < 2:
        return {"levels": np.eye(len(shares))}
    count = len(feature.knots)
    known = shares[:count] / shares[:count].sum()
    rank = known.cumsum() - known / 2
    # So that one wild value does not flatten the line through the others.
    inner = np.flatnonzero((known.cumsum() > 0.008) & (known[::-1].cumsum()[::-1] > 0.008))
    knots = np.array(feature.knots)
    line = knots.clip(*knots[inner[[0, -1]]]) if len(inner) > 2 else knots
    line = line - known @ line
    distance = np.abs(rank[:, None] - rank)
    kernels = {"line": np.outer(line, line)}
    if count > 2:
        kernels |= {"curve": np.exp(-((distance / _CURVE_LENGTH) ** 2) / 2), "steps": -distance}
    padding = (0, len(shares) - count)
    kernels = {name: np.pad(_centred(k, known), padding) for name, k in kernels.items()}
    if feature.has_missing:
        kernels["missing"] = np.diag(np.arange(len(shares)) == count).astype(np.float64)
    return kernels


def _centred(kernel: np.ndarray, shares: np.ndarray) -> np.ndarray:
    centring = np.eye(len(shares)) - shares
    return centring @ kernel @ centring.T


def _unit(kernel: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Centred, and with a variance of 1 over the cases."""
    centred = _centred(kernel, shares)
    variance = shares @ np.diag(centred)
    return centred / variance if variance > 1e-12 * np.abs(kernel).max() else 0 * centred


def _functions(kernel: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """F with F·Fᵀ ≈ the unit kernel, [level, function], in order of their variance."""
    unit, root = _unit(kernel, shares), np.sqrt(shares)
    variances, vectors = np.linalg.eigh(root[:, None] * unit * root)
    kept = np.flatnonzero(variances > _NEGLIGIBLE)[::-1]
    return (unit * root) @ vectors[:, kept] / np.sqrt(variances[kept])
