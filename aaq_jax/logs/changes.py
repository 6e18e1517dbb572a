"""Whether people change: θ, or the effect of advice, moves with what their earlier rows hold.

Both are ratios Σ numerator / Σ denominator over the rows. With m the moderators less their means
given the case, the slopes β of such a ratio solve

    Σ m · (numerator − denominator · (level + m·β)) = 0

For the effect, the numerator is z·r and the denominator z², with z = 1[shown] − P(shown | x). That
is the weighted and centred least squares of Boruvka, Almirall, Witkiewitz and Murphy (2018), for
micro-randomised trials. Each slope holds the case and the other moderators fixed.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import scipy.special

from aaq_jax.logs import thresholds
from aaq_jax.logs.adherence import Adherence
from aaq_jax.logs.inference import Estimate, cluster_margin, people_by_arm, z_score
from aaq_jax.logs.log import Log, OutcomeLog
from aaq_jax.logs.nuisances import Nuisances
from aaq_jax.logs.reading.earlier_rows import (
    LAST_OUTCOME,
    MODERATORS,
    RECENT_ADVICE,
    TIME,
    summarise_earlier_rows,
)

ADHERENCE, EFFECT = "adherence", "effect"
_ENDS = 0.05, 0.95
_BINS = 6
_TREND_DEGREE = 3


class Bin(NamedTuple):
    """The quantity among the rows whose moderator is near `at`, with a 95% interval."""

    at: float
    estimate: float
    low: float
    high: float


class Change(NamedTuple):
    """A straight line for "adherence" or the "effect" of showing advice, over one moderator.

    Attributes:
        slope: for each unit of the moderator, with the 95% interval `slope_low` to `slope_high`.
        start, end: the moderator's 5th and 95th percentiles; but time starts at 0.
        at_start, at_end: the line there.
        p_value: two-sided, for this slope alone.
        is_clear: it is significant among all that were tested, and not negligible.
        bins: for the figure; only of the clearest change, and of those that are clear.
    """

    quantity: str
    moderator: str
    slope: float
    slope_low: float
    slope_high: float
    start: float
    end: float
    at_start: float
    at_end: float
    p_value: float
    is_clear: bool
    bins: tuple[Bin, ...] = ()

    @property
    def size(self) -> tuple[float, float, float]:
        """From start to end, with its interval."""
        span = self.end - self.start
        return self.slope * span, self.slope_low * span, self.slope_high * span


class Changes(NamedTuple):
    """All that were tested, the clearest first; and the moderators that the features stand for."""

    tests: tuple[Change, ...] = ()
    modelled: frozenset[str] = frozenset()

    @property
    def clear(self) -> list[Change]:
        return [each for each in self.tests if each.is_clear]


class _Ratio(NamedTuple):
    """[row]. A change of less than `negligible` is not reported."""

    quantity: str
    numerator: np.ndarray
    denominator: np.ndarray
    negligible: float


class _Moderator(NamedTuple):
    """[row]: as it is; as it enters the line; and the part of that which identifies its slope."""

    name: str
    values: np.ndarray
    regressor: np.ndarray
    instrument: np.ndarray


def find_changes(nuisances: Nuisances, adherence: Adherence) -> Changes:
    log = nuisances.log
    if log.earlier is None or log.whose is None or np.sum(log.whose >= 0) < thresholds.MANY_ROWS:
        return Changes()
    case, modelled = nuisances, set[str]()
    for name, values in zip(MODERATORS, log.earlier.T, strict=True):
        if (without := case.without_proxies(values)) is not case:
            case, modelled = without, modelled | {name}
    found = nuisances.workers.map(lambda name: _moderator(case, name), MODERATORS)
    if not (moderators := [each for each in found if each is not None]):
        return Changes()
    ratios = _effect(nuisances, moderators)
    if (contrast := adherence.contrast) is not None:
        parts = contrast.agreement, contrast.opportunity
        ratios.append(_Ratio(ADHERENCE, *parts, thresholds.NEGLIGIBLE_SHARE))
    level = thresholds.CHANGE_TEST_LEVEL / max(len(ratios) * len(moderators), 1)
    tests = [each for ratio in ratios for each in _lines(log, ratio, moderators, level)]
    tests.sort(key=lambda each: each.p_value)
    for place, each in enumerate(tests):
        if each.is_clear or not place:
            ratio = next(own for own in ratios if own.quantity == each.quantity)
            values = log.earlier[:, MODERATORS.index(each.moderator)]
            tests[place] = each._replace(bins=_bins(log, ratio, values))
    return Changes(tuple(tests), frozenset(modelled))


def _moderator(nuisances: Nuisances, name: str) -> _Moderator | None:
    """Each is compared within a person, so that people who merely differ do not seem to change."""
    log = nuisances.log
    assert log.earlier is not None and log.whose is not None
    values, whose = log.earlier[:, MODERATORS.index(name)], log.whose + 1
    rows = np.flatnonzero(~np.isnan(values) & (whose > 0))
    if len(rows) < thresholds.MANY_ROWS or not np.ptp(np.quantile(values[rows], _ENDS)):
        return None
    if name == RECENT_ADVICE and ((log.recommended >= 0).all() or people_by_arm(log) is not None):
        return None  # it would only stand for time, or for the person's arm
    if name == LAST_OUTCOME and not isinstance(log, OutcomeLog):
        return None
    own, whose = values[rows], whose[rows]
    within = own
    # The length of an episode that ends is an outcome, so its mean time must not be used.
    lengths_are_fixed = not isinstance(log, OutcomeLog) or log.terminal.all() == log.terminal.any()
    if name == TIME and lengths_are_fixed:
        within = _less_own_mean(own, whose)
    elif name == LAST_OUTCOME:
        within = _last_surprise(log)[rows]
    regressor, instrument = np.zeros((2, len(log)))
    instrument[rows] = nuisances.residuals(rows, within)
    regressor[rows] = own - own.mean() if name == LAST_OUTCOME else instrument[rows]
    if instrument[rows].std() <= thresholds.NEGLIGIBLE_CORRELATION * own.std():
        return None
    return _Moderator(name, values, regressor, instrument)


def _less_own_mean(values: np.ndarray, whose: np.ndarray) -> np.ndarray:
    return values - (np.bincount(whose, values) / np.bincount(whose).clip(1))[whose]


def _last_surprise(log: Log) -> np.ndarray:
    """The last outcome, less the trend at its time, and less the person's mean of those so far.

    Under a trend, those who seldom follow would have older, and so other, last outcomes. A mean
    over the person's later rows would hold this row's own.
    """
    assert isinstance(log, OutcomeLog) and log.earlier is not None and log.whose is not None
    time, followed = log.earlier[:, MODERATORS.index(TIME)], log.followed
    powers = np.vander(time / time.max(), _TREND_DEGREE + 1)[:, :-1]
    outcome, whose = log.outcome_sign * log.reward, log.whose[followed] + 1
    # The trend is that within people, since those who stay longest may differ from the others.
    within = np.column_stack([_less_own_mean(each[followed], whose) for each in powers.T])
    outcome = outcome - powers @ np.linalg.lstsq(within, outcome[followed], rcond=None)[0]
    earlier = summarise_earlier_rows(log.whose, time, followed, np.where(followed, outcome, np.nan))
    order = np.lexsort((time, log.whose))
    last = earlier[order, MODERATORS.index(LAST_OUTCOME)]
    terms = np.array([np.nan_to_num(last), ~np.isnan(last)])
    sums, first = terms.cumsum(axis=1), np.searchsorted(log.whose[order], log.whose[order])
    total, count = sums - (sums - terms)[:, first]
    surprise = np.empty(len(log))
    surprise[order] = terms[0] - total / count.clip(1)
    return surprise


def _effect(nuisances: Nuisances, moderators: list[_Moderator]) -> list[_Ratio]:
    """Of showing the advice, on the reward of the same row."""
    log, shown = nuisances.log, nuisances.log.recommended >= 0
    if not isinstance(log, OutcomeLog):
        return []
    negligible = thresholds.NEGLIGIBLE_SHARE * float(log.reward.std())
    if log.initial_reward is not None:
        return [_Ratio(EFFECT, shown * (log.reward - log.initial_reward), 1.0 * shown, negligible)]
    overlaps = nuisances.propensity.overlaps[log.state]
    weight = nuisances.weights * (overlaps[:, -1] & overlaps[:, :-1].any(axis=1))
    if min(np.count_nonzero(weight * side) for side in (shown, ~shown)) < thresholds.MANY_ROWS:
        return []
    surprise = nuisances.propensity.table[log.state, -1] - ~shown
    errors = nuisances.residuals(np.arange(len(log)), log.reward, nuisances.weights)
    # Outcomes, and the share that is advised, may drift with a moderator while the effect does not.
    both, trends = np.column_stack([surprise, errors]), _columns(m.instrument for m in moderators)
    root = np.sqrt(weight)[:, None]
    slopes = np.linalg.lstsq(root * trends, root * both, rcond=None)[0]
    surprise, errors = (both - trends @ slopes).T
    return [_Ratio(EFFECT, weight * surprise * errors, weight * surprise**2, negligible)]


def _columns(columns: Iterable[np.ndarray]) -> np.ndarray:
    """A constant, and each of these in its standard deviations."""
    scaled = [each / each.std() for each in columns]
    return np.column_stack([np.ones(len(scaled[0])), *scaled])


def _lines(log: Log, ratio: _Ratio, moderators: list[_Moderator], level: float) -> list[Change]:
    quantity, numerator, denominator, negligible = ratio
    instruments = _columns(each.instrument for each in moderators)
    regressors = _columns(each.regressor for each in moderators)
    system = instruments.T @ (denominator[:, None] * regressors)
    if np.linalg.cond(system) >= 1e9:
        return _lines(log, ratio, moderators[:-1], level) if moderators[1:] else []
    leverages = instruments @ np.linalg.inv(system).T
    coefficients = numerator @ leverages
    errors = numerator - denominator * (regressors @ coefficients)
    mean, found = numerator.sum() / denominator.sum(), []
    for each, slope, leverage in zip(moderators, coefficients[1:], leverages.T[1:], strict=True):
        margin = _margin(Estimate(slope, leverage * errors, leverage * np.abs(denominator)), log)
        slope, margin = float(slope / each.regressor.std()), float(margin / each.regressor.std())
        p_value = float(2 * scipy.special.ndtr(-abs(z_score(slope, margin))))
        start, end = np.nanquantile(each.values, _ENDS, method="nearest").tolist()
        start *= each.name != TIME
        ends = mean + slope * (np.array([start, end]) - np.nanmean(each.values))
        is_clear = p_value < level and abs(slope) * (end - start) > negligible
        line = slope, slope - margin, slope + margin, start, end, float(ends[0]), float(ends[1])
        found.append(Change(quantity, each.name, *line, p_value, bool(is_clear)))
    return found


def _margin(slope: Estimate, log: Log) -> float:
    """A moderator moves slowly, so a person's rows err together, however few the people are."""
    assert log.whose is not None
    if np.count_nonzero(np.bincount(log.whose + 1)) < thresholds.MIN_CLUSTERS_AN_ARM:
        return slope.margin(log)
    return max(slope.margin(log), cluster_margin(slope.influence, slope.leverage, log.whose + 1))


def _bins(log: Log, ratio: _Ratio, values: np.ndarray) -> tuple[Bin, ...]:
    edges = np.unique(np.nanquantile(values, np.arange(1, _BINS) / _BINS, method="lower"))
    place, bins = np.where(np.isnan(values), -1, np.searchsorted(edges, values)), []
    for number in range(len(edges) + 1):
        rows = np.flatnonzero(place == number)
        numerator, denominator = ratio.numerator[rows], ratio.denominator[rows]
        if (
            np.count_nonzero(denominator) >= thresholds.FEW_ROWS
            and (total := denominator.sum()) > 0
        ):
            mean = float(numerator.sum() / total)
            errors = (numerator - mean * denominator) / total
            margin = Estimate(mean, errors, np.abs(denominator) / total).margin(log.take(rows))
            bins.append(Bin(float(values[rows].mean()), mean, mean - margin, mean + margin))
    return tuple(bins)
