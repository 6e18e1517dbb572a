"""Random numbers by counter, and draws from finite distributions in constant time."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from aaq_jax.support.arrays import Array
from aaq_jax.xla.kernel_indexing import read

_WORD = 2**32


def threefry(key: Array, high: Array, low: Array) -> tuple[jax.Array, jax.Array]:
    """Two random 32-bit words for each counter (`high`, `low`), under a key of two words.

    This is JAX's default generator, Threefry-2x32, bit for bit. JAX compiles it as a loop on a
    CPU and throws half of the bits away; written out, it is one vectorised pass. The words of a
    step depend on its number alone, so a run can be cut, resumed or batched in any way.
    """
    keys = (key[0], key[1], key[0] ^ key[1] ^ jnp.uint32(0x1BD11BDA))
    left = jnp.asarray(high).astype(jnp.uint32) + keys[0]
    right = jnp.asarray(low).astype(jnp.uint32) + keys[1]
    for group in range(1, 6):
        for shift in (13, 15, 26, 6) if group % 2 else (17, 29, 16, 24):
            left = left + right
            right = ((right << shift) | (right >> (32 - shift))) ^ left
        left, right = left + keys[group % 3], right + keys[(group + 1) % 3] + jnp.uint32(group)
    return left, right


def spin(word: jax.Array) -> jax.Array:
    """A second draw from one word.

    An odd multiplier permutes the words, so the draw is exactly uniform. With the first it forms
    a lattice of 2³² points, even enough that no run can tell the pair from independent draws.
    """
    return word * jnp.uint32(0x915F77F5)


def uniform(word: jax.Array) -> jax.Array:
    """A float32 in [0, 1)."""
    return (word >> 8).astype(jnp.int32).astype(jnp.float32) * jnp.float32(2**-24)


def below(word: jax.Array, count: int) -> jax.Array:
    """⌊word·count / 2³²⌋: an integer in [0, count), with no 64-bit arithmetic."""
    high, low = word >> 16, word & 0xFFFF
    upper, lower = jnp.uint32(count >> 16), jnp.uint32(count & 0xFFFF)
    middle = high * lower + ((low * lower) >> 16)
    if count < 2**16:
        return (middle >> 16).astype(jnp.int32)
    carried = low * upper + (middle & 0xFFFF)
    return (high * upper + (middle >> 16) + (carried >> 16)).astype(jnp.int32)


class Alias(NamedTuple):
    """Walker's alias tables for many distributions, with the values to draw stored inline.

    Attributes:
        cells: uint32 [..., column, 1 + 2·values]: a threshold, the column's own values, and
            those of its alias. A draw touches one cell, and so about one cache line.
    """

    cells: Array

    def draw(self, word: jax.Array, *index: Array) -> list[jax.Array]:
        """The values (uint32) of one outcome of the distribution at `index`."""
        columns, size = self.cells.shape[-2:]
        column, count = below(word, columns), size // 2
        aliased = word * jnp.uint32(columns) >= read(self.cells, *index, column, 0)
        offset = jnp.where(aliased, 1 + count, 1)
        return [read(self.cells, *index, column, offset + value) for value in range(count)]

    def draw_index(self, word: jax.Array, *index: Array) -> jax.Array:
        return self.draw(word, *index)[0].astype(jnp.int32)


def alias(probability: np.ndarray, *values: np.ndarray) -> Alias:
    """Tables for the distributions on the last axis. `values` (32-bit) default to the position."""
    shape, columns = probability.shape, probability.shape[-1]
    # Integer weights make each row's surplus equal its deficit exactly, so that one running sum
    # can pair the columns of all rows at once and never cross from one row into the next.
    weight = np.rint(probability.reshape(-1, columns) * (columns * _WORD)).astype(np.int64)
    weight[np.arange(len(weight)), weight.argmax(axis=1)] += columns * _WORD - weight.sum(axis=1)
    threshold, other = weight.ravel(), np.arange(weight.size)
    light, heavy = np.flatnonzero(threshold < _WORD), np.flatnonzero(threshold > _WORD)
    deficit, surplus = np.cumsum(_WORD - threshold[light]), np.cumsum(threshold[heavy] - _WORD)
    other[light] = heavy[np.searchsorted(surplus, deficit - (_WORD - threshold[light]), "right")]
    overdrawn = deficit[np.searchsorted(deficit, surplus)] - surplus
    threshold[heavy] = _WORD - overdrawn
    other[heavy] = np.where(overdrawn > 0, np.roll(heavy, -1), heavy)
    values = values or (np.broadcast_to(np.arange(columns, dtype=np.int32), shape),)
    own = [value.ravel().view(np.uint32) for value in values]
    parts = [threshold.clip(max=_WORD - 1).astype(np.uint32), *own, *(v[other] for v in own)]
    return Alias(np.stack(parts, axis=-1).reshape(*shape, -1))
