"""Spreading a sweep's runs over worker threads, within a memory budget."""

import itertools
import math
import queue
import sys
import threading
import time
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax
import numpy as np
from tqdm import tqdm

from aaq_jax.learning.interface import AnyLearner
from aaq_jax.learning.registry import sized_for
from aaq_jax.support.display import has_error_stream
from aaq_jax.support.pytrees import bytes_of
from aaq_jax.support.resources import check_fits
from aaq_jax.support.types import Device
from aaq_jax.support.waiting import wait_for
from aaq_jax.sweeps import hosts
from aaq_jax.sweeps.folder import Folder
from aaq_jax.sweeps.grid import Chunk, Grid, Records
from aaq_jax.sweeps.jax_settings import with_callers_settings
from aaq_jax.sweeps.job import Effort, Job
from aaq_jax.sweeps.layouts import Workload, choose_batching
from aaq_jax.sweeps.policy_scorer import PolicyScorer
from aaq_jax.sweeps.scoring import Scorer
from aaq_jax.training.step import begin_run
from aaq_jax.training.worlds import AnyWorld

T = TypeVar("T")

_COPIES = 4
"""Copies of a run's state at the worst moment: in, out, and two while it is saved."""


def owner_called(name: str) -> str:
    return f"learner {name!r}"


def make_jobs(
    world: AnyWorld,
    learners: dict[str, AnyLearner],
    own_code: dict[str, str],
    grid: Grid,
    scorer: Scorer | PolicyScorer,
    devices: list[Device],
    used_bytes: float,
    budget: float,
) -> list[Job]:
    """A job for each learner, or an error if one run on each worker would not fit the budget.

    Args:
        own_code: for each learner, the digest of the user's code that its runs hold, or "".
    """
    runs, workers = max(len(hosts.own_share(grid.runs)), 1), len(devices)
    learners = {name: sized_for(learner, grid.steps) for name, learner in learners.items()}
    copies_at_once = _COPIES * min(workers, runs * len(learners))
    key_words, human = jax.ShapeDtypeStruct((2,), np.uint32), grid.levels.at(0)
    shapes = {
        name: jax.eval_shape(begin_run, world.watching(own_code[name]), learner, human, key_words)
        for name, learner in learners.items()
    }
    for name, run in shapes.items():
        check_fits(f"a sweep of {name!r}", used_bytes + copies_at_once * bytes_of(run), budget)
    workload = Workload(
        platform=hosts.platform(),
        runs_per_worker=math.ceil(runs / workers),
        runs_in_reach=math.ceil(runs * min(len(learners), workers) / workers),
        bytes_per_batch=(budget - used_bytes) / copies_at_once,
    )
    worlds = {device: jax.device_put(world, device) for device in set(devices)}
    jobs = []
    for name, learner in learners.items():
        watched = {device: copy.watching(own_code[name]) for device, copy in worlds.items()}
        batching = choose_batching(watched[devices[0]], learner, shapes[name], human, workload)
        jobs.append(Job(owner_called(name), grid, watched, learner, scorer, batching))
    return jobs


def _chunks(learner: int, width: int, share: range, saved: dict[Chunk, int]) -> list[Chunk]:
    """This host's runs in chunks. Saved ones are kept as they are, whatever machine cut them."""

    def cut(first: int, stop: int) -> list[Chunk]:
        return [Chunk(learner, run, min(width, stop - run)) for run in range(first, stop, width)]

    chunks, next_run = [], share.start
    for chunk in sorted(saved):
        end = chunk.first + chunk.size
        if chunk.learner == learner and next_run <= chunk.first and end <= share.stop:
            chunks += [*cut(next_run, chunk.first), chunk]
            next_run = end
    return chunks + cut(next_run, share.stop)


class _Monitor:
    """Adds up what the workers report, shows it, and tells them when to stop."""

    def __init__(self, bar: tqdm) -> None:
        self.total = Effort(0, 0.0, 0.0)
        self.stop = threading.Event()
        self._bar, self._lock = bar, threading.Lock()

    def report(self, effort: Effort) -> bool:
        with self._lock:
            self.total = Effort(
                self.total.steps + effort.steps,
                self.total.learning_seconds + effort.learning_seconds,
                self.total.scoring_seconds + effort.scoring_seconds,
            )
            self._bar.update(effort.steps)
        return not self.stop.is_set()


