"""Scoring policies by their rollouts, where observations are arrays."""

import copy
from operator import itemgetter
from typing import Self

import jax
import numpy as np

from aaq_jax.humans.coin import NO_ADVICE
from aaq_jax.learning.policy import Policy, read_policy
from aaq_jax.learning.task import split_state
from aaq_jax.model.simulator import AnySimulator
from aaq_jax.support.devices import host_device, on
from aaq_jax.sweeps.levels import Levels
from aaq_jax.sweeps.rollout_scorer import play, play_each, reward_per_step
from aaq_jax.sweeps.scoring import References, RolloutBatch, alike_or_by_level
from aaq_jax.training.advice_functions import as_advice_function
from aaq_jax.training.advisees import AnyAdvisee, as_advisee
from aaq_jax.training.evaluation import rollout_horizon
from aaq_jax.training.rollouts import Rollouts
from aaq_jax.training.worlds import AnyWorld


@jax.jit
def _believed_value(policy: Policy, states: jax.Array) -> jax.Array:
    def at(state: jax.Array) -> jax.Array:
        return read_policy(policy, *split_state(policy.task, state)).values.believed

    return jax.vmap(at)(states).mean()


class PolicyScorer:
    """Every policy meets the episodes that `evaluate` plays by default."""

    def __init__(self, problem: AnySimulator, world: AnyWorld, levels: Levels) -> None:
        self._problem, self._levels = problem, levels
        self._world = jax.device_put(world)
        self._episodes = problem.discount, rollout_horizon(problem), problem.rollouts
        self.rollout_steps = problem.rollouts * rollout_horizon(problem)
        self._batch: RolloutBatch | None = None

    def side_by_side(self, batch: RolloutBatch) -> Self:
        """Its form for an accelerator."""
        scorer = copy.copy(self)
        scorer._batch = batch
        return scorer

    def _human(self, level: int) -> AnyAdvisee:
        humans = self._levels.humans
        return as_advisee(humans[level]) if humans else self._levels.at(level)

    def curves(self, policies: Policy, levels: np.ndarray) -> dict[str, np.ndarray]:
        """Of a batch of policies, each [run]."""
        each = [jax.tree.map(itemgetter(run), policies) for run in range(len(levels))]
        humans = {level: self._human(level) for level in set(levels)}
        entrants = (
            (humans[level], as_advice_function(policy, self._world.task))
            for level, policy in zip(levels, each, strict=True)
        )
        found, rollouts = [], play_each(self._world, entrants, *self._episodes, self._batch)
        for policy, played in zip(each, rollouts, strict=True):
            with on(host_device()):
                value = np.nan if policy.diverged else _believed_value(policy, played.first_state)
            found.append([*_mean_returns(played), value])
        return dict(
            zip(("value", "episode_return", "estimated_value"), np.array(found).T, strict=True)
        )

    def references(self, levels: int, episode_length: int, checkpoints: np.ndarray) -> References:
        """The paper's humans are all alike without advice."""
        silence, found = as_advice_function(NO_ADVICE, self._world.task), []
        for level in range(len(self._levels.humans) or 1):
            unadvised = self._world, self._human(level), silence
            reward = reward_per_step(*unadvised, episode_length, self._problem.rollouts)
            found.append([*_mean_returns(play(*unadvised, *self._episodes)), reward])
        value, episode_return, per_step = map(alike_or_by_level, np.array(found).T)
        return References.without_optimum(levels, checkpoints, value, per_step)._replace(
            baseline_return=episode_return
        )


def _mean_returns(played: Rollouts) -> list[float]:
    returns = played.discounted_return, played.total_reward
    return [float(np.mean(each, dtype=np.float64)) for each in returns]
