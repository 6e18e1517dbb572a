"""`sweep`: learners × adherence levels × seeds."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from aaq_jax.humans.human import AnyHuman, Human
from aaq_jax.humans.tables import HumanTables
from aaq_jax.io.migrations import Header, predates_centring
from aaq_jax.learners.interface import AnyLearner
from aaq_jax.learners.policy import Policy
from aaq_jax.learners.registry import DEFAULT_LEARNERS
from aaq_jax.problems.built_in.inventory import MultiItemInventory
from aaq_jax.problems.problem import Problem
from aaq_jax.problems.simulator import Simulator
from aaq_jax.support.checks import (
    InputError,
    check_choice,
    check_count,
    check_number,
    is_traced,
    notify,
)
from aaq_jax.support.devices import host_device, on
from aaq_jax.support.programs import holding_programs
from aaq_jax.support.pytrees import bytes_of
from aaq_jax.support.resources import blas_on_one_thread, check_fits
from aaq_jax.support.types import Shape
from aaq_jax.sweeps import hosts, scheduler
from aaq_jax.sweeps.backends import Crew, check_backend, choose_crew
from aaq_jax.sweeps.earlier_releases import as_begun
from aaq_jax.sweeps.entrants import CANNOT_BE_TRACED, Entrant, Tracer, sharing_programs
from aaq_jax.sweeps.folder import Folder
from aaq_jax.sweeps.grid import CURVES, Grid, Records
from aaq_jax.sweeps.hyperparameters import (
    Configuration,
    GridLike,
    LearnersLike,
    check_learners,
    count_configurations,
)
from aaq_jax.sweeps.levels import HumansLike, check_levels, note_list_of_levels
from aaq_jax.sweeps.rechecks import recheck
from aaq_jax.sweeps.scoring import Scorer
from aaq_jax.sweeps.settings import SettingsRecipe, compare
from aaq_jax.sweeps.sweep_result import SweepResult
from aaq_jax.training.loop import check_checkpoints
from aaq_jax.training.step import (
    begin_run,
)
from aaq_jax.training.testbed import (
    RESTARTS,
    Learnable,
    check_episode_length,
    check_learnable,
    make_testbed,
    shows_arrays,
    table_shape,
)
from aaq_jax.training.tracing import policy_of

DEFAULT_LEVELS = tuple(level / 10 for level in range(11))

_BYTES_PER_LEARNER = 50_000
"""Of Python's own objects, for each point of a grid."""


