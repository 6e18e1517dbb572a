"""A rule over features in a few lines: the leaves of a shallow tree that imitates it."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from aaq_jax.logs.features.boxes import Boxes, grow_tree, sample_rows
from aaq_jax.logs.features.encoding import EncodedCases, Encoding, Feature

if TYPE_CHECKING:
    from sklearn.tree import BaseDecisionTree

_MOST_LEAVES, _DEPTH = 8, 4
_WORTH_A_LINE = 0.01
"""The share of the cases by which more leaves must raise the agreement."""

_MOST_CASES, _MOST_DOTS = 20_000, 2500


class Outline(NamedTuple):
    """Groups of cases in words, the advice that most of each get, and each case's group."""

    groups: tuple[str, ...]
    advice: np.ndarray
    group: np.ndarray


class RuleMap(NamedTuple):
    """A sample of the log's cases, on the one or two features that matter most to the rule.

    Attributes:
        values: [case, feature].
        advice, is_covered: [case]. The log covers a case if it can compare some advice there.
    """

    features: tuple[Feature, ...]
    values: np.ndarray
    advice: np.ndarray
    is_covered: np.ndarray


def outline(encoding: Encoding, cases: EncodedCases, advice: np.ndarray) -> Outline:
    rows = sample_rows(len(advice), _MOST_CASES)
    plain, options = cases.plain[rows], np.unique(advice)
    is_option = advice[rows, None] == options
    tree = grow_tree(plain, is_option * 1.0, leaves=6 * _MOST_LEAVES, depth=_DEPTH, leaf_rows=5)
    nodes = _rounded(Boxes.of_nodes(tree), plain)
    counts = nodes.holds(plain).T.astype(np.float32) @ is_option
    leaves = _prune(tree, counts.max(axis=1) / len(rows))
    boxes = nodes.take(np.array(leaves))
    groups = tuple(_in_words(encoding, *box) for box in zip(*boxes, strict=True))
    return Outline(
        groups, options[counts[leaves].argmax(axis=1)], boxes.holds(cases.plain).argmax(axis=1)
    )


def _prune(tree: "BaseDecisionTree", agreement: np.ndarray) -> list[int]:
    """The leaves that agree most with the rule, less a price that rises until few are left."""
    children = np.column_stack([tree.tree_.children_left, tree.tree_.children_right])

    def best(node: int, price: float) -> list[int]:
        below = [leaf for child in children[node] if child >= 0 for leaf in best(child, price)]
        gained = agreement[below].sum() - agreement[node]
        return below if below and gained > price * (len(below) - 1) else [node]

    # A rule that seldom speaks would otherwise be outlined as never speaking.
    price = _WORTH_A_LINE * min(4 * (1 - agreement[0]), 1) + 1e-9
    while len(leaves := best(0, price)) > _MOST_LEAVES:
        price *= 1.3
    return leaves


def _rounded(boxes: Boxes, plain: np.ndarray) -> Boxes:
    """Each threshold as the shortest number that moves hardly any case across it."""
    ordered, low, high = np.sort(plain, axis=0), boxes.low.copy(), boxes.high.copy()
    for ends in low, high:
        for box, split in np.argwhere(np.isfinite(ends)):
            column = ordered[:, split]
            below = np.searchsorted(column, ends[box, split], "right")
            for digits in range(1, 10):
                ends[box, split] = np.float32(f"{column[below - 1]:.{digits}g}")
                if (
                    abs(np.searchsorted(column, ends[box, split], "right") - below)
                    <= len(column) / 500
                ):
                    break
    return Boxes(low, high)


def _in_words(encoding: Encoding, low: np.ndarray, high: np.ndarray) -> str:
    phrases = []
    for position, feature in enumerate(encoding.features):
        own = {s: k for k, s in enumerate(encoding.splits) if s.feature == position}
        is_one = [s.category for s, k in own.items() if not s.is_number and np.isfinite(low[k])]
        is_not = [s.category for s, k in own.items() if not s.is_number and np.isfinite(high[k])]
        one, others = ([_category(feature, k) for k in kinds] for kinds in (is_one, is_not))
        bounds = next(((low[k], high[k]) for s, k in own.items() if s.is_number), (-np.inf, np.inf))
        if one:
            phrases.append(f"{feature.name} is {one[0]}")
        elif np.isfinite(bounds).any():
            takes_missing = (
                feature.has_missing and not others and bounds[0] < feature.typical <= bounds[1]
            )
            phrases.append(_range(feature, *bounds) + (" (or missing)" if takes_missing else ""))
        elif others:
            phrases.append(
                f"{feature.name} is {'neither' if others[1:] else 'not'} {' nor '.join(others)}"
            )
    return " and ".join(phrases) or "every case"


def _category(feature: Feature, position: int | None) -> str:
    return "missing" if position is None else str(feature.categories[position])[:30]


def _range(feature: Feature, low: float, high: float) -> str:
    if len(feature.knots) == 2:
        return f"{feature.name} = {feature.knots[bool(np.isfinite(low))]:g}"
    if not np.isfinite(high):
        return f"{feature.name} > {_written(low)}"
    below = f"{feature.name} ≤ {_written(high)}"
    return f"{_written(low)} < {below}" if np.isfinite(low) else below


def _written(threshold: float) -> str:
    return np.format_float_positional(np.float32(threshold), trim="-")


def rule_map(
    encoding: Encoding, cases: EncodedCases, advice: np.ndarray, is_covered: np.ndarray
) -> RuleMap:
    rows, dots = sample_rows(len(advice), _MOST_CASES), sample_rows(len(advice), _MOST_DOTS)
    kinds = np.column_stack([advice[rows, None] == np.unique(advice), is_covered[rows]])
    plain, owner = cases.plain[rows], np.array([split.feature for split in encoding.splits])
    tree = grow_tree(plain, kinds * 1.0, leaves=32, leaf_rows=5)
    # The tree's own importances would overlook a feature that only fences off a rare group.
    shuffled = np.random.default_rng(0).permutation(plain)
    errors = [
        np.square(tree.predict(np.where(owner == position, shuffled, plain)) - kinds).sum()
        for position in range(len(encoding.features))
    ]
    chosen = np.argsort(np.negative(errors), kind="stable")[:2]
    features = tuple(encoding.features[position] for position in chosen)
    return RuleMap(features, cases.values[dots][:, chosen], advice[dots], is_covered[dots])
