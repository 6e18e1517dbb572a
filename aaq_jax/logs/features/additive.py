"""Regression on single features, on pairs and on boxes, each shrunk as far as the data ask.

f(x) = c + Σ f_j(x_j) + Σ f_jk(x_j, x_k) + Σ h·1[x in a box]. Pairs are screened by a score test,
and a small tree proposes the boxes. `shrinkage.py` decides which terms stay.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.special

from aaq_jax.logs.clusters import design_effect
from aaq_jax.logs.features.boxes import Boxes, grow_tree
from aaq_jax.logs.features.encoding import EncodedCases
from aaq_jax.logs.features.shapes import Shapes
from aaq_jax.logs.features.shrinkage import shrink

_SCREENED_PAIRS = 8
_TERM_PRICE, _PAIR_PRICE, _THRESHOLD_PRICE = 1.0, 3.0, 4.5
"""The log-likelihood that a term must add. Pairs and boxes pay for being the best of many."""

_LEAVES, _DEPTH = 8, 4

Pair = tuple[int, int]


class Additive(NamedTuple):
    """c + levels·main + Σ (u·pairs)·u + boxes·heights, where u = levels·factors."""

    constant: float
    main: np.ndarray
    factors: np.ndarray
    pairs: np.ndarray
    boxes: Boxes
    heights: np.ndarray

    @staticmethod
    def flat(shapes: Shapes, splits: int, constant: float) -> "Additive":
        levels, factors = shapes.factors.shape
        main, pairs = np.zeros(levels), np.zeros((factors, factors))
        return Additive(constant, main, shapes.factors, pairs, Boxes.none(splits), np.zeros(0))

    @staticmethod
    def mean(models: Sequence["Additive"]) -> "Additive":
        """Of models with the same factors."""
        return Additive(
            float(np.mean([model.constant for model in models])),
            np.mean([model.main for model in models], axis=0),
            models[0].factors,
            np.mean([model.pairs for model in models], axis=0),
            Boxes.joined([model.boxes for model in models]),
            np.concatenate([model.heights for model in models]) / len(models),
        )

    @property
    def is_flat(self) -> bool:
        return not (self.main.any() or self.pairs.any() or self.heights.any())

    def predict(self, cases: EncodedCases) -> np.ndarray:
        used = np.flatnonzero(self.pairs.any(axis=0) | self.pairs.any(axis=1))
        factors = cases.levels @ self.factors[:, used]
        total = np.einsum("ij,ij->i", factors @ self.pairs[np.ix_(used, used)], factors)
        for inside, height in zip(self.boxes.holds(cases.plain).T, self.heights, strict=True):
            total += height * inside
        return self.constant + cases.levels @ self.main + total

    def interacting(self, owner: np.ndarray) -> set[Pair]:
        first, second = np.nonzero(self.pairs)
        return set(zip(owner[first].tolist(), owner[second].tolist(), strict=True))


def pair_columns(factors: np.ndarray, owner: np.ndarray, pairs: Sequence[Pair]) -> np.ndarray:
    """The products of the two features' factors, for each pair; [case, product]."""
    places = [np.nonzero(np.outer(owner == j, owner == k)) for j, k in pairs]
    first, second = np.hstack([np.zeros((2, 0), int), *places])
    return factors[:, first] * factors[:, second]


def regress(
    shapes: Shapes,
    cases: EncodedCases,
    target: np.ndarray,
    weight: np.ndarray,
    unit: np.ndarray | None = None,
) -> Additive:
    """Weighted least squares under the priors.

    Args:
        weight: a row's precision, up to a factor.
        unit: rows of one unit may share their errors, and then count for fewer.
    """
    splits, has_weight = cases.plain.shape[1], weight > 0
    if not shapes.terms or not has_weight.any() or np.ptp(target[has_weight]) == 0:
        return Additive.flat(shapes, splits, float(weight @ target / max(weight.sum(), 1e-300)))
    if not has_weight.all():
        cases, target, weight = cases.take(has_weight), target[has_weight], weight[has_weight]
        unit = None if unit is None else unit[has_weight]
    factors = cases.levels @ shapes.factors
    singles = _regress_on(
        shapes, cases, factors, [], Boxes.none(splits), target, weight, len(target)
    )
    residual = target - singles.predict(cases)
    pairs = _likely_pairs(factors, shapes.owner, weight * residual)
    boxes = Boxes.joined([_likely_boxes(cases, each, weight) for each in (target, residual)])
    rows = len(target) / design_effect(weight * residual, unit)
    return _regress_on(shapes, cases, factors, pairs, boxes, target, weight, rows)


