"""Compiling a whole loop as one CPU function, a *kernel*, with no dispatch for each operation.

This rests on XLA's internals, and fails by aborting the process. `compatibility` says when it is
safe. Only `sweep` uses it.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata

T = TypeVar("T")

# These make what a kernel cannot hold: inner kernels, work for other threads, and library calls.
_UNWANTED_PASSES = (
    "small-while-loop-hoisting",
    "cpu-parallel-task-assigner",
    "dot-library-rewriter",
)

COMPILER_OPTIONS = {
    "xla_disable_hlo_passes": ",".join(_UNWANTED_PASSES),
    "xla_cpu_prefer_vector_width": 512,
}
"""For the `jit` of any program that holds a kernel."""


def call_unfused(function: Callable[..., T], *arguments: object, **attributes: str) -> T:
    """Call `function` so that XLA fuses nothing into it or out of it."""
    return set_xla_metadata(jax.jit(function)(*arguments), inlineable="false", **attributes)


def call_as_kernel(loop: Callable[[jax.Array], T], trips: jax.Array) -> T:
    """`loop(trips)` as one kernel. `trips` must not be negative."""
    traced, shapes = jax.make_jaxpr(loop, return_shape=True)(trips)

    def kernel(trips: jax.Array, inputs: list[jax.Array]) -> list[jax.Array]:
        # XLA aborts on a kernel with an input that it does not read. So read an entry of each,
        # in a branch that is never taken.
        first_entries = sum(array[(0,) * array.ndim].astype(jnp.int32) for array in inputs)
        trips = jnp.where(trips < 0, first_entries, trips)
        return jax.core.eval_jaxpr(traced.jaxpr, inputs, trips)

    leaves = call_unfused(kernel, trips, traced.consts, xla_cpu_small_call="true")
    return jax.tree.unflatten(jax.tree.structure(shapes), leaves)
