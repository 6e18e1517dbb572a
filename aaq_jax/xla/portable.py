"""Forms that XLA compiles better than the obvious ones, written with JAX's public operations.

They are ordinary JAX: they run on any back end and under any transformation.
"""

import functools
from collections.abc import Callable
from typing import Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

Inputs = TypeVar("Inputs")
State = TypeVar("State")

_LONGEST_UNROLLED = 8


class Ufunc(Protocol):
    """Such as `jnp.add` and `jnp.maximum`."""

    def __call__(self, left: jax.Array, right: jax.Array, /) -> jax.Array: ...

    def reduce(self, array: jax.Array, /, *, axis: int) -> jax.Array: ...


def reduce_last_axis(operation: Ufunc, array: jax.Array) -> jax.Array:
    """`operation.reduce(array, axis=-1)`. XLA is slow on a short axis unless it is written out."""
    length = array.shape[-1]
    if length > _LONGEST_UNROLLED:
        return operation.reduce(array, axis=-1)
    return functools.reduce(operation, [array[..., k] for k in range(length)])


def update_rarely(
    due: jax.Array, update: Callable[[Inputs, State], State], inputs: Inputs, state: State
) -> State:
    """`update(inputs, state) if due else state`, at almost no cost on a step that skips it.

    It is a loop of no trips or one, because `cond` would copy the state on every step.
    """

    def trip(_: jax.Array, state: State) -> State:
        # Without the barrier XLA hoists parts of the update out of this loop, into every step.
        return update(*lax.optimization_barrier((inputs, state)))

    return lax.fori_loop(0, due.astype(jnp.int32), trip, state)
