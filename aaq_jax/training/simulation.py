"""`simulate`: the log that a simulated human would leave."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from aaq_jax.humans.adherence import NO_ADVICE, check_adherence
from aaq_jax.learning.interface import Learner, Situation, Task
from aaq_jax.model.problem import Problem, check_actions
from aaq_jax.planning.exact import check_problem, solve
from aaq_jax.support.arrays import Array
from aaq_jax.support.checks import check_count, check_fits, check_number
from aaq_jax.training import step as loop
from aaq_jax.training.worlds import World, make_world


class _Script(NamedTuple):
    advice: Array
    epsilon: Array
    unadvised: Array


def _recommend(task: Task, script: _Script, situation: Situation) -> jax.Array:
    shown = situation.noise >= script.unadvised
    rest = (situation.noise - script.unadvised) / jnp.maximum(1 - script.unadvised, 1e-9)
    situation = situation._replace(noise=rest.clip(0, 1 - 2**-24))
    advice = task.explore(situation, script.advice[situation.state], script.epsilon)
    return jnp.where(shown, advice, NO_ADVICE)


@partial(jax.jit, static_argnames="steps")
def _play(world: World, script: _Script, key: Array, adherence: Array, steps: int) -> Any:
    learner = Learner(lambda *_: script, _recommend, lambda task, script, seen: script)

    def one(run: loop.Run, inputs: Any) -> Any:
        after, seen = loop.take_step(world, learner, adherence, run, *inputs)
        return after, (seen, run.age == 0)

    times = jnp.arange(steps, dtype=jnp.int32)
    inputs = times, loop.random_words(world, key, times)
    return lax.scan(one, loop.begin(world, learner, key), inputs)[1]


def simulate(
    problem: Problem,
    adherence: Array,
    *,
    steps: int = 20_000,
    epsilon: float = 1.0,
    recommendation: Array = None,
    unadvised: float = 0.0,
    seed: int = 0,
    episode_length: int = 100,
    restart: str = "uniform",
) -> dict[str, np.ndarray]:
    """A simulated decision log, as columns in the problem's labels, ready for `fit`.

    Args:
        adherence: θ, one number or one for each state.
        epsilon: the share of advice drawn at random; the rest is `recommendation`.
        recommendation: an action index for each state. Default: the best advice at this θ.
        unadvised: the share of decisions for which no advice is shown (`recommended` is None).
        episode_length, restart: as in `sweep`.
    """
    check_problem(problem)
    mdp, labels = problem.mdp, (problem.states, problem.actions)
    adherence, steps = check_adherence(adherence, mdp.num_states), check_count("steps", steps)
    check_fits(f"a log of {steps:,} rows", 400 * steps)
    epsilon = check_number("epsilon", epsilon, 0, 1)
    if recommendation is None:
        silence = np.full(mdp.num_states, NO_ADVICE)
        recommendation = silence if epsilon == 1 else solve(problem, adherence).recommendation
    advice = check_actions("recommendation", recommendation, mdp.available, *labels, NO_ADVICE)
    script = _Script(
        advice, np.float32(epsilon), np.float32(check_number("unadvised", unadvised, 0, 1))
    )
    world = make_world(problem, restart, check_count("episode_length", episode_length))
    key = np.array([check_count("seed", seed, low=0), 0], np.uint32)
    seen, begins = jax.device_get(_play(world, script, key, np.float32(adherence), steps))
    states, actions = (np.array([*names, None], dtype=object) for names in labels)
    return {
        "state": states[seen.state],
        "recommended": actions[seen.recommended],
        "action": actions[seen.action],
        "reward": _shortest(seen.reward),
        "next_state": states[seen.next_state],
        "terminal": seen.terminal,
        "episode": np.cumsum(begins) - 1,
    }


def _shortest(rewards: np.ndarray) -> np.ndarray:
    """Float32 rewards as the decimals that they stand for: 0.1, not 0.10000000149."""
    distinct, positions = np.unique(rewards, return_inverse=True)
    return distinct.astype(str).astype(np.float64)[positions]
