"""A rule over features: the advice with the largest advantage, where the log has overlap."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from aaq_jax.humans.coin import NO_ADVICE
from aaq_jax.logs import thresholds
from aaq_jax.logs.models.additive import AdditiveModel
from aaq_jax.logs.models.encoding import EncodedCases, Encoding, Feature
from aaq_jax.logs.models.expansion import FeatureSet
from aaq_jax.logs.models.trees import Boxes, grow_tree
from aaq_jax.support.archive import Header

_LEAVES = 96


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
            forbids = tree.mean[tree.is_leaf] < thresholds.COVERED_SHARE
            anywhere = np.asarray(~forbids.all(axis=0))
            matters = forbids[:, anywhere].any(axis=1)
            boxes, forbids = tree.leaves.take(matters), forbids[matters]
        return OverlapRegion(anywhere, boxes, forbids)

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


def net_advantages(
    advantages: Mapping[int, Advantage], cases: EncodedCases, allowed: np.ndarray
) -> np.ndarray:
    """By how much each option passes its threshold, [case, option]; no advice is last, with 0."""
    net_advantage = np.full((len(allowed), allowed.shape[1] + 1), -np.inf)
    net_advantage[:, -1] = 0
    for action, (model, threshold) in advantages.items():
        net_advantage[:, action] = np.where(
            allowed[:, action], model.predict(cases) - threshold, -np.inf
        )
    return net_advantage


def best_advice(net_advantage: np.ndarray) -> np.ndarray:
    return np.where(net_advantage.max(axis=1) > 0, net_advantage.argmax(axis=1), NO_ADVICE)


class Policy(NamedTuple):
    encoding: Encoding
    advantages: Mapping[int, Advantage]
    overlap: OverlapRegion

    @staticmethod
    def always(features: FeatureSet, advice: int, overlap: OverlapRegion) -> "Policy":
        """One advice, or none, wherever the log can vouch for it."""
        sure = Advantage(AdditiveModel.constant_at(features, 1.0), 0.0)
        return Policy(features.encoding, {} if advice == NO_ADVICE else {advice: sure}, overlap)

    def advise(self, cases: EncodedCases) -> np.ndarray:
        return best_advice(net_advantages(self.advantages, cases, self.overlap.allows(cases)))


def stored_policy(policy: Policy) -> tuple[Header, dict[str, np.ndarray]]:
    """As JSON and plain arrays. These names are the format, and so cannot change."""
    anywhere, (low, high), forbids = policy.overlap
    arrays = {"anywhere": anywhere, "forbids": forbids, "low": low, "high": high}
    advantages = []
    for action, (model, threshold) in policy.advantages.items():
        advantages.append({"action": action, "constant": model.constant, "hurdle": threshold})
        own = {"main": model.main, "pairs": model.pairs, "heights": model.heights}
        own |= {"low": model.boxes.low, "high": model.boxes.high}
        arrays |= {f"{name}.{action}": array for name, array in own.items()}
        arrays["factors"] = model.factors
    features = [
        {"name": name, "knots": knots, "categories": categories, "has_missing": has_missing}
        for name, knots, categories, has_missing in policy.encoding.features
    ]
    return {"features": features, "advantages": advantages}, arrays


def policy_from(header: Header, arrays: Mapping[str, np.ndarray]) -> Policy:
    features = [
        Feature(each["name"], tuple(each["knots"]), tuple(each["categories"]), each["has_missing"])
        for each in header["features"]
    ]
    advantages = {}
    for each in header["advantages"]:
        names = "main", "pairs", "heights", "low", "high"
        main, pairs, heights, low, high = (arrays[f"{name}.{each['action']}"] for name in names)
        model = AdditiveModel(
            each["constant"], main, arrays["factors"], pairs, Boxes(low, high), heights
        )
        advantages[each["action"]] = Advantage(model, each["hurdle"])
    overlap = OverlapRegion(
        arrays["anywhere"], Boxes(arrays["low"], arrays["high"]), arrays["forbids"]
    )
    return Policy(Encoding(features), advantages, overlap)
