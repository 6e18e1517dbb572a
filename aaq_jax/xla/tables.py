"""Tables that know how they are indexed, so that the code which reads them need not."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from aaq_jax.support.pytrees import pytree
from aaq_jax.support.types import Array, Numeric, Shape
from aaq_jax.xla.indexing import PLAIN_INDEXER, Indexer

T = TypeVar("T")

SHORT_ROW = 4
"""Up to this many entries, comparing them all is cheaper than remembering the largest."""


@pytree("indexer")
@dataclass(frozen=True, eq=False)
class Table:
    """A constant array, of which `table[i, j]` reads one entry."""

    entries: Array
    indexer: Indexer = PLAIN_INDEXER

    @property
    def shape(self) -> Shape:
        return self.entries.shape

    def __getitem__(self, index: tuple[Numeric, ...]) -> jax.Array:
        if self.entries.size == 1:
            return jnp.reshape(self.entries, ())
        return self.indexer.read(jnp.asarray(self.entries), *index)


def with_indexer(tree: T, indexer: Indexer) -> T:
    """For every Table in a pytree."""

    def is_table(node: object) -> bool:
        return isinstance(node, Table)

    def changed(node: Table) -> Table:
        return dataclasses.replace(node, indexer=indexer) if is_table(node) else node

    return jax.tree.map(changed, tree, is_leaf=is_table)


@pytree("indexer")
@dataclass(frozen=True, eq=False)
class Row(NDArrayOperatorsMixin):
    """`table[state]`, which stands for that array in any expression.

    An entry, the maximum and a weighted mean are read straight from the table. With a hundred
    actions, that is several times as fast as taking the row out first.

    Attributes:
        leaders: the argmax of each row of the table, if that is known.
    """

    table: jax.Array
    state: jax.Array
    indexer: Indexer
    leaders: jax.Array | None = None

    def __getitem__(self, index: Numeric) -> jax.Array:
        if (
            isinstance(index, tuple)
            or not jnp.isscalar(index)
            or (isinstance(index, int) and index < 0)
        ):
            return self.__jax_array__()[index]
        return self.indexer.read(self.table, self.state, index)

    @property
    def shape(self) -> Shape:
        return self.table.shape[1:]

    def __len__(self) -> int:
        return self.table.shape[1]

    def best(self) -> tuple[jax.Array, jax.Array]:
        """(argmax, max); of equal entries, the first."""
        if self.leaders is not None:
            leader = self.indexer.read(self.leaders, self.state)
            return leader, self[leader]
        if len(self) > SHORT_ROW:
            leader = self.indexer.argmax(self.table, self.state, jnp.int32(0), jnp.bool_(True))
            return leader, self[leader]
        leader, value = jnp.int32(0), self[0]
        for other in range(1, len(self)):
            is_better = (other_value := self[other]) > value
            leader = jnp.where(is_better, other, leader)
            value = jnp.where(is_better, other_value, value)
        return leader, value

    def max(self, axis: int | None = None, **options: Any) -> jax.Array:  # noqa: ANN401
        return self.__jax_array__().max(axis, **options) if options else self.best()[1]

    def mean_under(self, chances: Row, mean: Callable[..., jax.Array]) -> jax.Array:
        """`mean(self, chances)`. Chances have `leaders` only if each row is certain of one."""
        if chances.leaders is not None:
            return self[self.indexer.read(chances.leaders, chances.state)]
        return self.indexer.of_rows(mean, self.state, self.table, chances.table)

    # All else is the array's own.

    def __jax_array__(self) -> jax.Array:
        return self.table[self.state]

    def __getattr__(self, name: str) -> Any:  # noqa: ANN401
        if name.startswith("_") or "table" not in vars(self):
            raise AttributeError(name)
        return getattr(self.__jax_array__(), name)

    def __array_ufunc__(  # type: ignore[override]
        self, ufunc: np.ufunc, method: str, *inputs: Numeric, **_: object
    ) -> jax.Array:
        return getattr(jnp, ufunc.__name__)(*map(jnp.asarray, inputs))
