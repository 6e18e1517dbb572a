"""A run's account of its episodes, from which regret is summed where they end."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp

from aaq_jax.support.precision import KahanSum


class Episodes(NamedTuple):
    """The number of finished episodes and the sum of their discounted returns; and of the
    unfinished one, its return so far and λ to the power of its age."""

    finished: KahanSum
    returns: KahanSum
    so_far: jax.Array
    weight: jax.Array

    @staticmethod
    def none() -> Episodes:
        return Episodes(KahanSum.zero(), KahanSum.zero(), jnp.float32(0), jnp.float32(1))

    def after(self, reward: jax.Array, discount: jax.Array, is_over: jax.Array) -> Episodes:
        # The `where` keeps a compiler from fusing product and sum in some batches alone.
        so_far = self.so_far + jnp.where(self.weight > 0, self.weight * reward, 0)
        return Episodes(
            self.finished.add(is_over),
            self.returns.add(jnp.where(is_over, so_far, 0)),
            jnp.where(is_over, 0, so_far),
            jnp.where(is_over, 1, self.weight * discount),
        )
