"""A rule over features: the advice with the largest advantage, where the log has overlap."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from aaq_jax.humans.coin import NO_ADVICE
from aaq_jax.io.migrations import Header
from aaq_jax.logs.models.additive import AdditiveModel
from aaq_jax.logs.models.features import EncodedCases, Encoding, Feature
from aaq_jax.logs.models.trees import Boxes, grow_tree

_LEAVES = 96
_COVERED_SHARE = 0.75
"""Advice is allowed in a leaf only if so many of its rows had overlap."""


class OverlapRegion(NamedTuple):
    """Where each advice can be compared with none.

    Attributes:
        anywhere: bool [action].
        forbids: bool [box, action]: the exceptions.
    """

    anywhere: np.ndarray
    boxes: Boxes
    forbids: np.ndarray

    @staticmethod
    def of(cases: EncodedCases, allowed: np.ndarray) -> "OverlapRegion":
        """A tree's likeness of `allowed`, [row, action], which new rows can be put to."""
        boxes, forbids = Boxes.none(cases.dense.shape[1]), np.zeros((0, allowed.shape[1]), bool)
        anywhere = np.asarray(allowed.any(axis=0))
        if not allowed[:, anywhere].all():
            tree = grow_tree(cases.dense, allowed * 1.0, leaves=_LEAVES, leaf_rows=10)
            forbids = tree.mean[tree.is_leaf] < _COVERED_SHARE
            anywhere = np.asarray(~forbids.all(axis=0))
            matters = forbids[:, anywhere].any(axis=1)
            boxes, forbids = tree.leaves.take(matters), forbids[matters]
        return OverlapRegion(anywhere, boxes, forbids)

    def up_to(self, split: int, most: float) -> "OverlapRegion":
        """With no advice where this column of the cases is above `most`."""
        low = np.full((1, self.boxes.low.shape[1]), -np.inf)
        low[0, split] = most
        boxes = Boxes.joined([self.boxes, Boxes(low, np.full(low.shape, np.inf))])
        return self._replace(boxes=boxes, forbids=np.vstack([self.forbids, self.anywhere]))

    def allows(self, cases: EncodedCases) -> np.ndarray:
        """bool [case, action]."""
        return self.anywhere & ~(self.boxes.holds(cases.dense) @ self.forbids)


class Advantage(NamedTuple):
    """Of one advice over none. The rule speaks where it passes the `threshold`."""

    model: AdditiveModel
    threshold: float

    @staticmethod
    def mean(advantages: Sequence["Advantage"]) -> "Advantage":
        models, thresholds = zip(*advantages, strict=True)
        return Advantage(AdditiveModel.mean(models), float(np.mean(thresholds)))


class FeatureRule(NamedTuple):
    """`may_be_silent` is false if the log never was, and so could only compare advices."""

    encoding: Encoding
    advantages: Mapping[int, Advantage]
    overlap: OverlapRegion
    may_be_silent: bool = True

    @property
    def features(self) -> Sequence[Feature]:
        return self.encoding.features

    def margins(self, cases: EncodedCases) -> np.ndarray:
        """By how much each option passes its threshold, [case, option]; −∞ if it is not allowed."""
        allowed = self.overlap.allows(cases)
        margins = np.full((len(allowed), allowed.shape[1] + 1), -np.inf)
        for action, (model, threshold) in self.advantages.items():
            margin = model.predict(cases) - threshold
            margins[:, action] = np.where(allowed[:, action], margin, -np.inf)
        margins[self.may_be_silent | np.isneginf(margins).all(axis=1), NO_ADVICE] = 0
        return margins

    def advise(self, cases: EncodedCases) -> np.ndarray:
        return best_option(self.margins(cases))


def best_option(margins: np.ndarray) -> np.ndarray:
    """No advice wins a tie."""
    return np.where(margins.max(axis=1) > margins[:, NO_ADVICE], margins.argmax(axis=1), NO_ADVICE)


def stored_form(rule: FeatureRule) -> tuple[Header, dict[str, np.ndarray]]:
    """As JSON and plain arrays. These names are the format, and so cannot change."""
    anywhere, (low, high), forbids = rule.overlap
    arrays = {"anywhere": anywhere, "forbids": forbids, "low": low, "high": high}
    advantages = []
    for action, (model, threshold) in rule.advantages.items():
        advantages.append({"action": action, "constant": model.constant, "hurdle": threshold})
        own = {"main": model.main, "pairs": model.pairs, "heights": model.heights}
        own |= {"low": model.boxes.low, "high": model.boxes.high}
        arrays |= {f"{name}.{action}": array for name, array in own.items()}
        arrays["factors"] = model.factors
    features = [feature._asdict() for feature in rule.features]
    header = {"features": features, "advantages": advantages}
    return {**header, "may_be_silent": rule.may_be_silent}, arrays


def form_from(header: Header, arrays: Mapping[str, np.ndarray]) -> FeatureRule:
    features = [
        Feature(each["name"], tuple(each["knots"]), tuple(each["categories"]), each["has_missing"])
        for each in header["features"]
    ]
    advantages = {}
    for each in header["advantages"]:
        names = "main", "pairs", "heights", "low", "high"
        main, pairs, heights, low, high = (arrays[f"{name}.{each['action']}"] for name in names)
        boxes = Boxes(low, high)
        model = AdditiveModel(each["constant"], main, arrays["factors"], pairs, boxes, heights)
        advantages[each["action"]] = Advantage(model, each["hurdle"])
    exceptions = Boxes(arrays["low"], arrays["high"])
    overlap = OverlapRegion(arrays["anywhere"], exceptions, arrays["forbids"])
    return FeatureRule(Encoding(features), advantages, overlap, header["may_be_silent"])
