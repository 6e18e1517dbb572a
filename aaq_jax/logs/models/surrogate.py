"""A rule over features in a few lines: a surrogate tree, which is shallow and imitates it."""

import functools
from typing import NamedTuple

import numpy as np

from aaq_jax.logs.models.features import Encoding, Feature, FeatureSet
from aaq_jax.logs.models.trees import Boxes, grow_tree, sample_rows
from aaq_jax.support.labels import Labels

EVERY_CASE = "every case"
_MOST_LEAVES, _DEPTH = 8, 4
_WORTH_A_LINE = 0.02
"""The share of the variance of the advice that one more leaf must explain."""

_MOST_CASES, _MOST_DOTS = 10_000, 2500


class Surrogate(NamedTuple):
    """Groups of cases in words, the advice that most of each get, and each case's group."""

    groups: Labels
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


def surrogate_tree(features: FeatureSet, advice: np.ndarray) -> Surrogate:
    rows = sample_rows(len(advice), _MOST_CASES)
    dense, options = features.cases.dense[rows], np.unique(advice)
    is_option = 1.0 * (advice[rows, None] == options)
    penalty = _WORTH_A_LINE * is_option.var(axis=0).mean()
    grow = functools.partial(grow_tree, dense, leaves=_MOST_LEAVES, depth=_DEPTH, leaf_rows=5)
    verdict = grow(is_option, penalty=penalty).predict(dense).argmax(axis=1)
    # Grown again on its own verdicts, it loses the splits that change no advice.
    tree = grow(np.eye(len(options))[verdict])
    boxes = _rounded(tree.leaves, dense)
    groups = tuple(_in_words(features.encoding, *box) for box in zip(*boxes, strict=True))
    by_group = options[tree.mean[tree.is_leaf].argmax(axis=1)]
    return Surrogate(groups, by_group, boxes.holds(features.cases.dense).argmax(axis=1))


def _rounded(boxes: Boxes, dense: np.ndarray) -> Boxes:
    """Each threshold as the shortest number that moves hardly any case across it."""
    ordered, low, high = np.sort(dense, axis=0), boxes.low.copy(), boxes.high.copy()
    for ends in low, high:
        for box, split in np.argwhere(np.isfinite(ends)):
            column = ordered[:, split]
            below = np.searchsorted(column, ends[box, split], "right")
            for digits in range(1, 10):
                ends[box, split] = np.float32(f"{column[below - 1]:.{digits}g}")
                moved = abs(np.searchsorted(column, ends[box, split], "right") - below)
                if moved <= len(column) / 500:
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
            is_typical = bounds[0] < feature.typical <= bounds[1]
            takes_missing = feature.has_missing and not others and is_typical
            phrases.append(_range(feature, *bounds) + (" (or missing)" if takes_missing else ""))
        elif others:
            negation = "neither" if others[1:] else "not"
            phrases.append(f"{feature.name} is {negation} {' nor '.join(others)}")
    return " and ".join(phrases) or EVERY_CASE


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


def rule_map(features: FeatureSet, advice: np.ndarray, is_covered: np.ndarray) -> RuleMap:
    encoding, cases = features.encoding, features.cases
    rows, dots = sample_rows(len(advice), _MOST_CASES), sample_rows(len(advice), _MOST_DOTS)
    kinds = np.column_stack([advice[rows, None] == np.unique(advice), is_covered[rows]])
    dense, owner = features.binned[rows], np.array([split.feature for split in encoding.splits])
    tree = grow_tree(dense, kinds * 1.0, leaves=32, leaf_rows=5)
    # The tree's own importances would overlook a feature that only fences off a rare group.
    shuffled = np.random.default_rng(0).permutation(dense)
    errors = [
        np.square(tree.predict(np.where(owner == position, shuffled, dense)) - kinds).sum()
        for position in range(len(encoding.features))
    ]
    chosen = np.argsort(np.negative(errors), kind="stable")[:2]
    shown = tuple(encoding.features[position] for position in chosen)
    return RuleMap(shown, cases.values[dots][:, chosen], advice[dots], is_covered[dots])
