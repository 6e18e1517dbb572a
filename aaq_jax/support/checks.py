"""Checks on what users pass in. They run once, outside `jit`, where JAX would clamp in silence."""

from __future__ import annotations

import contextlib
import numbers
import sys
import warnings
from collections.abc import Collection, Iterator, Mapping
from contextvars import ContextVar
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

if TYPE_CHECKING:
    from aaq_jax.support.types import Shape

SUM_TOLERANCE = 1e-6
"""How far probabilities may sum from 1 and still count as rounded, not wrong."""

LARGEST_COUNT = 2**31 - 1


class InputError(ValueError):
    """A file or an argument that cannot be used. The message names the cause.

    >>> import aaq_jax as aaq
    >>> try:
    ...     aaq.solve(aaq.envs.shortcut(), adherence=70)
    ... except aaq.InputError as error:
    ...     print(error)
    adherence must lie in [0, 1], not 70
    """


class InputWarning(UserWarning):
    """Input was used, but in a way that its author should know about.

    >>> import warnings
    >>> import aaq_jax as aaq
    >>> table = {"state": [0], "action": [0], "next_state": [0], "probability": [1], "reward": [1]}
    >>> with warnings.catch_warnings(record=True, action="always") as notes:
    ...     problem = aaq.read_problem(table)  # with no baseline, a uniform one is assumed
    >>> notes[0].category.__name__
    'InputWarning'
    """


_collected: ContextVar[list[tuple[str, str]] | None] = ContextVar("notes", default=None)


def notify(message: str, code: str = "input") -> None:
    """Warn, unless notes are being collected. `code` names the note among a fit's diagnostics."""
    if (notes := _collected.get()) is None:
        warnings.warn(message, InputWarning, stacklevel=3)
    else:
        notes.append((code, message))


@contextlib.contextmanager
def collecting_notes() -> Iterator[list[tuple[str, str]]]:
    """Gathers each (code, message). Ahead of an error they are issued, as they may explain it."""
    notes: list[tuple[str, str]] = []
    token = _collected.set(notes)
    try:
        try:
            yield notes
        finally:
            _collected.reset(token)
    except InputError:
        for code, message in notes:
            notify(message, code)
        raise


def loaded_jax() -> ModuleType | None:
    """JAX, if it has been imported. Until then none of its arrays or tracers can exist.

    Importing it takes a second, which `aaq fit` and `aaq advise` need not spend.
    """
    return sys.modules.get("jax")


def is_traced(*trees: object) -> bool:
    """Whether any leaf is under a JAX transformation, where its value cannot be inspected."""
    if not (jax := loaded_jax()):
        return False
    # JAX would sort a mapping's keys, and labels may mix numbers with text.
    leaves = jax.tree.leaves(trees, is_leaf=lambda node: isinstance(node, Mapping))
    return any(
        is_traced(*leaf.values())
        if isinstance(leaf, Mapping)
        else isinstance(leaf, jax.core.Tracer)
        for leaf in leaves
    )


def as_floats(name: str, values: object) -> np.ndarray:
    try:
        return np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        if is_traced(values):
            raise InputError(
                f"{name} cannot be traced here. Build problems outside jit and vmap; then change "
                "one with replace, or stack several with jax.tree.map and pass them as an argument"
            ) from None
        raise InputError(f"{name} must be numeric ({error})") from None


def as_indices(name: str, values: object) -> np.ndarray:
    array = np.asarray(values)
    if array.dtype.kind not in "iu":
        raise InputError(f"{name} must hold integer indices, not {array.dtype.name} values")
    return array


def frozen(values: ArrayLike, dtype: DTypeLike) -> np.ndarray:
    """A read-only copy, so that later edits of the caller's array cannot reach a checked model."""
    array = np.array(values, dtype=dtype, order="C")
    array.flags.writeable = False
    return array


def check_shape(name: str, array: ArrayLike, shape: Shape) -> None:
    if np.shape(array) != shape:
        raise InputError(f"{name} must have shape {shape}, not {np.shape(array)}")


def check_fractions(name: str, values: object) -> np.ndarray:
    array = as_floats(name, values)
    outside = ~((array >= 0) & (array <= 1))
    if outside.any():
        raise InputError(f"{name} must lie in [0, 1], not {array[outside][0]:g}")
    return array


def check_number(name: str, value: object, low: float = -np.inf, high: float = np.inf) -> float:
    array = as_floats(name, value)
    if array.ndim or not np.isfinite(array):
        raise InputError(f"{name} must be one finite number, not {value!r}")
    if not low <= array <= high:
        raise InputError(f"{name} must lie in [{low:g}, {high:g}], not {array:g}")
    return float(array)


def check_count(name: str, value: object, low: int = 1, high: int = LARGEST_COUNT) -> int:
    if is_traced(value):
        raise InputError(
            f"{name} cannot be traced: fix it with functools.partial, or name it in "
            "the static_argnames of jit"
        )
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
        if number.is_integer() and low <= number <= high:
            return int(number)
    raise InputError(f"{name} must be a whole number from {low:,} to {high:,}, not {value!r}")


def check_flag(name: str, value: object) -> bool:
    """Text such as "no" would otherwise count as true."""
    if isinstance(value, str) or value not in (0, 1):
        raise InputError(f"{name} must be true or false, not {value!r}")
    return bool(value)


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    if value not in tuple(choices):
        raise InputError(f"{name} must be one of {', '.join(choices)}; not {value!r}")


def first_true(mask: ArrayLike) -> tuple[int, ...]:
    """The index of the first true entry."""
    return tuple(int(i) for i in np.unravel_index(np.argmax(mask), np.shape(mask)))
