"""What the estimates must know of each case, but do not report: propensities and conditional means.

With states they are cell means. With features they are cross-fitted models, in `models/`. All
that is built on them is written once.
"""

import abc
import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from aaq_jax.humans.contrast import estimate_baseline
from aaq_jax.logs import thresholds
from aaq_jax.logs.diagnostics import Diagnostic, diagnose
from aaq_jax.logs.log import Log, OutcomeLog
from aaq_jax.logs.workers import Workers
from aaq_jax.support.labels import Label


class Probabilities(NamedTuple):
    """P(class | case), [case, class], and the `least` that counts as overlap, which broadcasts."""

    table: np.ndarray
    least: np.ndarray

    @property
    def overlaps(self) -> np.ndarray:
        return self.table >= self.least

    @property
    def has_several(self) -> np.ndarray:
        """bool [case]: two classes or more overlap."""
        return self.overlaps.sum(axis=1) > 1

    @property
    def clipped(self) -> np.ndarray:
        """Safe to divide by. Nothing that overlaps is changed."""
        return np.maximum(self.table, self.least / 2)


def least_share(rows: int, min_visits: int) -> float:
    """Of a log of so many rows, the share that an option needs in order to be modelled."""
    return min(thresholds.ROWS_PER_VISIT * min_visits / rows, thresholds.SUFFICIENT_SHARE)


def least_propensity(share: np.ndarray | float) -> np.ndarray:
    """Below this, the chance of what has this overall share is no overlap."""
    return np.minimum(thresholds.MIN_PROPENSITY, thresholds.RELATIVE_PROPENSITY * np.asarray(share))


class Partition(NamedTuple):
    """The rows in groups, by one variable that describes their cases.

    Attributes:
        labels: of the groups: the states, or phrases such as "ward is west".
        group: [row].
    """

    variable: str
    labels: Sequence[Label]
    group: np.ndarray
    is_of_states: bool = False

    def where(self, group: int) -> str:
        return where_text(self.labels[group], self.is_of_states)

    def total(self, values: np.ndarray | None = None) -> np.ndarray:
        return np.bincount(self.group, values, len(self.labels))


def where_text(label: Label, is_state: bool) -> str:
    return f"in state {label!r}" if is_state else f"where {label}"


class Nuisances(abc.ABC):
    """Of one log. Each part is estimated when it is first asked for."""

    workers = Workers()

    def __init__(self, log: Log) -> None:
        self.log = log

    @abc.abstractmethod
    def probabilities(self, label: np.ndarray, classes: int) -> Probabilities:
        """Of a class that each row has."""

    @abc.abstractmethod
    def residuals(
        self, rows: np.ndarray, values: np.ndarray, weight: np.ndarray | None = None
    ) -> np.ndarray:
        """`values` less their mean given the case, among these rows; all [len(rows)]."""

    @abc.abstractmethod
    def baseline(self, adherence: float) -> np.ndarray:
        """b(u|x) at this θ, [case, action]."""

    @abc.abstractmethod
    def stratified(self, baseline: np.ndarray) -> Log:
        """The log as a few states, weighted so that within each the advice ignores the case."""

    @abc.abstractmethod
    def given_computed_advice(self) -> "Nuisances":
        """With the advice that was computed, shown or not, as a part of the case.

        These same nuisances, if the case holds it already.
        """

    @abc.abstractmethod
    def of_showing(self, log: Log) -> "Nuisances":
        """Of a log of the same cases, in which all advice counts as one."""

    def without_proxies(self, values: np.ndarray) -> "Nuisances":
        """Without the features that nearly equal these values, [row]; itself if none does."""
        return self

    @property
    @abc.abstractmethod
    def partitions(self) -> list[Partition]:
        """One for the state, or for each feature."""

    def normalised(self, weight: np.ndarray) -> np.ndarray:
        """The weights, as the estimator needs them scaled."""
        return weight

    @functools.cached_property
    def propensity(self) -> Probabilities:
        """e(a|x), [case, option]."""
        return self.probabilities(self.log.option, len(self.log.actions) + 1)

    @functools.cached_property
    def action_propensity(self) -> Probabilities:
        """P(u|x), whatever the advice; [case, action]."""
        return self.probabilities(self.log.action, len(self.log.actions))

    @functools.cached_property
    def is_compared(self) -> np.ndarray:
        """bool [case]: two options or more overlap there."""
        return self.propensity.has_several

    @property
    def weights(self) -> np.ndarray:
        """e(a|x) over the logged propensity, [row]; 1 with no such column.

        Under these weights the advice depends on the case alone, whatever else decided it.
        """
        return self._truncated_weights[0]

    @property
    def diagnostics(self) -> list[Diagnostic]:
        return self._truncated_weights[1]

    @functools.cached_property
    def _truncated_weights(self) -> tuple[np.ndarray, list[Diagnostic]]:
        """Truncated importance sampling (Ionides 2008): of an option's n rows, none counts for
        more than √n. An interval that rests on one row is worthless, and the bias vanishes with n.
        """
        log = self.log
        if log.propensity is None:
            return np.ones(len(log)), []
        modelled = self.propensity.clipped[log.state, log.option]
        if log.is_of_showing:
            of_showing = 1 - self.propensity.table[log.state, -1]
            modelled = np.where(log.recommended >= 0, np.maximum(of_showing, modelled), modelled)
        weight = modelled / log.propensity
        cap = np.sqrt(np.bincount(log.option)).clip(thresholds.MIN_WEIGHT_CAP)[log.option]
        is_cut = (weight > cap) & (self.normalised(weight) > thresholds.MIN_WEIGHT_CAP)
        found = []
        if is_cut.any():
            least = log.propensity[is_cut].min()
            found.append(diagnose("weights_truncated", rows=is_cut.sum(), propensity=least))
        return self.normalised(np.minimum(weight, cap)), found

    def residuals_within(
        self, group: np.ndarray, values: np.ndarray, weight: np.ndarray
    ) -> np.ndarray:
        """The residuals given the case and the group, [row]; 0 where the weight is."""
        residuals = np.zeros(len(group))

        def fill(own: int) -> None:
            rows = np.flatnonzero((group == own) & (weight > 0))
            residuals[rows] = self.residuals(rows, values[rows], weight[rows])

        self.workers.map(fill, np.unique(group[weight > 0]).tolist())
        return residuals

    def where_most(self, marked: np.ndarray) -> str:
        """In words, the group that is most typical of these rows."""
        scores = [each.total(marked) ** 2 / each.total().clip(1) for each in self.partitions]
        best = int(np.argmax([score.max() for score in scores]))
        return self.partitions[best].where(int(scores[best].argmax()))


