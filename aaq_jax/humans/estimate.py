"""The running estimate of θ when the baseline is known."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from aaq_jax.humans.contrast import score_interval
from aaq_jax.support.precision import KahanSum
from aaq_jax.support.types import Numeric


class AdherenceEstimate(NamedTuple):
    """θ̂ = Σ (1[u = advice] − b) / Σ (1 − b), where b = b(advice|x).

    A step on which the baseline would have agreed with the advice anyway counts for nothing.

    Attributes:
        agreement: the numerator.
        opportunity: the denominator.
        overlap: Σ b·(1 − b), the noise that a mixed baseline adds.

    >>> import aaq_jax as aaq
    >>> estimate = aaq.AdherenceEstimate.init()
    >>> for matched in True, True, False:  # habit alone would never have matched
    ...     estimate = estimate.update(matched, 0.0)
    >>> float(estimate.value)  # (2 + ½) / (3 + 1)
    0.625
    """

    agreement: KahanSum
    opportunity: KahanSum
    overlap: KahanSum

    @staticmethod
    def init() -> AdherenceEstimate:
        return AdherenceEstimate(KahanSum.zero(), KahanSum.zero(), KahanSum.zero())

    def update(self, matched: Numeric, chance: Numeric) -> AdherenceEstimate:
        """Count one step: whether u was the advice, and b(advice|x), a bool if b is certain.

        Arrays update one estimate for each entry. To pool a batch, `lax.scan` over it.
        """
        baseline_is_certain = jnp.result_type(chance) == jnp.bool_
        matched, chance = jnp.asarray(matched, jnp.float32), jnp.asarray(chance, jnp.float32)
        return AdherenceEstimate(
            self.agreement.add(matched - chance),
            self.opportunity.add(1 - chance),
            self.overlap if baseline_is_certain else self.overlap.add(chance * (1 - chance)),
        )

    @property
    def value(self) -> jax.Array:
        """θ̂ in [0, 1], under a prior of ½ that weighs as much as one step."""
        return jnp.clip((self.agreement.total + 0.5) / (self.opportunity.total + 1), 0, 1)

    def interval(self) -> tuple[np.ndarray, np.ndarray]:
        """A 95% interval for θ. It needs concrete values, so call it outside `jit`."""
        return score_interval(
            self.agreement.exact(), self.opportunity.exact(), self.overlap.exact()
        )
