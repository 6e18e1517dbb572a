"""Scoring policies by their rollouts, where observations are arrays."""

import copy
from operator import itemgetter
from typing import Self

import jax
import numpy as np
from numpy.typing import ArrayLike

from aaq_jax.humans.coin import NO_ADVICE
from aaq_jax.learning.policy import Policy, read_policy
from aaq_jax.learning.task import split_state
from aaq_jax.model.simulator import AnySimulator
from aaq_jax.support.devices import host_device, on
from aaq_jax.support.programs import program
from aaq_jax.sweeps.levels import Levels
from aaq_jax.sweeps.rollout_scorer import Pairing, play, play_each, reward_per_step
from aaq_jax.sweeps.scoring import References, RolloutBatch, alike_or_by_level, mean_and_margin
from aaq_jax.training.advice_functions import as_advice_function
from aaq_jax.training.advisees import AnyAdvisee, as_advisee
from aaq_jax.training.evaluation import rollout_horizon
from aaq_jax.training.rollouts import LONGEST_EPISODE, Rollouts
from aaq_jax.training.worlds import AnyWorld


@program()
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
        pairings: list[Pairing] = [
            (humans[level], as_advice_function(policy, self._world.task))
            for level, policy in zip(levels, each, strict=True)
        ]
        found, rollouts = [], play_each(self._world, pairings, *self._episodes, self._batch)
        for policy, pairing, played in zip(each, pairings, rollouts, strict=True):
            with on(host_device()):
                value = np.nan if policy.diverged else _believed_value(policy, played.first_state)
            found.append([*self._returns(pairing, played), value])
        names = "value", "value_margin", "episode_return", "return_margin", "estimated_value"
        return dict(zip(names, np.array(found).T, strict=True))

    def references(self, levels: int, episode_length: int, checkpoints: np.ndarray) -> References:
        """The paper's humans are all alike without advice."""
        discount, horizon, count = self._episodes
        silence, found = as_advice_function(NO_ADVICE, self._world.task), []
        for level in range(len(self._levels.humans) or 1):
            unadvised: Pairing = self._human(level), silence
            reward = reward_per_step(
                self._world, *unadvised, episode_length, self._problem.rollouts
            )
            played = play(self._world, *unadvised, discount, horizon, count)
            found.append([*self._returns(unadvised, played), reward])
        value, margin, episode_return, _, per_step = map(alike_or_by_level, np.array(found).T)
        return References.without_optimum(levels, checkpoints, value, per_step)._replace(
            baseline_return=episode_return, baseline_margin=margin
        )

    def _returns(self, pairing: Pairing, played: Rollouts) -> list[float]:
        """The discounted return and that of whole episodes, each with its margin."""
        totals = self._total_rewards(pairing, played)
        return [*mean_and_margin(played.discounted_return), *mean_and_margin(totals)]

    def _total_rewards(self, pairing: Pairing, played: Rollouts) -> ArrayLike:
        """A horizon that only the discount sets is no end of an episode, so they are played on."""
        problem, (discount, horizon, count) = self._problem, self._episodes
        if np.all(played.ended) or not problem.has_default_horizon:
            return played.total_reward
        if not (problem.may_end or problem.may_truncate) or horizon >= LONGEST_EPISODE:
            return [np.nan]
        for size in 1, count:  # one that does not end spares the rest
            played = play(self._world, *pairing, discount, LONGEST_EPISODE, size)
            if not np.all(played.ended):
                return [np.nan]
        return played.total_reward
