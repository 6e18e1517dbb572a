"""Scoring advice by the mean of its rollouts, for a Simulator or a Human of the user's own."""

import copy
import itertools
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from operator import itemgetter
from typing import Self, TypeAlias

import jax
import numpy as np

from aaq_jax.humans.coin import NO_ADVICE
from aaq_jax.model.problem import Problem
from aaq_jax.model.simulator import AnySimulator, Simulator
from aaq_jax.support.programs import Program, program
from aaq_jax.support.pytrees import bytes_of, form_of, stack
from aaq_jax.sweeps.memory import narrowed, working_bytes
from aaq_jax.sweeps.scoring import References, RolloutBatch, Scores, mean_and_margin, score_distinct
from aaq_jax.training.advisees import AnyAdvisee
from aaq_jax.training.evaluation import rollout_horizon
from aaq_jax.training.faults import refuse_faults
from aaq_jax.training.rollouts import LONGEST_EPISODE, ROLLOUTS, AdviceFunction, Rollouts, roll_out
from aaq_jax.training.worlds import AnyWorld
from aaq_jax.xla.gpu_options import DETERMINISTIC

_roll_out = Program(roll_out, ("count",))

_ROLLOUTS_AT_ONCE = 2**18
"""About as many as a large GPU has threads."""

Pairing: TypeAlias = tuple[AnyAdvisee, np.ndarray | AdviceFunction]
"""A human, and the advice that they get."""


@program("count", options=DETERMINISTIC)
def roll_out_each(
    world: AnyWorld,
    humans: AnyAdvisee,
    advice: jax.Array | AdviceFunction,
    discount: jax.Array,
    horizon: jax.Array,
    count: int,
) -> Rollouts:
    def of_one(human: AnyAdvisee, advice: jax.Array | AdviceFunction) -> Rollouts:
        return roll_out(world, human, advice, discount, horizon, count)

    return jax.vmap(of_one)(humans, advice)


def play(
    world: AnyWorld,
    human: AnyAdvisee,
    advice: np.ndarray | AdviceFunction,
    discount: float,
    horizon: int,
    count: int,
) -> Rollouts:
    """`roll_out`, compiled once, with its faults as errors."""
    rollouts = _roll_out(world, human, advice, np.float32(discount), np.int32(horizon), count=count)
    refuse_faults("a rollout", world.task, None, rollouts.fault)
    return jax.device_get(rollouts)


def play_each(
    world: AnyWorld,
    pairings: Iterable[Pairing],
    discount: float,
    horizon: int,
    count: int,
    batch: RolloutBatch | None,
) -> Iterator[Rollouts]:
    """`play` for each: in turn, or with a `batch`, side by side.

    An accelerator's host waits at each step of a rollout, so many should share that wait.
    """
    if batch is None:
        yield from (play(world, *pairing, discount, horizon, count) for pairing in pairings)
        return
    rest = np.float32(discount), np.int32(horizon)

    def bytes_at(pairing: Pairing, width: int) -> int:
        stacked = _stacked([pairing], width)
        program = roll_out_each.lower(world, *stacked, *rest, count=count).compile()
        return bytes_of(stacked) + working_bytes(program)

    for _, alike in itertools.groupby(pairings, form_of):
        group, widest = list(alike), min(batch.runs, max(_ROLLOUTS_AT_ONCE // count, 1))
        width, _ = narrowed(widest, partial(bytes_at, group[0]), batch.room)
        for first in range(0, len(group), width):
            stacked = _stacked(own := group[first : first + width], width)
            played = jax.device_get(roll_out_each(world, *stacked, *rest, count=count))
            refuse_faults("a rollout", world.task, None, played.fault)
            yield from (jax.tree.map(itemgetter(row), played) for row in range(len(own)))


def _stacked(pairings: list[Pairing], width: int) -> Pairing:
    """Padded with the last, so that one program serves every batch."""
    rows = np.minimum(np.arange(width), len(pairings) - 1)
    return jax.tree.map(lambda *leaves: stack(*leaves)[rows], *pairings)


def reward_per_step(
    world: AnyWorld,
    human: AnyAdvisee,
    advice: np.ndarray | AdviceFunction,
    episode_length: int,
    count: int,
) -> float:
    """In the long run."""
    episodes = play(world, human, advice, 1, min(episode_length, LONGEST_EPISODE), count)
    return float(episodes.total_reward.sum() / episodes.length.sum())


class RolloutScorer:
    """Episodes begin at the problem's start in `world`, and as they do in a run in `restarting`."""

    def __init__(
        self,
        problem: Problem | AnySimulator,
        world: AnyWorld,
        restarting: AnyWorld,
        human_at: Callable[[int], AnyAdvisee],
    ) -> None:
        self._discount, self._horizon = problem.discount, rollout_horizon(problem)
        self._count = problem.rollouts if isinstance(problem, Simulator) else ROLLOUTS
        self._world, self._restarting = jax.device_put((world, restarting))
        self._batch: RolloutBatch | None = None
        self._human_at, self.rollout_steps = human_at, self._count * self._horizon
        self._silence = np.full(len(world.task.available), NO_ADVICE, np.int32)
        pairing = human_at(0), self._silence[None]
        first_states = play(self._world, *pairing, 1, 1, self._count).first_state
        self._start = np.bincount(first_states, minlength=len(self._silence)) / len(first_states)

    def start(self, levels: np.ndarray) -> np.ndarray:
        return self._start

    def side_by_side(self, batch: RolloutBatch) -> Self:
        scorer = copy.copy(self)
        scorer._batch = batch
        return scorer

    def _mean_returns(
        self, advice: np.ndarray, levels: np.ndarray, used: int
    ) -> list[tuple[float, float]]:
        humans = {level: self._human_at(level) for level in set(levels)}
        pairings = ((humans[levels[row]], advice[row, None]) for row in range(used))
        episodes = self._discount, self._horizon, self._count
        played = play_each(self._world, pairings, *episodes, self._batch)
        return [mean_and_margin(each.discounted_return) for each in played]

    def score(self, advice: np.ndarray, levels: np.ndarray) -> Scores:
        return Scores(*score_distinct(self._mean_returns, advice, levels).T)

    def references(self, levels: int, episode_length: int, checkpoints: np.ndarray) -> References:
        arguments = self._restarting, self._human_at(0), self._silence[None], episode_length
        reward = reward_per_step(*arguments, self._count)
        value, margin = self._mean_returns(self._silence[None], np.zeros(1, int), 1)[0]
        return References.without_optimum(levels, checkpoints, value, reward)._replace(
            baseline_margin=margin
        )