def _likely_boxes(cases: EncodedCases, target: np.ndarray, weight: np.ndarray) -> Boxes:
    tree = grow_tree(cases.plain, target, weight, leaves=_LEAVES, depth=_DEPTH)
    return Boxes.of_nodes(tree).take(slice(1, None))


def _likely_pairs(factors: np.ndarray, owner: np.ndarray, residual: np.ndarray) -> list[Pair]:
    """Those whose products go most with the residuals, by a score test."""
    scores = factors.T @ (residual[:, None] * factors)
    variances = (factors**2).T @ (residual[:, None] * factors) ** 2
    evidence = {}
    for j, k in itertools.combinations(np.unique(owner).tolist(), 2):
        block = np.ix_(owner == j, owner == k)
        excess = (scores[block] ** 2 - variances[block]).sum()
        evidence[j, k] = excess / max(np.sqrt(2 * (variances[block] ** 2).sum()), 1e-300)
    likely = sorted(evidence, key=evidence.__getitem__, reverse=True)[:_SCREENED_PAIRS]
    return [pair for pair in likely if evidence[pair] > 2]


def _regress_on(
    shapes: Shapes,
    cases: EncodedCases,
    factors: np.ndarray,
    pairs: Sequence[Pair],
    boxes: Boxes,
    target: np.ndarray,
    weight: np.ndarray,
    rows: float,
) -> Additive:
    functions, mean_target = np.hstack(shapes.terms), np.average(target, weights=weight)
    products = pair_columns(factors, shapes.owner, pairs)
    dense = np.column_stack([products, boxes.holds(cases.plain), target - mean_target])
    gram, means = _centred_gram(cases.levels, functions, dense, weight)
    blocks = [np.outer(shapes.owner == j, shapes.owner == k) for j, k in pairs]
    sizes = [term.shape[1] for term in shapes.terms] + [int(block.sum()) for block in blocks]
    prices = [_TERM_PRICE] * len(shapes.terms) + [_PAIR_PRICE] * len(pairs)
    smooth = len(sizes)
    sizes, prices = sizes + [1] * len(boxes.low), [*prices, *_THRESHOLD_PRICE * boxes.conditions]

    # The search keeps what it finds first, so it is run from both ends, and the results are mixed.
    alone = gram[-1, :-1] ** 2 / (2 * gram[-1, -1] / rows * gram.diagonal()[:-1] + 1e-300)
    worth = alone[sum(sizes[:smooth]) :] - prices[smooth:]
    by_worth = (smooth + np.argsort(-worth)).tolist()
    orders = [[*range(smooth), *by_worth], [*by_worth, *range(smooth)]][: 1 + bool(by_worth)]
    found, evidence = zip(*(shrink(gram, rows, sizes, prices, o) for o in orders), strict=True)
    coefficients = scipy.special.softmax(np.array(evidence) / 2) @ np.array(found)

    ends = np.cumsum(sizes[:smooth])[len(shapes.terms) - 1 :]
    main, *by_pair, heights = np.split(coefficients, ends)
    table = np.zeros((len(shapes.owner),) * 2)
    for block, own in zip(blocks, by_pair, strict=True):
        table[block] = own
    constant, used = float(mean_target - means[:-1] @ coefficients), heights != 0
    return Additive(
        constant, functions @ main, shapes.factors, table, boxes.take(used), heights[used]
    )


def _centred_gram(
    levels: scipy.sparse.csr_array, functions: np.ndarray, dense: np.ndarray, weight: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Of the columns levels·functions and `dense`, which is never formed whole; and their means."""
    weighted = scipy.sparse.csr_array(levels * weight[:, None]).T
    across = functions.T @ (weighted @ dense)
    gram = np.block(
        [
            [functions.T @ (weighted @ levels @ functions), across],
            [across.T, dense.T @ (weight[:, None] * dense)],
        ]
    )
    means = np.concatenate([weighted.sum(axis=1) @ functions, weight @ dense]) / weight.sum()
    return gram - weight.sum() * np.outer(means, means), means
