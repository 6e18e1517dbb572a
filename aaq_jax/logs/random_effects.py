"""Each person's θ, shrunk toward the others', and the spread between people."""

from typing import NamedTuple

import numpy as np
import scipy.special

from aaq_jax.logs.intervals import Estimate, Interval
from aaq_jax.logs.log import Log
from aaq_jax.support.labels import Label

_SPREADS = np.linspace(0, 0.5, 251)
"""No θ in [0, 1] can have a larger standard deviation."""

_POSTERIOR_DRAWS, _BISECTIONS = 20, 20
_POPULATION_DEVIATIONS = 3
"""A person's θ is taken to lie this near the mean, unless their own rows say otherwise."""


class Contrast(NamedTuple):
    """The parts of θ̂ = Σ agreement / Σ opportunity, by row or summed by group.

    `linear` and `quadratic` are the terms of `contrast_variance`.
    """

    agreement: np.ndarray
    opportunity: np.ndarray
    linear: np.ndarray
    quadratic: np.ndarray

    def ratio(self) -> float:
        return float(np.clip(self.agreement.sum() / self.opportunity.sum(), 0, 1))

    def estimate(self) -> Estimate:
        return Estimate.ratio(self.agreement, self.opportunity)

    def errors(self, adherence: float | np.ndarray) -> np.ndarray:
        return self.agreement - adherence * self.opportunity

    def variance(self, adherence: float | np.ndarray) -> np.ndarray:
        """Of the errors, if this is the true θ."""
        return (1 - adherence) * (self.linear - (1 - adherence) * self.quadratic)


class Person(NamedTuple):
    """One person's θ with a 95% interval, from `advised` rows; NaN if they have none."""

    person: Label
    advised: int
    adherence: float
    adherence_low: float
    adherence_high: float


class RandomEffects(NamedTuple):
    """`spread` is the standard deviation of θ between the people, with a 95% interval."""

    people: tuple[Person, ...] = ()
    spread: Interval = Interval()


def fit_random_effects(log: Log, by_row: Contrast) -> RandomEffects:
    """The normal hierarchical model θ_p ~ N(μ, τ²), with flat priors on μ and τ.

    A person's errors at the pooled θ sum to opportunity·(θ_p − θ), plus noise. The variance of that
    noise comes from the model at the pooled θ, and not from the person's own rows: those who
    happened to follow every time would look exact, and pull everyone up.
    """
    if log.person is None:
        return RandomEffects()
    person, pooled = log.person + 1, by_row.ratio()

    def by_person(values: np.ndarray) -> np.ndarray:
        return np.bincount(person, values, len(log.people) + 1)[1:]

    advised = by_person(1.0 * (log.recommended >= 0)).astype(np.int64)
    own = Contrast(*map(by_person, by_row))
    # An unadvised row's opportunity has the mean 0, and goes with its error.
    opportunity = by_person(by_row.opportunity * (log.recommended >= 0))
    tells = opportunity > 1e-9
    if tells.sum() < 2:
        return RandomEffects()
    opportunity, errors = opportunity * tells, own.errors(pooled) * tells
    # Half a miss, so that a log in which all followed does not look exact.
    noise = own.variance(min(pooled, 1 - 0.5 / max(opportunity.sum(), 1))).clip(1e-9)
    # The pooled variance already holds τ² for each row alone; the rest is that between rows.
    loading = (opportunity**2 - own.quadratic.clip(0)).clip(0)

    log_likelihood, shift, shift_variance = np.array(
        [_given_spread(opportunity, errors, noise + spread**2 * loading) for spread in _SPREADS]
    ).T
    cumulative = scipy.special.softmax(log_likelihood).cumsum()
    spread = _SPREADS[np.searchsorted(cumulative, [0.5, 0.025, 0.975])]
    drawn = np.searchsorted(cumulative, (np.arange(_POSTERIOR_DRAWS) + 0.5) / _POSTERIOR_DRAWS)
    between, mean = _SPREADS[drawn, None] ** 2, shift[drawn, None]
    slope = between * opportunity / np.maximum(noise + between * loading, between * opportunity**2)
    shrunk = (pooled + (mean + slope * (errors - mean * opportunity)).mean(axis=0)).clip(0, 1)

    prior = _Prior(pooled + mean.mean(), between.mean() + shift_variance[drawn].mean())
    step = by_row.linear.sum() / by_row.opportunity.sum()
    ends = _intervals(own, tells & (own.opportunity > 1e-9), shrunk, prior, step)
    levels = np.where(advised > 0, [shrunk, *ends], np.nan)
    people = tuple(map(Person, log.people, advised.tolist(), *levels.tolist()))
    return RandomEffects(people, Interval(*spread.tolist()))


def _given_spread(
    opportunity: np.ndarray, errors: np.ndarray, variance: np.ndarray
) -> tuple[float, float, float]:
    """The restricted log-likelihood of τ; and μ less the pooled θ, with its variance."""
    precision = (opportunity**2 / variance).sum()
    shift = (opportunity * errors / variance).sum() / precision
    misfit = ((errors - shift * opportunity) ** 2 / variance + np.log(variance)).sum()
    return -(misfit + np.log(precision)) / 2, shift, 1 / precision


class _Prior(NamedTuple):
    """Of a new person's θ."""

    mean: float
    variance: float


def _intervals(
    own: Contrast, tells: np.ndarray, shrunk: np.ndarray, prior: _Prior, step: float
) -> list[np.ndarray]:
    """The θ that each person's own rows do not reject at 5%, within the range of the others.

    A posterior interval holds 95% of the people, but seldom those at either end. The FAB interval
    of Yu and Hoff (2018) holds each θ 95% of the time, and uses the prior only to be shorter for
    usual people. With the score z and its standard error σ, its test is

        p = 1 − |Φ(z + 2σ·(mean − θ)/variance) − Φ(−z)|

    A few rows rule out little, so it is cut to the prior's range, unless they reject its mean.

    Args:
        step: what one row adds to the errors. Half of it is Yates's continuity correction.
    """

    def is_accepted(adherence: np.ndarray) -> np.ndarray:
        errors, deviation = own.errors(adherence), np.sqrt(own.variance(adherence).clip(1e-12))
        z = np.sign(errors) * (np.abs(errors) - step / 2).clip(0) / deviation
        error = deviation / own.opportunity.clip(1e-9)
        tilt = 2 * error * (prior.mean - adherence) / prior.variance
        return ~tells | (np.abs(scipy.special.ndtr(z + tilt) - scipy.special.ndtr(-z)) <= 0.95)

    is_usual, ends = is_accepted(np.full(len(shrunk), prior.mean)), []
    for side in -1, 1:
        reach = np.where(is_usual, _POPULATION_DEVIATIONS * prior.variance**0.5, np.inf)
        inside, outside = shrunk, (prior.mean + side * reach).clip(0, 1)
        for _ in range(_BISECTIONS):
            tried = (inside + outside) / 2
            inside, outside = np.where(is_accepted(tried), [tried, outside], [inside, tried])
        ends.append(outside)
    return [np.minimum(ends[0], shrunk), np.maximum(ends[1], shrunk)]
