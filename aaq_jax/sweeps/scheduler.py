"""Spreading a sweep's runs over worker threads, within a memory budget."""

import itertools
import math
import queue
import sys
import threading
import time
from collections.abc import Callable, Hashable, Iterable
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
from tqdm import tqdm

from aaq_jax.learners.registry import sized_for
from aaq_jax.support.devices import unplaced
from aaq_jax.support.display import has_error_stream
from aaq_jax.support.pytrees import bytes_of
from aaq_jax.support.types import Device
from aaq_jax.support.waiting import wait_for
from aaq_jax.sweeps import hosts
from aaq_jax.sweeps.compiling import COPIES, Share
from aaq_jax.sweeps.entrants import Entrant, owner_called
from aaq_jax.sweeps.folder import Folder
from aaq_jax.sweeps.grid import Chunk, Grid, Records
from aaq_jax.sweeps.jax_settings import with_callers_settings
from aaq_jax.sweeps.job import Effort, Job
from aaq_jax.sweeps.layouts import Workload, choose_batching
from aaq_jax.sweeps.rollout_scores import RolloutBatch
from aaq_jax.sweeps.scoring import Scorer
from aaq_jax.sweeps.trials import settle_layout


def make_jobs(
    entrants: dict[str, Entrant],
    grid: Grid,
    scorer: Scorer,
    backend: str,
    devices: list[Device],
    used_bytes: float,
    budget: float,
) -> list[Job]:
    """A job for each learner, or an error if one run on each worker would not fit the budget."""
    runs, workers = max(len(hosts.own_share(grid.runs)), 1), len(devices)
    learners = {
        name: sized_for(unplaced(each.learner), grid.steps) for name, each in entrants.items()
    }
    share = Share(budget, used_bytes, batches=min(workers, runs * len(learners)))
    human = grid.levels.at(0)
    shapes = {
        name: entrants[name]._replace(learner=learner).shapes(human)
        for name, learner in learners.items()
    }
    for name, run in shapes.items():
        share.check(repr(name), COPIES * bytes_of(run))
    workload = Workload(
        platform=backend,
        runs_per_worker=math.ceil(runs / workers),
        runs_in_reach=math.ceil(runs * min(len(learners), workers) / workers),
        bytes_per_batch=share.room / COPIES,
    )
    if backend != "cpu":
        # Rollouts come between two calls, when the device holds one copy of the batch.
        scorer = scorer.side_by_side(RolloutBatch(workload.runs_per_worker, share.room / 2))
    # The entrants' testbeds differ only in what is static, so one copy of the arrays serves all.
    arrays = {
        id(leaf): leaf for each in entrants.values() for leaf in jax.tree.leaves(each.testbed)
    }
    copies = {device: jax.device_put(arrays, device) for device in set(devices)}
    jobs = []
    for name, learner in learners.items():
        leaves, structure = jax.tree.flatten(entrants[name].testbed)
        watched = {
            device: jax.tree.unflatten(structure, [copy[id(leaf)] for leaf in leaves])
            for device, copy in copies.items()
        }
        batching = choose_batching(watched[devices[0]], learner, shapes[name], human, workload)
        jobs.append(
            Job(owner_called(name), grid, watched, learner, scorer, batching, backend, share)
        )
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
    jobs: list[Job], devices: list[Device], meanwhile: Callable[[], object] = lambda: None
) -> float:
    """Compile each job and settle its batching. Compiling leaves a core idle for much of its time.

    Returns:
        The seconds that the compiling and the trials took.
    """
    leaders: dict[Hashable, Job] = {}
    pairs = [(job, leaders.setdefault((job.form, job.batching), job)) for job in jobs]
    first, *others = dict.fromkeys(devices)
    threads = len(devices) if jobs[0].backend == "cpu" else hosts.cores()
    compiling = _compile_on([first], leaders.values(), threads, meanwhile)
    began = time.perf_counter()
    for leader in leaders.values():
        settle_layout(leader, first)
    _compile_on(others, leaders.values(), threads, lambda: None)
    for job, leader in pairs:
        job.follow(leader)
    return compiling + time.perf_counter() - began


def _compile_on(
    devices: list[Device], jobs: Iterable[Job], threads: int, meanwhile: Callable[[], object]
) -> float:
    def seconds_until_compiled(job: Job, device: Device) -> float:
        job.compile(device)
        return time.perf_counter() - began

    pool, began = ThreadPoolExecutor(threads), time.perf_counter()
    try:
        work = with_callers_settings(seconds_until_compiled)
        tasks = [pool.submit(work, *place) for place in itertools.product(jobs, devices)]
        meanwhile()
        wait_for(tasks)
        return max((task.result() for task in tasks), default=0.0)
    finally:
        pool.shutdown(cancel_futures=True)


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
