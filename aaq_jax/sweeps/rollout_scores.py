"""What `evaluate` gives by rollouts, for many runs. Each meets the episodes of its default seed."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from operator import itemgetter
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from numpy.typing import ArrayLike

from aaq_jax.humans.human import AnyHuman
from aaq_jax.problems.problem import Problem
from aaq_jax.problems.simulator import AnySimulator, Simulator
from aaq_jax.support.programs import Program, program
from aaq_jax.support.pytrees import bytes_of, form_of, stack
from aaq_jax.sweeps.compiling import narrowed, working_bytes
from aaq_jax.training.evaluation import rollout_count, rollout_horizon
from aaq_jax.training.faults import refuse_faults
from aaq_jax.training.rollouts import LONGEST_EPISODE, AdviceFunction, Rollouts, roll_out
from aaq_jax.training.testbed import Testbed
from aaq_jax.xla.accelerator import DETERMINISTIC

_roll_out = Program(roll_out, ("count",))

_ROLLOUTS_AT_ONCE = 2**18
"""About as many as a large GPU has threads."""

Pairing: TypeAlias = tuple[AnyHuman, np.ndarray | AdviceFunction]
"""A human, and the advice that they get."""


@program("count", options=DETERMINISTIC)
def roll_out_each(
    testbed: Testbed,
    humans: AnyHuman,
    advice: jax.Array | AdviceFunction,
    discount: jax.Array,
    horizon: jax.Array,
    count: int,
) -> Rollouts:
    def of_one(human: AnyHuman, advice: jax.Array | AdviceFunction) -> Rollouts:
        return roll_out(testbed, human, advice, discount, horizon, count)

    return jax.vmap(of_one)(humans, advice)


class RolloutBatch(NamedTuple):
    """The most runs whose rollouts an accelerator may be given at once, and the bytes for them."""

    runs: int
    room: float


@dataclass(frozen=True)
class Player:
    """Plays advice on a problem: in turn, or with a `batch`, side by side.

    An accelerator's host waits at each step of a rollout, so many should share that wait.
    """

    problem: Problem | AnySimulator
    testbed: Testbed
    batch: RolloutBatch | None = None

    @property
    def count(self) -> int:
        return rollout_count(self.problem)

    @property
    def horizon(self) -> int:
        return rollout_horizon(self.problem)

    def play(self, pairing: Pairing, horizon: int, count: int) -> Rollouts:
        """`roll_out`, compiled once, with its faults as errors."""
        episodes = np.float32(self.problem.discount), np.int32(horizon)
        return self._checked(_roll_out(self.testbed, *pairing, *episodes, count=count))

    def play_each(self, pairings: Sequence[Pairing]) -> Iterator[Rollouts]:
        if (batch := self.batch) is None:
            yield from (self.play(pairing, self.horizon, self.count) for pairing in pairings)
            return
        testbed, count = self.testbed, self.count
        rest = np.float32(self.problem.discount), np.int32(self.horizon)

        def bytes_at(pairing: Pairing, width: int) -> int:
            stacked = _stacked([pairing], width)
            program = roll_out_each.lower(testbed, *stacked, *rest, count=count).compile()
            return bytes_of(stacked) + working_bytes(program)

        for _, alike in itertools.groupby(pairings, form_of):
            group, widest = list(alike), min(batch.runs, max(_ROLLOUTS_AT_ONCE // count, 1))
            width, _ = narrowed(widest, partial(bytes_at, group[0]), batch.room)
            for first in range(0, len(group), width):
                stacked = _stacked(own := group[first : first + width], width)
                played = self._checked(roll_out_each(testbed, *stacked, *rest, count=count))
                yield from (jax.tree.map(itemgetter(row), played) for row in range(len(own)))

    def reward_per_step(self, pairing: Pairing, episode_length: int) -> float:
        """In the long run."""
        episodes = self.play(pairing, min(episode_length, LONGEST_EPISODE), self.count)
        return float(episodes.total_reward.sum() / episodes.length.sum())

    def whole_returns(self, pairing: Pairing, played: Rollouts) -> ArrayLike:
        """Each episode's sum of rewards; NaN if some never end.

        A horizon that only the discount sets is no end of an episode, so those are played on.
        """
        problem = self.problem
        assert isinstance(problem, Simulator)
        if np.all(played.ended) or not problem.has_default_horizon:
            return played.total_reward
        if not (problem.may_end or problem.may_truncate) or self.horizon >= LONGEST_EPISODE:
            return [np.nan]
        for count in 1, self.count:  # one that does not end spares the rest
            played = self.play(pairing, LONGEST_EPISODE, count)
            if not np.all(played.ended):
                return [np.nan]
        return played.total_reward

    def _checked(self, played: Rollouts) -> Rollouts:
        refuse_faults("a rollout", self.testbed.task, None, played.fault)
        return jax.device_get(played)


def _stacked(pairings: list[Pairing], width: int) -> Pairing:
    """Padded with the last, so that one program serves every batch."""
    rows = np.minimum(np.arange(width), len(pairings) - 1)
    return jax.tree.map(lambda *leaves: stack(*leaves)[rows], *pairings)
