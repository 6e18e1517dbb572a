"""Whether people change: following, the effect or the outcome's level moves with earlier rows.

Each quantity is a ratio Σ numerator / Σ denominator, whose errors have the mean 0 given the case.
With the moderators m, and an instrument z for each, its slopes β solve

    Σ z · (error − denominator · m·β) = 0

For the effect, that is the weighted and centred least squares of Boruvka, Almirall, Witkiewitz and
Murphy (2018), for micro-randomised trials.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from aaq_jax.logs.adherence import Adherence
from aaq_jax.logs.effects import Effects
from aaq_jax.logs.history import (
    LAST_OUTCOME,
    RECENT_ADVICE,
    TIME,
    USUAL_MEMORY,
    History,
    Order,
    moderators_of,
)
from aaq_jax.logs.intervals import Clusters, Estimate, Interval
from aaq_jax.logs.log import FEW_ROWS, Log, group_means, numbered
from aaq_jax.logs.nuisances import NEGLIGIBLE_SHARE, Nuisances

ADHERENCE, EFFECT, LEVEL = "adherence", "effect", "level"

_MEMORIES = USUAL_MEMORY, 0.0, 0.5, 0.92
_LEVELS = {TIME: 0.01, RECENT_ADVICE: 0.002, LAST_OUTCOME: 0.001}
"""Of all tests of one moderator together. After a false alarm, a rule would need the history."""

_TIME_IN_A_RULE = 1e-4
"""Advice does not move time, so values without it still hold as means over the log's own times."""

_PLAIN_EVIDENCE = 12
"""A χ² below which the log cannot tell one memory from another."""

_FEWEST_ROWS, _BLOCK, _BINS = 100, 50, 6


class Bin(NamedTuple):
    """The quantity among the rows whose moderator is near `at`, with a 95% interval."""

    at: float
    estimate: float
    low: float
    high: float


