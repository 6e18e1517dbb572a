"""θ and the baseline policy together, from counts, when the baseline is not known.

In a state, an action a is taken with probability θ + (1−θ)·b(a) when it is advised, (1−θ)·b(a)
when another is advised, and b(a) when none is. Comparing rows that advised a with rows that did
not cancels b, so the estimate has no bias from a baseline that is poorly known.
"""

from typing import TYPE_CHECKING, Generic, NamedTuple, TypeAlias, TypeVar, cast

import numpy as np
import scipy  # it loads `special` on first use

NORMAL_95 = 1.959964
"""Half the width of a 95% interval, in standard errors."""


def score_interval(
    agreement: np.ndarray,
    opportunity: np.ndarray,
    overlap: np.ndarray | float,
    z: float | np.ndarray = NORMAL_95,
) -> tuple[np.ndarray, np.ndarray]:
    """The θ within z standard errors of the data: Wilson's interval when b is deterministic.

    With n the opportunity and m = 1 − θ, the agreement has the variance m·n − m²·(n − overlap). The
    ends solve (agreement − θ·n)² = z²·variance, which is the quadratic a·m² − 2·h·m + misses² = 0.
    """
    n = np.maximum(opportunity, 1e-12)
    misses = n - np.maximum(agreement, 0)  # less agreement than by chance counts as none
    a = n**2 + z**2 * (n - overlap)
    h = n * misses + z**2 * n / 2
    root = np.sqrt(np.maximum(h**2 - a * misses**2, 0))
    low = np.clip(1 - (h + root) / a, 0, 1)
    high = np.clip(1 - (h - root) / a, 0, 1)
    has_evidence = opportunity > 0
    return np.where(has_evidence, low, 0.0)[()], np.where(has_evidence, high, 1.0)[()]


if TYPE_CHECKING:
    from aaq_jax.support.types import Array

Tally = TypeVar("Tally", bound="Array")

Real: TypeAlias = float | np.ndarray

_MOST_EM_ROUNDS = 200


class AdherenceInterval(NamedTuple):
    """θ̂ with a 95% interval; or NaN with the range that the data allow."""

    value: float
    low: float
    high: float

    @property
    def identified(self) -> bool:
        return not np.isnan(self.value)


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
    policy = by_habit / by_habit.sum(-1, keepdims=True).clip(1e-300)
    for _ in range(_MOST_EM_ROUNDS):
        by_habit = taken_by_habit(counts, policy, adherence)
        total = by_habit.sum(-1, keepdims=True)
        previous = policy
        policy = np.where(total > 0, by_habit / total.clip(1e-300), previous)
        if np.abs(policy - previous).max() < 1e-9:
            break
    return policy


def contrast_variance(
    propensity: np.ndarray, baseline: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The variance of one row's agreement − θ·opportunity, given its advice.

    With m = 1 − θ it is m·linear − m²·quadratic. The arguments are e(a|x) and b(a|x), both
    [case, action]. The two terms are [case, action + 1], with no advice last.
    """
    mean = (baseline * propensity).sum(-1, keepdims=True)
    mean_square = (baseline * propensity**2).sum(-1, keepdims=True)
    # An advised row adds 1[action = advice] − e(action), and an unadvised one −m·e(action).
    by_habit = baseline - mean
    habit_variance = baseline * (1 - 2 * propensity) + mean_square - by_habit**2
    jump = (1 - propensity - by_habit) ** 2
    return np.hstack([habit_variance + jump, 0 * mean]), np.hstack([jump, mean**2 - mean_square])


def ratio_interval(
    agreement: Real, opportunity: Real, linear: Real, quadratic: Real, z: float = NORMAL_95
) -> AdherenceInterval:
    """θ̂ and its score interval, from sums over the rows; see `contrast_variance`."""
    estimate = float(np.clip(agreement / opportunity, 0, 1))
    # m² ≤ m, so this bounds a variance that would make the interval endless.
    linear, quadratic = max(float(linear - min(quadratic, 0)), 1e-12), max(float(quadratic), 0)
    n = np.asarray(opportunity)
    low, high = score_interval(estimate * n, n, n - quadratic * n / linear, z * (linear / n) ** 0.5)
    return AdherenceInterval(estimate, min(float(low), estimate), max(float(high), estimate))


def agreement_bound(followed: np.ndarray, advised: np.ndarray) -> float:
    """The highest θ that some cells allow at 95%, if habit alone could explain all agreement."""
    if not (shown := advised > 0).any():
        return 1.0
    z = scipy.special.ndtri(1 - 0.05 / shown.sum())
    return float(score_interval(followed[shown], advised[shown], 0, z)[1].min())


def contrast_interval(counts: Counts[np.ndarray]) -> AdherenceInterval:
    """For a learner that keeps only counts."""
    agreement, opportunity = (by_state.sum() for by_state in counts.contrast())
    if opportunity <= 0:
        return AdherenceInterval(np.nan, 0.0, agreement_bound(counts.followed, counts.advised))
    baseline = estimate_baseline(counts, float(np.clip(agreement / opportunity, 0, 1)))
    rows = np.column_stack([counts.advised, counts.unadvised.sum(-1)])
    linear, quadratic = contrast_variance(counts.advised / counts.visits(), baseline)
    return ratio_interval(agreement, opportunity, (rows * linear).sum(), (rows * quadratic).sum())
