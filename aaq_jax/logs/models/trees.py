"""Small regression trees, as the boxes that their nodes mark out."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_MOST_TREE_ROWS = 60_000


def sample_rows(rows: int, most: int) -> np.ndarray:
    """At most so many of the rows, in order. They are drawn, since a log may have a period."""
    if rows <= most:
        return np.arange(rows)
    return np.sort(np.random.default_rng(0).choice(rows, most, replace=False))


class Boxes(NamedTuple):
    """A case is in a box if low < dense ≤ high in every column; both [box, split]."""

    low: np.ndarray
    high: np.ndarray

    @staticmethod
    def none(splits: int) -> "Boxes":
        return Boxes(np.zeros((0, splits)), np.zeros((0, splits)))

    @staticmethod
    def joined(parts: Sequence["Boxes"]) -> "Boxes":
        return Boxes(*map(np.concatenate, zip(*parts, strict=True)))

    def take(self, boxes: np.ndarray | slice) -> "Boxes":
        return Boxes(self.low[boxes], self.high[boxes])

    @property
    def conditions(self) -> np.ndarray:
        """How many thresholds each box has."""
        return np.isfinite(self.low).sum(axis=1) + np.isfinite(self.high).sum(axis=1)

    def holds(self, dense: np.ndarray) -> np.ndarray:
        """bool [case, box]."""
        columns, inside = np.ascontiguousarray(dense.T), np.ones((len(self.low), len(dense)), bool)
        for box, split in np.argwhere(np.isfinite(self.low)):
            inside[box] &= columns[split] > self.low[box, split]
        for box, split in np.argwhere(np.isfinite(self.high)):
            inside[box] &= columns[split] <= self.high[box, split]
        return inside.T


class Tree(NamedTuple):
    """All by node, with parents before their children. The root is its own parent.

    Attributes:
        mean: of the target, [node, column].
    """

    boxes: Boxes
    parent: np.ndarray
    is_leaf: np.ndarray
    mean: np.ndarray

    @property
    def leaves(self) -> Boxes:
        return self.boxes.take(self.is_leaf)

    def predict(self, dense: np.ndarray) -> np.ndarray:
        return self.mean[self.is_leaf][self.leaves.holds(dense).argmax(axis=1)]


def grow_tree(
    dense: np.ndarray,
    target: np.ndarray,
    weight: np.ndarray | None = None,
    *,
    leaves: int,
    depth: int | None = None,
    leaf_rows: int = 50,
    penalty: float = 0.0,
) -> Tree:
    """CART, best splits first, with cost-complexity pruning at `penalty`. It samples the rows."""
    from sklearn.tree import DecisionTreeRegressor

    rows = sample_rows(len(dense), _MOST_TREE_ROWS)
    # scikit-learn takes numbers within 1e-7 to be equal. A power of two scales without rounding.
    scale = 2.0 ** -np.frexp(np.abs(dense[rows]).mean(axis=0, dtype=np.float64))[1].clip(-100, 0)
    model = DecisionTreeRegressor(
        max_leaf_nodes=leaves,
        max_depth=depth,
        min_samples_leaf=leaf_rows,
        ccp_alpha=penalty,
        random_state=0,
    )
    scaled = dense[rows] * scale.astype(np.float32)
    tree = model.fit(scaled, target[rows], None if weight is None else weight[rows]).tree_
    low, high = (np.full((tree.node_count, dense.shape[1]), end) for end in (-np.inf, np.inf))
    parent, is_leaf = np.zeros(tree.node_count, np.int64), tree.children_left < 0
    for node in np.flatnonzero(~is_leaf):
        left, right, split = tree.children_left[node], tree.children_right[node], tree.feature[node]
        parent[[left, right]], low[[left, right]], high[[left, right]] = node, low[node], high[node]
        high[left, split] = low[right, split] = tree.threshold[node] / scale[split]
    return Tree(Boxes(low, high), parent, is_leaf, tree.value[:, :, 0])
