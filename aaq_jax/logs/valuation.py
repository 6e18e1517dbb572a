"""Valuing advice from all of a log's rows, less what choosing it on them has added by luck."""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from aaq_jax.logs.choosing import Chooser
from aaq_jax.logs.empirical import DivergenceError, EmpiricalModel, Following
from aaq_jax.logs.influence import ValueEstimate, estimate_value
from aaq_jax.logs.log import Grouping, OutcomeLog

FOLDS = 5
_FEWEST_EPISODES = 30
_FEWEST_SPLITS, _MOST_SPLITS = 3, 12
_SEED_NOISE = 0.1
"""Splits are added until the seed moves the result by this share of its standard error."""


class Valuation(NamedTuple):
    """The value fields of a Fit. They are NaN for a log that cannot give them."""

    value: float = np.nan
    value_low: float = np.nan
    value_high: float = np.nan
    baseline_value: float = np.nan
    improvement: float = np.nan
    improvement_low: float = np.nan
    improvement_high: float = np.nan

    def reaching(self, other: "Valuation") -> "Valuation":
        """The same estimates, with intervals that hold the other's too."""
        return self._replace(
            value_low=min(self.value_low, other.value_low),
            value_high=max(self.value_high, other.value_high),
            improvement_low=min(self.improvement_low, other.improvement_low),
            improvement_high=max(self.improvement_high, other.improvement_high),
        )


def _splits(log: OutcomeLog, seed: int) -> Iterator[np.ndarray]:
    """Each row's fold, again and again. Episodes stay whole, unless there are few."""
    unit = np.arange(len(log))
    if log.episode is not None and log.episode.max() + 1 >= _FEWEST_EPISODES:
        unit = log.episode
    random = np.random.default_rng(seed)
    for _ in range(_MOST_SPLITS):
        yield (random.permutation(unit.max() + 1) % FOLDS)[unit]


def start_distribution(log: OutcomeLog, named_start: int | None) -> np.ndarray:
    """The named state, or else the episodes' first states, or else all that have rows."""
    if named_start is not None:
        first_states = np.array([named_start])
    elif log.episode is not None:
        _, first_rows = np.unique(log.episode, return_index=True)
        first_states = log.state[first_rows]
    else:
        first_states = np.unique(log.state)
    return np.bincount(first_states, minlength=len(log.states)) / len(first_states)


class Valuer:
    """Values advice from `start`, on the basis of `model`, which holds all the rows."""

    def __init__(self, model: EmpiricalModel, following: Following, start: np.ndarray) -> None:
        self._model, self._following, self._start = model, following, start
        self._baseline = estimate_value(model, model.without_advice, start)

    def _estimates(self, advice: np.ndarray) -> tuple[ValueEstimate, ValueEstimate]:
        """The value, and the improvement."""
        evaluation = self._model.evaluate(advice, self._following)
        value = estimate_value(self._model, evaluation, self._start)
        return value, value.minus(self._baseline)

    def looks_harmful(self, advice: np.ndarray) -> bool:
        """The coin may help to choose advice, but not against the estimate that is reported."""
        value = self._model.evaluate(advice, self._following).value @ self._start
        return value < self._baseline.value - 1e-7 * abs(self._baseline.value)

    def optimism(
        self, advice: np.ndarray, chooser: Chooser, grouping: Grouping, seed: int
    ) -> float:
        """By how much chosen advice looks too good on the rows that chose it, by cross-fitting.

        Advice is chosen again without each fold. To first order, that fold alone would value it
        as all the rows do, plus FOLDS times its own rows' effects. The shortfall is the optimism.
        """
        log, premises = self._model.log, self._model.premises
        precision = _SEED_NOISE * self._estimates(advice)[1].standard_error(log)
        by_split: list[float] = []
        for fold_of_row in _splits(grouping.log, seed):
            shortfalls = []
            for fold in range(FOLDS):
                others = EmpiricalModel(grouping.part(fold_of_row != fold), premises)
                with contextlib.suppress(DivergenceError):  # the fold held the only endings
                    _, found = self._estimates(chooser.improve(others).advice)
                    own = found.effect_of(grouping.part(fold_of_row == fold), log)
                    shortfalls.append(found.effect_of(log, log) - FOLDS * own)
            by_split.append(sum(shortfalls) / max(len(shortfalls), 1))
            count = len(by_split)
            if count >= _FEWEST_SPLITS and np.std(by_split, ddof=1) <= precision * count**0.5:
                break
        # A choice from fewer rows is luckier, by the root of their share, but only on those rows.
        return max(float(np.mean(by_split)), 0.0) / (1 - 1 / FOLDS) ** 0.5

    def valuation(
        self, advice: np.ndarray, ends: tuple[Following, Following], optimism: float
    ) -> Valuation:
        """`ends` are those of θ's interval. An interval's top allows for no optimism at all."""
        model = self._model
        at_low, at_high = (model.evaluate(advice, end).value @ self._start for end in ends)
        fields = {"baseline_value": self._baseline.value}
        for name, estimate in zip(("value", "improvement"), self._estimates(advice), strict=True):
            margin = estimate.margin(model.log, from_adherence=abs(at_high - at_low) / 2)
            fields[name] = estimate.value - optimism
            fields[f"{name}_low"] = estimate.value - optimism - margin
            fields[f"{name}_high"] = estimate.value + margin
        return Valuation(**fields)
