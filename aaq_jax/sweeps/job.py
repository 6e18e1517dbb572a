"""One learner's part of a sweep: taking a chunk of its runs from the first step to the last."""

import contextlib
import math
import time
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from aaq_jax.io.archive import DamagedFileError
from aaq_jax.io.migrations import completed_progress
from aaq_jax.io.packing import named_leaves, pack, unpack
from aaq_jax.learners.interface import AnyLearner
from aaq_jax.learners.rates import check_schedules
from aaq_jax.support.checks import notify
from aaq_jax.support.devices import on
from aaq_jax.support.programs import Program
from aaq_jax.support.pytrees import bytes_of, form_of
from aaq_jax.support.types import Device
from aaq_jax.sweeps import hosts, programs
from aaq_jax.sweeps.compiling import (
    COPIES,
    TRACING,
    Compiler,
    Share,
    narrowed,
    suited_to_scatters,
    working_bytes,
)
from aaq_jax.sweeps.folder import Folder
from aaq_jax.sweeps.grid import CURVES, BatchInputs, Chunk, Grid, Records, padded_rows
from aaq_jax.sweeps.jax_settings import with_callers_settings
from aaq_jax.sweeps.layouts import Batching, Layout
from aaq_jax.sweeps.recording import Recorder
from aaq_jax.sweeps.scoring import Scorer
from aaq_jax.training.faults import refuse_faults
from aaq_jax.training.loop import BLOCK_SIZE
from aaq_jax.training.step import Run
from aaq_jax.training.testbed import Testbed

_CALL_SECONDS = 0.5
"""A compiled call cannot be interrupted, so each is kept about this short."""

_FASTEST_GROWTH = 8

_FEWEST_STEPS_FOR_GRAPHS = 10_000
"""In shorter runs, no faster launches could win back the compiling and the trial."""


class Effort(NamedTuple):
    """The steps of all runs in one compiled call, and the seconds spent on them.

    Scoring that is done meanwhile counts only as long as the device waits for it.
    """

    steps: int
    learning_seconds: float
    scoring_seconds: float


