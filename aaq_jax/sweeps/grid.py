"""The runs that a sweep makes, and what it records of them."""

from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from aaq_jax.humans.human import AnyHuman
from aaq_jax.support.types import Shape
from aaq_jax.sweeps.levels import Levels

CURVES = ("value", "estimated_value", "adherence_estimate", "average_reward", "diverged")

Records: TypeAlias = dict[str, np.ndarray]
"""The curves and the final arrays of some runs, by their names in a SweepResult."""


class Chunk(NamedTuple):
    """Runs `first` to `first + size` of one learner, numbered level by level, seed by seed."""

    learner: int
    first: int
    size: int


class BatchInputs(NamedTuple):
    """What tells the runs of a batch apart: key words [run, 2], level [run], and its human."""

    key_words: np.ndarray
    level: np.ndarray
    human: AnyHuman


@dataclass(frozen=True)
class Grid:
    """Every learner makes one run for each level and each of `seeds`. `seed` names the family.

    With `keep_estimand`, it records the true θ that θ̂ estimates. It keeps episodes where they
    end, and margins where scores come from rollouts. Where observations are
    arrays, `table_shape` has no states, and each run's Policy takes at most `policy_bytes`.
    """

    levels: Levels
    seeds: np.ndarray
    seed: int
    checkpoints: np.ndarray
    table_shape: Shape
    keep_q: bool
    keep_estimand: bool = False
    keep_episodes: bool = False
    keep_margins: bool = False
    policy_bytes: int = 0

    @property
    def runs(self) -> int:
        return len(self.levels) * len(self.seeds)

    @property
    def steps(self) -> int:
        return int(self.checkpoints[-1])

    def inputs(self, chunk: Chunk, width: int) -> BatchInputs:
        """Those of a chunk's runs, padded to `width`."""
        level, seed = np.divmod(chunk.first + padded_rows(chunk, width), len(self.seeds))
        key_words = np.stack([np.full(width, self.seed), self.seeds[seed]], axis=1)
        return BatchInputs(key_words.astype(np.uint32), level, self.levels.at(level))

    def blank_records(self, *runs: int) -> Records:
        """Zeros, with `runs` as the leading axes."""
        records = {name: np.zeros((*runs, len(self.checkpoints))) for name in CURVES}
        records["diverged"] = records["diverged"].astype(bool)
        records["recommendation"] = np.zeros((*runs, *self.table_shape[:-1]), np.int32)
        by_mind = (*runs, len(self.checkpoints), *filter(None, [self.levels.num_minds]))
        if self.levels.num_minds is not None:
            records["adherence_estimate_by_mind"] = np.zeros(by_mind)
        if self.keep_estimand:
            records["adherence_estimand"] = np.zeros(by_mind)
        further = ["episodes", "summed_returns"] * self.keep_episodes + [
            "value_margin"
        ] * self.keep_margins
        further += ["episode_return", "return_margin"] * bool(self.policy_bytes)
        records |= {name: np.zeros((*runs, len(self.checkpoints))) for name in further}
        if self.policy_bytes:
            records["policies"] = np.zeros((*runs, self.policy_bytes), np.uint8)
        if self.keep_q:
            records["q"] = np.zeros((*runs, *self.table_shape), np.float32)
        return records


def padded_rows(chunk: Chunk, width: int) -> np.ndarray:
    """0, 1, 2, … for a batch of `width`, in which the chunk's last run fills what is left."""
    return np.minimum(np.arange(width), chunk.size - 1)
