"""A basis expansion of each feature: lines, curves and steps, from Gaussian-process kernels."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg

from aaq_jax.logs.models.encoding import EncodedCases, Encoding, Feature

_CURVE_LENGTH = 0.25
"""Of a smooth effect, as a share of the cases in order."""

_NUMBER_FACTORS, _CATEGORY_FACTORS = 4, 6
_NEGLIGIBLE = 1e-3
_BINS = 64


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
        return FeatureSet(
            self.encoding,
            self.expansion,
            self.cases.take(rows),
            self.binned[rows],
            self.factors[rows],
        )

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
