"""Scoring advice exactly, in float64, on a problem's table."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache, partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from aaq_jax.envs._inventory import MultiItemInventory
from aaq_jax.humans.coin import NO_ADVICE
from aaq_jax.humans.tables import HumanTables
from aaq_jax.model.problem import Problem
from aaq_jax.planning import solvers
from aaq_jax.planning.bellman import PlanningModel, is_small, model_with_human
from aaq_jax.planning.earnings import (
    episode_profile,
    episode_return,
    expected_earnings,
    long_run_reward,
)
from aaq_jax.planning.exact import from_the_start, refuse_infinite_optimum
from aaq_jax.planning.solvers import MAX_ITERATIONS, TOLERANCE
from aaq_jax.support.devices import host_device, on
from aaq_jax.support.precision import float64, fresh_views
from aaq_jax.support.programs import program
from aaq_jax.support.types import Array, Numeric
from aaq_jax.sweeps.scoring import References, RolloutBatch, Scores, score_distinct
from aaq_jax.training.rollouts import LONGEST_EPISODE
from aaq_jax.training.worlds import restart_distribution

_OBEDIENT = HumanTables.of_adherence(np.ones(()))
_MODELS_KEPT = 4


@contextmanager
def _exactly() -> Iterator[None]:
    """In float64, on the host: thousands of small solves in turn would keep a GPU waiting."""
    with on(host_device()), float64():
        yield


@program()
def _start_values(
    model: PlanningModel, start: jax.Array, advice: jax.Array, levels: jax.Array, used: jax.Array
) -> jax.Array:
    def score_row(row: jax.Array, scores: jax.Array) -> jax.Array:
        found = solvers.policy_value(model, advice[row], levels[row], TOLERANCE)
        return scores.at[row].set(
            jnp.where(found.converged, from_the_start(found.value, start), jnp.nan)
        )

    return lax.fori_loop(0, used, score_row, jnp.zeros(len(advice)))


class _Item(NamedTuple):
    """One problem, ready to be scored. Its model is in float64, so use it under `_exactly()`."""

    problem: Problem
    model: PlanningModel
    start: Array
    restarts: Array

    @staticmethod
    def of(problem: Problem, restart: str, human: HumanTables = _OBEDIENT) -> "_Item":
        """The model is the same for all of the paper's humans."""
        minds = len(human.adherence)
        states, actions, outcomes = problem.mdp.reward.shape
        # Factorise, unless some 20/(1−λ) sparse sweeps are cheaper.
        sparse_cost = 20 * states * minds * actions * outcomes / max(1 - problem.discount, 1e-9)
        dense = is_small(problem, human) and (states * minds) ** 3 < 100 * sparse_cost
        with _exactly():
            model = jax.device_put(model_with_human(problem, human, dense)[0])
        problem = fresh_views(problem)
        starts = problem.mdp.start, restart_distribution(problem, restart)
        return _Item(problem, model, *map(human.first_pairs, starts))

    def solve(self, adherence: Numeric) -> solvers.Solution:
        method = solvers.default_method(dense=self.model.next_state is None)
        return solvers.optimum(self.model, adherence, TOLERANCE, MAX_ITERATIONS, method=method)

    def optimum(
        self, adherence: np.ndarray, human: HumanTables, episode_length: int, steps: np.ndarray
    ) -> tuple[float, np.ndarray, float]:
        """The best advice's value, its reward a step in so many steps, and an episode's return."""
        best = self.solve(adherence)
        refuse_infinite_optimum(self.problem, np.asarray(best.value), human)
        if not best.converged:
            return np.nan, np.full(len(steps), np.nan), np.nan
        profile = self._profile(np.asarray(best.advice), adherence, episode_length)
        value, earned = np.asarray(best.value) @ self.start, expected_earnings(profile, steps)
        return float(value), earned / steps, episode_return(profile, self.problem.discount)

    def _profile(self, advice: np.ndarray, adherence: np.ndarray, length: int) -> np.ndarray:
        arguments = advice.astype(np.int32), np.asarray(adherence), self.restarts
        return np.asarray(episode_profile(self.model, *arguments, min(length, LONGEST_EPISODE)))

    def score(self, advice: np.ndarray, adherence: np.ndarray) -> np.ndarray:
        return score_distinct(partial(_start_values, self.model, self.start), advice, adherence)

    def baseline_reward(self, adherence: np.ndarray, episode_length: int) -> float:
        """Any θ serves. One of the optimum's shape spares a compilation."""
        silence = np.full(len(self.start), NO_ADVICE)
        return long_run_reward(self._profile(silence, adherence, episode_length))


