"""Whether stored runs are those of the user's present code, where no digest can tell.

That is so if other libraries traced it, or none did, and if it works in a callback. A few of the
stored runs are then made again.
"""

import math
from typing import NamedTuple

import numpy as np

from aaq_jax.humans.adherence import DEFAULT_ADHERENCE
from aaq_jax.support.archive import DamagedFileError
from aaq_jax.support.checks import notify
from aaq_jax.support.types import Device
from aaq_jax.sweeps.folder import Folder
from aaq_jax.sweeps.grid import CURVES, Chunk, Grid, Records
from aaq_jax.sweeps.job import Job

_RUNS, _TOLERANCE = 3, 1e-4

_STEPS_IF_ALIKE, _STEPS_OTHERWISE = 1_000_000, 2_000
"""Another compiler rounds differently, and sooner or later that sends a run its own way."""


class _StoredRuns(NamedTuple):
    """`curves` are [run, checkpoint], and hold from their first checkpoint on."""

    chunk: Chunk
    checkpoints: np.ndarray
    curves: Records


def recheck(folder: Folder, jobs: list[Job], device: Device) -> None:
    """Refuse the folder unless the runs come out as stored. Say so if that is not the whole run."""
    versions = folder.settings["versions"]
    is_alike = all(folder.stored_versions[key] == versions[key] for key in ("jaxlib", "backend"))
    most_steps = _STEPS_IF_ALIKE if is_alike else _STEPS_OTHERWISE
    for learner, ((name, _), job) in enumerate(zip(folder.settings["learners"], jobs, strict=True)):
        if name not in folder.in_doubt:
            continue
        refusal = folder.another_sweep(f"{job.owner} does not give the runs that it holds")
        try:
            samples = _stored_runs(folder, learner, job, device)
        except DamagedFileError:
            raise refusal from None
        checked = []
        for stored in samples:
            checkpoints = stored.checkpoints[: max((stored.checkpoints <= most_steps).sum(), 1)]
            if not _come_out_alike(job.stopping_at(checkpoints), device, stored):
                raise refusal
            checked += [int(checkpoints[-1])] * (len(checkpoints) < len(stored.checkpoints))
        if checked:
            notify(
                f"{folder.path}: the code of {job.owner} cannot be compared with the stored one. "
                f"It gives the stored runs for their first {max(checked):,} steps; if you changed "
                "what it does later, choose another folder"
            )


def _dullness(grid: Grid, run: int) -> float:
    """At θ = 0 the advice does not show in a run, and at θ = 1 the habit does not."""
    return abs(float(grid.levels[run // len(grid.seeds)].mean()) - DEFAULT_ADHERENCE)


def _stored_runs(folder: Folder, learner: int, job: Job, device: Device) -> list[_StoredRuns]:
    """A few runs that tell most; of unfinished ones, also a few that have come furthest."""
    grid = job.grid
    if folder.result is not None:
        curves = {
            name: getattr(folder.result, name)[learner].reshape(grid.runs, -1) for name in CURVES
        }
        return [_few_of(grid, _StoredRuns(Chunk(learner, 0, grid.runs), grid.checkpoints, curves))]
    steps = {chunk: step for chunk, step in folder.saved.items() if chunk.learner == learner}
    if not steps:
        return []
    dullness = {chunk: _dullness(grid, _most_telling(grid, chunk)) for chunk in steps}
    telling = min(steps, key=lambda chunk: (dullness[chunk], -steps[chunk]))
    furthest = min(steps, key=lambda chunk: (-steps[chunk], dullness[chunk]))
    return [
        _few_of(grid, _StoredRuns(chunk, *job.saved_curves(device, chunk, folder)))
        for chunk in sorted({telling, furthest})
    ]


def _most_telling(grid: Grid, chunk: Chunk) -> int:
    return min(range(chunk.first, chunk.first + chunk.size), key=lambda run: _dullness(grid, run))


def _few_of(grid: Grid, stored: _StoredRuns) -> _StoredRuns:
    chunk, first = stored.chunk, _most_telling(grid, stored.chunk)
    end_of_level = (first // len(grid.seeds) + 1) * len(grid.seeds)
    size = min(_RUNS, end_of_level - first, chunk.first + chunk.size - first)
    curves = {name: stored.curves[name][first - chunk.first :][:size] for name in CURVES}
    return _StoredRuns(Chunk(chunk.learner, first, size), stored.checkpoints, curves)


def _come_out_alike(job: Job, device: Device, stored: _StoredRuns) -> bool:
    """Most of the runs must: one may have parted from its stored twin at a tie."""
    made = job.run(device, stored.chunk, None, math.inf, lambda effort: True)
    agrees = np.ones(stored.chunk.size, bool)
    for name in CURVES:
        now = made[name].astype(float)
        before = stored.curves[name][:, : now.shape[1]].astype(float)
        size = np.abs(before[np.isfinite(before)]).max(initial=0)
        agrees &= np.isclose(now, before, _TOLERANCE, 1e-6 * size, equal_nan=True).all(axis=1)
    return bool(agrees.mean() > 0.5)