class Change(NamedTuple):
    """A straight line over one moderator, for "adherence", the "effect" or the outcome's "level".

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
    def size(self) -> Interval:
        """From start to end."""
        span = self.end - self.start
        return Interval(span * self.slope, span * self.slope_low, span * self.slope_high)


class Changes(NamedTuple):
    """All that were tested, the clearest first; and the memory of recent advice that fits best.

    `drifts`: anything may move with time, be it only the outcome's level.
    """

    tests: tuple[Change, ...] = ()
    memory: float = USUAL_MEMORY
    drifts: bool = False

    def history(self, is_asked: bool) -> History | None:
        """The last outcome joins only if it clearly matters. Otherwise it would stand for the
        person's own level, and advice that raises it would seem to raise that. Time joins only if
        anything drifts, since values from the start then rest on the first rows alone."""
        clear = {each.moderator for each in self.tests if each.is_clear}
        if not is_asked and clear <= {TIME}:
            fades = any(each.is_clear and each.p_value < _TIME_IN_A_RULE for each in self.tests)
            return History((TIME,), is_sequence=False) if fades else None
        may_tire = any(x.moderator == RECENT_ADVICE and x.p_value < 0.01 for x in self.tests)
        if clear == {TIME} and not may_tire:
            return History((TIME,))
        return History((*[TIME] * self.drifts, RECENT_ADVICE, *clear & {LAST_OUTCOME}), self.memory)


class _Ratio(NamedTuple):
    """[row]. A change of less than `negligible` is not reported."""

    mean: float
    errors: np.ndarray
    denominator: np.ndarray
    negligible: float


class _Moderator(NamedTuple):
    """[row]: as it is, in standard deviations, and its instrument; and the ends of its line."""

    values: np.ndarray
    scaled: np.ndarray
    instrument: np.ndarray
    ends: tuple[float, float]
    spread: float

    @staticmethod
    def of(name: str, values: np.ndarray, instrument: np.ndarray) -> "_Moderator":
        known = values[~np.isnan(values)]
        start, end = np.quantile(known, [0.05 * (name != TIME), 0.95], method="nearest").tolist()
        scaled = np.nan_to_num((values - known.mean()) / known.std())
        return _Moderator(values, scaled, instrument, (start, end), float(known.std()))


def find_changes(
    whole: Log, nuisances: Nuisances, adherence: Adherence, effects: Effects
) -> Changes:
    """`whole` also has the rows that were left out, since they too were a part of the history."""
    log, order = nuisances.log, Order.of(nuisances.log)
    whole_order = order if len(whole) == len(log) else Order.of(whole)
    if order is None or whole_order is None or np.count_nonzero(order.position()) < _FEWEST_ROWS:
        return Changes()
    ratios, rows = _ratios(nuisances, adherence, effects), np.argsort(whole.row)[log.row]
    values = {name: x[rows] for name, x in moderators_of(whole, whole_order, USUAL_MEMORY).items()}
    sources, memory = _instruments(log, order, values), USUAL_MEMORY
    if nuisances.surprise.any() and not nuisances.clusters.is_cluster_randomised:
        sources |= {each: order.recent(nuisances.surprise, each) for each in _MEMORIES}
    left = nuisances.workers.map(lambda source: _unexplained(nuisances, source), sources.values())
    instruments = {key: x for key, x in zip(sources, left, strict=True) if x is not None}
    if evidence := {m: _evidence(instruments[m], ratios) for m in _MEMORIES if m in instruments}:
        memory = max(evidence, key=evidence.__getitem__)
        is_plain = evidence[memory] > _PLAIN_EVIDENCE or USUAL_MEMORY not in evidence
        memory = memory if is_plain else USUAL_MEMORY
        instruments[RECENT_ADVICE] = instruments[memory]
        values[RECENT_ADVICE] = whole_order.recent(whole.recommended >= 0, memory)[rows]
    moderators = {
        name: _Moderator.of(name, own, instruments[name])
        for name, own in values.items()
        if name in instruments and np.nanstd(own) > 0
    }
    # A moderator moves slowly, so neighbouring rows err together, however few the people are.
    clusters = nuisances.clusters
    if len(clusters.groupings) == 1 and len(log) >= FEW_ROWS * _BLOCK:
        block = numbered(order.whose * len(log) + order.position() // _BLOCK)
        clusters = clusters._replace(groupings=(*clusters.groupings, block))
    lines = [x for each in ratios.items() for x in _lines(*each, moderators, clusters)]
    scale = 1.0 if log.reward is None else float(log.reward.std()) or 1.0
    drifts = any(_drifts(each, 1.0 if each.quantity == ADHERENCE else scale) for each in lines)
    tests = _judged([x for x in lines if x.quantity != LEVEL or x.moderator != TIME], ratios)
    for place, each in enumerate(tests):
        if each.is_clear or not place:
            bins = _bins(ratios[each.quantity], values[each.moderator], clusters)
            tests[place] = each._replace(bins=bins)
    return Changes(tuple(tests), memory, drifts)


def _drifts(line: Change, scale: float) -> bool:
    """With time: by much in all, or fast enough to pass for the history that builds up meanwhile.

    A person's first few rows alone would give a long log a slight slope.
    """
    size, in_twenty_rows = abs(line.size.value) / scale, 20 * abs(line.slope) / scale
    is_large = size > 0.25 or in_twenty_rows > 0.05
    return line.moderator == TIME and line.p_value < _LEVELS[TIME] and is_large


def _evidence(instrument: np.ndarray, ratios: Mapping[str, _Ratio]) -> float:
    """The sum of the squared scores of its slopes."""
    errors = [each.errors for each in ratios.values() if each.errors.std() > 1e-6 * each.negligible]
    products = [instrument * each for each in errors]
    return sum(x.sum() ** 2 / (x @ x) for x in products)


def _ratios(nuisances: Nuisances, adherence: Adherence, effects: Effects) -> dict[str, _Ratio]:
    log, ratios = nuisances.log, {}
    if (contrast := adherence.contrast) is not None:
        level = contrast.ratio()
        errors = contrast.errors(level)
        ratios[ADHERENCE] = _Ratio(level, errors, contrast.opportunity, NEGLIGIBLE_SHARE)
    if log.reward is not None and (spread := float(log.reward.std())):
        if effects.contrast is not None:
            effect, errors = effects.arms[1].effect, effects.among * effects.contrast.correction
            ratios[EFFECT] = _Ratio(effect, errors, 1.0 * effects.among, NEGLIGIBLE_SHARE * spread)
        errors = nuisances.weight * nuisances.reward_errors
        # A cost that is small in each row adds up over all that follow.
        ratios[LEVEL] = _Ratio(float(log.reward.mean()), errors, nuisances.weight, 0.01 * spread)
    return ratios


def _instruments(
    log: Log, order: Order, moderators: Mapping[str, np.ndarray]
) -> dict[str | float, np.ndarray]:
    """Each is compared within a person, so that people who merely differ do not seem to change."""
    time, last = moderators[TIME], moderators[LAST_OUTCOME]
    # The length of an episode that ends is an outcome, so its mean time must not be used.
    if log.terminal.all() == log.terminal.any():
        time = time - group_means(order.whose, time)
    if np.isnan(last).all():
        return {TIME: time}
    # Under a trend, those who seldom follow would have older, and so other, last outcomes.
    when = order.last(np.where(log.followed, time, np.nan))
    known, powers = ~np.isnan(last + when), np.vander(np.nan_to_num(when) / max(np.ptp(time), 1), 4)
    powers, last = powers * known[:, None], np.where(known, last, 0)
    last = last - powers @ np.linalg.lstsq(powers.T @ powers, last @ powers, rcond=None)[0]
    # A mean over the person's later rows would hold this row's own outcome.
    usual = (order.total(last) + last) / (order.total(1.0 * known) + known).clip(1)
    return {TIME: time, LAST_OUTCOME: known * (last - usual)}


def _unexplained(nuisances: Nuisances, values: np.ndarray) -> np.ndarray | None:
    """By the case; None if the case holds nearly all of it already."""
    left = nuisances.residuals(values)
    is_left = left.std() > 0.2 * values.std() > 1e-9 * np.abs(values).max()
    return left / left.std() if is_left else None


def _lines(
    quantity: str, ratio: _Ratio, moderators: Mapping[str, _Moderator], clusters: Clusters
) -> list[Change]:
    """A level that follows its own last value is no effect of advice."""
    used = {name: x for name, x in moderators.items() if quantity != LEVEL or name != LAST_OUTCOME}
    ones = np.ones(len(ratio.errors))
    regressors = np.array([ones, *(each.scaled for each in used.values())])
    instruments = np.array([ones, *(each.instrument for each in used.values())])
    if not np.linalg.cond(system := instruments * ratio.denominator @ regressors.T) < 1e9:
        return []
    leverages, found = np.linalg.inv(system) @ instruments, []
    slopes = leverages @ ratio.errors
    errors = ratio.errors - ratio.denominator * (slopes @ regressors)
    for (name, x), slope, leverage in zip(used.items(), slopes[1:], leverages[1:], strict=True):
        estimate = Estimate(slope, leverage * errors, leverage * ratio.denominator)
        line = Interval(*(float(each / x.spread) for each in clusters.interval(estimate)))
        at_start, at_end = (ratio.mean + line.value * (x.ends - np.nanmean(x.values))).tolist()
        found.append(Change(quantity, name, *line, *x.ends, at_start, at_end, line.p_value, False))
    return found


def _judged(tests: list[Change], ratios: Mapping[str, _Ratio]) -> list[Change]:
    def is_clear(change: Change) -> bool:
        tried = sum(each.moderator == change.moderator for each in tests)
        tried *= len(_MEMORIES) if change.moderator == RECENT_ADVICE else 1
        is_large = abs(change.size.value) > ratios[change.quantity].negligible
        return is_large and change.p_value < _LEVELS[change.moderator] / tried

    judged = [each._replace(is_clear=is_clear(each)) for each in tests]
    return sorted(judged, key=lambda each: (not each.is_clear, each.p_value))


def _bins(ratio: _Ratio, values: np.ndarray, clusters: Clusters) -> tuple[Bin, ...]:
    edges = np.unique(np.nanquantile(values, np.arange(1, _BINS) / _BINS, method="lower"))
    place, bins = np.where(np.isnan(values), -1, np.searchsorted(edges, values)), []
    for inside in (place == number for number in range(len(edges) + 1)):
        if np.count_nonzero(own := inside * ratio.denominator) >= FEW_ROWS and own.sum() > 0:
            estimate = Estimate.ratio(inside * ratio.errors + ratio.mean * own, own)
            bins.append(Bin(float(values[inside].mean()), *clusters.interval(estimate)))
    return tuple(bins)