def compile_jobs(
    jobs: list[Job], devices: list[Device], meanwhile: Callable[[], T]
) -> tuple[T, float]:
    """Compile each job and settle its layout. Compiling leaves a core idle for much of its time.

    Returns:
        `meanwhile()`, and the seconds that the compiling and the trials took.
    """

    def seconds_until_compiled(job: Job, device: Device) -> float:
        job.compile(device)
        return time.perf_counter() - began

    leaders: dict[Hashable, Job] = {}
    pairs = [(job, leaders.setdefault(job.program, job)) for job in jobs]
    pool, began, compiling = ThreadPoolExecutor(len(devices)), time.perf_counter(), 0.0
    try:
        places = itertools.product(leaders.values(), set(devices))
        tasks = [
            pool.submit(with_callers_settings(seconds_until_compiled), *place) for place in places
        ]
        result = meanwhile()
        for task in tasks:
            wait_for([task])
            compiling = max(compiling, task.result())
    finally:
        pool.shutdown(cancel_futures=True)
    trials_began = time.perf_counter()
    for job, leader in pairs:
        if job is leader:
            job.try_layouts(devices[0])
        job.follow(leader)
    return result, compiling + time.perf_counter() - trials_began


def run_jobs(
    jobs: list[Job],
    devices: list[Device],
    folder: Folder | None,
    save_every: float,
    progress: bool,
    compile_seconds: float,
) -> tuple[Records, dict[str, float]]:
    """Every run's records, [learner, run, …], and the timings."""
    grid, saved = jobs[0].grid, folder.saved if folder else {}
    share = hosts.own_share(grid.runs)
    chunks = [
        chunk
        for learner, job in enumerate(jobs)
        for chunk in _chunks(learner, job.batching.width, share, saved)
    ]
    records = grid.blank_records(len(jobs), grid.runs)
    waiting: queue.SimpleQueue[Chunk | None] = queue.SimpleQueue()
    for chunk_or_end in [*chunks, *[None] * len(devices)]:
        waiting.put(chunk_or_end)

    def work(device: Device, monitor: _Monitor) -> None:
        while not monitor.stop.is_set() and (chunk := waiting.get()) is not None:
            made = jobs[chunk.learner].run(device, chunk, folder, save_every, monitor.report)
            for name, array in made.items():
                records[name][chunk.learner, chunk.first : chunk.first + chunk.size] = array

    began = time.perf_counter()
    with ThreadPoolExecutor(len(devices)) as pool:
        steps_saved = sum(saved.get(chunk, 0) * chunk.size for chunk in chunks)
        with _progress_bar(grid.steps * len(share) * len(jobs), steps_saved, progress) as bar:
            monitor = _Monitor(bar)
            workers = [
                pool.submit(with_callers_settings(work), device, monitor) for device in devices
            ]
            try:
                wait_for(workers)
            finally:
                monitor.stop.set()  # after Ctrl-C or an error, the other workers save and return
            for worker in workers:
                wait_for([worker])
                worker.result()
    timings = _timings(compile_seconds, time.perf_counter() - began, monitor.total)
    return {name: hosts.merge(array) for name, array in records.items()}, timings


def _progress_bar(steps: int, steps_done: int, shown: bool) -> tqdm:
    shown = shown and has_error_stream()
    return tqdm(
        total=steps,
        initial=steps_done,
        unit=" steps",
        unit_scale=True,
        mininterval=0.2 if shown and sys.stderr.isatty() else 1.0,
        disable=not shown or jax.process_index() > 0,
    )


def _timings(compiling: float, running: float, effort: Effort) -> dict[str, float]:
    """The slowest host's seconds. Workers overlap, so the running time is split as theirs was."""
    busy = max(effort.learning_seconds + effort.scoring_seconds, 1e-9)
    scoring = running * effort.scoring_seconds / busy
    by_host = hosts.gather(np.array([compiling, running - scoring, scoring, effort.steps]))
    compile_seconds, learning_seconds, scoring_seconds = by_host[:, :3].max(axis=0).tolist()
    return {
        "compile_seconds": compile_seconds,
        "learning_seconds": learning_seconds,
        "scoring_seconds": scoring_seconds,
        "steps_per_second": float(by_host[:, 3].sum() / learning_seconds),
    }