class ExactScorer:
    """For the paper's human, at each level of `adherence`.

    An inventory's value is the sum of its items' values. Any other problem is one item.
    """

    rollout_steps = 0

    def __init__(
        self, problem: Problem | MultiItemInventory, restart: str, adherence: np.ndarray
    ) -> None:
        problems = problem if isinstance(problem, MultiItemInventory) else [problem]
        self._items = [_Item.of(each, restart) for each in problems]
        self._adherence = adherence

    def start(self, levels: np.ndarray) -> np.ndarray:
        return np.concatenate([item.start for item in self._items])

    def side_by_side(self, batch: RolloutBatch) -> Self:
        return self

    def score(self, advice: np.ndarray, levels: np.ndarray) -> Scores:
        by_item = advice.reshape(len(advice), len(self._items), -1).swapaxes(0, 1)
        with _exactly():
            values = [
                item.score(own_advice, self._adherence[levels])
                for item, own_advice in zip(self._items, by_item, strict=True)
            ]
        return Scores.exact(np.sum(values, axis=0))

    def references(self, levels: int, episode_length: int, checkpoints: np.ndarray) -> References:
        full_adherence, every = np.ones_like(self._adherence[0])[()], np.arange(levels)
        optimal_value, blind_advice, baseline_reward = np.zeros(levels), [], 0.0
        optimal_reward, optimal_return = np.zeros((levels, len(checkpoints))), np.zeros(levels)
        with _exactly():
            for item in self._items:
                for level, adherence in enumerate(self._adherence):
                    human = HumanTables.of_adherence(np.asarray(adherence))
                    value, reward, returned = item.optimum(
                        adherence, human, episode_length, checkpoints
                    )
                    optimal_value[level] += value
                    optimal_reward[level] += reward
                    optimal_return[level] += returned
                blind_advice.append(np.asarray(item.solve(full_adherence).advice))
                baseline_reward += item.baseline_reward(full_adherence, episode_length)
        blind = np.tile(np.concatenate(blind_advice), (levels, 1))
        baseline_value = float(self.score(np.full_like(blind[:1], NO_ADVICE), every[:1]).value[0])
        return References(
            optimal_value,
            self.score(blind, every).value,
            baseline_value,
            baseline_reward,
            optimal_reward,
            optimal_return=optimal_return,
        )


class MindScorer:
    """For one human with finitely many minds. Blind advice is that for the paper's, at θ = 1."""

    rollout_steps = 0

    def __init__(self, item_of: Callable[[HumanTables], _Item], human: HumanTables) -> None:
        self._item_of, self._human = item_of, human
        item = item_of(human)
        states = len(item.problem.states)
        self._start = np.reshape(item.start, (states * (human.num_minds or 1), -1)).sum(axis=1)

    def start(self, levels: np.ndarray) -> np.ndarray:
        return self._start

    def side_by_side(self, batch: RolloutBatch) -> Self:
        return self

    def score(self, advice: np.ndarray, levels: np.ndarray) -> Scores:
        """Advice may also ignore the mind, whether or not that is seen."""
        item = self._item_of(self._human)
        by_pair = advice.repeat(len(item.start) // advice.shape[1], axis=1)
        with _exactly():
            return Scores.exact(item.score(by_pair, np.ones(len(advice))))

    def references(self, levels: int, episode_length: int, checkpoints: np.ndarray) -> References:
        item = self._item_of(self._human)
        with _exactly():
            optimal, earned, returned = item.optimum(
                np.ones(()), self._human, episode_length, checkpoints
            )
            blind = np.asarray(self._item_of(_OBEDIENT).solve(np.ones(())).advice)
            reward = item.baseline_reward(np.ones(()), episode_length)
        values, _ = self.score(np.stack([blind, np.full_like(blind, NO_ADVICE)]), np.zeros(2, int))
        return References(
            np.array([optimal]),
            values[:1],
            float(values[1]),
            reward,
            earned[None],
            optimal_return=np.array([returned]),
        )


def mind_scorers(problem: Problem, restart: str) -> Callable[[HumanTables], MindScorer]:
    """Makes scorers that hold only a few models between them, since each human has their own."""
    return partial(MindScorer, lru_cache(_MODELS_KEPT)(partial(_Item.of, problem, restart)))
