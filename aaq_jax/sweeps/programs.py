"""The compiled programs that move a batch of runs forward. All of them run `take_step`."""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from aaq_jax.humans.acting import baseline_mean
from aaq_jax.humans.coin import state_value
from aaq_jax.humans.estimate import AdherenceEstimate
from aaq_jax.humans.human import AnyHuman
from aaq_jax.learners.estimates import adherence_by_state, over_all_minds
from aaq_jax.learners.interface import AnyLearner, Memory, estimate_in
from aaq_jax.learners.policy import Policy
from aaq_jax.learners.task import Task
from aaq_jax.learners.values import read_memory
from aaq_jax.support.precision import KahanSum
from aaq_jax.support.programs import Program, program
from aaq_jax.sweeps.layouts import Layout
from aaq_jax.training.loop import Pacing, take_steps
from aaq_jax.training.step import (
    Episodes,
    Run,
    begin_run,
    for_each_item,
)
from aaq_jax.training.testbed import Testbed
from aaq_jax.training.tracing import policy_of
from aaq_jax.xla.accelerator import DETERMINISTIC, CompilerOptions
from aaq_jax.xla.kernel import call_as_kernel
from aaq_jax.xla.tables import with_indexer

_SHORTEST_BLOCK = 8


class Tables(NamedTuple):
    """Each is [state]. `best` and `habitual` are the two parts of V(x)."""

    advice: jax.Array
    diverged: jax.Array
    best: jax.Array
    habitual: jax.Array


class Snapshot(NamedTuple):
    """What is kept of a run at a checkpoint.

    `has_evidence` is false for a mind whose θ̂ is still only the prior.
    """

    learned: Tables | Policy
    adherence_estimate: jax.Array | None
    adherence_estimate_by_mind: jax.Array | None
    has_evidence: jax.Array | bool
    estimand: AdherenceEstimate | None
    earned: KahanSum
    episodes: Episodes | None


def _begin(testbed: Testbed, learner: AnyLearner, human: AnyHuman, key_words: jax.Array) -> Run:
    def begin_one(human: AnyHuman, key_words: jax.Array) -> Run:
        run = begin_run(testbed, learner, human, key_words)
        return run._replace(episodes=Episodes.none()) if testbed.counts_episodes else run

    return jax.vmap(begin_one)(human, key_words)


def _tables_of(task: Task, memory: Memory) -> Tables:
    advice, diverged, q, silence, believed, estimate = read_memory(task, memory)
    best = jnp.where(task.available, q, -jnp.inf).max(-1)
    if silence is not None:
        best = jnp.maximum(best, silence)
    habitual = baseline_mean(q, task.baseline)
    if believed is None and estimate is not None and task.num_minds > 1 and estimate.value.ndim:
        believed = state_value(best, habitual, adherence_by_state(task, estimate))
    if believed is not None:
        best = habitual = believed
    return Tables(advice, diverged, best, habitual)


def snapshot_of(testbed: Testbed, runs: Run) -> Snapshot:
    def of_one(testbed: Testbed, run: Run) -> Snapshot:
        task, estimate = testbed.task, estimate_in(run.memory)
        overall = by_mind = None if estimate is None else estimate.value
        if estimate is not None and task.num_minds > 1 and estimate.value.ndim:
            overall = over_all_minds(estimate).value
        elif task.num_minds > 1:
            by_mind = None
        has_evidence = (
            estimate.opportunity.total > 0 if isinstance(estimate, AdherenceEstimate) else True
        )
        learned = (
            _tables_of(task, run.memory) if task.observation is None else policy_of(testbed, run)
        )
        return Snapshot(
            learned, overall, by_mind, has_evidence, run.estimand, run.earned, run.episodes
        )

    return jax.vmap(partial(for_each_item(testbed, of_one), testbed))(runs)


snapshot = Program(snapshot_of, options=DETERMINISTIC)


def _advance(
    testbed: Testbed,
    learner: AnyLearner,
    runs: Run,
    key_words: jax.Array,
    human: AnyHuman,
    used: jax.Array,
    start: jax.Array,
    stop: jax.Array,
    layout: Layout,
) -> Run:
    """Steps `start` to `stop` of a batch, of which the first `used` runs are wanted."""
    testbed, human = testbed.with_indexer(layout.indexer), with_indexer(human, layout.indexer)
    runs_at_once = runs.age.size if layout.is_vmapped else runs.age[0].size
    pacing = Pacing(
        vmapped=layout.is_vmapped,
        block_size=max(layout.words_per_block // runs_at_once, _SHORTEST_BLOCK),
        run_block=call_as_kernel if layout.is_kernel else None,
    )
    take = partial(take_steps, testbed, learner, start=start, stop=stop, pacing=pacing)
    if layout.is_vmapped:
        return take(runs, key_words, human)

    def advance_one(index: jax.Array, runs: Run) -> Run:
        run = take(*jax.tree.map(lambda leaf: leaf[index], (runs, key_words, human)))
        return jax.tree.map(
            lambda leaf, new: lax.dynamic_update_index_in_dim(leaf, new, index, 0), runs, run
        )

    return lax.fori_loop(0, used, advance_one, runs)


@program(options=DETERMINISTIC)
def final_q(testbed: Testbed, runs: Run) -> jax.Array:
    of_one = for_each_item(testbed, lambda testbed, run: read_memory(testbed.task, run.memory).q)
    return jax.vmap(partial(of_one, testbed))(runs)


@cache
def begin(on_accelerator: bool) -> Program[Run]:
    """The jitted `_begin`. It runs once for each batch, so a CPU would lose by optimising it."""
    unoptimised: CompilerOptions = {"xla_backend_optimization_level": 0}
    return Program(_begin, options=DETERMINISTIC if on_accelerator else unoptimised)


@cache
def advance(layout: Layout) -> Program[Run]:
    """The jitted `_advance` for a layout."""
    # An accelerator's layouts differ in their options alone, and so share one trace.
    steps = _advance_in(Layout.ACCELERATOR if layout.is_for_accelerators else layout)
    return Program(steps, donate=("runs",), options=layout.compiler_options)


@cache
def _advance_in(layout: Layout) -> Callable[..., Run]:
    def advance(
        testbed: Testbed,
        learner: AnyLearner,
        runs: Run,
        key_words: jax.Array,
        human: AnyHuman,
        *counts: jax.Array,
    ) -> Run:
        used, start, stop = counts
        return _advance(testbed, learner, runs, key_words, human, used, start, stop, layout)

    return advance
