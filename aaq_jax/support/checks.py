"""Checks on what users pass in. They run once, outside `jit`, where JAX would clamp in silence."""

import importlib
import numbers
import os
import warnings
from pathlib import Path
from types import ModuleType
from typing import Any

import jax
import numpy as np

SUM_TOLERANCE = 1e-6
"""How far probabilities may sum from 1 and still count as rounded, not wrong."""


class InputError(ValueError):
    """A file or an argument that cannot be used. The message names the cause."""


class InputWarning(UserWarning):
    """Input was used, but in a way that its author should know about."""


def notify(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=3)


def is_traced(*trees: Any) -> bool:
    """Whether any leaf is under a JAX transformation, where its value cannot be inspected."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def as_floats(name: str, values: Any) -> np.ndarray:
    try:
        return np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be numeric ({error})") from None


def as_indices(name: str, values: Any) -> np.ndarray:
    array = np.asarray(values)
    if array.dtype.kind not in "iu":
        raise InputError(f"{name} must hold integer indices, not {array.dtype.name} values")
    return array


def check_shape(name: str, array: Any, shape: tuple[int, ...]) -> None:
    if np.shape(array) != shape:
        raise InputError(f"{name} must have shape {shape}, not {np.shape(array)}")


def check_fractions(name: str, values: Any) -> np.ndarray:
    array = as_floats(name, values)
    outside = ~((array >= 0) & (array <= 1))
    if outside.any():
        raise InputError(f"{name} must lie in [0, 1], not {array[outside][0]:g}")
    return array


def check_number(name: str, value: Any, low: float = -np.inf, high: float = np.inf) -> float:
    array = as_floats(name, value)
    if array.ndim or not np.isfinite(array):
        raise InputError(f"{name} must be one finite number, not {value!r}")
    if not low <= array <= high:
        raise InputError(f"{name} must lie in [{low:g}, {high:g}], not {array:g}")
    return float(array)


def check_count(name: str, value: Any, low: int = 1, high: int = 2**31 - 1) -> int:
    whole = isinstance(value, numbers.Real) and float(value).is_integer()
    if not whole or isinstance(value, bool) or not low <= value <= high:
        raise InputError(f"{name} must be a whole number from {low:,} to {high:,}, not {value!r}")
    return int(value)


def check_choice(name: str, value: Any, choices: Any) -> None:
    if value not in tuple(choices):
        raise InputError(f"{name} must be one of {', '.join(map(str, choices))}; not {value!r}")


def first(mask: np.ndarray) -> tuple[int, ...]:
    """The index of the first true entry."""
    return tuple(int(i) for i in np.unravel_index(np.argmax(mask), mask.shape))


def machine_memory() -> float:
    """Bytes that this process may use: the machine's, or a container's limit if that is lower."""
    total = 16e9  # where the system does not say
    if hasattr(os, "sysconf"):
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    limit = Path("/sys/fs/cgroup/memory.max")
    text = limit.read_text().strip() if limit.exists() else ""
    return min(total, int(text)) if text.isdigit() else total


def check_fits(what: str, size: float, budget: float | None = None) -> None:
    """Refuse work of `size` bytes before any of it is allocated."""
    budget = machine_memory() / 2 if budget is None else budget
    if size > budget:
        needed, allowed = (
            f"{x / 1e9:,.0f}" if x >= 1e11 else f"{x / 1e9:.3g}" for x in (size, budget)
        )
        raise InputError(f"{what} needs about {needed} GB; the memory budget is {allowed} GB")


def missing_extra(package: str, extra: str) -> InputError:
    return InputError(
        f"this needs the package {package}: run `pip install {package}`, "
        f'or `pip install ".[{extra}]"` in a clone of aaq-jax'
    )


def import_extra(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise missing_extra(module, extra) from None
