"""Small blocks of a table inside a kernel, such as one state's entries for all minds.

XLA vectorises along an array's last axis, and `vmap` puts the lanes first. So in lanes, each of
these operations holds its blocks with the lanes last. XLA drops the transposes between two of them.
"""

import math
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

from aaq_jax.xla.bare_writes import bare_write
from aaq_jax.xla.indexing import Indices, unsigned
from aaq_jax.xla.kernel import call_unfused

T = TypeVar("T")

_LARGEST_IN_LANES = 128
"""Entries. A larger block is quicker to handle run by run, as one piece of memory."""


def read(table, index):
    index = (*index, *[slice(None)] * (table.ndim - len(index)))
    is_whole = [isinstance(place, slice) for place in index]
    sizes = tuple(size if whole else 1 for size, whole in zip(table.shape, is_whole, strict=True))
    shape = tuple(size for size, whole in zip(table.shape, is_whole, strict=True) if whole)
    start = unsigned([0 if isinstance(place, slice) else place for place in index])
    table_shape = table.shape

    def of_one(table, start):
        return call_unfused(
            lambda table, start: lax.dynamic_slice(table, start, sizes).reshape(shape), table, start
        )

    read_block = custom_vmap(of_one)

    @read_block.def_vmap
    def in_lanes(lanes, _, table, start):
        def gather(flat, first):
            positions = jnp.broadcast_to(first, (*sizes, lanes))
            for axis in range(len(sizes)):
                stride = jnp.uint32(math.prod(table_shape[axis + 1 :]))
                positions += lax.broadcasted_iota(jnp.uint32, positions.shape, axis) * stride
            numbers = lax.GatherDimensionNumbers((), (0,), (0,))
            positions = positions.reshape(*shape, lanes, 1)
            return lax.gather(flat, positions, numbers, (1,), mode="promise_in_bounds")

        blocks = call_unfused(gather, table.reshape(-1), flat_positions(lanes, table, start))
        return jnp.moveaxis(blocks, -1, 0), True

    return read_block(table, start)


@partial(jax.jit, static_argnums=0)
def flat_positions(lanes: int, table: jax.Array, index: Indices) -> jax.Array:
    flat = jnp.zeros(lanes, jnp.uint32)
    if table.ndim > len(index):
        flat = jnp.arange(lanes, dtype=jnp.uint32)
    for size, position in zip(table.shape[-len(index) :], index, strict=True):
        flat = flat * jnp.uint32(size) + position
    return flat


def write(table, index, block):
    start = unsigned([*index, *[0] * block.ndim])
    size = block.size

    def of_one(table, start, block):
        return bare_write(table, block.reshape((1,) * len(index) + block.shape), start)

    write_block = custom_vmap(of_one)

    @write_block.def_vmap
    def in_lanes(lanes, _, table, start, block):
        first = flat_positions(lanes, table, start)
        rows = call_unfused(
            lambda b: b.reshape(size, lanes).T.reshape(-1), jnp.moveaxis(block, 0, -1)
        )

        def write_lane(number, flat):
            lane = number.astype(jnp.uint32)
            row = lax.dynamic_slice(rows, [lane * jnp.uint32(size)], (size,))
            return bare_write(flat, row, [lax.dynamic_slice(first, [lane], (1,)).reshape(())])

        flat = lax.fori_loop(0, lanes, write_lane, table.reshape(-1), unroll=8)
        return flat.reshape(table.shape), True

    return write_block(table, start, block)


def compute(function, blocks):
    compute_one = custom_vmap(lambda blocks: call_unfused(function, *blocks))

    @compute_one.def_vmap
    def in_lanes(lanes, is_batched, blocks):
        def lanes_last(has_lanes, block):
            return (
                jnp.moveaxis(block, 0, -1)
                if has_lanes
                else jnp.broadcast_to(block[..., None], (*block.shape, lanes))
            )

        result = call_unfused(
            jax.vmap(function, -1, -1), *jax.tree.map(lanes_last, is_batched[0], blocks)
        )
        return jnp.moveaxis(result, -1, 0), True

    return compute_one(blocks)
