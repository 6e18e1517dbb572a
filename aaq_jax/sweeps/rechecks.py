"""Whether stored runs are those of the user's present code, where no digest can tell.

That is so if other libraries traced it, or none did, if it works in a callback, and if a setting
of JAX has changed. Stored runs are then made again, as many as a few seconds allow.
"""

import math
import time
from typing import NamedTuple

import numpy as np

from aaq_jax.humans.adherence import DEFAULT_ADHERENCE
from aaq_jax.io.archive import DamagedFileError
from aaq_jax.support.checks import notify
from aaq_jax.support.types import Device
from aaq_jax.sweeps.folder import Folder
from aaq_jax.sweeps.grid import CURVES, Chunk, Grid, Records
from aaq_jax.sweeps.job import Job

_RUNS_AT_ONCE, _TOLERANCE = 4, 1e-4
_SECONDS = 10.0
"""For each learner. After that, no further runs are begun."""

_STEPS_IF_ALIKE, _STEPS_OTHERWISE = 1_000_000, 2_000
_MAY_PART_OTHERWISE = 0.25
"""Another compiler rounds differently, and sooner or later that sends a run its own way."""


class _StoredRuns(NamedTuple):
    """`curves` are [run, checkpoint], and hold from their first checkpoint on."""

    chunk: Chunk
    checkpoints: np.ndarray
    curves: Records


def recheck(folder: Folder, jobs: list[Job], device: Device) -> None:
    """Refuse the folder unless runs come out as stored. Say so if that was not all of them."""
    for learner, ((name, _), job) in enumerate(zip(folder.settings["learners"], jobs, strict=True)):
        if name in folder.in_doubt:
            _recheck_learner(folder, learner, job, device)


class _Comparison(NamedTuple):
    """Whether each run that was made again agrees, how far they went, and if that fell short."""

    agrees: list[bool]
    steps: int
    is_cut: bool


def _recheck_learner(folder: Folder, learner: int, job: Job, device: Device) -> None:
    def is_unchanged(*libraries: str) -> bool:
        versions = folder.own_versions
        return all(folder.stored_versions.get(key) == versions.get(key) for key in libraries)

    changed = ", ".join(folder.changed_settings)
    cause = f"; it differs in: {changed}" if changed else ""
    refusal = folder.another_sweep(f"{job.owner} does not give the runs that it holds{cause}")
    try:
        pieces = _in_telling_order(job.grid, _stored_runs(folder, learner, job, device))
    except DamagedFileError:
        raise refusal from None
    if not pieces:
        return
    is_alike = is_unchanged("jaxlib", "backend", "devices")
    agrees, steps, is_cut = _compare(pieces, job, device, is_alike)
    # Another release may round differently, but mostly does not, so strictness comes first.
    if is_alike and not all(agrees) and folder.release:
        is_alike = False
        agrees, steps, is_cut = _compare(pieces, job, device, is_alike)
    if agrees.count(False) > (0 if is_alike else _MAY_PART_OTHERWISE * len(agrees)):
        raise refusal
    if is_cut or sum(agrees) < sum(stored.chunk.size for stored in pieces):
        doubt = f"the code of {job.owner} cannot be compared with the stored one"
        doubt = f"{changed} may change the runs of {job.owner}" if changed else doubt
        notify(
            f"{folder.path}: {doubt}, so "
            f"{len(agrees):,} of its {sum(stored.chunk.size for stored in pieces):,} stored runs "
            f"were made again, to step {steps:,}, and {sum(agrees):,} agree. If you changed what "
            "it does later or rarely, choose another folder"
        )


def _compare(pieces: list[_StoredRuns], job: Job, device: Device, is_alike: bool) -> _Comparison:
    most_steps = _STEPS_IF_ALIKE if is_alike else _STEPS_OTHERWISE
    deadline, steps, is_cut = time.monotonic() + _SECONDS, 0, False
    agrees: list[bool] = []
    for stored in pieces:
        checkpoints = stored.checkpoints[: max((stored.checkpoints <= most_steps).sum(), 1)]
        agrees += _come_out_alike(job.stopping_at(checkpoints), device, stored).tolist()
        steps = max(steps, int(checkpoints[-1]))
        is_cut |= len(checkpoints) < len(stored.checkpoints)
        if time.monotonic() > deadline or (is_alike and not all(agrees)):
            break
    return _Comparison(agrees, steps, is_cut)


def _stored_runs(folder: Folder, learner: int, job: Job, device: Device) -> list[_StoredRuns]:
    grid = job.grid
    if folder.result is not None:
        curves = {
            name: getattr(folder.result, name)[learner].reshape(grid.runs, -1) for name in CURVES
        }
        return [_StoredRuns(Chunk(learner, 0, grid.runs), grid.checkpoints, curves)]
    return [
        _StoredRuns(chunk, *job.saved_curves(device, chunk, folder))
        for chunk in sorted(folder.saved)
        if chunk.learner == learner
    ]


def _in_telling_order(grid: Grid, stored: list[_StoredRuns]) -> list[_StoredRuns]:
    """Small pieces: one of every level, and then the next of every level.

    The usual θ is first. At 0 the advice does not show in a run, and at 1 the habit does not.
    """
    ranked, seeds = [], len(grid.seeds)
    taken = np.zeros(len(grid.levels), int)
    for (learner, first, size), checkpoints, curves in stored:
        run = first
        while run < first + size:
            level = run // seeds
            stop = min(run + _RUNS_AT_ONCE, (level + 1) * seeds, first + size)
            own = {name: curves[name][run - first : stop - first] for name in CURVES}
            rank = (
                taken[level],
                abs(np.nan_to_num(grid.levels.adherence[level].mean()) - DEFAULT_ADHERENCE),
            )
            ranked.append((rank, _StoredRuns(Chunk(learner, run, stop - run), checkpoints, own)))
            taken[level], run = taken[level] + 1, stop
    return [piece for _, piece in sorted(ranked, key=lambda pair: pair[0])]


def _come_out_alike(job: Job, device: Device, stored: _StoredRuns) -> np.ndarray:
    """bool [run]."""
    made = job.run(device, stored.chunk, None, math.inf, lambda effort: True)
    agrees = np.ones(stored.chunk.size, bool)
    for name in CURVES:
        now = made[name].astype(float)
        before = stored.curves[name][:, : now.shape[1]].astype(float)
        size = np.abs(before[np.isfinite(before)]).max(initial=0)
        agrees &= np.isclose(now, before, _TOLERANCE, 1e-6 * size, equal_nan=True).all(axis=1)
    return agrees
