"""Compiling a whole loop as one CPU function, a *kernel*, with no dispatch for each operation.

This rests on XLA's internals, and fails by aborting the process. `compatibility` says when it is
safe. Only `sweep` uses it.
"""

import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Jaxpr

from aaq_jax.support.programs import shared_jit

T = TypeVar("T")

_UNWANTED_PASSES = (
    # These make what a kernel cannot hold: inner kernels, work for other threads, library calls.
    "small-while-loop-hoisting",
    "cpu-parallel-task-assigner",
    "dot-library-rewriter",
    # This splits each long sum in three, which in a kernel only takes longer to compile.
    "tree_reduction_rewriter",
)

QUICKER_TO_COMPILE: dict[str, str | int] = {"xla_backend_optimization_level": 1}
"""LLVM otherwise unrolls each loop over a short row, which can double its time for little gain."""


def compiler_options(wraps_writes: bool) -> dict[str, str | int]:
    """For the `jit` of any program that holds a kernel.

    Args:
        wraps_writes: let XLA wrap each write in a fusion. jaxlib 0.11.1 then copies the whole table
            for a write (jax-ml/jax#40101); but before 0.12, a scatter does not compile without.
    """
    passes = _UNWANTED_PASSES if wraps_writes else (*_UNWANTED_PASSES, "fusion-wrapper")
    return {"xla_disable_hlo_passes": ",".join(passes), "xla_cpu_prefer_vector_width": 512}


def call_unfused(function: Callable[..., T], *arguments: object, **attributes: str) -> T:
    """Call `function` so that XLA fuses nothing into it or out of it."""
    return set_xla_metadata(shared_jit(function)(*arguments), inlineable="false", **attributes)


def call_as_kernel(loop: Callable[[jax.Array], T], trips: jax.Array) -> T:
    """`loop(trips)` as one kernel. `trips` must not be negative."""
    traced, shapes = jax.make_jaxpr(loop, return_shape=True)(trips)
    leaves = call_program_as_kernel(traced.jaxpr, traced.consts, trips)
    return jax.tree.unflatten(jax.tree.structure(shapes), leaves)


def call_program_as_kernel(
    program: Jaxpr, constants: Sequence[jax.Array], trips: jax.Array
) -> list[jax.Array]:
    """`call_as_kernel` for a loop that is traced already."""

    def kernel(trips: jax.Array, inputs: list[jax.Array]) -> list[jax.Array]:
        # XLA aborts on a kernel with an input that it does not read. So read an entry of each,
        # in a branch that is never taken.
        first_entries = functools.reduce(lax.add, map(_first_entry, inputs), jnp.int32(0))
        trips = jnp.where(trips < 0, first_entries, trips)
        return jax.core.eval_jaxpr(program, inputs, trips)

    return call_unfused(kernel, trips, constants, xla_cpu_small_call="true")


def _first_entry(array: jax.Array) -> jax.Array:
    if axes := np.ndim(array):
        array = lax.reshape(lax.slice(array, (0,) * axes, (1,) * axes), ())
    return lax.convert_element_type(array, jnp.int32)
