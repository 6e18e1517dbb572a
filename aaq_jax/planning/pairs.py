"""Ways to find two Q-tables that an operator pushes apart. Each search is a `PairFinder`."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax

from aaq_jax.support.precision import standard_promotion
from aaq_jax.support.random_words import threefry, to_uniform
from aaq_jax.support.types import Array, Shape

TableMap: TypeAlias = Callable[[jax.Array], jax.Array]
Pair: TypeAlias = tuple[jax.Array, jax.Array]

SCALES = 6
SAMPLED_KINDS = ("random", "shift", "signs")

_SKETCH_SIZE = 48
_ROWS_TRIED = 16
_MOST_EXHAUSTIVE_WORK = 10**9
_ADAM_STEPS = 60


class Trial(NamedTuple):
    """The randomness of one trial, or with a first axis, of several.

    Attributes:
        base: a table with entries of size `scale`.
        noise: a table of standard normal entries.
        gap: how far the other table should lie from `base`.
        key_words: for what is too large to draw beforehand.
    """

    number: Array
    base: Array
    noise: Array
    scale: Array
    gap: Array
    key_words: Array


def draw_trials(seed: int, count: int, width: int, shape: Shape, dtype: str) -> Iterator[Trial]:
    """`count` trials, `width` at a time. A trial does not depend on either number.

    They are drawn by NumPy, since JAX's samplers take longer to compile than a check takes to run.
    """
    sizes, tables, keys = np.random.default_rng(seed).spawn(3)
    for number in np.split(np.arange(count, dtype=np.int32), range(width, count, width)):
        # Every power of ten from 0.01 to 1,000 in turn: a smooth maximum fails only near its own.
        scale, gap = 10 ** (number % SCALES - 2 + sizes.uniform(-0.5, 0.5, (len(number), 2)).T)
        base, noise = tables.standard_normal((len(number), 2, *shape)).swapaxes(0, 1)
        yield Trial(
            number=number,
            base=(scale[:, None, None] * base).astype(dtype),
            noise=noise.astype(dtype),
            scale=scale.astype(dtype),
            gap=(gap * 0.1 ** (number // SCALES % 3)).astype(dtype),
            key_words=keys.integers(2**32, size=(len(number), 2), dtype=np.uint32),
        )


PairFinder: TypeAlias = Callable[[TableMap, Trial, int], Pair]
"""(the operator, one trial, the work of one application of the operator) -> a pair."""


def distance(first: jax.Array, second: jax.Array) -> jax.Array:
    return jnp.abs(first - second).max()


def sampled_pairs(trials: Trial, count: int) -> np.ndarray:
    """[trial, 2, state, column], where `count` trials in turn are of each kind in SAMPLED_KINDS.

    T shrinks a constant shift by exactly λ. Random signs are a corner of the sup-norm's ball.
    """
    noise, kind = trials.noise, trials.number[:, None, None] // count
    direction = np.choose(kind, [noise, np.ones_like(noise), np.sign(noise)])
    return np.stack([trials.base, trials.base + trials.gap[:, None, None] * direction], axis=1)


def _cauchy_noise(trial: Trial, probe: jax.Array) -> jax.Array:
    words, _ = threefry(trial.key_words, probe, jnp.arange(trial.base.size))
    noise = jnp.tan(math.pi * (to_uniform(words) - 0.5))
    return noise.reshape(trial.base.shape).astype(trial.base.dtype)


def steepest_pair(apply: TableMap, trial: Trial, cost: int) -> Pair:
    """The corner that moves the most sensitive entry of the result most.

    That sensitivity is the 1-norm of a row of the Jacobian. Applied to Cauchy noise, each row gives
    Cauchy noise of that scale, so a few products rank all rows without building the matrix.
    The ranking is rough, so where it is affordable the trials also share out all rows among them.
    """
    base = jnp.asarray(trial.base)
    image, jacobian = jax.linearize(apply, base)
    transposed_jacobian = jax.linear_transpose(jacobian, base)

    def add_probe(log_sizes: jax.Array, probe: jax.Array) -> tuple[jax.Array, None]:
        response = jacobian(_cauchy_noise(trial, probe))
        return log_sizes + jnp.log(jnp.abs(response)), None

    def keep_steeper(steepest: jax.Array, entry: jax.Array) -> tuple[jax.Array, None]:
        one_hot = jax.nn.one_hot(entry, image.size, dtype=image.dtype).reshape(image.shape)
        (row,) = transposed_jacobian(one_hot)
        return jnp.where(jnp.abs(row).sum() > jnp.abs(steepest).sum(), row, steepest), None

    log_sizes, _ = lax.scan(add_probe, jnp.zeros_like(image), jnp.arange(_SKETCH_SIZE))
    _, entries = lax.top_k(log_sizes.ravel(), min(image.size, _ROWS_TRIED))
    if cost * base.size <= _MOST_EXHAUSTIVE_WORK:
        own_share = (jnp.arange(0, image.size, SCALES, jnp.int32) + trial.number) % image.size
        entries = jnp.concatenate([entries, own_share.astype(entries.dtype)])
    steepest, _ = lax.scan(keep_steeper, jnp.zeros_like(base), entries)
    return base, base + 0.01 * trial.scale * jnp.where(steepest < 0, -1.0, 1.0)


class _Search(NamedTuple):
    """A point is (table, direction), both in units of the trial's scale."""

    point: Pair
    optimizer_state: optax.OptState
    best_point: Pair
    least_loss: jax.Array


def searched_pair(apply: TableMap, trial: Trial, cost: int) -> Pair:
    """Adam on the ratio itself, over both the table and the direction."""
    optimizer = optax.adam(0.1)

    def pair_at(point: Pair) -> Pair:
        table, direction = point
        return table * trial.scale, (table + 0.05 * direction) * trial.scale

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

    uniform = lax.erf(trial.noise * 0.5**0.5)  # from −1 to 1
    point = jnp.divide(trial.base, trial.scale), uniform
    start = _Search(point, optimizer.init(point), point, jnp.array(jnp.inf, uniform.dtype))
    search, _ = lax.scan(climb, start, length=_ADAM_STEPS)
    return pair_at(search.best_point)
