"""Random 32-bit words by counter, and the draws that are made from them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from aaq_jax.support.checks import InputError
from aaq_jax.support.types import Array, Numeric

_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)


@jax.jit  # so that its hundred operations are traced once
def threefry(key_words: Array, high: Numeric, low: Numeric) -> tuple[jax.Array, jax.Array]:
    """Two random words for each counter (`high`, `low`), under a key of two words.

    This is JAX's default generator, Threefry-2x32, bit for bit. JAX compiles it as a loop on a
    CPU and throws half of the bits away; written out, it is one vectorised pass. The words of a
    step depend on its number alone, so a run can be cut, resumed or batched in any way.
    """
    parity = key_words[0] ^ key_words[1] ^ jnp.uint32(0x1BD11BDA)
    schedule = key_words[0], key_words[1], parity
    left = jnp.asarray(high).astype(jnp.uint32) + schedule[0]
    right = jnp.asarray(low).astype(jnp.uint32) + schedule[1]
    for group in range(1, 6):
        for shift in _ROTATIONS[(group - 1) % 2]:
            left = left + right
            right = ((right << shift) | (right >> (32 - shift))) ^ left
        left = left + schedule[group % 3]
        right = right + schedule[(group + 1) % 3] + jnp.uint32(group)
    return left, right


def next_word(word: jax.Array) -> jax.Array:
    """A second draw from one word.

    An odd multiplier permutes the words, so the draw is exactly uniform. With the first it forms
    a lattice of 2³² points, even enough that no run can tell the pair from independent draws.
    """
    return word * jnp.uint32(0x915F77F5)


class StepWords(NamedTuple):
    """The two random words of a step. Each of its draws comes from one of them."""

    first: jax.Array
    second: jax.Array
    shared_coin: jax.Array | None = None  # of several items

    @property
    def coin(self) -> jax.Array:
        return self.first if self.shared_coin is None else self.shared_coin

    @property
    def exploration(self) -> jax.Array:
        return next_word(self.first)

    @property
    def restart(self) -> jax.Array:
        return next_word(self.exploration)

    @property
    def first_mind(self) -> jax.Array:
        return next_word(self.restart)

    @property
    def outcome(self) -> jax.Array:
        return self.second

    @property
    def habit(self) -> jax.Array:
        return next_word(self.second)

    @property
    def next_mind(self) -> jax.Array:
        return next_word(self.habit)


def to_uniform(word: jax.Array) -> jax.Array:
    """A float32 in [0, 1)."""
    return (word >> 8).astype(jnp.int32).astype(jnp.float32) * jnp.float32(2**-24)


def to_index(word: jax.Array, count: int) -> jax.Array:
    """⌊word·count / 2³²⌋: an integer in [0, count), by long multiplication of 16-bit halves."""
    word_high, word_low = word >> 16, word & 0xFFFF
    count_high, count_low = jnp.uint32(count >> 16), jnp.uint32(count & 0xFFFF)
    middle = word_high * count_low + ((word_low * count_low) >> 16)
    if count < 2**16:
        return (middle >> 16).astype(jnp.int32)
    carried = word_low * count_high + (middle & 0xFFFF)
    return (word_high * count_high + (middle >> 16) + (carried >> 16)).astype(jnp.int32)


def to_key(key_words: jax.Array) -> jax.Array:
    """The Threefry key of two words, whatever JAX's default generator is."""
    return jax.random.wrap_key_data(key_words, impl="threefry2x32")


def key_for(word: jax.Array, purpose: int) -> jax.Array:
    """A key for a user's function. Those of one word are independent, if their purposes differ."""
    return to_key(jnp.stack([word, next_word(word) + purpose]))


def is_word(key: jax.Array) -> bool:
    """Whether it is one random word, and not a key, typed or raw."""
    return not key.shape and not jnp.issubdtype(key.dtype, jax.dtypes.prng_key)


def as_word(key: jax.Array) -> jax.Array:
    """A word as it is, or one that is drawn with a key."""
    return key if is_word(key) else jax.random.bits(key, dtype=jnp.uint32)


def seed_key(seed: int) -> jax.Array:
    """The Threefry key of a seed, whatever JAX's default generator is."""
    return jax.random.key(seed, impl="threefry2x32")


def words_of_key(key: Array) -> jax.Array:
    """The two words that stand for one JAX key, typed or raw, of any generator.

    They are read and not drawn, because what `rbg` draws under `vmap` depends on the batch. With
    Threefry and with `rbg`, the words of `jax.random.key(seed)` are (0, seed).
    """
    try:
        data = jax.random.key_data(key)
    except (TypeError, ValueError):
        raise InputError(
            f"key must be a JAX random key, such as jax.random.key(0), not {key!r}"
        ) from None
    if data.ndim != 1:
        raise InputError(
            f"key must be one key, not an array of shape {data.shape[:-1]}; vmap over the keys"
        )
    first, *others = jnp.pad(data, (len(data) % 2, 0)).reshape(-1, 2)
    words = first
    for other in others:  # a repeat of the first pair, as in an `rbg` key, adds nothing
        words ^= next_word(other ^ first)
    return words