@hosts.together()
@holding_programs()
def sweep(
    problem: Learnable,
    adherence: HumansLike = DEFAULT_LEVELS,
    *,
    learners: LearnersLike = DEFAULT_LEARNERS,
    seeds: int | Sequence[int] = 64,
    steps: int = 100_000,
    seed: int = 0,
    episode_length: int | None = None,
    restart: str = "uniform",
    checkpoints: int | Sequence[int] | None = None,
    keep_q: bool = False,
    out: str | Path | Callable[[str], str | Path] | None = None,
    note: str = "",
    save_every: float = 30.0,
    memory_budget: float | None = None,
    workers: int | None = None,
    progress: bool = True,
    grid: GridLike | None = None,
    backend: str | None = None,
) -> SweepResult:
    """Run each learner at each adherence level for each seed, and score the advice that it learns.

    A run depends on its problem, learner, θ, episodes, two seeds and back end alone: not on the
    other runs, the checkpoints, the number of cores, or whether it was resumed. (Beside a Human, a
    plain θ is advised like one.) A sweep cannot be traced; for `jit` and `vmap`, `train` makes one
    of its runs.

    Args:
        adherence: the true θ of the simulated human: a level, several, [level, state] or
            [level, state, advised action]; or one or more dicts {advised action: θ}. Or one or
            more Humans, of whose minds the adviser sees equally many. A flat list is always
            several levels, whereas `solve` reads one as θ by state.
        learners: built-in names, or a mapping from your own names to Learners, or to functions
            that make one from the hyper-parameters in `grid`. Where observations are arrays,
            "aware", "blind" and "blackbox" name `dqn`'s targets.
        seeds: how many runs for each learner and level, or which (0, 1, …).
        steps: decisions in each run.
        seed: picks an independent family of runs.
        episode_length: steps after which an episode is cut and restarted. Default: 100; or the
            Simulator's `horizon`, where observations are arrays.
        restart: where episodes begin: at a "uniform" state, so that every pair is visited, or
            at the problem's "start". A Simulator always uses its own `reset`.
        checkpoints: how many times, evenly spaced in log(steps), or at which steps, to score the
            runs. Default: 12, or 3 where a score is costly (over 256 states, or several items).
        keep_q: also return each run's final Q.
        out: a folder for the result and for progress; the same call resumes from it. Or a
            function from the sweep's fingerprint to that, so that an edit gets a new folder.
        note: text to store with the settings, such as how the problem was made.
        save_every: seconds between saves of an unfinished batch.
        memory_budget: bytes. Default: half of the machine's memory. It counts the temporaries of
            the compiled programs, and on an accelerator is at most 80% of what JAX may use there.
        workers: threads. Default: one for each CPU core, or for each accelerator.
        progress: show a progress bar on standard error.
        grid: {hyper-parameter: values}, or a list of such dicts. Each learner runs at every
            combination of those that it takes. Floats are traced where they can be, and then
            share one compilation. Values that are objects need names: {"name": value}.
        backend: "cpu", "gpu" or "tpu". Default: the accelerator, unless the CPU would finish
            first. The two round differently, so name one to get the same bits at every size.

    >>> import aaq_jax as aaq
    >>> result = aaq.sweep(aaq.envs.shortcut(), [0.7, 1], learners="aware", seeds=4, steps=500)
    >>> [round(row["value"], 2) for row in result.rows()]  # the road, and then the ledge
    [1.0, 1.8]
    """
    check_learnable(problem)
    if is_traced(problem, adherence, seeds, seed, grid):
        raise InputError(CANNOT_BE_TRACED)
    budget = hosts.default_budget() if memory_budget is None else memory_budget
    budget = check_number("memory_budget", budget, low=0)
    points = count_configurations(learners, grid, on_arrays := shows_arrays(problem))
    check_fits(f"a grid of {points:,} learners", _BYTES_PER_LEARNER * (points - 1), budget)
    configurations = check_learners(learners, grid, on_arrays)
    if is_traced([configuration.learner for configuration in configurations]):
        raise InputError(CANNOT_BE_TRACED)
    if on_arrays and keep_q:
        raise InputError("keep_q needs numbered states; here, result.policy(…).q gives Q")
    levels = check_levels(adherence, problem)
    if adherence is not DEFAULT_LEVELS and not levels.humans:
        note_list_of_levels(levels.adherence, problem)
    shape, human = table_shape(problem, levels.num_minds), levels.at(0)
    shape = (0, *shape[1:]) if on_arrays else shape
    if checkpoints is None:
        checkpoints = 12 if math.prod(shape[:-1]) <= 256 else 3
    checkpoint_steps = check_checkpoints(checkpoints, check_count("steps", steps))
    episode_length = check_episode_length(problem, episode_length)
    check_choice("restart", restart, RESTARTS)
    save_every = check_number("save_every", save_every, low=0)
    workers = None if workers is None else check_count("workers", workers)
    backend = check_backend(backend)

    runs = len(configurations) * len(levels) * _count_seeds(seeds)
    used_bytes = _bytes_needed(problem, shape, runs, len(checkpoint_steps), keep_q)
    check_fits(f"a sweep of {runs:,} runs", used_bytes, budget)
    family = check_count("seed", seed, low=0)
    chosen_seeds = _check_seeds(seeds)

    with on(host_device()):
        testbed = make_testbed(problem, levels.kinds, restart, episode_length)
    keep_estimand = bool(levels.humans) or testbed.tracks_estimand
    tracer = Tracer(testbed, human)
    entrants = {
        name: tracer.entrant(name, learner)
        for name, learner in sharing_programs(configurations, testbed, human).items()
    }
    by_rollouts = isinstance(problem, Simulator) or any(isinstance(x, Human) for x in levels.humans)
    kept = keep_q, keep_estimand, testbed.counts_episodes, by_rollouts
    plan = Grid(levels, chosen_seeds, family, checkpoint_steps, shape, *kept)
    recipe = SettingsRecipe(problem, entrants, plan, episode_length, restart, note)

    hosts.check_alike(recipe.request)
    folder = None
    if out is not None:
        asked = recipe()
        out = out(asked["fingerprint"]) if callable(out) else out
        folder = Folder(out, asked, functools.partial(compare, problem, tracer, entrants))
    if folder and predates_centring(folder.settings):
        entrants = {name: _as_begun(each, human) for name, each in entrants.items()}
    blanks = tuple(_blank_policy(each, human) for each in entrants.values() if on_arrays)
    plan = dataclasses.replace(plan, policy_bytes=max(map(bytes_of, blanks), default=0))
    used_bytes += 2 * runs * plan.policy_bytes
    stored = folder.result if folder else None
    began_on = folder.stored_versions.get("backend") if folder else None
    if backend and began_on and began_on != backend:
        notify(
            f"{out} was begun on the {began_on.upper()}, and keeps what it holds; for the bits of "
            f"the {backend.upper()} throughout, choose another folder"
        )
    is_finished = hosts.gather(np.array([stored is not None])).all()
    if folder and stored and is_finished and not folder.in_doubt:
        folder.claim()
        return _reported(stored, blanks)

    with on(host_device()), blas_on_one_thread():
        programs = sorted({each.testbed.task.program for each in entrants.values()})
        scored = testbed.with_task(program="".join(programs) * testbed.has_own_code)
        scorer = Scorer(problem, scored, levels, restart, min(episode_length, plan.steps))
        references = functools.cache(lambda: scorer.references(plan.checkpoints))
        compiling: list[float] = []

        def prepare(backend: str) -> Crew:
            devices = hosts.worker_devices(backend, workers)
            memory = used_bytes, hosts.default_budget(devices, budget)
            jobs = scheduler.make_jobs(entrants, plan, scorer, backend, devices, *memory)
            meanwhile = (lambda: None) if is_finished else references
            compiling.append(scheduler.compile_jobs(jobs, devices, meanwhile))
            return Crew(backend, devices, jobs)

        _, devices, jobs = crew = choose_crew(prepare, backend, began_on)
        recipe.hardware = crew.hardware
        if folder:
            folder.note_hardware(crew.hardware)
        if folder and stored and is_finished:
            recheck(folder, jobs, devices[0])
            folder.claim()
            return _reported(stored, blanks)

        # The folder is touched only now, so that a refusal leaves no trace.
        with folder.locked() if folder else contextlib.nullcontext():
            if folder:
                recheck(folder, jobs, devices[0])
                folder.claim()
            records, timings = scheduler.run_jobs(
                jobs, devices, folder, save_every, progress, sum(compiling)
            )
            settings = folder.settings if folder else recipe
            result = _as_result(configurations, plan, records, references(), settings, timings)
            if folder:
                folder.finish(result)
    return _reported(result, blanks)


