"""With what chance each advice is given: the best one, unless another may well be better."""

import math

import jax
import jax.numpy as jnp
from jax.scipy.special import erfc

_SILENT, _UNIFORM = 0.07, 0.05
"""The shares of ε that go to silence and to any advice, whatever is believed. So every estimate is
put to the test in the end, and `fit` can value the history without the coin."""

_HOPELESS = 10.0
"""Standard errors behind the best advice."""


def propensities(values: jax.Array, doubt: jax.Array, epsilon: jax.Array) -> jax.Array:
    """The chance of each advice. All three tables are [state, advice], with silence last.

    The rest of ε is spent as far as some other advice may be the best, and is shared out by the
    improvement that each is expected to bring. So it fades as a state becomes known.

    Args:
        values: what each advice is worth; −∞ if it is unavailable.
        doubt: the variance of that.
    """
    options = jnp.arange(values.shape[1], dtype=jnp.int32)[None]
    top = values.max(axis=1, keepdims=True)
    is_silence, is_available = options == values.shape[1] - 1, values > -jnp.inf
    first_best = values.argmax(axis=1, keepdims=True).astype(jnp.int32)
    is_best = jnp.where(values[:, -1:] >= top, is_silence, options == first_best)
    is_rival = is_available & ~is_best

    error = jnp.sqrt(doubt + jnp.where(is_best, doubt, 0).sum(axis=1, keepdims=True)).clip(1e-15)
    behind = ((top - values) / error).clip(0, _HOPELESS)
    chance_of_better = jnp.where(is_rival, erfc(behind / math.sqrt(2)) / 2, 0)
    density = jnp.exp(-(behind**2) / 2) / math.sqrt(2 * math.pi)
    improvement = jnp.where(is_rival, density - behind * chance_of_better, 0).clip(0)
    promise = jnp.sqrt(doubt).clip(1e-10) * improvement
    directed = chance_of_better.sum(axis=1, keepdims=True).clip(max=1) * _shares(promise)
    exploring = epsilon * (
        (1 - _SILENT - _UNIFORM) * directed
        + _SILENT * is_silence.astype(jnp.float32)
        + _UNIFORM * _shares(is_available.astype(jnp.float32))
    )
    return exploring + jnp.where(is_best, (1 - exploring.sum(axis=1, keepdims=True)).clip(0), 0)


def _shares(weights: jax.Array) -> jax.Array:
    return weights / weights.sum(axis=1, keepdims=True).clip(1e-35)
