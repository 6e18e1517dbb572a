"""`train`: one run of Algorithm 1 as a pure function."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Generic

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial

from aaq_jax.humans.coin import NO_ADVICE
from aaq_jax.humans.human import AnyHuman
from aaq_jax.learners.interface import Learner, MemoryT, estimate_in
from aaq_jax.learners.policy import Policy
from aaq_jax.learners.rates import check_schedules, has_valid_rates
from aaq_jax.learners.registry import as_learner
from aaq_jax.learners.values import read_memory
from aaq_jax.planning.exact import check_has_finite_values
from aaq_jax.problems.built_in.inventory import MultiItemInventory
from aaq_jax.problems.people import HumanLike, is_valid
from aaq_jax.problems.problem import Problem
from aaq_jax.support.checks import check_count, is_traced
from aaq_jax.support.programs import Program
from aaq_jax.support.pytrees import is_staging
from aaq_jax.support.random_words import words_of_key
from aaq_jax.support.types import Array, Shape
from aaq_jax.training.faults import THE_LEARNER, Fault, refuse_faults
from aaq_jax.training.loop import Pacing, check_checkpoints, take_steps
from aaq_jax.training.people import for_runs
from aaq_jax.training.step import (
    Run,
    begin_run,
    for_each_item,
)
from aaq_jax.training.testbed import (
    Learnable,
    Testbed,
    check_episode_length,
    check_human_of,
    check_learnable,
    make_testbed,
    shows_arrays,
    table_shape,
)
from aaq_jax.training.tracing import NOT_IDENTIFIED, check_memory, policy_of, trace_run


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class RunSummary:
    """Where a run stands after some steps. Its fields are described at TrainResult."""

    steps: jax.Array
    recommendation: jax.Array | Policy
    q: jax.Array | Callable[..., jax.Array]
    adherence_estimate: jax.Array | None
    adherence_estimand: jax.Array | None
    average_reward: jax.Array
    diverged: jax.Array

    def __repr__(self) -> str:
        def brief(value: object) -> str:
            if callable(value):
                return "<function of the observation>"
            if value is None or not hasattr(value, "shape"):
                return "None" if value is None else "..."
            return str(value) if value.shape == () else f"<shape {value.shape}>"

        fields = ", ".join(f"{name}={brief(value)}" for name, value in vars(self).items())
        return f"{type(self).__name__}({fields})"


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class TrainResult(RunSummary, Generic[MemoryT]):
    """The end of one run, as a pytree of JAX arrays. `vmap` puts its axes in front of these.

    Attributes:
        steps: the decisions made.
        recommendation: the action index that is greedy in `q`, [state]; `NO_ADVICE` where a
            learner prefers silence.
        q: the learned Q, [state, action]; −∞ where unavailable.
        adherence_estimate: θ̂; None for a learner that has none.
        adherence_estimand: what θ̂ estimates where θ is uneven, by state, advice, signal or hidden
            mind: its mean over this run's decisions whose advice was not the habit. Else None.
        average_reward: the reward a step that was earned, exploration and the cost of advice
            included.
        diverged: `q` is not finite, and so `recommendation` is `NO_ADVICE` everywhere. A fault
            of your own code is an error; under `jit` or `vmap` it shows in this way, and
            so does a traced θ, rate or table outside its range.
        memory: all that the learner keeps.
        curves: the attributes before `memory` at each checkpoint, each [checkpoint, …]; None
            unless `checkpoints` was given.

    For an inventory of several items, `recommendation`, `q` and `memory` have an item axis first.
    If the adviser sees a human's mind, `recommendation` and `q` have a mind axis after that of
    states, and the built-in learners' θ̂ is [mind].

    Where observations are arrays, `recommendation` is a Policy and `q` is its method: call them on
    observations.

    >>> import jax
    >>> import aaq_jax as aaq
    >>> run = aaq.train(jax.random.key(0), aaq.envs.shortcut(), 0.7, steps=500, checkpoints=[50])
    >>> run.curves.steps.tolist(), run.curves.q.shape
    ([50, 500], (2, 3, 2))
    """

    memory: MemoryT
    curves: RunSummary | None


def train(
    key: Array,
    problem: Learnable,
    adherence: HumanLike,
    learner: str | Learner[MemoryT] = "aware",
    *,
    steps: int,
    episode_length: int | None = None,
    restart: str = "uniform",
    checkpoints: int | Sequence[int] | None = None,
) -> TrainResult[MemoryT]:
    """One run of Algorithm 1: `learner` advises a simulated human for `steps` decisions.

    It is pure, so `jit`, `vmap` and `scan` take it. The key, θ, a Human's parameters, a learner's
    rates and the problem's arrays may be traced; the keywords may not. `jax.random.key(n)` gives
    the run that `sweep` makes for seed n.

    Args:
        key: one JAX random key.
        problem: a Problem, a Simulator or a MultiItemInventory.
        adherence: the human's true θ, in any form that `solve` takes; or a Human.
        learner: a built-in name, or a Learner such as `aaq.learners.aware(step_size=0.1)`.
            Where observations are arrays, "aware", "blind" and "blackbox" name `dqn`'s targets.
        episode_length: steps after which an episode is cut and restarted. Default: 100; or the
            Simulator's `horizon`, where observations are arrays.
        restart: where episodes begin: at a "uniform" state, or at the problem's "start". A
            Simulator always uses its own `reset`.
        checkpoints: at most how many times, evenly spaced in log(steps), or at which steps, to
            record `curves`. The last step is always among them.

    >>> import jax
    >>> import aaq_jax as aaq
    >>> machine = aaq.envs.machine_replacement()
    >>> run = aaq.train(jax.random.key(0), machine, 0.7, steps=20_000)
    >>> round(float(run.adherence_estimate), 1), run.q.shape
    (0.7, (10, 2))
    """
    check_learnable(problem)
    checked = check_human_of(problem, adherence)
    if isinstance(problem, Problem):
        check_has_finite_values(problem, adherence, checked)
    elif (
        isinstance(problem, MultiItemInventory)
        and not is_traced(problem.discount)
        and problem.discount == 1
    ):
        check_has_finite_values(problem[0], adherence, checked)  # no item ever ends
    steps = check_count("steps", steps)
    stops = [steps] if checkpoints is None else check_checkpoints(checkpoints, steps)
    human, learner = for_runs(checked), as_learner(learner, shows_arrays(problem))
    episode_length = check_episode_length(problem, episode_length)
    testbed = make_testbed(problem, [checked], restart, episode_length).for_learner(learner)
    if testbed.has_own_code:
        digest = None if is_staging() else trace_run(THE_LEARNER, testbed, learner, human).digest
        testbed = testbed.with_task(program=digest or NOT_IDENTIFIED)
    # Under the user's own `jit`, a second one would only keep their closures and tracers alive.
    run = _train if is_staging() or testbed.task.program == NOT_IDENTIFIED else _jitted_train
    verdicts = [x for x in (is_valid(problem, checked), has_valid_rates(learner)) if x is not None]
    result, fault = run(
        testbed,
        learner,
        words_of_key(key),
        human,
        jax.device_put(np.asarray(stops, np.int32)),
        ~jnp.stack(verdicts).all() if verdicts else None,
        shape=table_shape(problem, checked.num_minds),
        keep_curves=checkpoints is not None,
    )
    if fault is not None and not is_traced(result, fault, learner):
        refuse_faults(THE_LEARNER, testbed.task, learner, fault)
        if result.diverged:
            check_schedules(THE_LEARNER, learner, steps)
    return result


def _train(
    testbed: Testbed,
    learner: Learner[MemoryT],
    key_words: jax.Array,
    human: AnyHuman,
    stops: jax.Array,
    is_invalid: jax.Array | None,
    shape: Shape,
    keep_curves: bool,
) -> tuple[TrainResult[MemoryT], Fault | None]:
    def summarise(run: Run, steps: jax.Array) -> RunSummary:
        failed = is_invalid
        if run.fault is not None:
            failed = jnp.asarray(run.fault.happened).any() | (False if failed is None else failed)
        return _summarise(testbed, run, steps, shape, failed)

    def run_to_checkpoint(
        run: Run, span: tuple[jax.Array, jax.Array]
    ) -> tuple[Run, RunSummary | None]:
        start, stop = span
        run = take_steps(testbed, learner, run, key_words, human, start, stop, Pacing())
        return run, summarise(run, stop) if keep_curves else None

    run = begin_run(testbed, learner, human, key_words)
    check_memory(THE_LEARNER, testbed, run)
    starts = jnp.pad(stops[:-1], (1, 0))
    run, curves = lax.scan(run_to_checkpoint, run, (starts, stops))
    summary = summarise(run, stops[-1])
    return TrainResult(**vars(summary), memory=run.memory, curves=curves), run.fault


_jitted_train = Program(_train, ("shape", "keep_curves"))


def _summarise(
    testbed: Testbed, run: Run, steps: jax.Array, shape: Shape, failed: jax.Array | None
) -> RunSummary:
    """Several items add up their rewards, and share one estimate of θ. `shape` is that of Q."""

    def estimate_of(run: Run) -> jax.Array | None:
        return None if (estimate := estimate_in(run.memory)) is None else estimate.value

    def by_mind(adherence: jax.Array | None) -> jax.Array | None:
        """A mind axis stays even if it has length 1."""
        if adherence is None or testbed.task.shares_human:
            return None if adherence is None else adherence.ravel()[0]
        return (
            adherence.reshape(shape[1:-1])
            if adherence.size == testbed.task.num_minds
            else adherence
        )

    def unless_failed(number: jax.Array | None) -> jax.Array | None:
        return number if failed is None or number is None else jnp.where(failed, jnp.nan, number)

    advice: jax.Array | Policy
    q: jax.Array | Callable[..., jax.Array]
    if testbed.task.observation is None:
        advice, q, diverged = _tables_of(testbed, run, failed, shape)
    else:
        policy = policy_of(testbed, run)
        diverged = policy.diverged if failed is None else policy.diverged | failed
        advice = replace(policy, diverged=diverged)
        q = Partial(Policy.q, advice)
    earned = run.earned.total.sum()
    if failed is not None:
        earned = jnp.where(failed, jnp.nan, earned)
    return RunSummary(
        steps=steps,
        recommendation=advice,
        q=q,
        adherence_estimate=unless_failed(by_mind(for_each_item(testbed, estimate_of)(run))),
        adherence_estimand=unless_failed(by_mind(run.estimand and run.estimand.value)),
        average_reward=earned / steps.astype(jnp.float32),
        diverged=diverged,
    )


def _tables_of(
    testbed: Testbed, run: Run, failed: jax.Array | None, shape: Shape
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The advice, Q, and whether the run has diverged or `failed`."""
    advice, diverged, q, *_ = for_each_item(testbed, read_memory)(testbed.task, run.memory)
    if failed is not None:
        advice, diverged = jnp.where(failed, NO_ADVICE, advice), diverged | failed
        if jnp.issubdtype(q.dtype, jnp.floating):
            q = jnp.where(failed, jnp.nan, q)
    return advice.reshape(shape[:-1]), q.reshape(shape), diverged.any()
