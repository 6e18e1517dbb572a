"""Reading and writing one entry of a table, in plain JAX."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp

from aaq_jax.support.types import Numeric


@dataclass(frozen=True)
class Indexer:
    """How a learning step reaches into its tables. Indices must be in range.

    These are the plain forms, which `train` uses. On a CPU, `sweep` hands the same step a subclass
    whose forms give the same results faster.
    """

    def read(self, table: jax.Array, *index: Numeric) -> jax.Array:
        """`table[index]`, with one index for each axis."""
        return jnp.asarray(table).at[index].get(mode="clip")

    def write(self, table: jax.Array, index: tuple[Numeric, ...], value: jax.Array) -> jax.Array:
        """The table with one entry changed."""
        return table.at[index].set(value.astype(table.dtype), mode="clip")

    def argmax_if(
        self, needed: jax.Array, table: jax.Array, row: jax.Array, otherwise: jax.Array
    ) -> jax.Array:
        """`argmax(table[row]) if needed else otherwise`, as an int32."""
        return jnp.where(needed, jnp.argmax(table[row]).astype(jnp.int32), otherwise)

    def compute_once(self, index: jax.Array) -> jax.Array:
        """`index` itself, marked as one that many later reads depend on."""
        return index


PLAIN_INDEXER = Indexer()
