"""Scoring advice by the mean of its rollouts, for a Simulator or a Human of the user's own."""

from collections.abc import Callable

import jax
import numpy as np

from aaq_jax.humans.coin import NO_ADVICE
from aaq_jax.model.problem import Problem
from aaq_jax.model.simulator import AnySimulator, Simulator
from aaq_jax.sweeps.scoring import References, score_distinct
from aaq_jax.training.advisees import AnyAdvisee
from aaq_jax.training.evaluation import rollout_horizon
from aaq_jax.training.faults import refuse_faults
from aaq_jax.training.rollouts import LONGEST_EPISODE, ROLLOUTS, AdviceFunction, Rollouts, roll_out
from aaq_jax.training.worlds import AnyWorld

_roll_out = jax.jit(roll_out, static_argnames="count")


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
        self._world, self._restarting = jax.device_put((world, restarting), jax.local_devices()[0])
        self._human_at = human_at
        self._silence = np.full(len(world.task.available), NO_ADVICE, np.int32)
        first_states = self._play(self._silence, 0, discount=1, horizon=1).first_state
        self._start = np.bincount(first_states, minlength=len(self._silence)) / len(first_states)

    def start(self, levels: np.ndarray) -> np.ndarray:
        return self._start

    def _play(self, advice: np.ndarray, level: int, discount: float, horizon: int) -> Rollouts:
        return play(
            self._world, self._human_at(level), advice[None], discount, horizon, self._count
        )

    def _mean_return(self, advice: np.ndarray, level: int) -> float:
        rollouts = self._play(advice, level, self._discount, self._horizon)
        return float(np.mean(rollouts.discounted_return, dtype=np.float64))

    def score(self, advice: np.ndarray, levels: np.ndarray) -> np.ndarray:
        def score_batch(advice: np.ndarray, levels: np.ndarray, used: int) -> list[float]:
            return [self._mean_return(advice[row], levels[row]) for row in range(used)]

        return score_distinct(score_batch, advice, levels)

    def references(self, levels: int, episode_length: int, checkpoints: np.ndarray) -> References:
        arguments = self._restarting, self._human_at(0), self._silence[None], episode_length
        reward = reward_per_step(*arguments, self._count)
        value = self._mean_return(self._silence, 0)
        return References.without_optimum(levels, checkpoints, value, reward)
