"""The units in which a network learns, so that one learning rate suits many problems."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

_LARGEST_SCORE = 10.0
"""In standard deviations. An entry that has hardly varied would otherwise swamp the others."""


class Scales(NamedTuple):
    """The mean and the variance of each entry of the inputs so far; and the root mean square
    of the centred rewards."""

    mean: jax.Array
    variance: jax.Array
    reward_size: jax.Array

    @staticmethod
    def init(inputs: jax.Array) -> Scales:
        return Scales(jnp.zeros_like(inputs), jnp.ones_like(inputs), jnp.float32(0))

    def update(self, inputs: jax.Array, reward: jax.Array, step: jax.Array) -> Scales:
        """Welford's update. `step` counts the earlier inputs."""
        weight, deviation = 1 / (step.astype(jnp.float32) + 1), inputs - self.mean
        size = jnp.hypot(self.reward_size * jnp.sqrt(1 - weight), reward * jnp.sqrt(weight))
        return Scales(
            self.mean + weight * deviation,
            (1 - weight) * (self.variance + weight * deviation**2),
            size,
        )

    def standardised(self, inputs: jax.Array) -> jax.Array:
        scores = (inputs - self.mean) * lax.rsqrt(self.variance + 1e-30)
        return scores.clip(-_LARGEST_SCORE, _LARGEST_SCORE)

    @property
    def reward_unit(self) -> jax.Array:
        return jnp.where(self.reward_size > 0, self.reward_size, 1)
