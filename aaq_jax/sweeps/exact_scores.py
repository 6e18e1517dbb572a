"""What `evaluate` and `solve` give exactly, for many runs on one model, in float64."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from aaq_jax.humans.coin import NO_ADVICE
from aaq_jax.humans.tables import HumanTables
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
from aaq_jax.problems.problem import Problem
from aaq_jax.support.devices import host_device, on
from aaq_jax.support.precision import float64, fresh_views
from aaq_jax.support.programs import program
from aaq_jax.training.rollouts import LONGEST_EPISODE
from aaq_jax.training.testbed import restart_distribution


@contextmanager
def _exactly() -> Iterator[None]:
    """In float64, on the host: thousands of small solves in turn would keep a GPU waiting."""
    with on(host_device()), float64():
        yield


@program()
def _start_values(
    model: PlanningModel, start: jax.Array, advice: jax.Array, adherence: jax.Array, used: jax.Array
) -> jax.Array:
    def score_row(row: jax.Array, scores: jax.Array) -> jax.Array:
        found = solvers.policy_value(model, advice[row], adherence[row], TOLERANCE)
        return scores.at[row].set(
            jnp.where(found.converged, from_the_start(found.value, start), jnp.nan)
        )

    return lax.fori_loop(0, used, score_row, jnp.zeros(len(advice)))


class ExactModel:
    """One problem with one human's minds. All of the paper's humans share one, at any θ.

    Attributes:
        start: the distribution of the first pair of a state and a mind.
    """

    def __init__(self, problem: Problem, human: HumanTables, restart: str, length: int) -> None:
        minds, (states, actions, outcomes) = len(human.adherence), problem.mdp.reward.shape
        # Factorise, unless some 20/(1−λ) sparse sweeps are cheaper.
        sparse_cost = 20 * states * minds * actions * outcomes / max(1 - problem.discount, 1e-9)
        dense = is_small(problem, human) and (states * minds) ** 3 < 100 * sparse_cost
        with _exactly():
            self._model = jax.device_put(model_with_human(problem, human, dense)[0])
        self._problem, self._human = fresh_views(problem), human
        self.start = human.first_pairs(self._problem.mdp.start)
        self._restarts = human.first_pairs(restart_distribution(self._problem, restart))
        self._length = min(length, LONGEST_EPISODE)

    def values(self, advice: np.ndarray, adherence: np.ndarray) -> np.ndarray:
        """From the start, of advice [row, state] or [row, state · mind], each at its own θ."""
        advice = advice.repeat(len(self.start) // advice.shape[1], axis=1)
        size, values = int(np.clip(2**16 // advice.shape[1], 1, 256)), []
        with _exactly():
            for batch in np.split(np.arange(len(advice)), range(size, len(advice), size)):
                rows = np.resize(batch, size)  # one shape compiles once
                found = _start_values(
                    self._model, self.start, advice[rows], adherence[rows], len(batch)
                )
                values.append(np.asarray(found)[: len(batch)])
        return np.concatenate(values)

    def optimum(self, human: HumanTables, steps: np.ndarray) -> tuple[float, np.ndarray, float]:
        """The best advice's value, its reward a step in so many steps, and an episode's return."""
        best = self._solve(human)
        refuse_infinite_optimum(self._problem, np.asarray(best.value), human)
        if not best.converged:
            return np.nan, np.full(len(steps), np.nan), np.nan
        profile = self._profile(np.asarray(best.advice), human)
        value, earned = best.value @ self.start, expected_earnings(profile, steps)
        return float(value), earned / steps, episode_return(profile, self._problem.discount)

    @cached_property
    def best_advice(self) -> np.ndarray:
        """For the human of whom the model was made."""
        return np.asarray(self._solve(self._human).advice)

    @cached_property
    def baseline(self) -> tuple[float, float]:
        """The value of no advice, and its reward a step."""
        silence = np.full(len(self.start), NO_ADVICE, np.int32)
        value = self.values(silence[None], adherence_of(self._human)[None]).item()
        return value, long_run_reward(self._profile(silence, self._human))

    def _solve(self, human: HumanTables) -> solvers.Solution:
        method = solvers.default_method(self._model.next_state is None)
        with _exactly():
            found = solvers.optimum(
                self._model, adherence_of(human), TOLERANCE, MAX_ITERATIONS, method
            )
            return jax.device_get(found)

    def _profile(self, advice: np.ndarray, human: HumanTables) -> np.ndarray:
        arguments = advice.astype(np.int32), adherence_of(human), self._restarts, self._length
        with _exactly():
            return np.asarray(episode_profile(self._model, *arguments))


def adherence_of(human: HumanTables) -> np.ndarray:
    """As the solvers take it. A model with minds holds θ itself."""
    return np.ones(()) if human.dynamics else np.asarray(human.as_adherence(), np.float64)
