"""Forms that XLA compiles better than the obvious ones, written with JAX's public operations.

They are ordinary JAX: they run on any back end and under any transformation.
"""

import functools
from collections.abc import Callable
from typing import Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from aaq_jax.support.programs import shared_jit

Inputs = TypeVar("Inputs")
State = TypeVar("State")

LONGEST_UNROLLED = 8
_VECTOR_WIDTH = 16
_MOST_PIECES = 32


class Ufunc(Protocol):
    """Such as `jnp.add` and `jnp.maximum`."""

    def __call__(self, left: jax.Array, right: jax.Array, /) -> jax.Array: ...

    def reduce(self, array: jax.Array, /, *, axis: int) -> jax.Array: ...


def reduce_axis(operation: Ufunc, array: jax.Array, axis: int = -1) -> jax.Array:
    """`operation.reduce` over an axis. XLA is slow on a short one unless it is written out."""
    length = array.shape[axis]
    if length > LONGEST_UNROLLED:
        return operation.reduce(array, axis=axis)
    return functools.reduce(operation, [_along(array, axis, k) for k in range(length)])


def _along(array: jax.Array, axis: int, index: int | slice) -> jax.Array:
    return array[(slice(None),) * (axis % array.ndim) + (index,)]


def sum_in_fixed_order(array: jax.Array, axis: int = -1) -> jax.Array:
    """The sum over an axis, which rounds alike in any batch. XLA's own may be reordered."""
    length = array.shape[axis]
    if length <= LONGEST_UNROLLED:
        return reduce_axis(jnp.add, array, axis)
    half = 1 << (length - 1).bit_length() - 1
    padding = jnp.zeros_like(_along(array, axis, slice(2 * half - length)))
    rest = jnp.concatenate([_along(array, axis, slice(half, None)), padding], axis)
    return sum_in_fixed_order(_along(array, axis, slice(half)) + rest, axis)


def add_in_fixed_order(sums: jax.Array, cells: jax.Array, terms: jax.Array) -> jax.Array:
    """`sums.at[cells].add(terms)`, which rounds alike every time. `cells` is uint32 [term].

    A CPU adds the terms in turn, but a GPU in whatever order its threads arrive.
    """

    def in_turn(sums: jax.Array, cells: jax.Array, terms: jax.Array) -> jax.Array:
        return sums.at[cells].add(terms)

    return lax.platform_dependent(sums, cells, terms, cpu=in_turn, default=_add_once_to_each)


@shared_jit
def _add_once_to_each(sums: jax.Array, cells: jax.Array, terms: jax.Array) -> jax.Array:
    """Sort the terms by cell, and gather each cell's into its last by a segmented scan."""
    cells, terms = lax.sort((cells, terms), num_keys=1, is_stable=True)
    for power in range((len(cells) - 1).bit_length()):
        reach = 1 << power
        earlier = jnp.where(cells[reach:] == cells[:-reach], terms[:-reach], 0)
        terms += jnp.pad(earlier, (reach, 0))
    is_last = jnp.pad(cells[1:] != cells[:-1], (0, 1), constant_values=True)
    nowhere = len(sums) + jnp.arange(len(cells), dtype=jnp.uint32)
    return sums.at[jnp.where(is_last, cells, nowhere)].add(terms, mode="drop", unique_indices=True)


def _in_order(numbers: jax.Array) -> jax.Array:
    """Float32 as integers in the same order, since a maximum of floats stops to look for NaN."""
    bits = numbers.view(jnp.int32)
    return jnp.where(bits < 0, -(bits & 0x7FFFFFFF), bits)


def max_of_first_axis(array: jax.Array) -> jax.Array:
    """Of float32 numbers. A NaN may be passed over."""
    if len(array) <= LONGEST_UNROLLED:
        return reduce_axis(jnp.maximum, array, 0)
    best = _in_order(array).max(axis=0)
    return jnp.where(best < 0, -best | jnp.int32(-(2**31)), best).view(jnp.float32)


def row_argmax(row: jax.Array) -> jax.Array:
    """`argmax` of a row, as an int32.

    XLA scans a row one entry at a time, but vectorises work on its pieces.
    """
    size = len(row)
    width = min(size, _VECTOR_WIDTH)
    if size > _MOST_PIECES * width or row.dtype != jnp.float32:
        return jnp.argmax(row).astype(jnp.int32)
    starts = [min(start, size - width) for start in range(0, size, width)]
    ordered = _in_order(row)
    pieces = [ordered[start : start + width] for start in starts]
    best = functools.reduce(jnp.maximum, pieces).max()
    places = [
        jnp.where(piece == best, start + jnp.arange(width, dtype=jnp.int32), size - 1)
        for start, piece in zip(starts, pieces, strict=True)
    ]
    return functools.reduce(jnp.minimum, places).min()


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


def write_before_reading(
    write: Callable[[Inputs, State], State], inputs: Inputs, tables: State, step: jax.Array
) -> State:
    """`write(inputs, tables)`, which changes a row of large tables that the step then reads.

    On a CPU, XLA would repeat the write within each read, and so copy the tables. It cannot see
    into a loop, which here has one trip, since `step` is not negative.
    """

    def in_a_loop(inputs: Inputs, tables: State) -> State:
        return update_rarely(step >= 0, write, inputs, tables)

    return lax.platform_dependent(inputs, tables, cpu=in_a_loop, default=write)


def one_matrix_at_a_time(function: Callable[..., State]) -> Callable[..., State]:
    """`function`, which under `vmap` goes through its batch in turn.

    It is for LAPACK's routines. On a CPU a batched one waits for the pool of threads that it runs
    in, so two at once can fill that pool and wait for ever.
    """

    def at_once(*arrays: jax.Array) -> State:
        return function(*arrays)  # which hides its other parameters from `sequential_vmap`

    in_turn = jax.custom_batching.sequential_vmap(at_once)
    return functools.partial(lax.platform_dependent, cpu=in_turn, default=at_once)
