"""The array types of annotations.

Code that JAX traces uses `jax.Array`, and code on the host `np.ndarray`. An argument that a user
may also give as a list is a `numpy.typing.ArrayLike`.
"""

from typing import Protocol, TypeAlias

import jax
import numpy as np

Array: TypeAlias = jax.Array | np.ndarray
"""An array of either library."""

Numeric: TypeAlias = Array | np.floating | np.integer | float
"""An array, or one plain number."""

Shape: TypeAlias = tuple[int, ...]


class Device(Protocol):
    """A `jax.Device`, whose class JAX does not show to type checkers."""

    platform: str
    device_kind: str

    def memory_stats(self) -> dict[str, int] | None: ...

    def __hash__(self) -> int: ...
