"""Compiling a long chain of array operations as a few kernels.

XLA otherwise builds a function of its own for each small group of operations, at some 35 ms each.
"""

import itertools
from collections.abc import Callable, Iterable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn, Literal, Var

from aaq_jax.xla.compatibility import fits_in_bulk
from aaq_jax.xla.kernel import call_program_as_kernel

T = TypeVar("T")

_LONGEST_KERNEL = 150
"""Equations. LLVM's time grows faster than a function's length, and it has a thread for each."""


def call_in_kernels(function: Callable[[], T]) -> T:
    """`function()`. Matrix products, and all else that a kernel cannot hold, stay between them."""
    # A kernel reads every input on the way to this number, so it is handed on to the very end.
    zero = lax.optimization_barrier(jnp.int32(0))
    traced, shapes = jax.make_jaxpr(lambda _: function(), return_shape=True)(zero)
    program, (handed_on,) = traced.jaxpr, traced.jaxpr.invars
    values: dict[Var, jax.Array] = dict(zip(program.constvars, traced.consts, strict=True))
    stages = [
        (fits, equations[first : first + _LONGEST_KERNEL])
        for fits, group in itertools.groupby(program.eqns, fits_in_bulk)
        for equations in [list(group)]
        for first in range(0, len(equations), _LONGEST_KERNEL)
    ]
    for number, (fits, equations) in enumerate(stages):
        later = (equation for _, stage in stages[number + 1 :] for equation in stage)
        wanted = _read_by(later) | dict.fromkeys(v for v in program.outvars if isinstance(v, Var))
        inputs = [variable for variable in _read_by(equations) if variable in values]
        outputs = [made for equation in equations for made in equation.outvars if made in wanted]
        part = program.replace(constvars=inputs, outvars=[handed_on, *outputs], eqns=equations)
        call = call_program_as_kernel if fits else jax.core.eval_jaxpr
        zero, *results = call(part, [values[variable] for variable in inputs], zero)
        values.update(zip(outputs, results, strict=True))
    first, *others = (v.val if isinstance(v, Literal) else values[v] for v in program.outvars)
    first = jnp.where(zero < 0, jnp.zeros_like(first), first)
    return jax.tree.unflatten(jax.tree.structure(shapes), [first, *others])


def _read_by(equations: Iterable[JaxprEqn]) -> dict[Var, None]:
    """An ordered set, so that the same function always gives the same program."""
    return dict.fromkeys(v for equation in equations for v in equation.invars if isinstance(v, Var))
