"""Regression on single features, on pairs and on boxes, each shrunk as far as the data ask.

It is a generalised additive model with interactions (GA²M; Lou, Caruana, Gehrke and Hooker 2013),
and with rules as in RuleFit (Friedman and Popescu 2008).

f(x) = c + Σ f_j(x_j) + Σ f_jk(x_j, x_k) + Σ h·1[x in a box]. Pairs are screened by a score test,
and a small tree proposes the boxes. `shrink` decides which terms stay.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.special
from scipy.linalg.blas import dgemm

from aaq_jax.logs.models.features import EncodedCases, FeatureSet
from aaq_jax.logs.models.trees import Boxes, grow_tree

_SCREENED_PAIRS = 8
_TERM_PENALTY, _PAIR_PENALTY, _THRESHOLD_PENALTY = 1.0, 3.0, 4.5
"""The log-likelihood that a term must add. Pairs and boxes pay for being the best of many."""

_LEAVES, _DEPTH = 8, 4
_RIDGE_ROWS = 20

Pair = tuple[int, int]

_SWEEPS = 2
_SIGNAL_TO_NOISE = np.logspace(-1.5, 5, 27)
_LEAST_NOISE = 1e-3
"""As a share of the target's variance. With less of it, or more signal, the updates lose digits."""


class AdditiveModel(NamedTuple):
    """c + levels·main + Σ (u·pairs)·u + boxes·heights, where u = levels·factors."""

    constant: float
    main: np.ndarray
    factors: np.ndarray
    pairs: np.ndarray
    boxes: Boxes
    heights: np.ndarray

    @staticmethod
    def constant_at(features: FeatureSet, constant: float) -> "AdditiveModel":
        factors, boxes = features.expansion.factors, Boxes.none(len(features.encoding.splits))
        main, pairs = np.zeros(len(factors)), np.zeros((factors.shape[1],) * 2)
        return AdditiveModel(constant, main, factors, pairs, boxes, np.zeros(0))

    @staticmethod
    def mean(models: Sequence["AdditiveModel"]) -> "AdditiveModel":
        """Of models with the same factors."""
        return AdditiveModel(
            float(np.mean([model.constant for model in models])),
            np.mean([model.main for model in models], axis=0),
            models[0].factors,
            np.mean([model.pairs for model in models], axis=0),
            Boxes.joined([model.boxes for model in models]),
            np.concatenate([model.heights for model in models]) / len(models),
        )

    def predict(self, cases: EncodedCases) -> np.ndarray:
        used = np.flatnonzero(self.pairs.any(axis=0) | self.pairs.any(axis=1))
        factors = cases.levels @ self.factors[:, used]
        total = np.einsum("ij,ij->i", factors @ self.pairs[np.ix_(used, used)], factors)
        for inside, height in zip(self.boxes.holds(cases.dense).T, self.heights, strict=True):
            total += height * inside
        return self.constant + cases.levels @ self.main + total

    def interacting(self, owner: np.ndarray) -> set[Pair]:
        first, second = np.nonzero(self.pairs)
        return set(zip(owner[first].tolist(), owner[second].tolist(), strict=True))


def pair_columns(factors: np.ndarray, owner: np.ndarray, pairs: Sequence[Pair]) -> np.ndarray:
    """The products of the two features' factors, for each pair; [case, product]."""
    places = [np.nonzero(np.outer(owner == j, owner == k)) for j, k in pairs]
    first, second = np.hstack([np.zeros((2, 0), int), *places])
    return factors.take(first, axis=1) * factors.take(second, axis=1)


def regress(features: FeatureSet, target: np.ndarray, weight: np.ndarray) -> AdditiveModel:
    """Weighted least squares under the priors. A weight is a row's precision, up to a factor."""
    has_weight = weight > 0
    if not features.expansion.terms or not has_weight.any() or np.ptp(target[has_weight]) == 0:
        level = float(weight @ target / max(weight.sum(), 1e-300))
        return AdditiveModel.constant_at(features, level)
    if not has_weight.all():
        features, target, weight = features.take(has_weight), target[has_weight], weight[has_weight]
    mean = np.average(target, weights=weight)
    main, target = _MainEffects(features, weight), target - mean
    residual = target - main.ridge_fit(target)
    pairs = _likely_pairs(features.factors, features.expansion.owner, weight * residual)
    tree = grow_tree(features.binned, target / np.ptp(target), weight, leaves=_LEAVES, depth=_DEPTH)
    boxes = tree.boxes.take(slice(1, None))
    model = _regress_on(features, main, pairs, boxes, target)
    return model._replace(constant=model.constant + float(mean))


class _MainEffects:
    """The centred columns of the single features, levels·functions, which are never formed."""

    def __init__(self, features: FeatureSet, weight: np.ndarray) -> None:
        self.weight, self._levels = weight, features.cases.levels
        self.functions = np.hstack(features.expansion.terms)
        levels, by_entry = self._levels, np.repeat(weight, np.diff(self._levels.indptr))
        entries = levels.data * by_entry, levels.indices, levels.indptr
        self._weighted = scipy.sparse.csr_array(entries, shape=levels.shape).T
        self.means = weight @ self._levels @ self.functions / weight.sum()
        gram = self.functions.T @ (self._weighted @ self._levels @ self.functions)
        self.gram = gram - weight.sum() * np.outer(self.means, self.means)

    def products_with(self, centred: np.ndarray) -> np.ndarray:
        return self.functions.T @ (self._weighted @ centred)

    def ridge_fit(self, centred: np.ndarray) -> np.ndarray:
        """A quick fit, whose residuals only serve to propose further terms."""
        ridge = _RIDGE_ROWS * self.weight.mean() * np.eye(len(self.gram))
        coefficients = np.linalg.solve(self.gram + ridge, self.products_with(centred))
        return self._levels @ (self.functions @ coefficients) - self.means @ coefficients


