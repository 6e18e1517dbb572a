"""The machine's memory and threads: how much there is, and how much some work may take."""

import contextlib
import functools
import os
import traceback
from collections.abc import Iterator
from pathlib import Path

import scipy.linalg  # noqa: F401  (JAX calls its LAPACK, which must be loaded to be limited)
from threadpoolctl import ThreadpoolController

from aaq_jax.support.checks import InputError

_ASSUMED_MEMORY = 16e9
"""Bytes, where the system does not say."""

_SYSTEM = Path("/")


def machine_memory() -> float:
    """Bytes that this process may use: the machine's, or a container's or a job's limit."""
    total = _ASSUMED_MEMORY
    if hasattr(os, "sysconf"):
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return min([total, *_cgroup_limits()])


def _cgroup_limits() -> Iterator[int]:
    """Of this process's control group and of each above it: Slurm limits a job, not its tasks."""
    for line in _text_of(_SYSTEM / "proc/self/cgroup").splitlines() or ["0::/"]:
        _, controllers, path = line.split(":", 2)
        if not controllers:
            mount, name = _SYSTEM / "sys/fs/cgroup", "memory.max"
        elif "memory" in controllers.split(","):  # version 1
            mount, name = _SYSTEM / "sys/fs/cgroup" / controllers, "memory.limit_in_bytes"
        else:
            continue
        group = Path(path.lstrip("/"))
        for level in group, *group.parents:
            if (limit := _text_of(mount / level / name).strip()).isdigit():
                yield int(limit)


def _text_of(path: Path) -> str:
    try:
        return path.read_text("utf-8", "replace")
    except OSError:
        return ""


def check_fits(what: str, size: float, budget: float | None = None, remedy: str = "") -> None:
    """Refuse work of `size` bytes before any of it is allocated."""
    if budget is None:
        budget = machine_memory() / 2
    if size > budget:
        raise InputError(
            f"{what} needs about {_gigabytes(size)} GB; "
            f"the memory budget is {_gigabytes(budget)} GB{remedy}"
        )


@contextlib.contextmanager
def reporting_no_memory(path: str | Path) -> Iterator[None]:
    try:
        yield
    except MemoryError as error:
        traceback.clear_frames(error.__traceback__)  # they hold what has filled the memory
        raise InputError(f"there is too little memory to read {path}") from None


def _gigabytes(size: float) -> str:
    return f"{size / 1e9:,.0f}" if size >= 1e11 else f"{size / 1e9:.3g}"


@contextlib.contextmanager
def blas_on_one_thread() -> Iterator[None]:
    """For work that has a thread on each core already.

    BLAS's own threads would spin on those cores, and round a result by how many they are.
    """
    with _thread_pools().limit(limits=1, user_api="blas"):
        yield


@functools.cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()
