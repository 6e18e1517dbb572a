"""`simulate`: the log that a simulated human would leave."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from aaq_jax.humans.coin import NO_ADVICE
from aaq_jax.humans.human import AnyHuman
from aaq_jax.humans.tables import HumanTables
from aaq_jax.learners.task import Situation, Task, Transition
from aaq_jax.planning.exact import solve
from aaq_jax.problems.advice import AdviceLike, check_advice_by_mind
from aaq_jax.problems.people import CheckedHuman, HumanLike, check_human
from aaq_jax.problems.problem import Problem, check_problem, spaces_of
from aaq_jax.support.checks import InputError, check_count, check_number
from aaq_jax.support.precision import as_float32
from aaq_jax.support.programs import Program
from aaq_jax.support.random_words import StepWords
from aaq_jax.support.resources import check_fits
from aaq_jax.support.types import Array
from aaq_jax.training.faults import Fault, refuse_faults
from aaq_jax.training.people import for_runs
from aaq_jax.training.rollouts import only_advising
from aaq_jax.training.step import Run, begin_run, step_words, take_step
from aaq_jax.training.testbed import DEFAULT_EPISODE_LENGTH, Testbed, make_testbed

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


def _play(
    testbed: Testbed, policy: _LoggingPolicy, key_words: jax.Array, human: AnyHuman, steps: int
) -> tuple[tuple[Transition, jax.Array], Fault | None]:
    """Every decision, and whether it began an episode; and any fault of the human's own code."""
    learner = only_advising(policy.recommend)

    def step(
        run: Run, inputs: tuple[jax.Array, StepWords]
    ) -> tuple[Run, tuple[Transition, jax.Array]]:
        after, seen = take_step(testbed, learner, human, run, *inputs)
        return after, (seen, run.age == 0)

    blocks = -(-steps // _ROWS_PER_BLOCK)
    numbers = jnp.arange(blocks * _ROWS_PER_BLOCK, dtype=jnp.int32).reshape(blocks, -1)
    inputs = numbers, step_words(testbed, key_words, numbers)
    first = begin_run(testbed, learner, human, key_words)
    last, rows = lax.scan(partial(lax.scan, step), first, inputs)
    rows = jax.tree.map(lambda column: column.reshape(-1, *column.shape[2:])[:steps], rows)
    return rows, last.fault


_jitted_play = Program(_play, ("steps",))


def simulate(
    problem: Problem,
    adherence: HumanLike,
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
    A mind that the adviser sees is in the column `mind`. If it picked the advice too, the log has
    no column `randomised`.

    Args:
        adherence: θ, in any form that `solve` takes; or a Human.
        epsilon: the share of advice drawn at random; the rest is `recommendation`.
        recommendation: an action or none for each state, or each state and mind, as in
            `evaluate`. Default: the best advice, where `solve` gives advice that can be followed.
        unadvised: the share of decisions for which no advice is shown (`recommended` is None).
        episode_length, restart: as in `sweep`.

    >>> import aaq_jax as aaq
    >>> log = aaq.simulate(aaq.envs.machine_replacement(), adherence=1.0)
    >>> bool((log["action"] == log["recommended"]).all())
    True
    """
    checked = check_human(adherence, check_problem(problem))
    steps = check_count("steps", steps)
    check_fits(f"a log of {steps:,} rows", _BYTES_PER_ROW * steps)
    epsilon = check_number("epsilon", epsilon, 0, 1)
    unadvised = check_number("unadvised", unadvised, 0, 1)
    if recommendation is None:
        recommendation = NO_ADVICE if epsilon == 1 else _best_advice(problem, adherence, checked)
    advice = check_advice_by_mind(recommendation, spaces_of(problem), checked.num_minds)
    if advice.ndim != 1:
        raise InputError("recommendation must name one action for each state, not probabilities")
    policy = _LoggingPolicy(jax.device_put(advice), as_float32(epsilon), as_float32(unadvised))
    human, testbed = for_runs(checked), make_testbed(problem, [checked], restart, episode_length)
    play = _play if testbed.has_own_code else _jitted_play
    key_words = jnp.array([check_count("seed", seed, low=0), 0], jnp.uint32)
    (seen, begins_episode), fault = jax.device_get(play(testbed, policy, key_words, human, steps))
    if fault is not None:
        refuse_faults("the log", testbed.task, None, fault)
    state, mind = np.divmod(seen.state, testbed.task.num_minds)
    states = np.array(list(problem.states), dtype=object)
    actions = np.array([*problem.actions, None], dtype=object)  # NO_ADVICE indexes the last
    by_mind = advice.reshape(len(states), -1)
    reads_mind = epsilon < 1 and (by_mind != by_mind[:, :1]).any()
    return {
        "state": states[state],
        **({} if checked.num_minds is None else {"mind": mind}),
        "recommended": actions[seen.recommended],
        "action": actions[seen.action],
        "reward": _shortest_decimals(seen.reward),
        "next_state": states[seen.next_state // testbed.task.num_minds],
        "terminal": seen.terminal,
        "episode": np.cumsum(begins_episode) - 1,
        **({} if reads_mind else {"randomised": np.full(steps, "advice", dtype=object)}),
    }


def _best_advice(problem: Problem, human: HumanLike, checked: CheckedHuman) -> Array:
    if not isinstance(checked, HumanTables) or checked.has_hidden_minds:
        raise InputError(
            "the best advice for this human is not known, so an epsilon below 1 needs a "
            "recommendation"
        )
    advice = solve(problem, human).recommendation
    return advice if checked.is_seen else advice.ravel()


def _shortest_decimals(rewards: np.ndarray) -> np.ndarray:
    """Float32 rewards as the decimals that they stand for: 0.1, not 0.10000000149."""
    distinct, positions = np.unique(rewards, return_inverse=True)
    return distinct.astype(str).astype(np.float64)[positions]
