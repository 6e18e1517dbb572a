"""θ and the baseline law together, from counts, when the baseline is not known.

In a state, an action a is taken with probability θ + (1−θ)·b(a) when it is advised, (1−θ)·b(a)
when another is advised, and b(a) when none is. Comparing rows that advised a with rows that did
not cancels b, so the estimate has no bias from a baseline that is poorly known.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.optimize

from aaq_jax.humans.adherence import NORMAL_95
from aaq_jax.support.arrays import Array


class Counts(NamedTuple):
    """How often each action a was involved in each state, all [..., action].

    Attributes:
        advised: a was advised.
        followed: a was advised and taken.
        instead: a was taken although another action was advised.
        unadvised: a was taken with no advice shown.
    """

    advised: Array
    followed: Array
    instead: Array
    unadvised: Array

    def visits(self) -> Array:
        """Rows in the state, [..., 1]; at least 1, since it is only ever a divisor."""
        return (self.advised + self.unadvised).sum(-1, keepdims=True).clip(1)

    def contrast(self) -> tuple[Array, Array]:
        """The agreement and the opportunity of each state; the ratio of their sums estimates θ."""
        visits = self.visits()
        others = visits - self.advised
        agreement = self.followed * others - self.advised * (self.instead + self.unadvised)
        opportunity = self.advised * (others - self.unadvised)
        return (agreement / visits).sum(-1), (opportunity / visits).sum(-1)

    def baseline_weights(self, adherence: Array) -> Array:
        """b(a|x) up to a factor: times a was taken unasked, over the chances that it had."""
        elsewhere = self.advised.sum(-1, keepdims=True) - self.advised
        chances = (1 - adherence) * elsewhere + self.unadvised.sum(-1, keepdims=True)
        return (self.instead + self.unadvised) / chances.clip(1e-3)


def estimate_baseline(counts: Counts, adherence: float) -> np.ndarray:
    """The baseline of greatest likelihood at this θ, [state, action]; zeros in an unseen state."""
    unasked = counts.instead + counts.unadvised
    # An action that was only ever taken on advice is no evidence of a habit beyond what θ explains.
    drawn = unasked + counts.followed
    law = drawn / drawn.sum(-1, keepdims=True).clip(1e-300)
    for _ in range(200):  # expectation-maximisation
        by_habit = (1 - adherence) * law
        drawn = unasked + counts.followed * by_habit / (adherence + by_habit).clip(1e-300)
        total = drawn.sum(-1, keepdims=True)
        law, previous = np.where(total > 0, drawn / total.clip(1e-300), law), law
        if np.abs(law - previous).max() < 1e-9:
            break
    return law


def contrast_variance(counts: Counts, baseline: np.ndarray, adherence: float) -> np.ndarray:
    """The variance of agreement − θ·opportunity in each state, given the advice."""
    share = counts.advised / counts.visits()
    mean, square = ((baseline * share**power).sum(-1, keepdims=True) for power in (1, 2))
    missed = 1 - adherence
    # An advised row adds 1 − share[advice] if it is followed, and −share[action] if not.
    hit = adherence + missed * baseline
    first = hit * (1 - share) - missed * (mean - baseline * share)
    second = hit * (1 - share) ** 2 + missed * (square - baseline * share**2)
    advised = (counts.advised * (second - first**2)).sum(-1)
    # An unadvised row adds −(1−θ)·share[action].
    return advised + counts.unadvised.sum(-1) * missed**2 * (square - mean**2)[..., 0]


def contrast_interval(counts: Counts) -> tuple[float, float, float]:
    """θ̂ and a 95% score interval, or (NaN, 0, 1) if no state offers a comparison."""
    agreement, opportunity = (part.sum() for part in counts.contrast())
    if opportunity <= 0:
        return np.nan, 0.0, 1.0
    estimate = float(np.clip(agreement / opportunity, 0, 1))
    baseline = estimate_baseline(counts, estimate)

    def excess(adherence: float) -> float:
        variance = contrast_variance(counts, baseline, adherence).sum()
        return abs(estimate - adherence) * opportunity - NORMAL_95 * np.sqrt(max(variance, 0.25))

    return estimate, _edge(excess, estimate, 0.0), _edge(excess, estimate, 1.0)


def _edge(excess: Callable[[float], float], inside: float, end: float) -> float:
    return end if excess(end) <= 0 else float(scipy.optimize.brentq(excess, inside, end, xtol=1e-7))
