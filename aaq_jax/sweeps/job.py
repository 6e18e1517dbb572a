"""One learner's part of a sweep: taking a chunk of its runs from the first step to the last."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from aaq_jax.humans.adherence import state_value
from aaq_jax.learning.interface import Learner
from aaq_jax.support.archive import DamagedFileError, pack, unpack
from aaq_jax.support.checks import InputError, notify
from aaq_jax.sweeps import programs
from aaq_jax.sweeps.folder import Chunk, Folder
from aaq_jax.sweeps.scoring import Scorer
from aaq_jax.training import step as loop
from aaq_jax.training.worlds import World

CURVES = ("value", "estimated_value", "adherence_estimate", "average_reward", "diverged")
Records = dict[str, np.ndarray]

_CALL_SECONDS = 0.25
"""A compiled call cannot be interrupted, so each is kept about this short."""


@dataclass(frozen=True)
class Grid:
    """The runs that every learner makes, and what is recorded of them."""

    levels: np.ndarray
    seeds: np.ndarray
    seed: int
    checkpoints: np.ndarray
    table_shape: tuple[int, ...]
    keep_q: bool

    @property
    def runs(self) -> int:
        return len(self.levels) * len(self.seeds)

    def inputs(self, chunk: Chunk, width: int) -> tuple[np.ndarray, np.ndarray]:
        """The keys and the θ of a chunk's runs, padded to `width` with its last run."""
        runs = chunk.first + np.minimum(np.arange(width), chunk.size - 1)
        level, seed = np.divmod(runs, len(self.seeds))
        keys = np.stack([np.full(width, self.seed), self.seeds[seed]], axis=1)
        return keys.astype(np.uint32), self.levels[level]

    def blank(self, *runs: int) -> Records:
        records = {name: np.zeros((*runs, len(self.checkpoints))) for name in CURVES}
        records["diverged"] = records["diverged"].astype(bool)
        records["recommendation"] = np.zeros((*runs, *self.table_shape[:-1]), np.int32)
        if self.keep_q:
            records["q"] = np.zeros((*runs, *self.table_shape), np.float32)
        return records


def run_shapes(name: str, world: World, learner: Learner) -> Any:
    """The shapes of one run's state, without building it."""
    key = jax.ShapeDtypeStruct((2,), np.uint32)
    run = jax.eval_shape(loop.begin, world, learner, key)
    q = jax.eval_shape(lambda memory: getattr(memory, "q", None), run.memory)
    if q is None or q.shape != world.task.available.shape:
        raise InputError(f"the memory of learner {name!r} needs an attribute q, [state, action]")
    return run


def size_of(tree: Any) -> int:
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


@dataclass
class Job:
    """`worlds` holds a copy of the world on each device."""

    grid: Grid
    worlds: dict[Any, World]
    learner: Learner
    scorer: Scorer
    layout: str
    width: int
    span: int = 64

    def _start(self, device: Any, keys: np.ndarray) -> Any:
        return programs.begin(self.worlds[device], self.learner, keys)

    def _advance(self, device: Any, runs: Any, inputs: Any, *counts: int) -> Any:
        keys, levels = inputs
        arguments = runs, keys, levels.astype(np.float32), *map(np.int32, counts)
        advance = programs.advance(self.layout)
        return advance(self.worlds[device], self.learner, *arguments, layout=self.layout)

    def compile(self, device: Any) -> None:
        inputs = self.grid.inputs(Chunk(0, 0, 1), self.width)
        runs = self._advance(device, self._start(device, inputs[0]), inputs, 0, 0, 0)
        jax.block_until_ready(programs.snapshot(self.worlds[device], runs))

    def _record(self, device: Any, runs: Any, levels: Any, records: Records, column: int) -> float:
        """Fill one checkpoint of `records`. Returns the seconds that scoring took."""
        size = len(records["value"])
        seen = jax.device_get(programs.snapshot(self.worlds[device], runs))
        began = time.perf_counter()

        def by_run(array: Any) -> Any:
            return array[:size].reshape(size, -1)

        diverged = by_run(seen.diverged).any(axis=1)
        estimate = by_run(seen.adherence_estimate)[:, :1].astype(np.float64)
        best, habitual = (
            np.where(diverged[:, None], np.nan, by_run(x)) for x in (seen.best, seen.habitual)
        )
        # A learner with no estimate of θ takes its advice to be followed.
        believed = state_value(best, habitual, np.nan_to_num(estimate, nan=1))
        columns = {
            "value": self.scorer(seen.advice[:size], levels[:size]),
            "estimated_value": (believed * self.scorer.start).sum(axis=1),
            "adherence_estimate": estimate[:, 0],
            "average_reward": by_run(seen.earned.exact()).sum(1) / self.grid.checkpoints[column],
            "diverged": diverged,
        }
        for name, values in columns.items():
            records[name][:, column] = values
        records["recommendation"][:] = seen.advice[:size]
        return time.perf_counter() - began

    def _resume(self, device: Any, chunk: Chunk, folder: Folder | None, keys: Any) -> Any:
        """(step, records, runs), from the saved progress if there is any."""
        records = self.grid.blank(chunk.size)
        if folder is not None and chunk in folder.saved:
            try:
                step, arrays = folder.load(chunk)
                saved = unpack(records, "records", arrays)
                if step == self.grid.checkpoints[-1]:
                    return step, saved, None
                like = jax.eval_shape(programs.begin, self.worlds[device], self.learner, keys)
                rows = np.minimum(np.arange(len(keys)), chunk.size - 1)
                padded = {name: array[rows] for name, array in arrays.items()}
                return step, saved, jax.device_put(unpack(like, "runs", padded), device)
            except DamagedFileError as error:
                notify(f"{error}; that part of the sweep is made again")
        return 0, records, self._start(device, keys)

    def run(
        self,
        device: Any,
        chunk: Chunk,
        folder: Folder | None,
        save_every: float,
        report: Callable[[int, float, float], bool],
    ) -> Records:
        """Run a chunk. `report(steps, learning seconds, scoring seconds)` says whether to go on."""
        checkpoints = self.grid.checkpoints
        inputs = self.grid.inputs(chunk, max(self.width, chunk.size))
        step, records, runs = self._resume(device, chunk, folder, inputs[0])
        saved_at, going = time.monotonic(), True
        while going and step < checkpoints[-1]:
            column = int(np.searchsorted(checkpoints, step, side="right"))
            stop = int(min(step + self.span, checkpoints[column]))
            began = time.perf_counter()
            runs = jax.block_until_ready(
                self._advance(device, runs, inputs, chunk.size, step, stop)
            )
            learning = time.perf_counter() - began
            if stop - step == self.span or learning > _CALL_SECONDS:
                self.span = math.ceil((stop - step) * min(_CALL_SECONDS / learning, 8))
            scoring = 0.0
            if stop == checkpoints[column]:
                scoring = self._record(device, runs, inputs[1], records, column)
            finished = stop == checkpoints[-1]
            if finished and self.grid.keep_q:
                records["q"][:] = np.asarray(jax.vmap(lambda m: m.q)(runs.memory))[: chunk.size]
            going = report((stop - step) * chunk.size, learning, scoring)
            step = stop
            due = finished or not going or time.monotonic() - saved_at >= save_every
            if folder is not None and due:
                state = {} if finished else pack(runs, "runs")
                state = {name: array[: chunk.size] for name, array in state.items()}
                folder.save(chunk, step, pack(records, "records") | state)
                saved_at = time.monotonic()
        return records
