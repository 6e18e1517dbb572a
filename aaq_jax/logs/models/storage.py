"""A Policy as JSON and plain arrays. These names are the format, and so cannot change."""

from collections.abc import Mapping

import numpy as np

from aaq_jax.logs.models.additive import AdditiveModel
from aaq_jax.logs.models.encoding import Encoding, Feature
from aaq_jax.logs.models.policy import Advantage, OverlapRegion, Policy
from aaq_jax.logs.models.trees import Boxes
from aaq_jax.support.archive import Header


def stored_policy(policy: Policy) -> tuple[Header, dict[str, np.ndarray]]:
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
