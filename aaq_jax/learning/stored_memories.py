"""How a memory that release 0.3.0 or an earlier one stored goes on."""

from collections.abc import Mapping
from typing import TypeVar

import jax
import numpy as np

from aaq_jax.learning.centre import NO_CENTRE, Centre

T = TypeVar("T")

_RENAMED = {".scales.largest_reward": ".scales.reward_size"}


def renamed(arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Stored arrays under the names that their fields have now."""
    return dict(arrays) | {
        name.removesuffix(old) + new: array
        for name, array in arrays.items()
        for old, new in _RENAMED.items()
        if name.endswith(old)
    }


def _is_centre(node: object) -> bool:
    return isinstance(node, Centre)


def has_centre(memory: object) -> bool:
    """Every built-in learner has, and so has a user's that is built on one."""
    return any(map(_is_centre, jax.tree.leaves(memory, is_leaf=_is_centre)))


def uncentred(memory: T) -> T:
    """A fresh memory in the form that those releases stored, whose Q starts at 0."""
    return jax.tree.map(lambda x: NO_CENTRE if _is_centre(x) else x, memory, is_leaf=_is_centre)
