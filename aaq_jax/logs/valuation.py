"""Valuing advice from all of a log's rows, less what choosing it on them has added by luck."""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from aaq_jax.logs.choosing import Choice, Chooser, luck_of_passing
from aaq_jax.logs.clusters import FOLDS, deal_folds, shared_margin
from aaq_jax.logs.empirical import DivergenceError, EmpiricalModel, Following
from aaq_jax.logs.influence import ValueEstimate, estimate_value
from aaq_jax.logs.log import Grouping, OutcomeLog

_FEWEST_SPLITS, _MOST_SPLITS = 3, 12
_MOST_ROWS_SPLIT = 3_000_000
_SEED_NOISE = 0.1
"""Splits are added until the seed moves the result by this share of its standard error, or the
limits above are reached."""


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
    random = np.random.default_rng(seed)
    for _ in range(np.clip(_MOST_ROWS_SPLIT // len(log), _FEWEST_SPLITS, _MOST_SPLITS)):
        yield deal_folds(log, random)


def start_distribution(log: OutcomeLog, named_start: int | None) -> np.ndarray:
    """The named state, or else the episodes' first states, or else all that have rows."""
    if named_start is not None:
        first_states = np.array([named_start])
    elif log.begins is not None:
        first_states = log.state[log.begins]
    else:
        first_states = np.unique(log.state)
    return np.bincount(first_states, minlength=len(log.states)) / len(first_states)


class Valuer:
    """Values advice from `start`, on the basis of `model`, which holds all of `grouping`."""

    def __init__(
        self, grouping: Grouping, model: EmpiricalModel, following: Following, start: np.ndarray
    ) -> None:
        self._grouping, self._model = grouping, model
        self._following, self._start = following, start
        self._baseline = estimate_value(model, model.without_advice, start)

    def _estimates(self, advice: np.ndarray) -> tuple[ValueEstimate, ValueEstimate]:
        """The value, and the improvement."""
        evaluation = self._model.evaluate(advice, self._following)
        value = estimate_value(self._model, evaluation, self._start)
        return value, value.minus(self._baseline)

    def looks_harmful(self, advice: np.ndarray) -> bool:
        """The coin may help to choose advice, but not against the estimate that is reported."""
        value = self._value(self._model, advice)
        return value < self._baseline.value - 1e-7 * abs(self._baseline.value)

    def optimism(self, advice: np.ndarray, chooser: Chooser, seed: int) -> float:
        """By how much chosen advice looks too good on the rows that chose it, by cross-fitting.

        Each fold values this advice, and the advice that the other folds would choose without it.
        The first has seen the fold's luck and the second has not, so the optimism is the mean
        difference. It is 0 if every choice is the same, and NaN if no fold gives finite values.
        """
        precision = _SEED_NOISE * self._estimates(advice)[1].standard_error(self._model.log)
        by_split: list[float] = []
        for fold_of_row in _splits(self._grouping.log, seed):
            differences = []
            for fold in range(FOLDS):
                with contextlib.suppress(DivergenceError):  # as if the fold has no ending
                    others = self._model_of(fold_of_row != fold)
                    rival, difference = chooser.improve(others).advice, 0.0
                    if not np.array_equal(rival, advice):
                        own = self._model_of(fold_of_row == fold)
                        difference = self._value(own, advice) - self._value(own, rival)
                    differences.append(difference)
            by_split += [sum(differences) / len(differences)] if differences else []
            count = len(by_split)
            if count >= _FEWEST_SPLITS and np.std(by_split, ddof=1) <= precision * count**0.5:
                break
        return max(float(np.mean(by_split)), 0.0) if by_split else np.nan

    def _model_of(self, rows: np.ndarray) -> EmpiricalModel:
        return EmpiricalModel(self._grouping.part(rows), self._model.premises)

    def _value(self, model: EmpiricalModel, advice: np.ndarray) -> float:
        return float(model.evaluate(advice, self._following).value @ self._start)

    def valuation(
        self, choice: Choice, ends: tuple[Following, Following], optimism: float
    ) -> Valuation:
        """`ends` are those of θ's interval.

        The folds choose from fewer rows, and so worse. The optimism may therefore be overstated,
        and an interval's top is spared as much of it as the margin. Its bottom is also lowered by
        the luck that it takes for any advice to be given at all.
        """
        model, advice = self._model, choice.advice
        at_low, at_high = (model.evaluate(advice, end).value @ self._start for end in ends)
        fields = {"baseline_value": self._baseline.value}
        value, improvement = self._estimates(advice)
        luck = luck_of_passing(choice.clearance) * improvement.standard_error(model.log)
        for name, estimate in ("value", value), ("improvement", improvement):
            effects = self._grouping.effects(model.log, estimate.by_row, estimate.by_reward)
            shared = shared_margin(effects, self._grouping.log)
            margin = estimate.margin(model.log, abs(at_high - at_low) / 2, shared)
            fields[name] = estimate.value - optimism
            fields[f"{name}_low"] = estimate.value - optimism - margin - luck
            fields[f"{name}_high"] = estimate.value - optimism + margin + min(optimism, margin)
        return Valuation(**fields)
