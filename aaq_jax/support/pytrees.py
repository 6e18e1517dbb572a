"""Immutable values that pass through JAX's transformations."""

from collections.abc import Callable, Hashable, Iterable
from typing import Generic, NamedTuple, TypeVar

import jax
import numpy as np
from jax.tree_util import Partial
from numpy.typing import ArrayLike, DTypeLike

T = TypeVar("T")


def pytree(*static: str) -> Callable[[type[T]], type[T]]:
    """Register a frozen dataclass whose `static` fields are not arrays.

    JAX rebuilds it without calling `__init__`, so validation runs only when a user builds one.
    """

    def register(cls: type[T]) -> type[T]:
        traced = [name for name in vars(cls)["__dataclass_fields__"] if name not in static]

        def flatten(instance: T) -> tuple[list[object], tuple[Hashable, ...]]:
            children = [getattr(instance, name) for name in traced]
            constants = tuple(getattr(instance, name) for name in static)
            return children, constants

        def unflatten(constants: tuple[Hashable, ...], children: Iterable[object]) -> T:
            instance = object.__new__(cls)
            vars(instance).update(zip(traced, children, strict=True))
            vars(instance).update(zip(static, constants, strict=True))
            return instance

        jax.tree_util.register_pytree_node(cls, flatten, unflatten)
        return cls

    return register


class StaticPartial(NamedTuple, Generic[T]):
    """A function with a first argument that sets shapes. Equal ones share a compiled program."""

    function: Callable[..., T]
    constant: object

    def __call__(self, *arguments: object) -> T:
        return self.function(self.constant, *arguments)


def as_partial(function: Callable[..., object]) -> Partial:
    """A function that can be an argument of a jitted one."""
    return function if isinstance(function, Partial) else Partial(function)


def frozen(values: ArrayLike, dtype: DTypeLike) -> np.ndarray:
    """A read-only copy, so that later edits of the caller's array cannot reach a checked model."""
    array = np.array(values, dtype=dtype, order="C")
    array.flags.writeable = False
    return array
