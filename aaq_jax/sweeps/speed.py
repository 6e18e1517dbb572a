"""How fast the machine's devices take a sweep's learning steps."""

import math
from typing import NamedTuple

import numpy as np

from aaq_jax.learners.interface import AnyLearner
from aaq_jax.support.checks import LARGEST_COUNT
from aaq_jax.support.resources import blas_on_one_thread, check_fits
from aaq_jax.support.traces import Trace
from aaq_jax.sweeps import hosts, scheduler
from aaq_jax.sweeps.entrants import Entrant
from aaq_jax.sweeps.grid import Grid
from aaq_jax.sweeps.levels import Levels
from aaq_jax.sweeps.scoring import Scorer, Scores
from aaq_jax.training.loop import BLOCK_SIZE
from aaq_jax.training.testbed import Testbed

_FASTEST_GROWTH = 16


class Speed(NamedTuple):
    """Of all runs together, for runs of `steps`. Compiling is not counted as learning."""

    steps: int
    steps_per_second: float
    compile_seconds: float


class _NoScorer(Scorer):
    """Scoring many runs exactly can take far longer than their steps."""

    def __init__(self) -> None:
        self.rollout_steps = 0

    def of_tables(self, advice: np.ndarray, believed: np.ndarray, levels: np.ndarray) -> Scores:
        return {}


def measure_speed(
    testbed: Testbed,
    levels: Levels,
    name: str,
    learner: AnyLearner,
    runs: int,
    seconds: float,
    backend: str,
) -> Speed:
    """Make ever longer runs, until their learning takes at least `seconds`."""
    shape, devices = testbed.task.available.shape, hosts.worker_devices(backend, None)
    budget, record_bytes = hosts.default_budget(devices), 8.0 * runs * (8 + math.prod(shape[:-1]))
    check_fits(f"a sweep of {runs:,} runs", record_bytes, budget)
    steps, compiling = BLOCK_SIZE, 0.0
    while True:
        grid = Grid(levels, np.arange(runs), 0, np.array([steps]), shape, keep_q=False)
        jobs = scheduler.make_jobs(
            {name: Entrant(learner, testbed, Trace(None, calls_python=False))},
            grid,
            _NoScorer(),
            backend,
            devices,
            record_bytes,
            budget,
        )
        with blas_on_one_thread():
            compile_seconds = scheduler.compile_jobs(jobs, devices)
            _, timings = scheduler.run_jobs(jobs, devices, None, math.inf, False, compile_seconds)
        compiling += timings["compile_seconds"]
        if timings["learning_seconds"] >= seconds or steps == LARGEST_COUNT:
            return Speed(steps, timings["steps_per_second"], compiling)
        growth = np.clip(1.5 * seconds / timings["learning_seconds"], 2, _FASTEST_GROWTH)
        steps = min(steps * int(growth), LARGEST_COUNT)
