"""`sweep`: learners × adherence levels × seeds."""

import importlib.metadata
import math
import platform
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from aaq_jax.envs._inventory import MultiItemInventory
from aaq_jax.learning.interface import Learner
from aaq_jax.learning.registry import DEFAULT_LEARNERS, as_learner
from aaq_jax.model.problem import Problem
from aaq_jax.support.arrays import Array
from aaq_jax.support.checks import (
    InputError,
    check_choice,
    check_count,
    check_fits,
    check_fractions,
    check_number,
    notify,
)
from aaq_jax.support.digests import describe, digest
from aaq_jax.sweeps import scheduler
from aaq_jax.sweeps.folder import Folder
from aaq_jax.sweeps.job import CURVES, Grid
from aaq_jax.sweeps.scoring import make_scorer
from aaq_jax.sweeps.sweep_result import SweepResult
from aaq_jax.training.worlds import RESTARTS, Sweepable, make_world, table_shape
from aaq_jax.version import __version__

DEFAULT_LEVELS = tuple(level / 10 for level in range(11))


def sweep(
    problem: Sweepable,
    adherence: Array = DEFAULT_LEVELS,
    *,
    learners: str | Sequence[str] | Mapping[str, Learner | str] = DEFAULT_LEARNERS,
    seeds: int | Sequence[int] = 64,
    steps: int = 100_000,
    seed: int = 0,
    episode_length: int = 100,
    restart: str = "uniform",
    checkpoints: int | Sequence[int] | None = None,
    keep_q: bool = False,
    out: str | Path | None = None,
    note: str = "",
    save_every: float = 30.0,
    memory_budget: float | None = None,
    workers: int | None = None,
    progress: bool = True,
) -> SweepResult:
    """Run each learner at each adherence level for each seed, and score the advice that it learns.

    A run depends on its problem, learner, θ, episodes and two seeds alone: not on the other runs,
    the checkpoints, the number of cores, or whether it was resumed.

    Args:
        adherence: the true θ of the simulated human: a level, several, or [level, state].
        learners: built-in names, or a mapping from your own names to Learners.
        seeds: how many runs for each learner and level, or which (0, 1, …).
        steps: decisions in each run.
        seed: picks an independent family of runs.
        episode_length: steps after which an episode is cut and restarted.
        restart: where episodes begin: at a "uniform" state, so that every pair is visited, or
            at the problem's "start". A Simulator always uses its own `reset`.
        checkpoints: how many times, evenly spaced in log(steps), or at which steps, to score the
            runs. Default: 12, or 3 where a score is costly (over 256 states, or several items).
        keep_q: also return each run's final Q.
        out: a folder for the result and for progress; the same call resumes from it.
        note: text to store with the settings, such as how the problem was made.
        save_every: seconds between saves of an unfinished batch.
        memory_budget: bytes. Default: half of the machine's memory, or 80% of the device's.
        workers: threads. Default: one for each CPU core, or for each accelerator.
        progress: show a progress bar on standard error.
    """
    shape = table_shape(problem)
    named = _named_learners(learners)
    levels = _levels(adherence, shape)
    steps = check_count("steps", steps)
    marks = _checkpoints(checkpoints, steps, shape)
    episode_length = check_count("episode_length", episode_length)
    check_choice("restart", restart, RESTARTS)
    save_every = check_number("save_every", save_every, low=0)
    devices = scheduler.worker_devices(None if workers is None else check_count("workers", workers))
    budget = scheduler.default_budget() if memory_budget is None else memory_budget
    budget = check_number("memory_budget", budget, low=0)
    count = len(seeds) if isinstance(seeds, Sequence | np.ndarray) else check_count("seeds", seeds)
    runs = len(named) * len(levels) * count
    used = _bytes_needed(problem, runs, len(marks), keep_q)
    check_fits(f"a sweep of {runs:,} runs", used, budget)
    grid = Grid(levels, _seeds(seeds), check_count("seed", seed, low=0), marks, shape, keep_q)

    settings = _settings(problem, named, grid, episode_length, restart) | {"note": str(note)}
    world = make_world(problem, restart, episode_length)
    scorer = make_scorer(problem, world, restart)
    jobs = scheduler.make_jobs(world, named, grid, scorer, devices, used, budget)
    folder = None if out is None else Folder(out, settings)
    stored = folder.result if folder else None
    if scheduler.across_hosts(np.array([stored is not None])).all() and stored is not None:
        return _reporting_divergence(stored)

    references = scorer.references(levels, min(episode_length, steps))
    records, timings = scheduler.run_jobs(jobs, devices, folder, save_every, progress)
    axes = len(named), len(levels), count
    arrays = {name: array.reshape(*axes, *array.shape[2:]) for name, array in records.items()}
    fields: dict[str, Any] = arrays | references._asdict()
    result = SweepResult(
        tuple(named), levels, grid.seeds, marks, **fields, settings=settings, timings=timings
    )
    if folder is not None:
        folder.finish(result)
    return _reporting_divergence(result)