def _likely_pairs(factors: np.ndarray, owner: np.ndarray, residual: np.ndarray) -> list[Pair]:
    """Those whose products go most with the residuals, by a score test."""
    scaled = factors * (residual / np.abs(residual).max()).astype(np.float32)[:, None]
    scores, variances = factors.T @ scaled, ((factors**2).T @ scaled**2).astype(np.float64)
    member = 1.0 * (owner[:, None] == np.arange(owner.max() + 1))
    excess, spread = (member.T @ x @ member for x in (scores**2 - variances, 2 * variances**2))
    evidence = np.triu(excess / np.sqrt(spread).clip(1e-300), 1)
    likely = np.argsort(-evidence, axis=None, kind="stable")[:_SCREENED_PAIRS]
    pairs = (divmod(int(place), len(evidence)) for place in likely)
    return [pair for pair in pairs if evidence[pair] > 2]


def _regress_on(
    features: FeatureSet,
    main: _MainEffects,
    pairs: Sequence[Pair],
    boxes: Boxes,
    target: np.ndarray,
) -> AdditiveModel:
    expansion, weight, rows = features.expansion, main.weight, len(target)
    products = pair_columns(features.factors, expansion.owner, pairs)
    others = np.column_stack([products, boxes.holds(features.cases.dense), target])
    means = weight @ others / weight.sum()
    others -= means
    across = main.products_with(others)
    others *= np.sqrt(weight)[:, None]
    gram = np.block([[main.gram, across], [across.T, others.T @ others]])
    blocks = [np.outer(expansion.owner == j, expansion.owner == k) for j, k in pairs]
    sizes = [term.shape[1] for term in expansion.terms] + [int(block.sum()) for block in blocks]
    penalties = [_TERM_PENALTY] * len(expansion.terms) + [_PAIR_PENALTY] * len(pairs)
    smooth = len(sizes)
    sizes += [1] * len(boxes.low)
    penalties += list(_THRESHOLD_PENALTY * boxes.conditions)

    # The search keeps what it finds first, so it is run from both ends, and the results are mixed.
    alone = gram[-1, :-1] ** 2 / (2 * gram[-1, -1] / rows * gram.diagonal()[:-1] + 1e-300)
    worth = alone[sum(sizes[:smooth]) :] - penalties[smooth:]
    by_worth = (smooth + np.argsort(-worth)).tolist()
    orders = [[*range(smooth), *by_worth], [*by_worth, *range(smooth)]][: 1 + bool(by_worth)]
    found, evidence = zip(*(shrink(gram, rows, sizes, penalties, o) for o in orders), strict=True)
    coefficients = scipy.special.softmax(np.array(evidence) / 2) @ np.array(found)

    ends = np.cumsum(sizes[:smooth])[len(expansion.terms) - 1 :]
    singles, *by_pair, heights = np.split(coefficients, ends)
    table = np.zeros((len(expansion.owner),) * 2)
    for block, own in zip(blocks, by_pair, strict=True):
        table[block] = own
    constant, used = -float(np.append(main.means, means[:-1]) @ coefficients), heights != 0
    by_level = main.functions @ singles
    return AdditiveModel(
        constant, by_level, expansion.factors, table, boxes.take(used), heights[used]
    )


def shrink(
    gram: np.ndarray,
    rows: int,
    sizes: Sequence[int],
    penalties: Sequence[float],
    order: Sequence[int],
) -> tuple[np.ndarray, float]:
    """The posterior mean of the coefficients, and the log-likelihood less the terms' penalties.

    This is sparse Bayesian regression on groups of columns, after Tipping and Faul (2003). Each
    term's coefficients have a Gaussian prior, whose variance v in turn gets its likeliest value
    given the others, so a useless term gets 0. With the target's covariance σ²·C, where
    C = I + Σ v·ΦΦᵀ, `left` is the Gram matrix under C⁻¹.

    Args:
        gram: of the centred columns, term after term, with the target last.
        sizes, penalties: each term's columns, and the log-likelihood that it must add.
        order: in which the terms are tried.
    """
    left, variances, log_determinant = gram.copy("F"), np.zeros(len(sizes)), 0.0
    spans = list(itertools.starmap(slice, itertools.pairwise(np.cumsum([0, *sizes]))))
    left[-1, -1] *= 1 + _LEAST_NOISE
    scale = gram.diagonal()[:-1].max()
    for term in [*order] * _SWEEPS:
        span, old = spans[term], variances[term]
        precision, vectors = np.linalg.eigh(left[span, span])
        without = (1 - old * precision).clip(1e-12)
        information, score = precision.clip(0) / without, vectors.T @ left[span, -1] / without
        if information[-1] <= 1e-9 * scale + 1e-9:
            continue
        noise = left[-1, -1] / max(rows - 1, 1)
        tried = _SIGNAL_TO_NOISE[:, None] / information[-1]
        spread = 1 + tried * information
        gain = (tried * score**2 / (noise * spread) - np.log(spread)).sum(axis=1) / 2
        new = tried[gain.argmax(), 0] if gain.max() > penalties[term] else 0.0
        if new != old:
            ratio = (1 + old * information) / (1 + new * information)
            through = left[:, span] @ vectors
            # left −= through·D·throughᵀ, in place, since a temporary would take most of the time.
            left = dgemm(old - new, through * ratio, through, 1, left, trans_b=1, overwrite_c=1)
            variances[term] = new
            log_determinant -= np.log(ratio).sum()
    misfit = (rows - 1) * np.log(left[-1, -1]) + log_determinant
    return np.repeat(variances, sizes) * left[:-1, -1], -misfit / 2 - (variances > 0) @ penalties
