"""What learned advice is truly worth, and the reference values to hold it against."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

LONGEST_EPISODE = 10_000
"""The baseline's reward a step is averaged over at most this many steps of an episode."""


class References(NamedTuple):
    """Exact values from the start. The first two are [level], and NaN for a Simulator."""

    optimal_value: np.ndarray
    blind_value: np.ndarray
    baseline_value: float
    baseline_reward: float


class Scorer(Protocol):
    """`start` is the distribution of the first state; with several items, theirs end to end."""

    start: np.ndarray

    def score(self, advice: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """Advice [row, (item,) state] and θ [row, …] → the value from the start, [row]."""


def score_distinct(
    score_batch: Callable[[np.ndarray, np.ndarray, int], ArrayLike],
    advice: np.ndarray,
    levels: np.ndarray,
) -> np.ndarray:
    """Score each distinct (advice, θ) once, in batches of one shape so that it compiles once.

    `score_batch(advice, levels, used)` need only score the first `used` rows.
    """
    rows = np.concatenate([advice, levels.reshape(len(advice), -1)], axis=1)
    row_bytes = np.ascontiguousarray(rows).view(f"V{rows.shape[1] * rows.itemsize}").ravel()
    _, distinct, inverse = np.unique(row_bytes, return_index=True, return_inverse=True)
    size = int(np.clip(2**16 // advice.shape[1], 1, 256))
    scores = []
    for batch in np.split(distinct, range(size, len(distinct), size)):
        padded = np.resize(batch, size)
        batch_scores = score_batch(advice[padded], levels[padded], len(batch))
        scores.append(np.asarray(batch_scores)[: len(batch)])
    return np.concatenate(scores)[inverse]