def _named_learners(learners: Any) -> dict[str, Learner]:
    if isinstance(learners, str):
        learners = [learners]
    if not isinstance(learners, Mapping):
        if isinstance(learners, Learner) or not all(isinstance(name, str) for name in learners):
            raise InputError('give your own learners names: learners={"mine": learner}')
        if len(set(learners)) < len(learners):
            raise InputError(f"learners names one twice: {', '.join(learners)}")
        learners = {name: name for name in learners}
    if not learners:
        raise InputError("learners is empty")
    return {str(name): as_learner(learner) for name, learner in learners.items()}


def _levels(adherence: Array, shape: tuple[int, ...]) -> np.ndarray:
    levels = np.atleast_1d(check_fractions("adherence", adherence)).copy()
    by_state = levels.shape[1:] == shape[:1] and len(shape) == 2
    if not len(levels) or not (levels.ndim == 1 or by_state):
        raise InputError(
            f"adherence must be [level] or [level, state], not of shape {levels.shape}"
        )
    return levels


def _seeds(seeds: Any) -> np.ndarray:
    if not isinstance(seeds, Sequence | np.ndarray):
        return np.arange(int(seeds))
    chosen = np.array([check_count("a seed", seed, low=0) for seed in seeds])
    if not len(chosen) or len(np.unique(chosen)) < len(chosen):
        raise InputError("seeds must name at least one seed, and none twice")
    return chosen


def _checkpoints(checkpoints: Any, steps: int, shape: tuple[int, ...]) -> np.ndarray:
    if checkpoints is None:
        checkpoints = 12 if math.prod(shape[:-1]) <= 256 else 3
    if np.ndim(checkpoints):
        marks = [check_count("a checkpoint", mark, high=steps) for mark in checkpoints]
    else:
        count = check_count("checkpoints", checkpoints, high=10**6)
        marks = np.rint(np.geomspace(steps, max(steps / 1000, 1), count)).tolist()
    return np.unique([*marks, steps]).astype(np.int64)


def _bytes_needed(problem: Sweepable, runs: int, checkpoints: int, keep_q: bool) -> float:
    """Memory for the results and the problem's tables; the runs themselves come in batches."""
    shape = table_shape(problem)
    per_run = 8 * len(CURVES) * checkpoints + 4 * math.prod(shape[:-1])
    per_run += 4 * math.prod(shape) * keep_q
    tables = 0
    if isinstance(problem, Problem):
        tables = 100 * problem.mdp.reward.size  # the peak while alias tables are built
    elif isinstance(problem, MultiItemInventory):
        tables = 8 * math.prod(shape) * max(shape[1], 2 * problem.demand.shape[1])
    return float(2 * runs * per_run + tables)


def _settings(
    problem: Sweepable, learners: dict[str, Learner], grid: Grid, episode_length: int, restart: str
) -> dict[str, Any]:
    counted = np.array_equal(grid.seeds, np.arange(len(grid.seeds)))
    settings = {
        "problem": problem.name,
        "problem_digest": digest(problem),
        "discount": problem.discount,
        "learners": [[name, describe(learner)] for name, learner in learners.items()],
        "adherence": grid.levels.tolist(),
        "seeds": len(grid.seeds) if counted else grid.seeds.tolist(),
        "seed": grid.seed,
        "steps": int(grid.checkpoints[-1]),
        "checkpoints": grid.checkpoints.tolist(),
        "episode_length": episode_length,
        "restart": restart,
        "keep_q": bool(grid.keep_q),
    }
    versions = {name: importlib.metadata.version(name) for name in ("jax", "jaxlib", "optax")}
    versions |= {"aaq-jax": __version__, "numpy": np.__version__}
    versions |= {"python": platform.python_version(), "backend": jax.default_backend()}
    return settings | {"fingerprint": digest(settings), "versions": versions}


def _reporting_divergence(result: SweepResult) -> SweepResult:
    for name, diverged in zip(result.learners, result.diverged[..., -1], strict=True):
        if diverged.any():
            notify(
                f"{diverged.sum()} of {diverged.size} runs of {name!r} diverged: "
                "they give no advice, and score as the baseline"
            )
    return result
