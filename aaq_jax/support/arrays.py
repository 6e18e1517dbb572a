"""Types and precision: immutable pytrees, float64 on demand, and sums that do not stall."""

import dataclasses
import functools
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import jax.experimental
import jax.numpy as jnp
import numpy as np

from aaq_jax.support.checks import is_traced

Array: TypeAlias = Any
"""A NumPy array at the edge of the library, a JAX array or tracer inside a transformation."""

T = TypeVar("T")


def pytree(*static: str) -> Callable[[type[T]], type[T]]:
    """Register a frozen dataclass whose `static` fields are not arrays.

    JAX rebuilds it without calling `__init__`, so validation runs only when a user builds one.
    """

    def register(cls: Any) -> Any:
        leaves = [field.name for field in dataclasses.fields(cls) if field.name not in static]

        def flatten(self: Any) -> tuple[list[Any], tuple[Any, ...]]:
            return [getattr(self, n) for n in leaves], tuple(getattr(self, n) for n in static)

        def unflatten(constants: tuple[Any, ...], children: Any) -> Any:
            self = object.__new__(cls)
            vars(self).update(zip([*leaves, *static], [*children, *constants], strict=True))
            return self

        jax.tree_util.register_pytree_node(cls, flatten, unflatten)
        return cls

    return register


class Fixed(NamedTuple):
    """A function with a first argument that sets shapes. Equal ones share a compiled program."""

    function: Callable[..., Any]
    constant: Any

    def __call__(self, *arguments: Any) -> Any:
        return self.function(self.constant, *arguments)


def frozen(values: Any, dtype: Any) -> np.ndarray:
    """A read-only copy, so that later edits of the caller's array cannot reach a checked model."""
    array = np.array(values, dtype=dtype, order="C")
    array.flags.writeable = False
    return array


def float64() -> AbstractContextManager[Any]:
    """Double precision for this thread and this block only."""
    owner: Any = jax if hasattr(jax, "enable_x64") else jax.experimental
    return owner.enable_x64(True)


def exactly(function: Callable[..., T], *arguments: Any) -> T:
    """Call in float64 and return NumPy; under a JAX transformation, call in its precision."""
    # An operation on constants is traced too when an enclosing `jit` is staging it.
    if is_traced(arguments, jax.device_put(np.int32(0))):
        return function(*arguments)
    with float64():
        return jax.tree.map(lambda leaf: np.asarray(leaf)[()], function(*arguments))


def fold(operation: Any, array: Array) -> jax.Array:
    """Reduce the last axis with a ufunc. XLA is slow on a short axis unless it is written out."""
    if array.shape[-1] > 8:
        return operation.reduce(array, axis=-1)
    return functools.reduce(operation, [array[..., k] for k in range(array.shape[-1])])


class Sum(NamedTuple):
    """A float32 running sum with Kahan's correction. A plain one stops counting at 2²⁴."""

    total: Array
    excess: Array

    @staticmethod
    def zero() -> "Sum":
        return Sum(jnp.zeros((), jnp.float32), jnp.zeros((), jnp.float32))

    def add(self, term: Array) -> "Sum":
        corrected = jnp.asarray(term, jnp.float32) - self.excess
        total = self.total + corrected
        return Sum(total, (total - self.total) - corrected)

    def exact(self) -> np.ndarray:
        return np.asarray(self.total, np.float64) - np.asarray(self.excess, np.float64)
