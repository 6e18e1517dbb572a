"""Ways to find two Q-tables that an operator pushes apart. Each is `(apply, draw) -> (q₁, q₂)`."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax

from aaq_jax.support.arrays import Array

Apply = Callable[[jax.Array], jax.Array]
Pair = tuple[jax.Array, jax.Array]

SCALES = 6
SAMPLED = ("random", "shift", "signs")


class Draw(NamedTuple):
    """One trial's randomness: a table of size `scale`, and a `gap` for the other to lie from it."""

    key: jax.Array
    number: jax.Array
    base: jax.Array
    scale: jax.Array
    gap: jax.Array
    exhaustive: bool

    @staticmethod
    def make(key: jax.Array, index: Array, shape: tuple[int, ...], dtype: Any, cost: int) -> "Draw":
        """`cost` is the work of one application of the operator."""
        first, second, third = jax.random.split(jax.random.fold_in(key, index), 3)
        # Every power of ten from 0.01 to 1,000 in turn: a smooth maximum fails only near its own.
        scale = 10 ** (index % SCALES - 2 + jax.random.uniform(first, (2,), dtype, -0.5, 0.5))
        gap = scale[1] * 0.1 ** (index // SCALES % 3).astype(dtype)
        base = scale[0] * jax.random.normal(third, shape, dtype)
        return Draw(second, index, base, scale[0], gap, cost * math.prod(shape) <= 10**9)


def distance(first: Array, second: Array) -> jax.Array:
    return jnp.abs(first - second).max()


def sampled_pair(count: int, apply: Apply, draw: Draw) -> Pair:
    """`count` trials of each kind in SAMPLED.

    T shrinks a constant shift by exactly λ. Random signs are a corner of the sup-norm's ball.
    """
    noise = jax.random.normal(draw.key, draw.base.shape, draw.base.dtype)
    direction = jnp.stack([noise, jnp.ones_like(noise), jnp.sign(noise)])[draw.number // count]
    return draw.base, draw.base + draw.gap * direction


def steepest_pair(apply: Apply, draw: Draw) -> Pair:
    """The corner that moves the most sensitive entry of the result most.

    That sensitivity is the 1-norm of a row of the Jacobian. Applied to Cauchy noise, each row gives
    Cauchy noise of that scale, so a few products rank all rows without building the matrix.
    The ranking is rough, so where it is affordable the trials also share out all rows among them.
    """
    base = draw.base
    image, linear = jax.linearize(apply, base)

    def probe(total: jax.Array, key: jax.Array) -> tuple[jax.Array, None]:
        size = jnp.abs(linear(jax.random.cauchy(key, base.shape, base.dtype)))
        return total + jnp.log(size), None

    logs, _ = lax.scan(probe, jnp.zeros_like(image), jax.random.split(draw.key, 48))
    transpose = jax.linear_transpose(linear, base)

    def keep_steeper(best: jax.Array, entry: jax.Array) -> tuple[jax.Array, None]:
        (row,) = transpose(
            (jnp.arange(image.size) == entry).reshape(image.shape).astype(image.dtype)
        )
        return jnp.where(jnp.abs(row).sum() > jnp.abs(best).sum(), row, best), None

    _, likeliest = lax.top_k(logs.ravel(), min(image.size, 16))
    if draw.exhaustive:
        share = (jnp.arange(0, image.size, SCALES) + draw.number) % image.size
        likeliest = jnp.concatenate([likeliest, share.astype(likeliest.dtype)])
    row, _ = lax.scan(keep_steeper, jnp.zeros_like(base), likeliest)
    return base, base + 0.01 * draw.scale * jnp.where(row < 0, -1, 1)


def searched_pair(apply: Apply, draw: Draw) -> Pair:
    """Adam on the ratio itself, over both the table and the direction."""
    optimizer = optax.adam(0.1)

    def pair(point: Pair) -> Pair:
        return draw.scale * point[0], draw.scale * (point[0] + 0.05 * point[1])

    def loss(point: Pair) -> jax.Array:
        first, second = pair(point)
        return -distance(apply(first), apply(second)) / distance(first, second)

    def climb(carry: Any, _: None) -> Any:
        point, state, best, least = carry
        value, gradient = jax.value_and_grad(loss)(point)
        best = jax.tree.map(lambda new, old: jnp.where(value < least, new, old), point, best)
        updates, state = optimizer.update(gradient, state)
        table, direction = optax.apply_updates(point, updates)
        return ((table, direction.clip(-1, 1)), state, best, jnp.fmin(value, least)), None

    shape, dtype = draw.base.shape, draw.base.dtype
    point = draw.base / draw.scale, jax.random.uniform(draw.key, shape, dtype, -1, 1)
    start = point, optimizer.init(point), point, jnp.array(jnp.inf, dtype)
    return pair(lax.scan(climb, start, length=60)[0][2])