@dataclass
class Job:
    """`testbeds` holds a copy of the testbed on each device. `steps_per_call` adapts to the speed.

    Attributes:
        owner: how a message names the learner.
        share: of the memory, which one batch may take with the temporaries of its programs.
    """

    owner: str
    grid: Grid
    testbeds: dict[Device, Testbed]
    learner: AnyLearner
    scorer: Scorer
    batching: Batching
    backend: str
    share: Share
    steps_per_call: int = BLOCK_SIZE
    _compilers: dict[Device, Compiler] = field(default_factory=dict)

    def compile(self, device: Device) -> None:
        """Compile the programs, so that this is not timed as learning, for a batch that fits."""
        with on(device):
            _, needed = narrowed(
                self.batching.width, partial(self._compile, device), self.share.room
            )
            self.share.check(f"{self.owner}, with its programs' temporaries,", needed)
            if self.batching.layout.is_for_accelerators and self.alternatives:
                with ThreadPoolExecutor() as helpers:
                    can_run = with_callers_settings(partial(self.can_run, device=device))
                    list(helpers.map(can_run, self.alternatives))

    def _compile(self, device: Device, width: int) -> float:
        """Take this width, and compile the three programs side by side. Returns a batch's bytes."""
        self.batching = self.batching._replace(width=width)
        testbed, inputs = self.testbeds[device], self.first_inputs()
        with ThreadPoolExecutor(1) as helper:
            with TRACING:
                begin = self._begin.lower(testbed, self.learner, inputs.human, inputs.key_words)
                beginning = helper.submit(with_callers_settings(begin.compile))
                runs = self._shapes(device, inputs)
                snapshot = programs.snapshot.lower(testbed, runs)
                looking = helper.submit(with_callers_settings(snapshot.compile))
            arguments = self._arguments(device, runs, inputs, 0, 0, 0)
            self.use(suited_to_scatters(self.batching.layout, arguments))
            stepping = self._working_bytes(self.batching.layout, device, runs, inputs) or 0
        state = bytes_of(runs)
        beside_state = max(stepping, working_bytes(looking.result()))
        return max(COPIES * state, state + beside_state, working_bytes(beginning.result()))

    @property
    def form(self) -> Hashable:
        """Equal for the jobs that can share compiled programs, as at the points of a grid."""
        return form_of((next(iter(self.testbeds.values())), self.learner))

    @property
    def alternatives(self) -> tuple[Layout, ...]:
        """The other layouts that a trial may time."""
        layout, is_long = self.batching.layout, self.grid.steps >= _FEWEST_STEPS_FOR_GRAPHS
        if layout.is_for_accelerators and not (self.backend == "gpu" and is_long):
            return ()
        return layout.fallbacks

    def use(self, layout: Layout) -> None:
        self.batching = self.batching._replace(layout=layout)

    def follow(self, other: "Job") -> None:
        """Take the batching that a job of the same `form` has settled on."""
        self.batching, self._compilers = other.batching, other._compilers

    def can_run(self, layout: Layout, device: Device) -> bool:
        """Whether a batch compiles in this layout, and fits."""
        runs = self._shapes(device, inputs := self.first_inputs())
        working = self._working_bytes(layout, device, runs, inputs)
        return working is not None and bytes_of(runs) + working <= self.share.room

    def run(
        self,
        device: Device,
        chunk: Chunk,
        folder: Folder | None,
        save_every: float,
        report: Callable[[Effort], bool],
    ) -> Records:
        """Run a chunk. `report` hears of each compiled call, and says whether to go on."""
        checkpoints, last_step = self.grid.checkpoints, self.grid.steps
        with on(device), contextlib.ExitStack() as threads:
            inputs = self.grid.inputs(chunk, max(self.batching.width, chunk.size))
            step, records, runs = self._resume(device, chunk, folder, inputs)
            # The backlog takes the room of the copies for saving, which waits for it.
            is_inline = self.backend == "cpu" or self.scorer.rollout_steps > 0
            meanwhile = 0 if is_inline else hosts.cores(), (COPIES - 2) * bytes_of(runs)
            recorder = Recorder(self.grid, self.scorer, records, inputs.level, *meanwhile)
            threads.callback(recorder.close)
            saved_at, going_on = time.monotonic(), True
            while runs is not None and going_on:
                checkpoint = int(np.searchsorted(checkpoints, step, side="right"))
                stop = int(min(step + self.steps_per_call, checkpoints[checkpoint]))
                began = time.perf_counter()
                runs = self._advance(device, runs, inputs, chunk.size, step, stop)
                learned = time.perf_counter()
                self._adapt_call_length(stop - step, learned - began)
                if stop == checkpoints[checkpoint]:
                    self._record(device, runs, recorder, checkpoint)
                if stop == last_step:
                    self._record_q(device, runs, records)
                    runs = None
                    recorder.wait()
                seconds = learned - began, time.perf_counter() - learned
                going_on, step = report(Effort((stop - step) * chunk.size, *seconds)), stop
                is_due = runs is None or not going_on or time.monotonic() - saved_at >= save_every
                if folder is not None and is_due:
                    recorder.wait()
                    _save(folder, chunk, step, records, runs)
                    saved_at = time.monotonic()
        return records

    def first_inputs(self) -> BatchInputs:
        return self.grid.inputs(Chunk(0, 0, 1), self.batching.width)

    @property
    def _begin(self) -> Program[Run]:
        return programs.begin(self.batching.layout.is_for_accelerators)

    def _shapes(self, device: Device, inputs: BatchInputs) -> Run:
        """Of the runs that `begin` gives."""
        shapes = self._begin.shapes(
            self.testbeds[device], self.learner, inputs.human, inputs.key_words
        )
        place = jax.device_put(0, device).sharding  # no constructor serves every version of JAX
        return jax.tree.map(lambda shape: shape.update(sharding=place), shapes)

    def _working_bytes(
        self, layout: Layout, device: Device, runs: Run, inputs: BatchInputs
    ) -> int | None:
        """Of `advance`, which is compiled if that is not done yet. None if it cannot be."""
        if device not in self._compilers:
            self._compilers[device] = Compiler(is_own_code=self.testbeds[device].has_own_code)
        arguments = self._arguments(device, runs, inputs, 0, 0, 0)
        return self._compilers[device].compile(layout, len(inputs.level), arguments)

    def begin(self, device: Device, inputs: BatchInputs) -> Run:
        runs = self._begin(self.testbeds[device], self.learner, inputs.human, inputs.key_words)
        # They have no device if `begin` reads nothing of the testbed.
        return jax.device_put(runs, device)

    def _arguments(
        self, device: Device, runs: Run, inputs: BatchInputs, *counts: int
    ) -> tuple[object, ...]:
        testbed = self.testbeds[device]
        return testbed, self.learner, runs, inputs.key_words, inputs.human, *map(np.int32, counts)

    def take_steps(
        self, layout: Layout, device: Device, runs: Run, inputs: BatchInputs, *counts: int
    ) -> Run:
        """`counts` are the runs that are used, and the steps at which to start and to stop."""
        after = programs.advance(layout)(*self._arguments(device, runs, inputs, *counts))
        return jax.block_until_ready(after)

    def _advance(
        self,
        device: Device,
        runs: Run,
        inputs: BatchInputs,
        used: int,
        start: int,
        stop: int,
    ) -> Run:
        layout = self.batching.layout
        # A chunk that another machine saved may be wider than the batch that was tried.
        if layout.is_kernel and self._working_bytes(layout, device, runs, inputs) is None:
            layout = Layout.PLAIN
        runs = self.take_steps(layout, device, runs, inputs, used, start, stop)
        if runs.fault is not None:
            refuse_faults(self.owner, self.testbeds[device].task, self.learner, runs.fault)
        return runs

    def _adapt_call_length(self, steps: int, seconds: float) -> None:
        # A call that a checkpoint cut short says little about speed, unless it was slow even so.
        if steps == self.steps_per_call or seconds > _CALL_SECONDS:
            wanted = math.ceil(steps * min(_CALL_SECONDS / seconds, _FASTEST_GROWTH))
            # Whole blocks, after each of which alone an accelerator's host waits.
            self.steps_per_call = wanted // BLOCK_SIZE * BLOCK_SIZE or wanted

    def snapshot(self, device: Device, runs: Run) -> programs.Snapshot:
        """On the host."""
        return jax.device_get(programs.snapshot(self.testbeds[device], runs))

    def _record(self, device: Device, runs: Run, recorder: Recorder, checkpoint: int) -> None:
        seen = self.snapshot(device, runs)
        if seen.learned.diverged.any():
            check_schedules(self.owner, self.learner, int(self.grid.checkpoints[checkpoint]))
        recorder.record(seen, checkpoint)

    def _record_q(self, device: Device, runs: Run, records: Records) -> None:
        if self.grid.keep_q:
            q = np.asarray(programs.final_q(self.testbeds[device], runs))
            records["q"][:] = q[: len(records["q"])].reshape(records["q"].shape)

    def _resume(
        self, device: Device, chunk: Chunk, folder: Folder | None, inputs: BatchInputs
    ) -> tuple[int, Records, Run | None]:
        """(step, records, runs), from the saved progress if there is any. No runs if finished."""
        if folder is not None and chunk in folder.saved:
            try:
                return self._load(device, chunk, folder, inputs)
            except DamagedFileError as error:
                notify(f"{error}; that part of the sweep is made again")
        return 0, self.grid.blank_records(chunk.size), self.begin(device, inputs)

    def _load(
        self, device: Device, chunk: Chunk, folder: Folder, inputs: BatchInputs
    ) -> tuple[int, Records, Run | None]:
        step, arrays = folder.load(chunk)
        blank = self.grid.blank_records(chunk.size)
        records = unpack(blank, "records", completed_progress(arrays, pack(blank, "records")))
        if step == self.grid.steps:
            return step, records, None
        shapes = self._shapes(device, inputs)
        rows, saved = padded_rows(chunk, len(inputs.key_words)), shapes._replace(fault=None)
        padded = {name: array[rows] for name, array in arrays.items()}
        runs = unpack(saved, "runs", completed_progress(padded, dict(named_leaves(saved, "runs"))))
        no_faults = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes.fault)
        return step, records, jax.device_put(runs._replace(fault=no_faults), device)

    def saved_curves(
        self, device: Device, chunk: Chunk, folder: Folder
    ) -> tuple[np.ndarray, Records]:
        """The checkpoints that a saved chunk has passed and the step it is at, with its curves."""
        inputs = self.grid.inputs(chunk, max(self.batching.width, chunk.size))
        step, records, runs = self._load(device, chunk, folder, inputs)
        steps = np.append(self.grid.checkpoints[self.grid.checkpoints < step], step)
        if runs is not None:
            job = self.stopping_at(steps)
            recorder = Recorder(job.grid, job.scorer, records, inputs.level)
            with on(device):
                job._record(device, runs, recorder, len(steps) - 1)
        return steps, {name: records[name] for name in CURVES}

    def stopping_at(self, checkpoints: np.ndarray) -> "Job":
        return replace(self, grid=replace(self.grid, checkpoints=checkpoints))


def _save(folder: Folder, chunk: Chunk, step: int, records: Records, runs: Run | None) -> None:
    runs = None if runs is None else runs._replace(fault=None)  # one with a fault is never saved
    state = {name: array[: chunk.size] for name, array in pack(runs, "runs").items()}
    folder.save(chunk, step, pack(records, "records") | state)