class CellMeans(Nuisances):
    """The saturated model of a log with states. Its shares are exact, so one row is overlap."""

    def probabilities(self, label: np.ndarray, classes: int) -> Probabilities:
        log = self.log
        counts = np.bincount(log.state * classes + label, minlength=len(log.states) * classes)
        visits = log.visits.clip(1)[:, None]
        return Probabilities(counts.reshape(-1, classes) / visits, 0.5 / visits)

    def residuals(
        self, rows: np.ndarray, values: np.ndarray, weight: np.ndarray | None = None
    ) -> np.ndarray:
        state, weight = self.log.state[rows], np.ones(len(rows)) if weight is None else weight
        means = np.bincount(state, weight * values) / np.bincount(state, weight).clip(1e-300)
        return values - means[state]

    def baseline(self, adherence: float) -> np.ndarray:
        """By maximum likelihood. It is uniform in a state with no rows."""
        policy = estimate_baseline(replace(self.log, weight=self.weights).counts(), adherence)
        policy[policy.sum(axis=1) == 0] = 1 / policy.shape[1]
        return policy

    def stratified(self, baseline: np.ndarray) -> Log:
        return replace(self.log, weight=self.weights)

    @functools.cached_property
    def partitions(self) -> list[Partition]:
        log = self.log
        return [Partition(log.titles.get("state", "state"), log.states, log.state, True)]

    def normalised(self, weight: np.ndarray) -> np.ndarray:
        """So that the rows of each state and advice keep their count (Hájek's weights)."""
        return weight / self.log.cell_means(weight)

    def given_computed_advice(self) -> "CellMeans":
        log, options = self.log, [*self.log.actions, "none"]
        if log.computed is None:
            return self
        computed = log.computed % len(options)
        keys = [log.state * len(options) + computed]
        if len(np.unique(keys[0])) == np.count_nonzero(log.visits):
            return self
        if isinstance(log, OutcomeLog):
            next_state = np.where(log.goes_on, log.next_state, log.state)
            keys.append(next_state * len(options) + computed[_rows_reached(log)])
        strata, stratum = np.unique(keys, return_inverse=True)
        state, *following = stratum.reshape(len(keys), -1)
        names = [f"{log.states[k // len(options)]}, {options[k % len(options)]}" for k in strata]
        log = replace(log, states=names, state=state)
        if isinstance(log, OutcomeLog):
            log = replace(log, next_state=np.where(log.next_state < 0, -1, following[0]))
        return CellMeans(log)

    def of_showing(self, log: Log) -> "CellMeans":
        return CellMeans(log)


def _rows_reached(log: OutcomeLog) -> np.ndarray:
    """The next row of the episode, or else any row of the next state; or itself, with neither."""
    following, visits = log.next_rows(), log.visits
    among = np.random.default_rng(0).integers(visits[log.next_state].clip(1))
    place = ((visits.cumsum() - visits)[log.next_state] + among).clip(max=len(log) - 1)
    is_next = (following >= 0) & (log.state[following] == log.next_state)
    reached = np.where(is_next, following, np.argsort(log.state, kind="stable")[place])
    return np.where(log.goes_on & (visits[log.next_state] > 0), reached, np.arange(len(log)))
