"""Writes into which XLA fuses nothing.

jaxlib 0.11.1 makes a bare write in place, but is many times slower at a fused one
(jax-ml/jax#40101).
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

from aaq_jax.xla.compatibility import operations_in

T = TypeVar("T")

_WRITES = {"dynamic_update_slice", "single_scatter"}


def bare_write(table: jax.Array, entries: jax.Array, start: Sequence[jax.Array]) -> jax.Array:
    """`lax.dynamic_update_slice` behind a barrier. A negative start counts as 0."""
    entries, start = lax.optimization_barrier((entries, start))
    return lax.dynamic_update_slice(table, entries, start, allow_negative_indices=False)


def call_with_bare_writes(function: Callable[[], T]) -> T:
    """`function()`, with each write to one place, as in `q.at[x, u].add(…)`, made bare.

    Those inside a branch stay as they are.
    """
    traced, shapes = jax.make_jaxpr(function, return_shape=True)()
    leaves = _evaluate(traced.jaxpr, traced.consts)
    return jax.tree.unflatten(jax.tree.structure(shapes), leaves)


def _evaluate(program: Jaxpr, inputs: Sequence[jax.Array]) -> list[jax.Array]:
    values = dict(zip([*program.constvars, *program.invars], inputs, strict=True))

    def read(variables: Sequence[Var | Literal]) -> list[jax.Array]:
        return [v.val if isinstance(v, Literal) else values[v] for v in variables]

    for equation in program.eqns:
        name, *inner_names = operations_in([equation])
        arguments = read(equation.invars)
        if name == "dynamic_update_slice":
            results = [bare_write(arguments[0], arguments[1], arguments[2:])]
        elif name == "single_scatter":
            results = [_scatter_to_one_place(equation, *arguments)]
        elif name in ("jit", "pjit") and _WRITES.intersection(inner_names):
            inner = equation.params["jaxpr"]
            results = _evaluate(inner.jaxpr, [*inner.consts, *arguments])
        else:
            needed = list(dict.fromkeys(v for v in equation.invars if isinstance(v, Var)))
            alone = program.replace(
                constvars=needed, invars=[], outvars=equation.outvars, eqns=[equation]
            )
            results = jax.core.eval_jaxpr(alone, read(needed))
        values.update(zip(equation.outvars, results, strict=True))
    return read(program.outvars)


def _scatter_to_one_place(
    equation: JaxprEqn, table: jax.Array, place: jax.Array, update: jax.Array
) -> jax.Array:
    numbers = equation.params["dimension_numbers"]
    entries = jnp.expand_dims(update, numbers.inserted_window_dims)
    start, is_inside = [jnp.zeros((), place.dtype)] * table.ndim, jnp.bool_(True)
    for position, axis in zip(place, numbers.scatter_dims_to_operand_dims, strict=True):
        last = table.shape[axis] - entries.shape[axis]
        start[axis] = jnp.clip(position, 0, min(last, jnp.iinfo(place.dtype).max))
        is_inside &= start[axis] == position
    before = lax.dynamic_slice(table, start, entries.shape)
    after = before + entries if equation.primitive.name == "scatter-add" else entries
    if equation.params["mode"] is not lax.GatherScatterMode.CLIP:
        after = jnp.where(is_inside, after, before)
    return bare_write(table, after, start)
