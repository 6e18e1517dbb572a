"""Sets of cases that a few thresholds mark out, as the nodes of a tree do."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from sklearn.tree import BaseDecisionTree


_MOST_TREE_ROWS = 60_000


def grow_tree(
    plain: np.ndarray,
    target: np.ndarray,
    weight: np.ndarray | None = None,
    *,
    leaves: int,
    depth: int | None = None,
    leaf_rows: int = 50,
) -> "BaseDecisionTree":
    """A regression tree, best splits first. Of a long log it sees a sample."""
    from sklearn.tree import DecisionTreeRegressor

    rows = sample_rows(len(plain), _MOST_TREE_ROWS)
    tree = DecisionTreeRegressor(
        max_leaf_nodes=leaves, max_depth=depth, min_samples_leaf=leaf_rows, random_state=0
    )
    return tree.fit(plain[rows], target[rows], None if weight is None else weight[rows])


def sample_rows(rows: int, most: int) -> np.ndarray:
    """At most so many of the rows, in order. They are drawn, since a log may have a period."""
    if rows <= most:
        return np.arange(rows)
    return np.sort(np.random.default_rng(0).choice(rows, most, replace=False))


class Boxes(NamedTuple):
    """A case is in a box if low < plain ≤ high in every column; both [box, split]."""

    low: np.ndarray
    high: np.ndarray

    @staticmethod
    def none(splits: int) -> "Boxes":
        return Boxes(np.zeros((0, splits)), np.zeros((0, splits)))

    @staticmethod
    def of_nodes(model: "BaseDecisionTree") -> "Boxes":
        """One for each node of a fitted scikit-learn tree, in its order."""
        tree = model.tree_
        low, high = (np.full((tree.node_count, tree.n_features), end) for end in (-np.inf, np.inf))
        for node in np.flatnonzero(tree.children_left >= 0):  # parents come before their children
            left, right = tree.children_left[node], tree.children_right[node]
            low[[left, right]], high[[left, right]] = low[node], high[node]
            high[left, tree.feature[node]] = low[right, tree.feature[node]] = tree.threshold[node]
        return Boxes(low, high)

    @staticmethod
    def of_leaves(model: "BaseDecisionTree") -> "Boxes":
        return Boxes.of_nodes(model).take(model.tree_.children_left < 0)

    @staticmethod
    def joined(parts: Sequence["Boxes"]) -> "Boxes":
        return Boxes(*map(np.concatenate, zip(*parts, strict=True)))

    def take(self, boxes: np.ndarray | slice) -> "Boxes":
        return Boxes(self.low[boxes], self.high[boxes])

    @property
    def conditions(self) -> np.ndarray:
        """How many thresholds each box has."""
        return np.isfinite(self.low).sum(axis=1) + np.isfinite(self.high).sum(axis=1)

    def holds(self, plain: np.ndarray) -> np.ndarray:
        """bool [case, box]."""
        columns, inside = np.ascontiguousarray(plain.T), np.ones((len(self.low), len(plain)), bool)
        for box, split in np.argwhere(np.isfinite(self.low)):
            inside[box] &= columns[split] > self.low[box, split]
        for box, split in np.argwhere(np.isfinite(self.high)):
            inside[box] &= columns[split] <= self.high[box, split]
        return inside.T