def _blank_policy(entrant: Entrant, human: AnyHuman) -> Policy:
    """The shapes of a run's Policy."""
    learner, testbed, _ = entrant

    def first_policy(learner: AnyLearner) -> Policy:
        return policy_of(testbed, begin_run(testbed, learner, human, jnp.zeros(2, jnp.uint32)))

    return jax.eval_shape(first_policy, learner)


def _as_begun(entrant: Entrant, human: AnyHuman) -> Entrant:
    testbed, learner = as_begun(entrant.testbed, entrant.learner, entrant.shapes(human).memory)
    return entrant._replace(testbed=testbed, learner=learner)


def _count_seeds(seeds: int | Sequence[int]) -> int:
    """Without listing them: there may be too many to hold."""
    return len(seeds) if isinstance(seeds, Sequence | np.ndarray) else check_count("seeds", seeds)


def _check_seeds(seeds: int | Sequence[int]) -> np.ndarray:
    if not isinstance(seeds, Sequence | np.ndarray):
        return np.arange(int(seeds))
    chosen = np.array([check_count("a seed", seed, low=0) for seed in seeds])
    if not len(chosen) or len(np.unique(chosen)) < len(chosen):
        raise InputError("seeds must name at least one seed, and none twice")
    return chosen


def _bytes_needed(
    problem: Learnable, shape: Shape, runs: int, checkpoints: int, keep_q: bool
) -> float:
    """Memory for the results and the problem's tables; the runs themselves come in batches."""
    curves, advice = 8 * len(CURVES) * checkpoints, 4 * math.prod(shape[:-1])
    q = 4 * math.prod(shape) if keep_q else 0
    tables = 0
    if isinstance(problem, Problem):
        tables = 100 * problem.mdp.reward.size * (1 + len(problem.signals))  # building alias tables
    elif isinstance(problem, MultiItemInventory):
        tables = 8 * math.prod(shape) * max(shape[1], 2 * problem.demand.shape[1])
    return float(2 * runs * (curves + advice + q) + tables)


def _as_result(
    configurations: list[Configuration],
    grid: Grid,
    records: Records,
    references: dict[str, Any],
    settings: Header | SettingsRecipe,
    timings: dict[str, float],
) -> SweepResult:
    """`records` are [learner, run, …]."""
    axes = len(configurations), len(grid.levels), len(grid.seeds)
    arrays = {name: array.reshape(*axes, *array.shape[2:]) for name, array in records.items()}
    return SweepResult(
        learners=tuple(configuration.label for configuration in configurations),
        hyperparameters=tuple(configuration.columns for configuration in configurations)
        * any(configuration.point for configuration in configurations),
        adherence=grid.levels.adherence,
        humans=grid.levels.names,
        upper_bound=tuple(
            isinstance(human, HumanTables) and human.has_hidden_minds and bool(np.isfinite(optimum))
            for human, optimum in zip(grid.levels.humans, references["optimal_value"], strict=False)
        ),
        seeds=grid.seeds,
        checkpoints=grid.checkpoints,
        **arrays,  # type: ignore[arg-type]
        **references,
        settings=settings,
        timings=timings,
    )


def _reported(result: SweepResult, blanks: tuple[Policy, ...]) -> SweepResult:
    """The result with the code of its policies, after a note on any runs that diverged."""
    for name, diverged in zip(result.learners, result.diverged[..., -1], strict=True):
        if diverged.any():
            notify(
                f"{diverged.sum()} of {diverged.size} runs of {name!r} diverged: "
                "they give no advice, and score as the baseline"
            )
    vars(result)["_blank_policies"] = blanks
    return result
