"""How much memory there is, and how much some work would need."""

import math
import os
from pathlib import Path

import jax

from aaq_jax.support.checks import InputError

_ASSUMED_MEMORY = 16e9
"""Bytes, where the system does not say."""


def machine_memory() -> float:
    """Bytes that this process may use: the machine's, or a container's limit if that is lower."""
    total = _ASSUMED_MEMORY
    if hasattr(os, "sysconf"):
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    limit_file = Path("/sys/fs/cgroup/memory.max")
    limit = limit_file.read_text().strip() if limit_file.exists() else ""
    return min(total, int(limit)) if limit.isdigit() else total


def bytes_of(tree: object) -> int:
    """The size of a pytree of arrays, or of their shapes and dtypes."""
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def check_fits(what: str, size: float, budget: float | None = None) -> None:
    """Refuse work of `size` bytes before any of it is allocated."""
    if budget is None:
        budget = machine_memory() / 2
    if size > budget:
        raise InputError(
            f"{what} needs about {_gigabytes(size)} GB; "
            f"the memory budget is {_gigabytes(budget)} GB"
        )


def _gigabytes(size: float) -> str:
    return f"{size / 1e9:,.0f}" if size >= 1e11 else f"{size / 1e9:.3g}"
