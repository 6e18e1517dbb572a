"""Scoring advice exactly, in float64, on a problem's table."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from aaq_jax.envs._inventory import MultiItemInventory
from aaq_jax.humans.acting import baseline_mean
from aaq_jax.humans.coin import NO_ADVICE
from aaq_jax.model.problem import Problem
from aaq_jax.planning import solvers
from aaq_jax.planning.bellman import PlanningModel, backup, is_small, planning_model
from aaq_jax.planning.exact import from_the_start, refuse_infinite_optimum
from aaq_jax.planning.solvers import MAX_ITERATIONS, TOLERANCE
from aaq_jax.support.precision import float64, fresh_views
from aaq_jax.support.types import Array, Numeric
from aaq_jax.sweeps.scoring import LONGEST_EPISODE, References, score_distinct
from aaq_jax.training.worlds import restart_distribution


@jax.jit
def _start_values(
    model: PlanningModel, start: jax.Array, advice: jax.Array, levels: jax.Array, used: jax.Array
) -> jax.Array:
    def score_row(row: jax.Array, scores: jax.Array) -> jax.Array:
        found = solvers.policy_value(model, advice[row], levels[row], TOLERANCE)
        return scores.at[row].set(
            jnp.where(found.converged, from_the_start(found.value, start), jnp.nan)
        )

    return lax.fori_loop(0, used, score_row, jnp.zeros(len(advice)))


@jax.jit
def _reward_per_step(model: PlanningModel, start: jax.Array, length: jax.Array) -> jax.Array:
    """The baseline's expected reward in an episode, over the episode's expected length."""

    def episode_total(reward: Array) -> jax.Array:
        undiscounted = model._replace(reward=reward, discount=1.0)

        def one_step_earlier(_: jax.Array, value: jax.Array) -> jax.Array:
            if model.baseline_weight is None:
                return baseline_mean(backup(undiscounted, value), model.baseline)
            return baseline_mean(reward, model.baseline) + model.baseline_weight @ value

        return lax.fori_loop(0, length, one_step_earlier, jnp.zeros_like(start)) @ start

    return episode_total(model.reward) / episode_total(jnp.ones_like(model.reward))


class _Item(NamedTuple):
    """One problem, ready to be scored. Its model is in float64, so use it under `float64()`."""

    problem: Problem
    model: PlanningModel
    start: np.ndarray
    restarts: Array

    @staticmethod
    def of(problem: Problem, restart: str) -> "_Item":
        states, actions, outcomes = problem.mdp.reward.shape
        # Factorise, unless some 20/(1−λ) sparse sweeps are cheaper.
        sparse_cost = 20 * states * actions * outcomes / max(1 - problem.discount, 1e-9)
        dense = is_small(problem) and states**3 < 100 * sparse_cost
        with float64():
            model = jax.device_put(planning_model(problem, dense))
        problem = fresh_views(problem)
        return _Item(problem, model, problem.mdp.start, restart_distribution(problem, restart))

    def solve(self, adherence: Numeric) -> solvers.Solution:
        method = solvers.default_method(dense=self.model.next_state is None)
        return solvers.optimum(self.model, adherence, TOLERANCE, MAX_ITERATIONS, method=method)

    def optimal_value(self, adherence: Numeric) -> float:
        best = self.solve(adherence)
        refuse_infinite_optimum(self.problem, np.asarray(best.value), adherence)
        return float(np.asarray(best.value) @ self.start) if best.converged else np.nan


class ExactScorer:
    """An inventory's value is the sum of its items' values. Any other problem is one item."""

    def __init__(self, problem: Problem | MultiItemInventory, restart: str) -> None:
        problems = problem if isinstance(problem, MultiItemInventory) else [problem]
        self._items = [_Item.of(each, restart) for each in problems]
        self.start = np.concatenate([item.start for item in self._items])

    def score(self, advice: np.ndarray, levels: np.ndarray) -> np.ndarray:
        by_item = advice.reshape(len(advice), len(self._items), -1).swapaxes(0, 1)
        with float64():
            values = [
                score_distinct(partial(_start_values, item.model, item.start), own_advice, levels)
                for item, own_advice in zip(self._items, by_item, strict=True)
            ]
        return np.sum(values, axis=0)

    def references(self, levels: np.ndarray, episode_length: int) -> References:
        full_adherence = np.ones_like(levels[0])[()]
        length = min(episode_length, LONGEST_EPISODE)
        optimal_value, blind_advice, baseline_reward = np.zeros(len(levels)), [], 0.0
        with float64():
            for item in self._items:
                optimal_value += [item.optimal_value(level) for level in levels]
                blind_advice.append(np.asarray(item.solve(full_adherence).advice))
                baseline_reward += float(_reward_per_step(item.model, item.restarts, length))
        blind = np.tile(np.concatenate(blind_advice), (len(levels), 1))
        baseline_value = float(self.score(np.full_like(blind[:1], NO_ADVICE), levels[:1])[0])
        return References(optimal_value, self.score(blind, levels), baseline_value, baseline_reward)
