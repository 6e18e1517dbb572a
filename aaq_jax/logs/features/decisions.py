"""How advice was given and how it was followed, for cases with features."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from aaq_jax.humans.estimate import NORMAL_95
from aaq_jax.logs.clusters import cluster_margin, units
from aaq_jax.logs.contrasts import RowContrast
from aaq_jax.logs.estimation import AdherenceInterval, estimate_adherence
from aaq_jax.logs.features.boosting import cross_fitted_chances, with_gaps
from aaq_jax.logs.features.case_log import CaseLog
from aaq_jax.logs.log import Log

RARE = 0.03
"""An advice is hardly ever shown to a case if its chance there is below this."""

_ROWS_PER_VISIT = 5
_LEAST_COMPARED_SHARE = 0.05
_HABIT_STRATA = 8


class Chances(NamedTuple):
    """Cross-fitted, for each row.

    Attributes:
        advised: e(a|x), [row, option]: each advice, and last none.
        taken: the chance of each action, whatever the advice; [row, action].
        weight: the estimated chance of the row's advice over the logged one; 1 without that column.
        least: the chance from which on each option counts as seen, [option].
    """

    advised: np.ndarray
    taken: np.ndarray
    weight: np.ndarray
    least: np.ndarray

    @property
    def is_seen(self) -> np.ndarray:
        """bool [row, option]."""
        return self.advised >= self.least

    @property
    def is_compared(self) -> np.ndarray:
        """The rows whose advice was not a foregone conclusion."""
        return self.is_seen.sum(axis=1) > 1

    def baseline(self, adherence: float) -> np.ndarray:
        """b(u|x), [row, action], from taken = θ·e + (1 − θ·shown)·b."""
        by_habit = (
            (self.taken - adherence * self.advised[:, :-1]).clip(0) + 1e-6 * self.taken + 1e-12
        )
        return by_habit / by_habit.sum(axis=1, keepdims=True)


def least_chance(label: np.ndarray, labels: int, min_visits: int) -> np.ndarray:
    """RARE; or less for a label that is rare everywhere, if the log is long enough; [label]."""
    share = np.bincount(label, minlength=labels) / len(label)
    return np.maximum(
        np.minimum(RARE, share / 4), min(_ROWS_PER_VISIT * min_visits / len(label), 0.2)
    )


def estimate_chances(
    source: CaseLog, fold: np.ndarray, min_visits: int, tick: Callable[[], object]
) -> Chances:
    log, shapes, cases = source.log, source.shapes, source.by_row
    actions = len(log.actions)
    option = log.recommended % (actions + 1)
    advised = cross_fitted_chances(shapes, cases, option, actions + 1, fold, tick)
    advised = with_gaps(cases, option, advised, units(log))
    taken = cross_fitted_chances(shapes, cases, log.action, actions, fold, tick)
    least, weight = least_chance(option, actions + 1, min_visits), np.ones(len(log))
    if log.weight is not None:
        own = np.maximum(advised[np.arange(len(log)), option], least[option] / 2)
        of_showing = np.where(option < actions, 1 - advised[:, -1], own)
        weight = log.weight * (of_showing if log.is_of_showing else own)
    return Chances(advised, taken, weight, least)


def adherence_given_features(
    log: Log, chances: Chances, given: np.ndarray | None
) -> tuple[AdherenceInterval, RowContrast | None]:
    """`given` is the baseline, [action], if it is known. The contrast is None if θ is not."""
    rows, advised = np.arange(len(log)), chances.advised[:, :-1]
    compared = chances.is_compared
    if given is None and compared.mean() < _LEAST_COMPARED_SHARE:
        by_advice = replace(log, states=range(advised.shape[1] + 1), state=log.recommended + 1)
        return estimate_adherence(replace(by_advice, weight=None).counts(), None), None
    own = replace(log, state=rows, weight=chances.weight * (compared | (given is not None)))
    adherence = 0.5
    for _ in range(3):  # the baseline only lowers the variance, so a rough θ will do for it
        if given is None:
            contrast = RowContrast.of(own, advised, chances.baseline(adherence))
        else:
            contrast = RowContrast.of(own, 0 * advised, np.broadcast_to(given, advised.shape))
        if (opportunity := contrast.opportunity.sum()) <= 0:
            return AdherenceInterval(np.nan, 0.0, 1.0), None
        adherence = float(np.clip(contrast.agreement.sum() / opportunity, 0, 1))
    # Advice that was always followed is not thereby known to be.
    margin = max(cluster_margin(contrast.errors(adherence), units(log)), NORMAL_95**2) / opportunity
    return AdherenceInterval(
        adherence, max(adherence - margin, 0), min(adherence + margin, 1)
    ), contrast


def as_strata(log: Log, chances: Chances, baseline: np.ndarray) -> Log:
    """The rows as a few states, weighted so that within each the advice ignores the features."""
    option = log.recommended % chances.advised.shape[1]
    habit = baseline[:, baseline.var(axis=0).argmax()]
    band = np.searchsorted(np.quantile(habit, np.arange(1, _HABIT_STRATA) / _HABIT_STRATA), habit)
    pattern = chances.is_seen @ 2 ** np.arange(chances.advised.shape[1])
    strata, stratum = np.unique(pattern * _HABIT_STRATA + band, return_inverse=True)
    rows = np.flatnonzero(chances.is_seen[np.arange(len(log)), option])
    inverse = chances.weight[rows] / chances.advised[rows, option[rows]]
    return replace(log, states=range(len(strata)), state=stratum).take(rows).weighted(inverse)
