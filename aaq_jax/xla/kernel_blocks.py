"""Small blocks of a table inside a kernel, such as one state's entries for all minds.

XLA vectorises along an array's last axis, and `vmap` puts the lanes first. So in lanes, each of
these operations holds its blocks with the lanes last. XLA drops the transposes between two of them.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

from aaq_jax.support.programs import shared_jit
from aaq_jax.support.types import Numeric
from aaq_jax.xla.bare_writes import bare_write
from aaq_jax.xla.indexing import Indices, unsigned
from aaq_jax.xla.kernel import call_unfused

T = TypeVar("T")

Batched: TypeAlias = tuple[jax.Array, bool]
"""What a `vmap` rule returns: the result, and that it has a lane axis."""


@partial(shared_jit, static=("lanes",))
def flat_positions(lanes: int, table: jax.Array, index: Indices) -> jax.Array:
    """Each lane's place in the flattened table, which has a leading axis if each has its own."""
    flat = jnp.zeros(lanes, jnp.uint32)
    if table.ndim > len(index):
        flat = jnp.arange(lanes, dtype=jnp.uint32)
    for size, position in zip(table.shape[-len(index) :], index, strict=True):
        flat = flat * jnp.uint32(size) + position
    return flat


def gather(flat: jax.Array, positions: jax.Array) -> jax.Array:
    numbers = lax.GatherDimensionNumbers((), (0,), (0,))
    return lax.gather(flat, positions[..., None], numbers, (1,), mode="promise_in_bounds")


def _whole_axes(table: jax.Array, index: tuple[Numeric | slice, ...]) -> tuple[Indices, list[int]]:
    """Where the block starts, and the axes that it spans."""
    index = (*index, *[slice(None)] * (table.ndim - len(index)))
    start = unsigned([0 if isinstance(place, slice) else place for place in index])
    return start, [axis for axis, place in enumerate(index) if isinstance(place, slice)]


def read_block(table: jax.Array, index: tuple[Numeric | slice, ...]) -> jax.Array:
    (start, axes), sizes = _whole_axes(table, index), table.shape
    shape = tuple(sizes[axis] for axis in axes)

    def sliced(table: jax.Array, start: Indices) -> jax.Array:
        lengths = [size if axis in axes else 1 for axis, size in enumerate(sizes)]
        return lax.dynamic_slice(table, start, lengths).reshape(shape)

    def gathered(flat: jax.Array, first: jax.Array) -> jax.Array:
        positions = jnp.broadcast_to(first, (*shape, len(first)))
        for own, axis in enumerate(axes):
            stride = jnp.uint32(math.prod(sizes[axis + 1 :]))
            positions += lax.broadcasted_iota(jnp.uint32, positions.shape, own) * stride
        return gather(flat, positions)

    read = custom_vmap(lambda table, start: call_unfused(sliced, table, start))

    @read.def_vmap
    def in_lanes(lanes: int, _: object, table: jax.Array, start: Indices) -> Batched:
        blocks = call_unfused(gathered, table.reshape(-1), flat_positions(lanes, table, start))
        return jnp.moveaxis(blocks, -1, 0), True

    return read(table, start)


def write_block(
    table: jax.Array, index: tuple[Numeric | slice, ...], block: jax.Array
) -> jax.Array:
    """The block must be one piece of memory."""
    start, size = _whole_axes(table, index)[0], block.size

    @custom_vmap
    def write(table: jax.Array, start: Indices, block: jax.Array) -> jax.Array:
        return bare_write(table, lax.broadcast_to_rank(block, table.ndim), start)

    @write.def_vmap
    def in_lanes(
        lanes: int, _: object, table: jax.Array, start: Indices, block: jax.Array
    ) -> Batched:
        first = flat_positions(lanes, table, start)
        lanes_last = jnp.moveaxis(block, 0, -1).reshape(-1)
        rows = call_unfused(lambda flat: flat.reshape(size, lanes).T.reshape(-1), lanes_last)

        def write_lane(number: jax.Array, flat: jax.Array) -> jax.Array:
            lane = number.astype(jnp.uint32)
            row = lax.dynamic_slice(rows, [lane * jnp.uint32(size)], (size,))
            return bare_write(flat, row, [lax.dynamic_slice(first, [lane], (1,)).reshape(())])

        flat = lax.fori_loop(0, lanes, write_lane, table.reshape(-1), unroll=8)
        return flat.reshape(table.shape), True

    return write(table, start, block)


def compute_on_blocks(function: Callable[..., T], blocks: tuple[object, ...]) -> T:
    compute = custom_vmap(lambda blocks: call_unfused(function, *blocks))

    @compute.def_vmap
    def in_lanes(
        lanes: int, is_batched: list[object], blocks: tuple[object, ...]
    ) -> tuple[T, object]:
        def lanes_last(has_lanes: bool, block: jax.Array) -> jax.Array:
            if has_lanes:
                return jnp.moveaxis(block, 0, -1)
            return jnp.broadcast_to(block[..., None], (*block.shape, lanes))

        inputs = jax.tree.map(lanes_last, is_batched[0], blocks)
        results = call_unfused(function, *inputs)
        lanes_first = jax.tree.map(lambda result: jnp.moveaxis(result, -1, 0), results)
        return lanes_first, jax.tree.map(lambda _: True, results)

    return compute(blocks)
