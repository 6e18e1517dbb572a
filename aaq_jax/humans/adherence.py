"""The human, the value of a state when advice is followed only sometimes, and the estimate of θ."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from aaq_jax.support.arrays import Array, Sum, fold
from aaq_jax.support.checks import InputError, check_fractions, is_traced

NO_ADVICE = -1
"""A recommendation that leaves the human to their baseline."""

DEFAULT_ADHERENCE = 0.7
NORMAL_95 = 1.959964
"""Half the width of a 95% interval, in standard errors."""


def state_value(advised: Array, habitual: Array, adherence: Array) -> Array:
    """V(x) = θ·Q(x, advice) + (1−θ)·Σ_u b(u|x)·Q(x,u), elementwise.

    Args:
        advised: Q(x, advice), which is max_u Q(x,u) under the best advice.
        habitual: Σ_u b(u|x)·Q(x,u), what the baseline is worth.
        adherence: θ.
    """
    # One product only: a compiler cannot fuse it in two ways that round differently.
    return habitual + adherence * (advised - habitual)


def baseline_mean(q: Array, baseline: Array) -> Array:
    """Σ_u b(u|x)·Q(x,u) over the last axis. An unavailable action's −∞ does not count."""
    return fold(jnp.add, baseline * jnp.where(baseline > 0, q, 0))


def implemented_action(recommended: Array, habit: Array, coin: Array, adherence: Array) -> Array:
    """The human: the advice if the uniform `coin` falls below θ, else the baseline's draw."""
    return jnp.where((coin < adherence) & (recommended != NO_ADVICE), recommended, habit)


def check_adherence(adherence: Array, num_states: int) -> Array:
    """θ as one number, or as one number a state."""
    if not is_traced(adherence):
        adherence = check_fractions("adherence", adherence)
    adherence = adherence if hasattr(adherence, "shape") else jnp.asarray(adherence)
    if adherence.shape not in ((), (num_states,)):
        raise InputError(
            f"adherence must be one number, or one for each of the {num_states} states; "
            f"its shape is {adherence.shape}"
        )
    return adherence


class AdherenceEstimate(NamedTuple):
    """θ̂ = Σ (1[u = advice] − b) / Σ (1 − b), where b = b(advice|x).

    A step on which the baseline would have agreed with the advice anyway counts for nothing.

    Attributes:
        agreement: the numerator.
        opportunity: the denominator.
        overlap: Σ b·(1 − b), the noise that a mixed baseline adds.
    """

    agreement: Sum
    opportunity: Sum
    overlap: Sum

    @staticmethod
    def init() -> "AdherenceEstimate":
        return AdherenceEstimate(Sum.zero(), Sum.zero(), Sum.zero())

    def update(self, matched: Array, chance: Array) -> "AdherenceEstimate":
        """Count one step: whether u was the advice, and b(advice|x), a bool if b is certain."""
        certain = jnp.result_type(chance) == jnp.bool_
        chance = jnp.asarray(chance, jnp.float32)
        return AdherenceEstimate(
            self.agreement.add(matched - chance),
            self.opportunity.add(1 - chance),
            self.overlap if certain else self.overlap.add(chance * (1 - chance)),
        )

    @property
    def value(self) -> Array:
        """θ̂ in [0, 1], under a prior of ½ that weighs as much as one step."""
        return jnp.clip((self.agreement.total + 0.5) / (self.opportunity.total + 1), 0, 1)

    def interval(self) -> tuple[Array, Array]:
        """A 95% interval for θ. It needs concrete values, so call it outside `jit`."""
        return score_interval(
            self.agreement.exact(), self.opportunity.exact(), self.overlap.exact()
        )


def agreement_variance(opportunity: Array, overlap: Array, adherence: Array) -> Array:
    """m·n − m²·(n − overlap), with n the opportunity and m = 1 − θ. The mean is θ·n."""
    return (1 - adherence) * (opportunity - (1 - adherence) * (opportunity - overlap))


def score_interval(
    agreement: Array, opportunity: Array, overlap: Array, z: float = NORMAL_95
) -> tuple[Array, Array]:
    """The θ within z standard errors of the data: Wilson's interval when b is deterministic.

    Its ends solve (agreement − θ·n)² = z²·`agreement_variance`, a quadratic in 1 − θ.
    """
    n = np.maximum(opportunity, 1e-12)
    misses = n - np.maximum(agreement, 0)  # less agreement than by chance counts as none
    square, linear = n**2 + z**2 * (n - overlap), n * misses + z**2 * n / 2
    reach = np.sqrt(np.maximum(linear**2 - square * misses**2, 0))
    low, high = (np.clip(1 - (linear + sign * reach) / square, 0, 1) for sign in (1, -1))
    return np.where(opportunity > 0, low, 0.0)[()], np.where(opportunity > 0, high, 1.0)[()]
