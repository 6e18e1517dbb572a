"""`simulate`: the log that a simulated human would leave."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from aaq_jax.humans.adherence import AdherenceLike, check_adherence
from aaq_jax.humans.coin import NO_ADVICE
from aaq_jax.learning.interface import AnyLearner, Learner
from aaq_jax.learning.task import Situation, Task, Transition
from aaq_jax.model.advice import AdviceLike, check_advice
from aaq_jax.model.problem import Problem, check_problem, spaces_of
from aaq_jax.planning.exact import solve
from aaq_jax.support.checks import InputError, check_count, check_number
from aaq_jax.support.precision import as_float32
from aaq_jax.support.resources import check_fits
from aaq_jax.training.step import AnyRunState, StepWords, begin_run, step_words, take_step
from aaq_jax.training.worlds import DEFAULT_EPISODE_LENGTH, AnyWorld, make_world

_BYTES_PER_ROW = 400

_ROWS_PER_BLOCK = 256
"""jaxlib 0.11.1 copies a whole column for a write of under 256 bytes (jax-ml/jax#40101)."""


class _LoggingPolicy(NamedTuple):
    """Fixed advice, [state], but for a share that is random and a share that is withheld."""

    advice: jax.Array
    epsilon: jax.Array
    unadvised: jax.Array

    def recommend(self, task: Task, situation: Situation) -> jax.Array:
        shown = situation.noise >= self.unadvised
        # Given that advice is shown, the same draw is uniform on what remains.
        noise = (situation.noise - self.unadvised) / jnp.maximum(1 - self.unadvised, 1e-9)
        situation = situation._replace(noise=noise.clip(0, 1 - 2**-24))
        advice = task.explore(situation, self.advice[situation.state], self.epsilon)
        return jnp.where(shown, advice, NO_ADVICE)

    def as_learner(self) -> AnyLearner:
        """A learner that keeps nothing and learns nothing."""
        return Learner(
            init=lambda task, key: None,
            recommend=lambda task, memory, situation: self.recommend(task, situation),
            update=lambda task, memory, seen: None,
        )


@partial(jax.jit, static_argnames="steps")
def _play(
    world: AnyWorld, policy: _LoggingPolicy, key_words: jax.Array, adherence: jax.Array, steps: int
) -> tuple[Transition, jax.Array]:
    """Every decision, and whether it began an episode."""
    learner = policy.as_learner()

    def step(
        run: AnyRunState, inputs: tuple[jax.Array, StepWords]
    ) -> tuple[AnyRunState, tuple[Transition, jax.Array]]:
        after, seen = take_step(world, learner, adherence, run, *inputs)
        return after, (seen, run.age == 0)

    blocks = -(-steps // _ROWS_PER_BLOCK)
    numbers = jnp.arange(blocks * _ROWS_PER_BLOCK, dtype=jnp.int32).reshape(blocks, -1)
    inputs = numbers, step_words(world, key_words, numbers)
    _, rows = lax.scan(partial(lax.scan, step), begin_run(world, learner, key_words), inputs)
    return jax.tree.map(lambda column: column.reshape(-1, *column.shape[2:])[:steps], rows)


def simulate(
    problem: Problem,
    adherence: AdherenceLike,
    *,
    steps: int = 20_000,
    epsilon: float = 1.0,
    recommendation: AdviceLike | None = None,
    unadvised: float = 0.0,
    seed: int = 0,
    episode_length: int = DEFAULT_EPISODE_LENGTH,
    restart: str = "uniform",
) -> dict[str, np.ndarray]:
    """A simulated decision log, as columns in the problem's labels, ready for `fit`.

    Like a real log, it holds no private signal, and its rewards do not include the cost of advice.
    Its column `randomised` tells `fit` that nothing but the state and chance picked the advice.

    Args:
        adherence: θ, in any form that `solve` takes.
        epsilon: the share of advice drawn at random; the rest is `recommendation`.
        recommendation: an action or none for each state, by index or by label as in `evaluate`.
            Default: the best advice at this θ.
        unadvised: the share of decisions for which no advice is shown (`recommended` is None).
        episode_length, restart: as in `sweep`.

    >>> import aaq_jax as aaq
    >>> log = aaq.simulate(aaq.envs.machine_replacement(), adherence=1.0)
    >>> bool((log["action"] == log["recommended"]).all())
    True
    """
    check_problem(problem)
    adherence = check_adherence(adherence, problem.states, problem.actions)
    steps = check_count("steps", steps)
    check_fits(f"a log of {steps:,} rows", _BYTES_PER_ROW * steps)
    epsilon = check_number("epsilon", epsilon, 0, 1)
    unadvised = check_number("unadvised", unadvised, 0, 1)
    if recommendation is None:
        recommendation = NO_ADVICE if epsilon == 1 else solve(problem, adherence).recommendation
    advice = check_advice(recommendation, spaces_of(problem))
    if advice.ndim != 1:
        raise InputError("recommendation must name one action for each state, not probabilities")
    policy = _LoggingPolicy(jax.device_put(advice), as_float32(epsilon), as_float32(unadvised))
    world = make_world(problem, restart, episode_length)
    key_words = np.array([check_count("seed", seed, low=0), 0], np.uint32)
    rows = _play(world, policy, key_words, as_float32(adherence), steps)
    seen, begins_episode = jax.device_get(rows)
    states = np.array(list(problem.states), dtype=object)
    actions = np.array([*problem.actions, None], dtype=object)  # NO_ADVICE indexes the last
    return {
        "state": states[seen.state],
        "recommended": actions[seen.recommended],
        "action": actions[seen.action],
        "reward": _shortest_decimals(seen.reward),
        "next_state": states[seen.next_state],
        "terminal": seen.terminal,
        "episode": np.cumsum(begins_episode) - 1,
        "randomised": np.full(steps, "advice", dtype=object),
    }


def _shortest_decimals(rewards: np.ndarray) -> np.ndarray:
    """Float32 rewards as the decimals that they stand for: 0.1, not 0.10000000149."""
    distinct, positions = np.unique(rewards, return_inverse=True)
    return distinct.astype(str).astype(np.float64)[positions]
