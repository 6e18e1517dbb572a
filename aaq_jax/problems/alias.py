"""Draws from finite distributions in constant time, by Walker's alias method."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from aaq_jax.support.checks import is_traced
from aaq_jax.support.random_words import to_index
from aaq_jax.support.types import Array
from aaq_jax.xla.tables import Table

_FULL = 2**32
"""The weight that fills one column."""


class AliasTable(NamedTuple):
    """Many distributions, each cut into equally likely columns that hold at most two outcomes.

    Attributes:
        cells: uint32 [..., column, 1 + 2·values]: a threshold, the values of the column's own
            outcome, and those of its alias. A draw touches one cell, and so about one cache line.
    """

    cells: Table

    def draw(self, word: jax.Array, *index: jax.Array) -> list[jax.Array]:
        """The values (uint32) of one outcome of the distribution at `index`."""
        columns, cell_size = self.cells.shape[-2:]
        count = cell_size // 2
        column = to_index(word, columns)
        height = word * jnp.uint32(columns)  # the bits that did not go into picking the column
        takes_alias = height >= self.cells[*index, column, 0]
        offset = jnp.where(takes_alias, 1 + count, 1)
        return [self.cells[*index, column, offset + k] for k in range(count)]

    def draw_index(self, word: jax.Array, *index: jax.Array) -> jax.Array:
        """The position of one outcome, from a table that was built with no values."""
        return self.draw(word, *index)[0].astype(jnp.int32)


def alias_table(probability: Array, *values: Array) -> AliasTable:
    """The table of the distributions on the last axis.

    Args:
        values: 32-bit arrays shaped like `probability`. Default: each outcome's position.
    """
    if not is_traced(probability, values):
        return AliasTable(Table(jax.device_put(_cells(probability, *values))))
    # The construction needs 64-bit integers, which JAX lacks by default, so the host does it.
    cell_size = 1 + 2 * max(len(values), 1)
    shape = jax.ShapeDtypeStruct((*probability.shape, cell_size), jnp.uint32)
    inputs = jax.lax.stop_gradient((probability, *values))
    cells = jax.pure_callback(_cells, shape, *inputs, vmap_method="broadcast_all")
    return AliasTable(Table(cells))


def _cells(probability: Array, *values: Array) -> np.ndarray:
    shape = probability.shape
    threshold, alias = _pair_columns(_weights(np.asarray(probability, np.float64)))
    values = values or (np.broadcast_to(np.arange(shape[-1], dtype=np.int32), shape),)
    own_values = [np.asarray(value).ravel().view(np.uint32) for value in values]
    alias_values = [value[alias] for value in own_values]
    threshold = threshold.clip(max=_FULL - 1).astype(np.uint32)
    return np.stack([threshold, *own_values, *alias_values], axis=-1).reshape(*shape, -1)


def _weights(probability: np.ndarray) -> np.ndarray:
    """Integer weights of all rows, end to end. Those of one row fill its columns exactly."""
    columns = probability.shape[-1]
    weight = np.rint(probability.reshape(-1, columns) * (columns * _FULL)).astype(np.int64)
    rounding_error = columns * _FULL - weight.sum(axis=1)
    weight[np.arange(len(weight)), weight.argmax(axis=1)] += rounding_error
    return weight.ravel()


def _pair_columns(weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each column's threshold, and the column whose outcome tops it up.

    Heavy columns top up light ones in order. A row's surplus equals its deficit exactly, so one
    running sum pairs the columns of all rows at once and never crosses into the next row.
    """
    threshold, alias = weight, np.arange(weight.size)
    light, heavy = np.flatnonzero(weight < _FULL), np.flatnonzero(weight > _FULL)
    deficit = _FULL - weight[light]
    running_deficit, running_surplus = np.cumsum(deficit), np.cumsum(weight[heavy] - _FULL)
    alias[light] = heavy[np.searchsorted(running_surplus, running_deficit - deficit, "right")]
    # A heavy column may give more than its surplus. Then the next heavy one tops it up in turn.
    last_served = np.searchsorted(running_deficit, running_surplus)
    overdraft = running_deficit[last_served] - running_surplus
    threshold[heavy] = _FULL - overdraft
    alias[heavy] = np.where(overdraft > 0, np.roll(heavy, -1), heavy)
    return threshold, alias
