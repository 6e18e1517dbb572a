"""Whether a sweep runs on the accelerator or on the CPU: on whichever would finish first."""

import functools
import logging
import math
from collections.abc import Callable
from typing import NamedTuple

import jax

from aaq_jax.learners.registry import without_refits
from aaq_jax.support.checks import InputError, check_choice
from aaq_jax.support.devices import chosen_device
from aaq_jax.support.display import tell
from aaq_jax.support.types import Device
from aaq_jax.sweeps import hosts
from aaq_jax.sweeps.job import Job
from aaq_jax.sweeps.trials import pace_of, seconds_playing

_QUICKEST_STEP = 2e-6
"""Seconds. However few the runs, an accelerator's step is several kernels, one after another."""

_COMPILING, _COMPILING_REFITS = 4.0, 20.0
"""Seconds of one core to compile a learner's programs for a GPU, in all layouts; with refits.

They are constants, so that a warm cache does not send the same call elsewhere.
"""

_CLEAR_LEAD = 1.25

_log = logging.getLogger("aaq_jax")


class Crew(NamedTuple):
    """A sweep's jobs, compiled for one back end, and the device of each of its workers."""

    backend: str
    devices: list[Device]
    jobs: list[Job]

    @property
    def hardware(self) -> dict[str, str]:
        """For the settings. Another model or number of accelerators may round differently."""
        if self.backend == "cpu":
            return {"backend": "cpu"}
        kind = self.devices[0].device_kind
        return {"backend": self.backend, "devices": f"{len(set(self.devices))} × {kind}"}

    def projected_seconds(self) -> float:
        """Without exact scores, which the host computes wherever the runs are made."""
        shared = longest = stopping = 0.0
        for job in self.jobs:
            pace = pace_of(job, self.devices[0])
            one_batch = pace.learning + seconds_playing(job, self.devices[0])
            filled = job.grid.runs / job.batching.width
            batches = math.ceil(filled)
            # Padding takes no time where a batch goes run by run.
            shared += (
                (batches if pace.layout.is_vmapped else filled) * one_batch / len(self.devices)
            )
            longest = max(longest, one_batch)
            stopping += batches * pace.stopping  # which holds the interpreter, and is not shared
        return max(shared, longest) + stopping


def check_backend(backend: str | None) -> str | None:
    """The back end that the caller asks for, by name or by `jax.default_device`; or None."""
    if backend is None and (device := chosen_device()) is not None:
        return hosts.backend_of(device)
    if backend is not None:
        check_choice("backend", backend, ("cpu", "gpu", "tpu"))
        if backend not in hosts.backends():
            raise InputError(
                f"JAX sees no {backend.upper()} here. It needs its plugin, in JAX's own version, "
                "and JAX_PLATFORMS must not leave it out"
            )
    return backend


def choose_crew(prepare: Callable[[str], Crew], asked: str | None, stored: str | None) -> Crew:
    """`prepare` compiles for a back end. `stored` is the one on which the folder's sweep began."""
    accelerator, *others = backends = hosts.backends()
    if "cpu" not in backends:
        _say(f"JAX_PLATFORMS leaves out the CPU, so the {accelerator.upper()} must score too")
    if asked or not others or jax.process_count() > 1:
        return prepare(asked or accelerator)

    def staying(crew: Crew, reason: str) -> Crew:
        _say(
            f"the sweep runs on the CPU, {reason}; to use the {accelerator.upper()}, give "
            f"backend={accelerator!r} (--backend {accelerator})"
        )
        return crew

    if stored in backends:
        return staying(prepare("cpu"), "where it began") if stored == "cpu" else prepare(stored)
    try:
        on_cpu = prepare("cpu")
    except InputError:  # a run for each core may not fit into memory, where one batch does
        return prepare(accelerator)
    cpu_seconds = on_cpu.projected_seconds()
    _log.info("the CPU would take %.3g s", cpu_seconds)
    if cpu_seconds < _least_seconds_worth_a_trial(on_cpu.jobs, len(hosts.devices_of(accelerator))):
        return staying(on_cpu, "which should finish first, compiling included")
    try:
        on_accelerator = prepare(accelerator)
        seconds = on_accelerator.projected_seconds()
    except (InputError, jax.errors.JaxRuntimeError) as error:  # such as a lack of memory there
        return staying(on_cpu, f"since the trial on the {accelerator.upper()} failed ({error})")
    _log.info("the %s would take %.3g s", accelerator.upper(), seconds)
    if seconds * _CLEAR_LEAD < cpu_seconds:
        return on_accelerator
    return staying(on_cpu, "which was as fast in a trial")


def _least_seconds_worth_a_trial(jobs: list[Job], accelerators: int) -> float:
    """The CPU's time below which no accelerator could win back its compiling twice over."""
    programs = {job.form: without_refits(job.learner)[1] is not None for job in jobs}
    each = [_COMPILING_REFITS if refits else _COMPILING for refits in programs.values()]
    # A job's alternatives compile side by side, but only after its first layout.
    compiling = max(sum(each) / hosts.cores(), max(each) * 2 / 3)
    in_turn = math.ceil(len(jobs) / accelerators)
    return 2 * compiling + in_turn * jobs[0].grid.steps * _QUICKEST_STEP


@functools.cache
def _say(message: str) -> None:
    """Once in a process, since sweeps often come in a loop."""
    tell(f"aaq: {message}")
