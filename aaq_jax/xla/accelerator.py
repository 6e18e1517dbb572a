"""Compiler options and table access for a GPU, where a step costs about as much as its launches."""

from dataclasses import dataclass
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

from aaq_jax.support.types import Numeric
from aaq_jax.xla.indexing import Indexer, Indices, raised, unsigned

CompilerOptions: TypeAlias = dict[str, str | int]

DETERMINISTIC: CompilerOptions = {
    "xla_gpu_deterministic_ops": True,
    # Kernels that are chosen by timing round differently from one process to the next.
    "xla_gpu_autotune_level": 0,
    # Under the first option XLA can use none of Triton's products, but it would still form them.
    "xla_gpu_enable_triton_gemm": False,
}

LOOPS_IN_GRAPH: CompilerOptions = {
    # The whole list, since "+WHILE" is refused as a compiler option.
    "xla_gpu_enable_command_buffer": (
        "FUSION,CONDITIONAL,WHILE,CUSTOM_CALL,CUBLAS,CUBLASLT,DYNAMIC_SLICE_FUSION"
    ),
    "xla_gpu_graph_min_graph_size": 1,
}
"""One CUDA graph holds the loops too. Otherwise the host launches a graph for each step."""

UNROLLED_IN_GRAPH: CompilerOptions = LOOPS_IN_GRAPH | {"xla_gpu_command_buffer_unroll_loops": True}
"""The same, with the steps of a block written out, so that the device tests no condition."""


@dataclass(frozen=True)
class AcceleratorIndexer(Indexer):
    """The results of a plain Indexer, in forms that XLA fuses into few launches."""

    def read(self, table: jax.Array, *index: Numeric) -> jax.Array:
        if table.size >= 2**31:
            return super().read(table, *index)
        # By one index, since XLA would join several in a launch of their own.
        flat = jnp.uint32(0)
        for size, position in zip(table.shape, unsigned(index), strict=True):
            flat = flat * jnp.uint32(size) + position
        return jnp.ravel(table).at[flat].get(mode="clip")

    def write(self, table: jax.Array, index: tuple[Numeric, ...], value: jax.Array) -> jax.Array:
        # Without the barrier XLA may move reads of a table into a write, and then has to copy it.
        place, value = lax.optimization_barrier((unsigned(index), value.astype(table.dtype)))
        return _write(table, place, value)

    def increment(
        self, counts: jax.Array, index: tuple[Numeric, ...]
    ) -> tuple[jax.Array, jax.Array]:
        before = self.read(counts, *index)
        return self.write(counts, index, raised(before)), before

    def argmax(
        self, table: jax.Array, row: jax.Array, guess: jax.Array, in_doubt: jax.Array
    ) -> jax.Array:
        return jnp.argmax(table[row]).astype(jnp.int32)

    def compute_once(self, index: jax.Array) -> jax.Array:
        return index


def _set_in_each(tables: jax.Array, index: Indices, values: jax.Array) -> jax.Array:
    """The same entry of several tables, whose leading axes are those of `values`."""
    start = [*unsigned([0] * values.ndim), *index]
    return lax.dynamic_update_slice(tables, values.reshape(values.shape + (1,) * len(index)), start)


def _scatter_in_each(tables: jax.Array, index: Indices, values: jax.Array) -> jax.Array:
    """The same, for `vmap`. That of JAX 0.7.0 loses a slice's update if its index is unsigned."""
    return tables.at[..., *index].set(values, mode="promise_in_bounds")


_write = custom_vmap(_set_in_each)


@_write.def_vmap
def _write_in_a_batch(
    runs: int, is_batched: list[object], tables: jax.Array, index: Indices, values: jax.Array
) -> tuple[jax.Array, bool]:
    """Where all runs write to one place, as in a replay, JAX would add a launch to check it."""
    axes = jax.tree.map(lambda has_axis: 0 if has_axis else None, tuple(is_batched))
    if any(jax.tree.leaves(is_batched[1])):
        return jax.vmap(_scatter_in_each, axes)(tables, index, values), True
    broadcast = jax.vmap(lambda *same: same, axes, out_axes=(0, None, 0), axis_size=runs)
    return _write(*broadcast(tables, index, values)), True
