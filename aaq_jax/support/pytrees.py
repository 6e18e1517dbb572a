"""Immutable values that pass through JAX's transformations."""

import math
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from aaq_jax.support.checks import is_traced
from aaq_jax.support.types import Array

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


@jax.tree_util.register_static
@dataclass(frozen=True)
class Constant:
    """A value that stands in a pytree as part of its structure, and so is never traced."""

    value: Hashable


def is_constant(node: object) -> bool:
    return isinstance(node, Constant)


def as_partial(function: Callable[..., object]) -> Partial:
    """A function that can be an argument of a jitted one."""
    return function if isinstance(function, Partial) else Partial(function)


def form_of(tree: object) -> Hashable:
    """Equal for pytrees that share a compiled program."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple(map(jax.typeof, leaves))


def bytes_of(tree: object) -> int:
    """The size of a pytree of arrays, or of their shapes and dtypes."""
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def stack(*leaves: Array) -> Array:
    """Along a new first axis. NumPy's arrays stay on the host."""
    return jnp.stack(leaves) if isinstance(leaves[0], jax.Array) else np.stack(leaves)


def is_staging() -> bool:
    """Whether an enclosing `jit` or `scan` traces every JAX operation, even one on constants."""
    return is_traced(jax.device_put(np.int32(0)))
