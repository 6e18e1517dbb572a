"""Table access inside a kernel, spelled so that XLA copies no table and repeats no work.

Each operation has a form for one run, and one for *lanes*: the runs of a vmapped batch.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

from aaq_jax.support.types import Numeric
from aaq_jax.xla import kernel_blocks
from aaq_jax.xla.bare_writes import bare_write, call_with_bare_writes
from aaq_jax.xla.bulk import call_in_kernels
from aaq_jax.xla.indexing import Indexer, Indices, Rows, T, raised, unsigned
from aaq_jax.xla.kernel import call_as_kernel, call_unfused
from aaq_jax.xla.kernel_blocks import Batched, flat_positions, gather
from aaq_jax.xla.portable import LONGEST_UNROLLED, row_argmax

_MOST_TO_PICK_FROM = 16
"""Up to this many entries, comparing with each in all lanes at once beats a load for each lane."""


@dataclass(frozen=True)
class KernelIndexer(Indexer):
    """The results of a plain Indexer, in the forms that a kernel needs."""

    def read(self, table: jax.Array, *index: Numeric) -> jax.Array:
        return _read(table, unsigned(index))

    def write(self, table: jax.Array, index: tuple[Numeric, ...], value: jax.Array) -> jax.Array:
        return _write(table, unsigned(index), value.astype(table.dtype))

    def read_block(self, table: jax.Array, *index: Numeric | slice) -> jax.Array:
        return kernel_blocks.read_block(table, index)

    def write_block(
        self, table: jax.Array, index: tuple[Numeric, ...], block: jax.Array
    ) -> jax.Array:
        return kernel_blocks.write_block(table, index, block)

    def compute_on_blocks(self, function: Callable[..., T], *blocks: object) -> T:
        return kernel_blocks.compute_on_blocks(function, blocks)

    def increment(
        self, counts: jax.Array, index: tuple[Numeric, ...]
    ) -> tuple[jax.Array, jax.Array]:
        before = self.read(counts, *index)
        return self.write(counts, index, raised(before)), before

    def of_rows(
        self, reduce: Callable[..., jax.Array], row: jax.Array, *tables: jax.Array
    ) -> jax.Array:
        length = tables[0].shape[-1]
        if length > LONGEST_UNROLLED:
            return _of_long_rows(reduce, unsigned([row]), tables)
        entries = [[self.read(table, row, k) for k in range(length)] for table in tables]
        return reduce(*map(jnp.stack, entries))

    def argmax(
        self, table: jax.Array, row: jax.Array, guess: jax.Array, in_doubt: jax.Array
    ) -> jax.Array:
        return _argmax_if(in_doubt, table, unsigned([row]), guess)

    def sum_by_cell(
        self,
        rows: Rows,
        filled: jax.Array,
        cells: int,
        cell: Callable[[Rows], jax.Array],
        term: Callable[[Rows], jax.Array],
    ) -> jax.Array:
        def add_row(number: jax.Array, sums: jax.Array) -> jax.Array:
            row = jax.tree.map(lambda column: _get_entry(column, [number]), rows)
            place = unsigned([cell(row)])
            return _set_entry(sums, place, _get_entry(sums, place) + term(row))

        def add_rows(count: jax.Array) -> jax.Array:
            zeros = jnp.zeros(cells, jnp.float32)
            return lax.fori_loop(jnp.uint32(0), count.astype(jnp.uint32), add_row, zeros)

        return call_as_kernel(add_rows, filled)

    def compute_in_bulk(self, function: Callable[[], T]) -> T:
        return call_in_kernels(function)

    def adapt_writes(self, function: Callable[[], T]) -> T:
        return call_with_bare_writes(function)

    def compute_once(self, index: jax.Array) -> jax.Array:
        return _compute_once(index)

    def compute_together(self, first: jax.Array, second: jax.Array) -> tuple[jax.Array, jax.Array]:
        # A `stack` would be parted again, and so would this without the call.
        both = jnp.where(jnp.arange(2) == 0, first[..., None], second[..., None])
        return call_unfused(lambda both: (both[..., 0], both[..., 1]), both)


def _get_entry(table: jax.Array, index: Indices) -> jax.Array:
    return lax.dynamic_slice(table, index, (1,) * table.ndim).reshape(())


def _set_entry(table: jax.Array, index: Indices, value: jax.Array) -> jax.Array:
    return bare_write(table, value.reshape((1,) * table.ndim), index)


def _get_row(table: jax.Array, row: Indices) -> jax.Array:
    sizes = (1,) * len(row) + table.shape[-1:]
    return lax.dynamic_slice(table, [*row, jnp.uint32(0)], sizes).reshape(-1)


@custom_vmap
def _read(table: jax.Array, index: Indices) -> jax.Array:
    return call_unfused(_get_entry, table, index)


@_read.def_vmap
def _read_in_lanes(lanes: int, _: object, table: jax.Array, index: Indices) -> Batched:
    take = _pick if table.size <= _MOST_TO_PICK_FROM else gather
    return call_unfused(take, table.reshape(-1), flat_positions(lanes, table, index)), True


def _pick(flat: jax.Array, positions: jax.Array) -> jax.Array:
    picked = jnp.broadcast_to(flat[0], positions.shape)
    for place in range(1, len(flat)):
        picked = jnp.where(positions >= place, flat[place], picked)
    return picked


_write = custom_vmap(_set_entry)


@_write.def_vmap
def _write_in_lanes(
    lanes: int, _: object, table: jax.Array, index: Indices, value: jax.Array
) -> Batched:
    tables = jnp.broadcast_to(table, (lanes, *table.shape[-len(index) :]))
    positions = flat_positions(lanes, tables, index)
    values = jnp.broadcast_to(value, lanes)

    # A loop, because XLA cannot place a scatter inside a kernel.
    def write_lane(number: jax.Array, flat: jax.Array) -> jax.Array:
        lane = unsigned([number])
        return _set_entry(flat, [_get_entry(positions, lane)], _get_entry(values, lane))

    flat = lax.fori_loop(0, lanes, write_lane, tables.reshape(-1), unroll=8)
    return flat.reshape(tables.shape), True


def _of_long_rows(
    reduce: Callable[..., jax.Array], row: Indices, tables: Sequence[jax.Array]
) -> jax.Array:
    """Lanes take their rows in turn, since a row is one piece of memory."""

    def of_one(rows: list[Indices], tables: Sequence[jax.Array]) -> jax.Array:
        return call_unfused(lambda rows, tables: reduce(*map(_get_row, tables, rows)), rows, tables)

    @custom_vmap
    def of_rows(row: Indices, tables: Sequence[jax.Array]) -> jax.Array:
        return of_one([row] * len(tables), tables)

    @of_rows.def_vmap
    def in_lanes(lanes: int, _: object, row: Indices, tables: Sequence[jax.Array]) -> Batched:
        rows = jnp.broadcast_to(row[0], lanes)

        def reduce_lane(number: jax.Array, results: jax.Array) -> jax.Array:
            lane = unsigned([number])
            own_row = [*lane, _get_entry(rows, lane)]
            # A table that all lanes share has no axis for them.
            result = of_one([own_row[3 - table.ndim :] for table in tables], tables)
            return _set_entry(results, lane, result)

        return lax.fori_loop(0, lanes, reduce_lane, jnp.zeros(lanes, tables[0].dtype)), True

    return of_rows(row, tables)


def _argmax_in_a_branch(
    needed: jax.Array, table: jax.Array, row: Indices, otherwise: jax.Array
) -> jax.Array:
    return lax.cond(needed, lambda: row_argmax(_get_row(table, row)), lambda: otherwise)


_argmax_if = custom_vmap(_argmax_in_a_branch)


@_argmax_if.def_vmap
def _argmax_if_in_lanes(
    lanes: int, _: object, needed: jax.Array, tables: jax.Array, row: Indices, otherwise: jax.Array
) -> Batched:
    """Only the lanes that need the scan pay for it. They are listed first, with no branch."""
    needed = jnp.broadcast_to(needed, lanes).astype(jnp.uint32)
    rows = jnp.broadcast_to(row[0], lanes)

    def list_lane(lane: jax.Array, so_far: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, ...]:
        listed, count = so_far
        return _set_entry(listed, [count], lane), count + _get_entry(needed, [lane])

    first, nothing = jnp.uint32(0), jnp.zeros(lanes, jnp.uint32)
    listed, count = lax.fori_loop(first, jnp.uint32(lanes), list_lane, (nothing, first))

    def scan_lane(place: jax.Array, results: jax.Array) -> jax.Array:
        lane = [_get_entry(listed, [place])]
        best = row_argmax(_get_row(tables, [*lane, _get_entry(rows, lane)]))
        return _set_entry(results, lane, best)

    return lax.fori_loop(first, count, scan_lane, jnp.broadcast_to(otherwise, lanes)), True


def _pass_through_a_call(index: jax.Array) -> jax.Array:
    # JAX would drop a call that did nothing, so the call undoes a change.
    return call_unfused(lambda flipped: flipped ^ 1, index ^ 1)


_compute_once = custom_vmap(_pass_through_a_call)


@_compute_once.def_vmap
def _compute_once_in_lanes(lanes: int, _: object, index: jax.Array) -> Batched:
    return _pass_through_a_call(index), True
