"""A rule over features: the advice with the largest advantage, where the log can vouch for it."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from aaq_jax.humans.coin import NO_ADVICE
from aaq_jax.logs.features.additive import Additive
from aaq_jax.logs.features.boxes import Boxes, grow_tree
from aaq_jax.logs.features.encoding import EncodedCases, Encoding
from aaq_jax.logs.features.shapes import Shapes

_LEAVES = 96
_COVERED_SHARE = 0.75


class Overlap(NamedTuple):
    """Where each advice can be compared with none.

    Attributes:
        anywhere: bool [action].
        forbids: bool [box, action]: the exceptions.
    """

    anywhere: np.ndarray
    boxes: Boxes
    forbids: np.ndarray

    @staticmethod
    def of(cases: EncodedCases, may_advise: np.ndarray) -> "Overlap":
        """A tree's likeness of `may_advise`, [row, action], which new rows can be put to."""
        boxes, forbids = Boxes.none(cases.plain.shape[1]), np.zeros((0, may_advise.shape[1]), bool)
        anywhere = np.asarray(may_advise.any(axis=0))
        if not may_advise[:, anywhere].all():
            tree = grow_tree(cases.plain, may_advise * 1.0, leaves=_LEAVES, leaf_rows=10)
            is_leaf = tree.tree_.children_left < 0
            forbids = tree.tree_.value[is_leaf, :, 0] < _COVERED_SHARE
            anywhere = np.asarray(~forbids.all(axis=0))
            matters = forbids[:, anywhere].any(axis=1)
            boxes, forbids = Boxes.of_leaves(tree).take(matters), forbids[matters]
        return Overlap(anywhere, boxes, forbids)

    def allows(self, cases: EncodedCases) -> np.ndarray:
        """bool [case, action]."""
        return self.anywhere & ~(self.boxes.holds(cases.plain) @ self.forbids)


class Advantage(NamedTuple):
    """Of one advice over none. The rule speaks where it passes the `hurdle`."""

    model: Additive
    hurdle: float

    @staticmethod
    def mean(advantages: Sequence["Advantage"]) -> "Advantage":
        models, hurdles = zip(*advantages, strict=True)
        return Advantage(Additive.mean(models), float(np.mean(hurdles)))


def surpluses(
    advantages: Mapping[int, Advantage], cases: EncodedCases, allowed: np.ndarray
) -> np.ndarray:
    """By how much each option passes its hurdle, [case, option]; no advice is last, with 0."""
    surplus = np.full((len(allowed), allowed.shape[1] + 1), -np.inf)
    surplus[:, -1] = 0
    for action, (model, hurdle) in advantages.items():
        surplus[:, action] = np.where(allowed[:, action], model.predict(cases) - hurdle, -np.inf)
    return surplus


def best_advice(surplus: np.ndarray) -> np.ndarray:
    return np.where(surplus.max(axis=1) > 0, surplus.argmax(axis=1), NO_ADVICE)


class Policy(NamedTuple):
    encoding: Encoding
    advantages: Mapping[int, Advantage]
    overlap: Overlap

    def always(self, given: np.ndarray, shapes: Shapes) -> "Policy":
        """The one advice in `given`, wherever the log can vouch for it."""
        sure = Advantage(Additive.flat(shapes, len(self.encoding.splits), 1.0), 0.0)
        return self._replace(advantages={int(given.max()): sure} if given.max() >= 0 else {})

    def advise(self, cases: EncodedCases) -> np.ndarray:
        return best_advice(surpluses(self.advantages, cases, self.overlap.allows(cases)))
