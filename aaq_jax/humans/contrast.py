"""θ and the baseline law together, from counts, when the baseline is not known.

In a state, an action a is taken with probability θ + (1−θ)·b(a) when it is advised, (1−θ)·b(a)
when another is advised, and b(a) when none is. Comparing rows that advised a with rows that did
not cancels b, so the estimate has no bias from a baseline that is poorly known.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar, cast

import numpy as np
import scipy  # it loads `optimize`, which is slow to import, on first use

from aaq_jax.humans.estimate import NORMAL_95
from aaq_jax.support.types import Array

Tally = TypeVar("Tally", bound=Array)

_MOST_EM_ROUNDS = 200


class Counts(NamedTuple, Generic[Tally]):
    """How often each action a was involved in each state, all [..., action].

    Attributes:
        advised: a was advised.
        followed: a was advised and taken.
        instead: a was taken although another action was advised.
        unadvised: a was taken with no advice shown.
    """

    advised: Tally
    followed: Tally
    instead: Tally
    unadvised: Tally

    def visits(self) -> Tally:
        """Rows in the state, [..., 1]; at least 1, since it is only ever a divisor."""
        return cast(Tally, (self.advised + self.unadvised).sum(-1, keepdims=True).clip(1))

    def unasked(self) -> Tally:
        """How often a was taken without being the advice."""
        return cast(Tally, self.instead + self.unadvised)

    def contrast(self) -> tuple[Tally, Tally]:
        """The agreement and the opportunity of each state; the ratio of their sums estimates θ."""
        visits = self.visits()
        other_rows = visits - self.advised
        agreement = self.followed * other_rows - self.advised * self.unasked()
        opportunity = self.advised * (other_rows - self.unadvised)
        return cast(Tally, (agreement / visits).sum(-1)), cast(
            Tally, (opportunity / visits).sum(-1)
        )

    def baseline_weights(self, adherence: Tally) -> Tally:
        """b(a|x) up to a factor: times a was taken unasked, over the chances that it had."""
        other_advice = self.advised.sum(-1, keepdims=True) - self.advised
        chances = (1 - adherence) * other_advice + self.unadvised.sum(-1, keepdims=True)
        return cast(Tally, self.unasked() / chances.clip(1e-3))


def taken_by_habit(
    counts: Counts[np.ndarray], baseline: np.ndarray, adherence: np.ndarray | float
) -> np.ndarray:
    """The rows in which habit chose each action. Of those that followed, it explains a share."""
    coincidence = (1 - adherence) * baseline
    return counts.unasked() + counts.followed * coincidence / (adherence + coincidence).clip(1e-300)


def estimate_baseline(counts: Counts[np.ndarray], adherence: float) -> np.ndarray:
    """The baseline of greatest likelihood at this θ, [state, action]; zeros in an unseen state.

    It is found by expectation-maximisation.
    """
    by_habit = counts.unasked() + counts.followed
    law = by_habit / by_habit.sum(-1, keepdims=True).clip(1e-300)
    for _ in range(_MOST_EM_ROUNDS):
        by_habit = taken_by_habit(counts, law, adherence)
        total = by_habit.sum(-1, keepdims=True)
        previous = law
        law = np.where(total > 0, by_habit / total.clip(1e-300), previous)
        if np.abs(law - previous).max() < 1e-9:
            break
    return law


def contrast_variance(
    counts: Counts[np.ndarray], baseline: np.ndarray, adherence: float
) -> np.ndarray:
    """The variance of agreement − θ·opportunity in each state, given the advice."""
    share = counts.advised / counts.visits()
    mean_share = (baseline * share).sum(-1, keepdims=True)
    mean_square = (baseline * share**2).sum(-1, keepdims=True)
    ignores = 1 - adherence
    # An advised row adds 1 − share[advice] if it is followed, and −share[action] if not.
    matches = adherence + ignores * baseline
    first_moment = matches * (1 - share) - ignores * (mean_share - baseline * share)
    second_moment = matches * (1 - share) ** 2 + ignores * (mean_square - baseline * share**2)
    from_advised = (counts.advised * (second_moment - first_moment**2)).sum(-1)
    # An unadvised row adds −(1−θ)·share[action].
    share_variance = (mean_square - mean_share**2)[..., 0]
    return from_advised + counts.unadvised.sum(-1) * ignores**2 * share_variance


def contrast_interval(counts: Counts[np.ndarray]) -> tuple[float, float, float]:
    """θ̂ and a 95% score interval, or (NaN, 0, 1) if no state offers a comparison."""
    agreement, opportunity = (by_state.sum() for by_state in counts.contrast())
    if opportunity <= 0:
        return np.nan, 0.0, 1.0
    estimate = float(np.clip(agreement / opportunity, 0, 1))
    baseline = estimate_baseline(counts, estimate)

    def excess(adherence: float) -> float:
        """Positive where the data reject this θ."""
        variance = contrast_variance(counts, baseline, adherence).sum()
        return abs(estimate - adherence) * opportunity - NORMAL_95 * np.sqrt(max(variance, 0.25))

    return estimate, _last_accepted(excess, estimate, 0.0), _last_accepted(excess, estimate, 1.0)


def _last_accepted(excess: Callable[[float], float], estimate: float, end: float) -> float:
    """The θ nearest to `end` that the data do not reject."""
    if excess(end) <= 0:
        return end
    return float(scipy.optimize.brentq(excess, estimate, end, xtol=1e-7))
