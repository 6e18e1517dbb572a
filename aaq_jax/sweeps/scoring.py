"""What learned advice is truly worth, and the reference values to hold it against."""

from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from aaq_jax.sweeps.intervals import mean_interval


class References(NamedTuple):
    """As in a SweepResult. What concerns the optimum is NaN where no table gives it.

    Those of the baseline are [level] only if the humans differ in what they do unadvised.
    """

    optimal_value: np.ndarray
    blind_value: np.ndarray
    baseline_value: float | np.ndarray
    baseline_reward: float | np.ndarray
    optimal_reward: np.ndarray
    baseline_return: float | np.ndarray | None = None
    baseline_margin: float | np.ndarray = 0.0
    optimal_return: np.ndarray | None = None

    @staticmethod
    def without_optimum(
        levels: int, checkpoints: np.ndarray, value: float | np.ndarray, reward: float | np.ndarray
    ) -> "References":
        unknown = np.full(levels, np.nan)
        return References(
            unknown, unknown, value, reward, np.full((levels, len(checkpoints)), np.nan)
        )


def alike_or_by_level(values: np.ndarray) -> float | np.ndarray:
    return float(values[0]) if np.allclose(values, values[0], 1e-9, 0, equal_nan=True) else values


class Scores(NamedTuple):
    """Values, and half of the 95% interval that their rollouts leave each; both [row]."""

    value: np.ndarray
    margin: np.ndarray

    @staticmethod
    def exact(value: np.ndarray) -> "Scores":
        return Scores(value, np.zeros_like(value))


def mean_and_margin(returns: ArrayLike) -> tuple[float, float]:
    """Of some rollouts. From one, the margin is NaN."""
    mean, _, high = mean_interval(np.asarray(returns, np.float64))
    return float(mean), float(high - mean)


class RolloutBatch(NamedTuple):
    """The most runs whose rollouts an accelerator may be given at once, and the bytes for them."""

    runs: int
    room: float


class Scorer(Protocol):
    """`levels` are indices, [row]. States are the learner's; with several items, end to end.

    Attributes:
        rollout_steps: the most that one score takes. With 0 it is exact, and made on the host.
    """

    rollout_steps: int

    def start(self, levels: np.ndarray) -> np.ndarray:
        """The distribution of the first state, [state] or [row, state]."""

    def score(self, advice: np.ndarray, levels: np.ndarray) -> Scores:
        """Advice [row, (item,) state] → the value from the start, [row]."""

    def side_by_side(self, batch: RolloutBatch) -> "Scorer":
        """Its form for an accelerator."""


class FullScorer(Scorer, Protocol):
    def references(self, levels: int, episode_length: int, checkpoints: np.ndarray) -> References:
        """For so many levels."""


Part = TypeVar("Part", bound=Scorer)


class ScorerByLevel(Generic[Part]):
    """For humans who each have a scorer of their own, in which theirs is the only level."""

    def __init__(self, scorers: Sequence[Part]) -> None:
        self._scorers = scorers
        self.rollout_steps = max(scorer.rollout_steps for scorer in scorers)

    def start(self, levels: np.ndarray) -> np.ndarray:
        return np.stack([scorer.start(np.zeros(1, int)) for scorer in self._scorers])[levels]

    def side_by_side(self, batch: RolloutBatch) -> Scorer:
        return ScorerByLevel([scorer.side_by_side(batch) for scorer in self._scorers])

    def score(self, advice: np.ndarray, levels: np.ndarray) -> Scores:
        scores = np.empty((2, len(advice)))
        for level in np.unique(levels):
            rows = levels == level
            scores[:, rows] = self._scorers[level].score(advice[rows], np.zeros_like(levels[rows]))
        return Scores(*scores)

    def references(
        self: "ScorerByLevel[FullScorer]", levels: int, episode_length: int, checkpoints: np.ndarray
    ) -> References:
        each = [scorer.references(1, episode_length, checkpoints) for scorer in self._scorers]
        *by_level, earned, _, margins, returns = zip(*each, strict=True)
        optimal, blind, value, reward = map(np.hstack, by_level)
        baselines = alike_or_by_level(value), alike_or_by_level(reward)
        return References(
            optimal,
            blind,
            *baselines,
            np.vstack(earned),
            baseline_margin=alike_or_by_level(np.hstack(margins)),
            optimal_return=np.hstack([np.nan if own is None else own for own in returns]),
        )


def score_distinct(
    score_batch: Callable[[np.ndarray, np.ndarray, int], ArrayLike],
    advice: np.ndarray,
    levels: np.ndarray,
) -> np.ndarray:
    """Score each distinct (advice, level) once, in batches of one shape so that it compiles once.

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
