"""Timing a job's compiled programs, to learn which layout is fast on this machine, and how fast.

A compiler's regression can make a kernel a thousand times slower, and no version number tells.
"""

import functools
import logging
import math
import timeit
from collections.abc import Callable, Hashable
from typing import NamedTuple, TypeAlias, TypeVar, cast

import jax
import numpy as np

from aaq_jax.learners.registry import without_refits
from aaq_jax.support.devices import host_device, on
from aaq_jax.support.digests import digest
from aaq_jax.support.pytrees import form_of
from aaq_jax.support.types import Device
from aaq_jax.sweeps.grid import Chunk
from aaq_jax.sweeps.job import Job
from aaq_jax.sweeps.layouts import Layout
from aaq_jax.sweeps.recording import Recorder
from aaq_jax.training.loop import BLOCK_SIZE

T = TypeVar("T")

TakeSteps: TypeAlias = Callable[[int], int]
"""Takes that many rounds of a batch, waits for them, and returns the steps of all runs in one."""

_TRIAL_STEP = 2**30
"""A trial's first step. No refit is due for a long while after it."""

_LEEWAY_FOR_REFITS = 5
"""A CPU's layouts round a refit differently. So that a seed fixes its run, only a regression of the
compiler may change the layout, and never the noise of a timing."""

_SHORTEST_TIMING_SECONDS = 2e-3
_REPEATS = 3
_RUNS_SCORED, _LATEST_STEP_SCORED = 4, 1024

_log = logging.getLogger("aaq_jax")


class Pace(NamedTuple):
    """The seconds that one batch would take for all its steps, and for its stops at checkpoints."""

    layout: Layout
    learning: float
    stopping: float


_TIMINGS: dict[Hashable, object] = {}
"""Of the latest jobs, so that a repeated call is not timed again, and goes where the first did."""

_TIMINGS_KEPT = 128


def _remembered(time_it: Callable[[Job, Device], T]) -> Callable[[Job, Device], T]:
    @functools.wraps(time_it)
    def once(job: Job, device: Device) -> T:
        forms = job.form, form_of(job.grid.levels.at(0))
        sizes = job.batching.width, tuple(job.grid.checkpoints), job.scorer.rollout_steps
        if (key := (time_it, forms, job.backend, device, sizes)) not in _TIMINGS:
            with on(device):
                _TIMINGS[key] = time_it(job, device)
        timing = cast(T, _TIMINGS[key])
        for oldest in list(_TIMINGS)[:-_TIMINGS_KEPT]:
            _TIMINGS.pop(oldest, None)
        return timing

    return once


def settle_layout(job: Job, device: Device) -> None:
    """Time a few steps, and change a layout that proves slow. No other job may be at work."""
    first, alternatives = job.batching.layout, job.alternatives

    def time_layout(layout: Layout) -> float | None:
        if not job.can_run(layout, device):
            return None
        return seconds_per_step(_Rehearsal(job, device, layout).take, first.slowest_sound_step)

    if not alternatives:
        return
    if first.is_for_accelerators:
        layout = pace_of(job, device).layout
    else:
        leeway = 1 if without_refits(job.learner)[1] is None else _LEEWAY_FOR_REFITS
        with on(device):
            layout = fastest_by_trial(job.owner, [first, *alternatives], time_layout, leeway)
    job.use(layout)


@_remembered
def pace_of(job: Job, device: Device) -> Pace:
    """In the job's layout; on an accelerator, in the fastest of those that give the same runs."""
    first, grid = job.batching.layout, job.grid
    layouts = [first, *job.alternatives] if first.is_for_accelerators else [first]
    paces: dict[Layout, Pace] = {}
    outcomes: dict[Layout, str] = {}

    def time_layout(layout: Layout) -> float | None:
        if layout is not first and not job.can_run(layout, device):
            _log.info("%s does not compile or fit in the layout %s", job.owner, layout.name)
            return None
        try:
            rehearsal = _Rehearsal(job, device, layout)
            outcomes[layout] = rehearsal.warm_up()
            paces[layout] = rehearsal.pace()
        except jax.errors.JaxRuntimeError as error:
            if layout is first:
                raise
            _log.info("%s fails in the layout %s: %s", job.owner, layout.name, error)
            return None
        if outcomes[layout] != outcomes[first]:
            _log.info("%s gives other runs in the layout %s", job.owner, layout.name)
            return None
        return paces[layout].learning / (grid.steps * job.batching.width)

    return paces[fastest_by_trial(job.owner, layouts, time_layout)]


