"""Reading and writing one entry of a table, in plain JAX."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Generic, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from aaq_jax.support.types import Numeric
from aaq_jax.xla.portable import add_in_fixed_order, row_argmax

Indices: TypeAlias = list[jax.Array]
"""One unsigned index for each axis of a table."""

Rows = TypeVar("Rows")
T = TypeVar("T")

BLOCK = 2048
"""Rows that are summed at once."""


class Whole(NamedTuple, Generic[T]):
    """Small tables that every step reads whole, and changes only through `compute_on_blocks`.

    A batch of runs holds them with its own axis last, along which XLA vectorises.
    """

    tables: T


def move_batch_axis(tree: T, source: int, destination: int) -> T:
    """In the `Whole` tables of a pytree alone."""

    def is_whole(node: object) -> bool:
        return isinstance(node, Whole)

    move = partial(jax.tree.map, lambda table: jnp.moveaxis(table, source, destination))
    return jax.tree.map(lambda node: move(node) if is_whole(node) else node, tree, is_leaf=is_whole)


@dataclass(frozen=True)
class Indexer:
    """How a learning step reaches into its tables. Indices must be in range.

    These are the plain forms, which `train` uses. `sweep` hands the same step a subclass whose
    forms give the same results faster.
    """

    def read(self, table: jax.Array, *index: Numeric) -> jax.Array:
        """`table[index]`, with one index for each axis."""
        return jnp.asarray(table).at[index].get(mode="clip")

    def write(self, table: jax.Array, index: tuple[Numeric, ...], value: jax.Array) -> jax.Array:
        """The table with one entry changed."""
        return table.at[index].set(value.astype(table.dtype), mode="clip")

    def read_block(self, table: jax.Array, *index: Numeric | slice) -> jax.Array:
        """`table[index]`, where an axis has one index, or is taken whole."""
        return jnp.asarray(table).at[index].get(mode="clip")

    def write_block(
        self, table: jax.Array, index: tuple[Numeric, ...], block: jax.Array
    ) -> jax.Array:
        """The table with `table[index]` changed. The index is for its leading axes."""
        return table.at[index].set(block, mode="clip")

    def compute_on_blocks(self, function: Callable[..., T], *blocks: object) -> T:
        """`function(*blocks)`, which is arithmetic on a few small arrays, and closes over none.

        The function must also serve a batch, for which each array has one more axis, last.
        """
        return function(*blocks)

    def increment(
        self, counts: jax.Array, index: tuple[Numeric, ...]
    ) -> tuple[jax.Array, jax.Array]:
        """The table with one count raised by 1, and what that count was before."""
        counts = self.write(counts, index, raised(self.read(counts, *index)))
        # Read back from the new table: a later read of the old one would make XLA copy it.
        return counts, self.read(counts, *index) - 1

    def of_rows(
        self, reduce: Callable[..., jax.Array], row: jax.Array, *tables: jax.Array
    ) -> jax.Array:
        """One number from the same row of several tables: `reduce(table[row], …)`."""
        return reduce(*(table[row] for table in tables))

    def argmax(
        self, table: jax.Array, row: jax.Array, guess: jax.Array, in_doubt: jax.Array
    ) -> jax.Array:
        """`argmax(table[row])` as an int32, which must be `guess` unless that is `in_doubt`.

        Under `vmap` every run would take both sides of a branch, so this form always scans.
        """
        return row_argmax(table[row])

    def sum_by_cell(
        self,
        rows: Rows,
        filled: jax.Array,
        cells: int,
        cell: Callable[[Rows], jax.Array],
        term: Callable[[Rows], jax.Array],
    ) -> jax.Array:
        """The sum of `term` in each `cell` over the first `filled` rows, float32 [cells].

        `rows` is a pytree of columns that hold whole blocks. Both functions work elementwise.
        """

        def add_block(number: jax.Array, sums: jax.Array) -> jax.Array:
            first = number * BLOCK
            block = jax.tree.map(lambda whole: lax.dynamic_slice_in_dim(whole, first, BLOCK), rows)
            is_filled = first + jnp.arange(BLOCK, dtype=jnp.int32) < filled
            terms = jnp.where(is_filled, term(block), 0)
            return add_in_fixed_order(sums, cell(block).astype(jnp.uint32), terms)

        blocks = (filled + BLOCK - 1) // BLOCK
        return lax.fori_loop(0, blocks, add_block, jnp.zeros(cells, jnp.float32))

    def compute_in_bulk(self, function: Callable[[], T]) -> T:
        """`function()`, which is hundreds of operations on whole tables, none of them a user's."""
        return function()

    def adapt_writes(self, function: Callable[[], T]) -> T:
        """`function()`, which writes to tables in plain JAX, as a user's learner does."""
        return function()

    def compute_together(self, first: jax.Array, second: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The same two arrays. A CPU would otherwise do the work that they share once for each."""
        return first, second

    def compute_once(self, index: jax.Array) -> jax.Array:
        """`index` itself, an int32 that many later reads depend on.

        XLA repeats cheap work for each of its users, and copies a table whose reads it has
        repeated after a write. It does not repeat a reduction.
        """
        return (index - jnp.arange(2, dtype=jnp.int32)).max()


PLAIN_INDEXER = Indexer()


def raised(count: jax.Array) -> jax.Array:
    """An int32 count plus 1. It stops at its largest value, where it would wrap around."""
    return count + (count < 2**31 - 1).astype(jnp.int32)


def unsigned(index: Sequence[Numeric]) -> Indices:
    # For a signed index JAX adds a test for negative values to every access.
    return [jnp.asarray(position).astype(jnp.uint32) for position in index]
