"""Reading and writing one entry of a table, in the form that each back end compiles best.

`read(table, i, j)` means `table[i, j]` and `write(table, (i, j), value)` means
`table.at[i, j].set(value)`. Inside `cpu_kernel` they are spelled so that XLA can compile a whole
loop of learning steps into one CPU function, with no table copied and no sum computed twice.
"""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jax.experimental.xla_metadata import set_xla_metadata

T = TypeVar("T")
Position = list[jax.Array]
_IN_KERNEL = contextvars.ContextVar("in_kernel", default=False)


@contextlib.contextmanager
def cpu_kernel() -> Iterator[None]:
    """Trace `read` and `write` in their CPU form. It changes their speed, never their result."""
    token = _IN_KERNEL.set(True)
    try:
        yield
    finally:
        _IN_KERNEL.reset(token)


def apart(function: Callable[..., T], *arguments: Any, **hints: str) -> T:
    """Call `function` so that XLA fuses nothing into it or out of it."""
    return set_xla_metadata(jax.jit(function)(*arguments), inlineable="false", **hints)


def settled(value: jax.Array) -> jax.Array:
    """The integer `value`, which a kernel will compute once, not again for each of its uses."""
    return _settle(value) if _IN_KERNEL.get() else value


@custom_vmap
def _settle(value: jax.Array) -> jax.Array:
    return apart(lambda value: value ^ 1, value ^ 1)  # JAX would drop a call that did nothing


@_settle.def_vmap
def _settle_lanes(lanes: int, _: Any, value: jax.Array) -> tuple[jax.Array, bool]:
    return _settle.fun(value), True


def read(table: jax.Array, *index: Any) -> jax.Array:
    """`table[index]`, for one index an axis. Indices must be in range."""
    if not _IN_KERNEL.get():
        return jnp.asarray(table).at[index].get(mode="clip")
    return _take(table, _unsigned(index))


def write(table: jax.Array, index: tuple[Any, ...], value: Any) -> jax.Array:
    """A table with one entry changed."""
    value = jnp.asarray(value, table.dtype)
    if not _IN_KERNEL.get():
        return table.at[index].set(value, mode="clip")
    return _put(table, _unsigned(index), value)


def scan_row_if(
    needed: jax.Array, scan: Callable[[Any], Any], table: jax.Array, row: Any, otherwise: jax.Array
) -> jax.Array:
    """`scan(table[row]) if needed else otherwise`. In a kernel, only lanes that need it pay."""

    def choose(needed: Any, table: Any, index: Position, otherwise: Any) -> jax.Array:
        def scanned() -> jax.Array:
            sizes = (1,) * len(index) + table.shape[-1:]
            return scan(lax.dynamic_slice(table, [*index, jnp.uint32(0)], sizes).reshape(-1))

        return lax.cond(needed, scanned, lambda: otherwise)

    def in_lanes(
        lanes: int, _: Any, needed: Any, tables: Any, index: Position, otherwise: Any
    ) -> Any:
        needed, rows, otherwise = (jnp.broadcast_to(x, lanes) for x in (needed, *index, otherwise))

        def one(lane: jax.Array, results: jax.Array) -> jax.Array:
            own = _unsigned((lane,))
            place = [*own, _entry(rows, own)]
            return _replaced(
                results, own, choose(_entry(needed, own), tables, place, _entry(results, own))
            )

        return lax.fori_loop(0, lanes, one, otherwise), True

    if not _IN_KERNEL.get():
        return choose(needed, table, _unsigned((row,)), otherwise)
    kernel_form = custom_vmap(choose)
    kernel_form.def_vmap(in_lanes)
    return kernel_form(needed, table, _unsigned((row,)), otherwise)


def _unsigned(index: tuple[Any, ...]) -> Position:
    # For a signed index JAX adds a test for negative values to every access.
    return [jnp.asarray(position).astype(jnp.uint32) for position in index]


def _entry(table: jax.Array, index: Position) -> jax.Array:
    return lax.dynamic_slice(table, index, (1,) * table.ndim).reshape(())


def _replaced(table: jax.Array, index: Position, value: jax.Array) -> jax.Array:
    return lax.dynamic_update_slice(table, value.reshape((1,) * table.ndim), index)


def _flat_positions(lanes: int, table: jax.Array, index: Position) -> jax.Array:
    """Each lane's place in the flattened table, which has a leading axis if each has its own."""
    flat = jnp.zeros(lanes, jnp.uint32)
    if table.ndim > len(index):
        flat = jnp.arange(lanes, dtype=jnp.uint32)
    for size, position in zip(table.shape[-len(index) :], index, strict=True):
        flat = flat * jnp.uint32(size) + position
    return flat


@custom_vmap
def _take(table: jax.Array, index: Position) -> jax.Array:
    return apart(_entry, table, index)


@_take.def_vmap
def _take_lanes(lanes: int, _: Any, table: jax.Array, index: Position) -> tuple[jax.Array, bool]:
    numbers = lax.GatherDimensionNumbers((), (0,), (0,))

    def gather(flat: jax.Array, positions: jax.Array) -> jax.Array:
        return lax.gather(flat, positions[:, None], numbers, (1,), mode="promise_in_bounds")

    return apart(gather, table.reshape(-1), _flat_positions(lanes, table, index)), True


_put = custom_vmap(_replaced)


@_put.def_vmap
def _put_lanes(
    lanes: int, _: Any, table: jax.Array, index: Position, value: jax.Array
) -> tuple[jax.Array, bool]:
    tables = jnp.broadcast_to(table, (lanes, *table.shape[-len(index) :]))
    positions, values = _flat_positions(lanes, tables, index), jnp.broadcast_to(value, lanes)

    # A loop, because XLA cannot place a scatter inside a kernel.
    def put_lane(lane: jax.Array, flat: jax.Array) -> jax.Array:
        own = _unsigned((lane,))
        return _replaced(flat, [_entry(positions, own)], _entry(values, own))

    flat = lax.fori_loop(0, lanes, put_lane, tables.reshape(-1), unroll=8)
    return flat.reshape(tables.shape), True
