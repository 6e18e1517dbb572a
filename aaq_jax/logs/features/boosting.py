"""Predictions that only serve the estimates: of the advice, the action and the reward."""

import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import scipy.special

from aaq_jax.logs.clusters import design_effect
from aaq_jax.logs.features.additive import Additive, regress
from aaq_jax.logs.features.boxes import grow_tree, sample_rows
from aaq_jax.logs.features.encoding import EncodedCases
from aaq_jax.logs.features.shapes import Shapes
from aaq_jax.logs.features.threads import map_folds

if TYPE_CHECKING:
    from sklearn.ensemble import HistGradientBoostingRegressor

_MOST_ROWS = 100_000
_FEWEST_ROWS_OF_A_LABEL = 10
_BOOSTING = {
    "learning_rate": 0.2,
    "max_leaf_nodes": 8,
    "min_samples_leaf": 30,
    "l2_regularization": 1.0,
    "early_stopping": True,
    "validation_fraction": 0.15,
    "n_iter_no_change": 6,
    "random_state": 0,
}
_MOST_SHARING = 1.3
_BY_CHANCE, _RARER = 1e-6, 5
_LEVEL_BY_CHANCE = 0.01
"""A whole level of a feature is no find of a search, so less evidence will do."""


class Level(NamedTuple):
    """An additive model, and boosted trees for what it leaves, if they help on unseen rows."""

    additive: Additive
    trees: "HistGradientBoostingRegressor | None"

    @staticmethod
    def fit(shapes: Shapes, cases: EncodedCases, target: np.ndarray, unit: np.ndarray) -> "Level":
        from sklearn.ensemble import HistGradientBoostingRegressor

        additive = regress(shapes, cases, target, np.ones(len(target)), unit)
        residual = target - additive.predict(cases)
        if design_effect(residual, unit) > _MOST_SHARING:  # the trees would learn episodes by heart
            return Level(additive, None)
        trees = HistGradientBoostingRegressor(**_BOOSTING, tol=1e-4 * residual.var())
        score = trees.fit(cases.plain, residual).validation_score_
        return Level(additive, trees if score[-1] > 0.995 * score[0] else None)

    def predict(self, cases: EncodedCases) -> np.ndarray:
        left = 0 if self.trees is None else self.trees.predict(cases.plain)
        return self.additive.predict(cases) + left


def cross_fitted_chances(
    shapes: Shapes,
    cases: EncodedCases,
    label: np.ndarray,
    labels: int,
    fold: np.ndarray,
    tick: Callable[[], object],
) -> np.ndarray:
    """P(label | x), [row, label], each from the other folds.

    It is the likeliest mixture of a constant, a logistic regression and boosted trees.
    """
    from sklearn.exceptions import ConvergenceWarning

    share = np.bincount(label, minlength=labels) / len(label)
    factors = cases.levels @ shapes.factors
    candidates = np.tile(share.astype(np.float32), (3, len(label), 1))

    def fill(number: int) -> None:
        others = np.flatnonzero(fold != number)
        others, own = others[sample_rows(len(others), _MOST_ROWS)], np.flatnonzero(fold == number)
        common = np.flatnonzero(np.bincount(label[others]) >= _FEWEST_ROWS_OF_A_LABEL)
        others = others[np.isin(label[others], common)]
        if len(common) > 1 and factors.size:
            predicted = _classify(factors, cases.plain, label, others, own)
            candidates[1:, own[:, None], common] = share[common].sum() * predicted

    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        map_folds(fill, fold, tick)
    seen, mixture = candidates[:, np.arange(len(label)), label].astype(np.float64), np.ones(3) / 3
    seen = seen[:, sample_rows(len(label), _MOST_ROWS)] + 1e-12
    for _ in range(300):  # expectation-maximisation
        mixture *= (seen / (mixture @ seen)).mean(axis=1)
    return np.tensordot(mixture.astype(np.float32), candidates, 1).astype(np.float64)


def _classify(
    factors: np.ndarray, plain: np.ndarray, label: np.ndarray, others: np.ndarray, own: np.ndarray
) -> np.ndarray:
    from sklearn.ensemble import HistGradientBoostingClassifier
    from sklearn.linear_model import LogisticRegression

    held_out = max(int(0.15 * len(others)), len(np.unique(label[others])))
    logistic = LogisticRegression(max_iter=60).fit(factors[others], label[others])
    trees = HistGradientBoostingClassifier(
        **_BOOSTING | {"validation_fraction": held_out}, tol=1e-4
    )
    trees.fit(plain[others], label[others])
    return np.stack([logistic.predict_proba(factors[own]), trees.predict_proba(plain[own])])


def with_gaps(
    cases: EncodedCases, label: np.ndarray, chances: np.ndarray, unit: np.ndarray
) -> np.ndarray:
    """The chances, lowered where a label is far rarer than they say, or than it is next door.

    A few cases that never got some advice hardly move a likelihood, so trees hunt for them.
    So does a look at each category, which finds groups that are too small for the trees.
    """
    chances, sizes = chances.copy(), cases.levels.sum(axis=0)
    is_category = (cases.levels == 1).sum(axis=0) == sizes  # and no knot of a continuous number
    for option in np.unique(label):
        chance, occurs = chances[:, option], label == option
        sharing = design_effect(occurs - chance, unit)
        is_surprising = is_category & ((1 - occurs.mean()) ** sizes < _LEVEL_BY_CHANCE**sharing)
        chance[cases.levels @ (is_surprising & (occurs @ cases.levels == 0)) > 0] = 0
        for scale in np.ones(len(label)), chance + 0.02:
            tree = grow_tree(cases.plain, occurs / scale, scale, leaves=48, leaf_rows=20)
            inside = tree.decision_path(cases.plain).tocsc()
            rows, found, expected = (
                x @ inside for x in (np.ones(len(label)), 1.0 * occurs, chance)
            )
            around = found / rows
            for children in tree.tree_.children_left, tree.tree_.children_right:
                around[children[children >= 0]] = (found / rows)[children >= 0]
            usual = np.maximum(around, expected / rows).clip(0, 1)
            is_rare = scipy.special.bdtr(found, rows.astype(np.int64), usual) < _BY_CHANCE**sharing
            for node in np.flatnonzero(is_rare & (found < rows * usual / _RARER)):
                own = inside.indices[inside.indptr[node] : inside.indptr[node + 1]]
                chance[own] *= min(found[node] / max(chance[own].sum(), 1e-300), 1)
    return chances / chances.sum(axis=1, keepdims=True).clip(1e-300)