@_remembered
def seconds_playing(job: Job, device: Device) -> float:
    """For all the rollouts that score one batch, from those of some runs at a middle checkpoint."""
    if not job.scorer.rollout_steps:
        return 0.0
    grid, (layout, width) = job.grid, job.batching
    size = min(grid.runs, width, width if layout.is_for_accelerators else _RUNS_SCORED)
    inputs = grid.inputs(Chunk(0, 0, size), width)
    stop = min(int(np.median(grid.checkpoints)), _LATEST_STEP_SCORED)
    runs = job.take_steps(layout, device, job.begin(device, inputs), inputs, size, 0, stop)
    seen = job.snapshot(device, runs)

    def score(runs: int) -> None:
        Recorder(grid, job.scorer, grid.blank_records(runs), inputs.level).record(seen, 0)

    score(1)  # which compiles
    return _shortest(lambda: score(size), 1) * len(grid.checkpoints) * width / size


def fastest_by_trial(
    owner: str,
    layouts: list[Layout],
    time_layout: Callable[[Layout], float | None],
    leeway: float = 1,
) -> Layout:
    """The first of the layouts, unless it is slow and another is clearly faster.

    Args:
        time_layout: gives the seconds for a step of one run, or None for a layout that does not
            work. It may have to compile, so it is called only while the best layout so far is
            slower than a sound one would be.
        leeway: multiplies both what is sound, and the lead that another layout needs.
    """
    first, best, least = layouts[0], layouts[-1], math.inf
    for layout in layouts:
        if (seconds := time_layout(layout)) is None:
            continue
        _log.info("%s takes %.3g ns a step in the layout %s", owner, seconds * 1e9, layout.name)
        if seconds * leeway * first.clear_lead < least:
            best, least = layout, seconds
        if least <= leeway * first.slowest_sound_step:
            break
    _log.info("%s runs in the layout %s", owner, best.name)
    return best


class _Rehearsal:
    """A batch whose steps are timed and thrown away. If it goes run by run, only one run moves."""

    def __init__(self, job: Job, device: Device, layout: Layout) -> None:
        self._job, self._device, self._layout = job, device, layout
        self._inputs = job.first_inputs()
        self._runs = job.begin(device, self._inputs)
        self._moving = job.batching.width if layout.is_vmapped else 1

    def _advance(self, start: int, stop: int) -> None:
        arguments = self._device, self._runs, self._inputs, 1, start, stop
        self._runs = self._job.take_steps(self._layout, *arguments)

    def take(self, rounds: int) -> int:
        """A `TakeSteps`. An accelerator has its speed only in whole blocks."""
        length = BLOCK_SIZE if self._layout.is_for_accelerators else 1
        self._advance(_TRIAL_STEP, _TRIAL_STEP + rounds * length)
        return self._moving * length

    def warm_up(self) -> str:
        """Go through a refit, whole blocks and part of one. Returns a digest of what is learned."""
        self._advance(0, BLOCK_SIZE // 3)
        self._advance(_TRIAL_STEP, _TRIAL_STEP + 2 * BLOCK_SIZE + 1)
        return digest(jax.tree.leaves(self._job.snapshot(self._device, self._runs)))

    def pace(self) -> Pace:
        job = self._job

        def stop() -> None:
            self.take(0)
            job.snapshot(self._device, self._runs)

        step = seconds_per_step(self.take, self._layout.slowest_sound_step)
        one_run = job.grid.steps * step + self._seconds_refitting() / self._moving
        stopping = len(job.grid.checkpoints) * _shortest(stop, _REPEATS)
        return Pace(self._layout, one_run * job.batching.width, stopping)

    def _seconds_refitting(self) -> float:
        """A refit's time is linear in its rows, so the one nearest their mean stands for all."""
        if (refitting := without_refits(self._job.learner)[1]) is None:
            return 0.0
        with on(host_device()):
            due = refitting.steps_with_refits(self._job.grid.steps)
        if not len(due):
            return 0.0
        typical = int(due[np.abs(due - due.mean()).argmin()])
        refit = _shortest(lambda: self._advance(typical - 1, typical), 2)
        return len(due) * max(refit - _shortest(lambda: self.take(0), _REPEATS), 0)


def _shortest(work: Callable[[], object], repeats: int) -> float:
    """Other work on the machine can only add time, so the shortest timing is the truest."""
    return min(timeit.repeat(work, number=1, repeat=repeats))


def seconds_per_step(take_steps: TakeSteps, sound_step: float) -> float:
    """Of one run, without what a call costs however short it is.

    It takes enough steps to stand out from that cost if each took `sound_step` seconds, or fewer
    if they are plainly slower.
    """

    def timed(rounds: int, repeats: int) -> float:
        return _shortest(lambda: take_steps(rounds), repeats)

    steps, overhead = take_steps(0), timed(0, _REPEATS)
    clear_seconds = max(_SHORTEST_TIMING_SECONDS, 3 * overhead)
    enough, rounds = math.ceil(clear_seconds / (sound_step * steps)), 1
    while rounds < enough:
        # A single timing that is slow may only have been interrupted.
        if all(timed(rounds, 1) > overhead + 2 * clear_seconds for _ in range(_REPEATS)):
            break
        rounds = min(8 * rounds, enough)
    return max(timed(rounds, _REPEATS) - overhead, 0) / (rounds * steps)
