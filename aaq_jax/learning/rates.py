"""Step sizes and shares of exploration: numbers, or schedules of a count."""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from aaq_jax.support.checks import check_number, check_shape, is_traced
from aaq_jax.support.precision import standard_promotion
from aaq_jax.support.types import Numeric

Rate: TypeAlias = Numeric | Callable[[jax.Array], Numeric]
"""A number in [0, 1], which may be traced, or a schedule such as optax's."""


def check_rate(name: str, rate: Rate) -> Rate:
    """A rate as a pytree: a number is a leaf, so that changing it does not recompile."""
    if callable(rate):
        with standard_promotion():
            _check_share(f"{name} at count 0", rate(0))  # type: ignore[arg-type]
        return Partial(rate)
    return _check_share(name, rate)


def _check_share(name: str, share: Numeric) -> Numeric:
    if is_traced(share):
        check_shape(name, share, ())
        return share
    return np.float32(check_number(name, share, 0, 1))


def rate_at(rate: Rate, count: jax.Array) -> jax.Array:
    with standard_promotion():
        return jnp.asarray(rate(count) if callable(rate) else rate, jnp.float32)


def default_step_size(visits: jax.Array, discount: jax.Array) -> jax.Array:
    """α = (1 + 3·(1−λ)·n)^(−3/4) after n earlier visits, with 1−λ at least 0.02.

    It stays large for about a horizon's worth of visits, while values still travel between
    states, and then decays with Σα = ∞ and Σα² < ∞, as Theorem 1 asks.
    """
    root = jnp.sqrt(1 + 3 * jnp.maximum(1 - discount, 0.02) * visits.astype(jnp.float32))
    return 1 / (root * jnp.sqrt(root))  # two roots cost much less than one power
