"""Respelled writes against JAX's own."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from aaq_jax.xla.bare_writes import call_with_bare_writes
from aaq_jax.xla.compatibility import operations_in

WRITES = {
    "add": lambda q, x, u: q.at[x, u].add(0.1 * q[x].max()),
    "set a row": lambda q, x, u: q.at[x].set(q[0] + 1),
    "add to a column": lambda q, x, u: q.at[:, u].add(q[:, 0]),
    "part of a row": lambda q, x, u: q.at[x, 1:].set(-1.0),
    "clipped": lambda q, x, u: q.at[x, u].set(7.0, mode="clip"),
    "twice": lambda q, x, u: q.at[x, u].add(1.0).at[u, x].add(2.0),
    "of truth values": lambda q, x, u: (q > 5).at[x, u].set(True),
    "a slice": lambda q, x, u: lax.dynamic_update_slice(q, q[:2, :2], (x, u)),
    "inside jit": jax.jit(lambda q, x, u: q.at[x, u].add(1.0)),
}


@pytest.mark.parametrize("write", WRITES.values(), ids=WRITES)
def test_a_bare_write_does_the_same_even_out_of_bounds(write):
    def bare(*arguments):
        return call_with_bare_writes(lambda: write(*arguments))

    q, compiled = jnp.arange(12.0).reshape(4, 3), jax.jit(bare)
    for x, u in itertools.product([-6, -1, 0, 3, 4], [-4, -1, 2, 3]):
        np.testing.assert_array_equal(compiled(q, x, u), jax.jit(write)(q, x, u), strict=True)
    operations = list(operations_in(jax.make_jaxpr(bare)(q, 0, 0).eqns))
    assert "single_scatter" not in operations
    assert operations.count("optimization_barrier") == operations.count("dynamic_update_slice") > 0


def test_a_scatter_to_several_places_stays_as_it_is():
    counts = call_with_bare_writes(lambda: jnp.zeros(3).at[jnp.array([1, 1, 2])].add(1))
    np.testing.assert_array_equal(counts, [0, 2, 1])
