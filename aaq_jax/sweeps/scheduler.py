"""Spreading a sweep's runs over cores, devices and hosts, within a memory budget."""

import os
import queue
import sys
import threading
import time
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from tqdm import tqdm

from aaq_jax.learning.interface import Learner
from aaq_jax.support.checks import check_fits, machine_memory
from aaq_jax.sweeps.folder import Chunk, Folder
from aaq_jax.sweeps.job import Grid, Job, Records, run_shapes, size_of
from aaq_jax.sweeps.layouts import FEWEST_LANES, MOST_LANES, choose_layout
from aaq_jax.sweeps.scoring import Scorer
from aaq_jax.training.worlds import World

_COPIES = 4
"""Copies of a run's state at the worst moment: in, out, and two while it is saved."""

_WIDEST = {"serial": 32, "plain": 8, "vmap": 2**16}
_SMALL_RUN_BYTES = 2**13
_CPU_BATCH_BYTES = 2**25
"""On a CPU, a larger batch only falls out of the cache."""


def worker_devices(workers: int | None) -> list[Any]:
    """The device of each worker thread. Threads that share a CPU device use a core each."""
    devices = jax.local_devices()
    if workers is None:
        affinity = getattr(os, "sched_getaffinity", None)
        cores = len(affinity(0)) if affinity else os.cpu_count() or 1
        workers = max(cores, len(devices)) if devices[0].platform == "cpu" else len(devices)
    return [devices[worker % len(devices)] for worker in range(workers)]


def default_budget() -> float:
    limit = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", np.inf)
    return min(machine_memory() / 2, 0.8 * limit)


def host_share(runs: int) -> range:
    index, hosts = jax.process_index(), jax.process_count()
    return range(runs * index // hosts, runs * (index + 1) // hosts)


def across_hosts(array: np.ndarray) -> np.ndarray:
    """Every host's copy of an array, [host, …], bit for bit: JAX would round float64 on the way."""
    if jax.process_count() == 1:
        return array[None]
    gathered = multihost_utils.process_allgather(np.ascontiguousarray(array).view(np.uint8))
    return np.array(gathered).view(array.dtype)


def make_jobs(
    world: World,
    learners: dict[str, Learner],
    grid: Grid,
    scorer: Scorer,
    devices: list[Any],
    used_bytes: float,
    budget: float,
) -> list[Job]:
    """Choose each learner's layout, and the widest batch that keeps every worker busy and fits."""
    share = max(len(host_share(grid.runs)), 1)
    per_worker = -(-share * min(len(learners), len(devices)) // len(devices))
    platform, level = devices[0].platform, grid.levels[0].astype(np.float32)
    shapes = {name: run_shapes(name, world, learner) for name, learner in learners.items()}
    at_once = _COPIES * min(len(devices), share * len(learners))
    for name, run in shapes.items():
        check_fits(f"a sweep of {name!r}", used_bytes + at_once * size_of(run), budget)
    worlds = {device: jax.device_put(world, device) for device in set(devices)}
    jobs = []
    for name, learner in learners.items():
        size = size_of(shapes[name])
        fitting = (budget - used_bytes) // (at_once * size)
        if platform == "cpu":
            fitting = min(fitting, max(_CPU_BATCH_BYTES // size, 1))
        wanted = per_worker if fitting >= FEWEST_LANES else 1
        layout = choose_layout(world, learner, shapes[name], level, wanted, platform)
        if layout == "lanes":
            wide = size <= _SMALL_RUN_BYTES and fitting >= MOST_LANES and 2 * wanted >= MOST_LANES
            width = MOST_LANES if wide else FEWEST_LANES
        else:
            width = int(min(_WIDEST[layout], fitting, -(-share // len(devices))))
        jobs.append(Job(grid, worlds, learner, scorer, layout, width))
    return jobs


def _chunks(learner: int, width: int, share: range, saved: dict[Chunk, int]) -> list[Chunk]:
    """This host's runs in chunks. Saved ones are kept as they are, whatever machine cut them."""
    chunks, first = [], share.start
    own = [c for c in saved if c.learner == learner and c.first + c.size <= share.stop]
    for kept in [*sorted(own), Chunk(learner, share.stop, 0)]:
        if kept.first >= first:
            gap = range(first, kept.first, width)
            chunks += [Chunk(learner, run, min(width, kept.first - run)) for run in gap] + [kept]
            first = kept.first + kept.size
    return [chunk for chunk in chunks if chunk.size]


def run_jobs(
    jobs: list[Job], devices: list[Any], folder: Folder | None, save_every: float, progress: bool
) -> tuple[Records, dict[str, float]]:
    """Every run's records, [learner, run, …], and the timings."""
    grid, saved = jobs[0].grid, folder.saved if folder else {}
    share, steps = host_share(grid.runs), int(grid.checkpoints[-1])
    chunks = [c for i, job in enumerate(jobs) for c in _chunks(i, job.width, share, saved)]
    records = grid.blank(len(jobs), grid.runs)
    waiting: queue.SimpleQueue[Chunk | None] = queue.SimpleQueue()
    for chunk in [*chunks, *[None] * len(devices)]:
        waiting.put(chunk)
    stop, lock, spent = threading.Event(), threading.Lock(), np.zeros(3)

    def report(*amounts: Any) -> bool:
        with lock:
            spent[:] += amounts
            bar.update(amounts[0])
        return not stop.is_set()

    def work(device: Any) -> None:
        while not stop.is_set() and (chunk := waiting.get()) is not None:
            made = jobs[chunk.learner].run(device, chunk, folder, save_every, report)
            for name, array in made.items():
                records[name][chunk.learner, chunk.first : chunk.first + chunk.size] = array

    began = time.perf_counter()
    with ThreadPoolExecutor(len(devices)) as pool:
        for compiled in [pool.submit(job.compile, d) for job in jobs for d in set(devices)]:
            compiled.result()
        compiled_at = time.perf_counter()
        with tqdm(
            total=steps * len(share) * len(jobs),
            initial=sum(saved.get(chunk, 0) * chunk.size for chunk in chunks),
            unit=" steps",
            unit_scale=True,
            mininterval=0.2 if sys.stderr.isatty() else 1.0,
            disable=not progress or jax.process_index() > 0,
        ) as bar:
            workers = [pool.submit(work, device) for device in devices]
            try:
                wait(workers, return_when=FIRST_EXCEPTION)
            finally:
                stop.set()  # after Ctrl-C or an error, the other workers save and return
            for worker in workers:
                worker.result()
    elapsed = time.perf_counter() - compiled_at
    scoring = elapsed * spent[2] / max(spent[1] + spent[2], 1e-9)
    hosts = across_hosts(np.array([compiled_at - began, elapsed - scoring, scoring, spent[0]]))
    names = "compile_seconds", "learning_seconds", "scoring_seconds"
    timings = dict(zip(names, hosts[:, :3].max(axis=0).tolist(), strict=True))
    timings["steps_per_second"] = float(hosts[:, 3].sum() / timings["learning_seconds"])
    return {name: _merged(array) for name, array in records.items()}, timings


def _merged(array: np.ndarray) -> np.ndarray:
    """Each host has filled its own runs and left zeros in the others'."""
    return array if jax.process_count() == 1 else across_hosts(array).sum(axis=0, dtype=array.dtype)
