"""Each person's θ, shrunk toward the others', and the spread between people."""

from typing import NamedTuple

import numpy as np
import scipy.special

from aaq_jax.humans.estimate import NORMAL_95
from aaq_jax.logs.contrasts import RowContrast
from aaq_jax.logs.estimation import AdherenceInterval
from aaq_jax.logs.log import Log
from aaq_jax.support.labels import Label

_SPREADS = np.linspace(0, 0.5, 251)
"""No θ in [0, 1] can have a larger standard deviation."""

_QUANTILES = np.array([0.5, 0.025, 0.975])


class Person(NamedTuple):
    """One person's θ with a 95% interval, from `advised` rows; NaN if they have none."""

    person: Label
    advised: int
    adherence: float
    adherence_low: float
    adherence_high: float


class Crowd(NamedTuple):
    """The people of a log.

    Attributes:
        spread: the standard deviation of θ between them, with a 95% interval.
        margin: half of such an interval for the pooled θ, if they are a sample of people.
    """

    people: tuple[Person, ...] = ()
    spread: tuple[float, float, float] = (np.nan, np.nan, np.nan)
    margin: float = 0.0

    def widen(self, found: AdherenceInterval) -> AdherenceInterval:
        if not self.people:
            return found
        low, high = max(found.value - self.margin, 0), min(found.value + self.margin, 1)
        return AdherenceInterval(found.value, min(found.low, low), max(found.high, high))


def study_crowd(log: Log, contrast: RowContrast, pooled: float) -> Crowd:
    """A normal model of random effects, with flat priors on their mean and on their spread τ.

    A person's sum of errors at the pooled θ is opportunity · (own θ − pooled θ), plus noise.
    """
    if log.person is None:
        return Crowd()
    person, count = log.person + 1, len(log.people) + 1

    def by_person(values: np.ndarray) -> np.ndarray:
        return np.bincount(person, values, count)[1:]

    advised = by_person(log.recommended >= 0).astype(np.int64)
    opportunity, surplus = by_person(contrast.opportunity), by_person(contrast.errors(pooled))
    tells = (advised > 0) & (opportunity > 0)
    if tells.sum() < 2:
        return Crowd()
    opportunity, surplus = opportunity * tells, surplus * tells
    # A few rows can agree exactly by luck, so a person's noise is drawn toward the log's.
    squares = contrast.errors(pooled) ** 2
    rows = by_person(np.ones(len(log)))
    noise = ((by_person(squares) + 30 * squares.mean()) * rows / (rows + 30)).clip(1e-9)

    log_chance, mean, mean_variance = np.array(
        [_given_spread(spread, opportunity, surplus, noise) for spread in _SPREADS]
    ).T
    cumulative = scipy.special.softmax(log_chance).cumsum()
    spread = _SPREADS[np.searchsorted(cumulative, _QUANTILES)]
    drawn = np.searchsorted(cumulative, (np.arange(20) + 0.5) / 20)[:, None]
    prior = _SPREADS[drawn] ** 2
    kept = noise / (noise + prior * opportunity**2)
    own = kept * (mean[drawn] + prior * opportunity * surplus / noise)
    variance = (kept * prior + kept**2 * mean_variance[drawn]).mean(axis=0) + own.var(axis=0)
    levels = pooled + own.mean(axis=0) + scipy.special.ndtri(_QUANTILES)[:, None] * variance**0.5
    levels = np.where(advised > 0, levels.clip(0, 1), np.nan)

    share = opportunity / opportunity.sum()
    of_pooled = noise[tells].sum() / opportunity.sum() ** 2 + prior.mean() * (share @ share)
    return Crowd(
        tuple(map(Person, log.people, advised.tolist(), *levels.tolist())),
        (float(spread[0]), float(spread[1]), float(spread[2])),
        float(NORMAL_95 * of_pooled**0.5),
    )


def _given_spread(
    spread: float, opportunity: np.ndarray, surplus: np.ndarray, noise: np.ndarray
) -> tuple[float, float, float]:
    """The log-likelihood of τ; and the mean θ less the pooled one, with its variance."""
    variance = noise + (spread * opportunity) ** 2
    precision = (opportunity**2 / variance).sum()
    mean = (opportunity * surplus / variance).sum() / precision
    misfit = ((surplus - mean * opportunity) ** 2 / variance + np.log(variance)).sum()
    return -(misfit + np.log(precision)) / 2, mean, 1 / precision
