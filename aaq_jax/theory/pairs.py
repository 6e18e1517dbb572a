"""Ways to find two Q-tables that an operator pushes apart. Each is a `PairFinder`."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias, cast

import jax
import jax.numpy as jnp
import optax
from jax import lax

from aaq_jax.support.precision import standard_promotion
from aaq_jax.support.types import Shape

TableMap: TypeAlias = Callable[[jax.Array], jax.Array]
Pair: TypeAlias = tuple[jax.Array, jax.Array]

SCALES = 6
SAMPLED_KINDS = ("random", "shift", "signs")

_SKETCH_SIZE = 48
_ROWS_TRIED = 16
_MOST_EXHAUSTIVE_WORK = 10**9
_ADAM_STEPS = 60


class Trial(NamedTuple):
    """One trial's randomness.

    Attributes:
        base: a table with entries of size `scale`.
        gap: how far the other table should lie from it.
        exhaustive: whether it is affordable to try every row of the operator's Jacobian.
    """

    key: jax.Array
    number: jax.Array
    base: jax.Array
    scale: jax.Array
    gap: jax.Array
    exhaustive: bool

    @staticmethod
    def draw(key: jax.Array, number: jax.Array, shape: Shape, dtype: str, cost: int) -> "Trial":
        """`cost` is the work of one application of the operator."""
        scale_key, own_key, base_key = jax.random.split(jax.random.fold_in(key, number), 3)
        # Every power of ten from 0.01 to 1,000 in turn: a smooth maximum fails only near its own.
        exponent = (number % SCALES - 2).astype(dtype)
        scale, gap = 10 ** (exponent + jax.random.uniform(scale_key, (2,), dtype, -0.5, 0.5))
        return Trial(
            key=own_key,
            number=number,
            base=scale * jax.random.normal(base_key, shape, dtype),
            scale=scale,
            gap=gap * 0.1 ** (number // SCALES % 3).astype(dtype),
            exhaustive=cost * math.prod(shape) <= _MOST_EXHAUSTIVE_WORK,
        )


PairFinder: TypeAlias = Callable[[TableMap, Trial], Pair]


def distance(first: jax.Array, second: jax.Array) -> jax.Array:
    return jnp.abs(first - second).max()


def sampled_pair(count: int, apply: TableMap, trial: Trial) -> Pair:
    """`count` trials of each kind in SAMPLED_KINDS.

    T shrinks a constant shift by exactly λ. Random signs are a corner of the sup-norm's ball.
    """
    noise = jax.random.normal(trial.key, trial.base.shape, trial.base.dtype)
    directions = jnp.stack([noise, jnp.ones_like(noise), jnp.sign(noise)])
    return trial.base, trial.base + trial.gap * directions[trial.number // count]


def steepest_pair(apply: TableMap, trial: Trial) -> Pair:
    """The corner that moves the most sensitive entry of the result most.

    That sensitivity is the 1-norm of a row of the Jacobian. Applied to Cauchy noise, each row gives
    Cauchy noise of that scale, so a few products rank all rows without building the matrix.
    The ranking is rough, so where it is affordable the trials also share out all rows among them.
    """
    base = trial.base
    image, jacobian = jax.linearize(apply, base)
    transposed_jacobian = jax.linear_transpose(jacobian, base)

    def add_probe(log_sizes: jax.Array, key: jax.Array) -> tuple[jax.Array, None]:
        response = jacobian(jax.random.cauchy(key, base.shape, base.dtype))
        return log_sizes + jnp.log(jnp.abs(response)), None

    def keep_steeper(steepest: jax.Array, entry: jax.Array) -> tuple[jax.Array, None]:
        one_hot = jax.nn.one_hot(entry, image.size, dtype=image.dtype).reshape(image.shape)
        (row,) = transposed_jacobian(one_hot)
        return jnp.where(jnp.abs(row).sum() > jnp.abs(steepest).sum(), row, steepest), None

    probe_keys = jax.random.split(trial.key, _SKETCH_SIZE)
    log_sizes, _ = lax.scan(add_probe, jnp.zeros_like(image), probe_keys)
    _, entries = lax.top_k(log_sizes.ravel(), min(image.size, _ROWS_TRIED))
    if trial.exhaustive:
        own_share = (jnp.arange(0, image.size, SCALES) + trial.number) % image.size
        entries = jnp.concatenate([entries, own_share.astype(entries.dtype)])
    steepest, _ = lax.scan(keep_steeper, jnp.zeros_like(base), entries)
    return base, base + 0.01 * trial.scale * jnp.where(steepest < 0, -1.0, 1.0)


class _Search(NamedTuple):
    """A point is (table, direction), both in units of the trial's scale."""

    point: Pair
    optimizer_state: optax.OptState
    best_point: Pair
    least_loss: jax.Array


def searched_pair(apply: TableMap, trial: Trial) -> Pair:
    """Adam on the ratio itself, over both the table and the direction."""
    optimizer = optax.adam(0.1)

    def pair_at(point: Pair) -> Pair:
        table, direction = point
        return trial.scale * table, trial.scale * (table + 0.05 * direction)

    def negative_ratio(point: Pair) -> jax.Array:
        first, second = pair_at(point)
        return -distance(apply(first), apply(second)) / distance(first, second)

    def climb(search: _Search, _: None) -> tuple[_Search, None]:
        loss, gradient = jax.value_and_grad(negative_ratio)(search.point)
        is_best = loss < search.least_loss
        best_point = jax.tree.map(
            lambda new, old: jnp.where(is_best, new, old), search.point, search.best_point
        )
        with standard_promotion():
            updates, optimizer_state = optimizer.update(gradient, search.optimizer_state)
            table, direction = cast(Pair, optax.apply_updates(search.point, updates))
        point = table, direction.clip(-1, 1)
        return _Search(point, optimizer_state, best_point, jnp.fmin(loss, search.least_loss)), None

    shape, dtype = trial.base.shape, trial.base.dtype
    point = trial.base / trial.scale, jax.random.uniform(trial.key, shape, dtype, -1, 1)
    start = _Search(point, optimizer.init(point), point, jnp.array(jnp.inf, dtype))
    search, _ = lax.scan(climb, start, length=_ADAM_STEPS)
    return pair_at(search.best_point)
