"""The nuisances of a log with features. No row's propensity comes from a model that saw it."""

import functools
import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.special

from aaq_jax.logs import thresholds
from aaq_jax.logs.diagnostics import Diagnostic, diagnose
from aaq_jax.logs.inference import assign_folds, design_effect, sampling_units
from aaq_jax.logs.log import Log, OutcomeLog
from aaq_jax.logs.models.additive import regress
from aaq_jax.logs.models.encoding import EncodedCases, Encoding, Feature
from aaq_jax.logs.models.expansion import FeatureSet
from aaq_jax.logs.models.learners import (
    Classifier,
    boosted_trees,
    logistic_regression,
    users_classifier,
)
from aaq_jax.logs.models.trees import grow_tree, sample_rows
from aaq_jax.logs.nuisances import (
    CellMeans,
    Nuisances,
    Partition,
    Probabilities,
    least_propensity,
    least_share,
)
from aaq_jax.logs.options import Options
from aaq_jax.logs.workers import Workers

_MOST_ROWS = 100_000
_HABIT_STRATA = 8


class CrossFitted(Nuisances):
    """Cross-fitting as in double machine learning (Chernozhukov and others 2018).

    Attributes:
        features: of every case; `by_row` has those of the log's rows.
        fold: [row].
    """

    def __init__(self, log: Log, features: FeatureSet, options: Options, workers: Workers) -> None:
        super().__init__(log)
        self.features, self.options, self.workers = features, options, workers
        self.fold = assign_folds(log, options.seed)
        is_in_order = np.array_equal(log.state, np.arange(len(features)))
        self.by_row = features if is_in_order else features.take(log.state)

    def in_row_order(self, by_fold: Sequence[np.ndarray]) -> np.ndarray:
        """One array, [row, …], from those of each fold's own rows."""
        parts = np.concatenate(by_fold)
        joined = np.empty_like(parts)
        joined[np.argsort(self.fold, kind="stable")] = parts
        return joined

    def probabilities(self, label: np.ndarray, classes: int) -> Probabilities:
        """A class overlaps from `MIN_PROPENSITY` on; or from less, if it is rare everywhere."""
        share = np.bincount(label, minlength=classes) / len(label)
        table = np.tile(share, (len(self.features), 1))
        table[self.log.state] = self._cross_fit(label, share)
        return Probabilities(table, self._least(share))

    def _least(self, share: np.ndarray) -> np.ndarray:
        return least_propensity(share).clip(least_share(len(self.log), self.options.min_visits))

    def _cross_fit(self, label: np.ndarray, share: np.ndarray) -> np.ndarray:
        """By the user's model; or else by the likeliest mixture of the default ones (stacking).

        Boosted trees are slow, so they join only if they beat the others on the first fold.
        """
        from sklearn.exceptions import ConvergenceWarning

        def predict(tasks: list[tuple[Classifier, int]]) -> list[np.ndarray]:
            return self.workers.map(
                lambda task: self._classify(*task, label, share), tasks, are_folds=True
            )

        folds = range(self.fold.max() + 1)
        if (model := self.options.propensity_model) is not None:
            users = users_classifier(model, self.options.seed)
            return self.in_row_order(predict([(users, number) for number in folds]))
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            trial, *smooth = predict(
                [(boosted_trees, 0), *((logistic_regression, k) for k in folds)]
            )
            candidates = [np.tile(share, (len(label), 1)), self.in_row_order(smooth)]
            first = label[self.fold == 0]
            by_trees, by_smooth = (_log_likelihood(each, first) for each in (trial, smooth[0]))
            if by_trees > max(by_smooth, np.log(share[first]).sum()):
                rest = predict([(boosted_trees, number) for number in folds[1:]])
                candidates.append(self.in_row_order([trial, *rest]))
        rows = sample_rows(len(label), _MOST_ROWS)
        seen = np.array([each[rows, label[rows]] for each in candidates]) + 1e-12
        mixture = np.ones(len(seen)) / len(seen)
        for _ in range(300):  # expectation-maximisation
            mixture *= seen @ (1 / (mixture @ seen)) / len(rows)
        return np.tensordot(mixture, candidates, 1)

    def _classify(
        self, classifier: Classifier, fold: int, label: np.ndarray, share: np.ndarray
    ) -> np.ndarray:
        """For the rows of one fold, from the others. A class with few rows keeps its share."""
        others, own = np.flatnonzero(self.fold != fold), np.flatnonzero(self.fold == fold)
        others = others[sample_rows(len(others), _MOST_ROWS)]
        common = np.flatnonzero(np.bincount(label[others]) >= thresholds.FEW_ROWS)
        others, table = others[np.isin(label[others], common)], np.tile(share, (len(own), 1))
        if len(common) > 1 and self.features.expansion.factors.size:
            predicted = classifier(self.by_row.take(others), label[others], self.by_row.take(own))
            table[:, common] = share[common].sum() * predicted
        return table

    @functools.cached_property
    def propensity(self) -> Probabilities:
        log = self.log
        found = self.probabilities(log.option, len(log.actions) + 1)
        found.table[log.state] = _with_structural_zeros(
            self.by_row.cases, log.option, found.table[log.state], sampling_units(log), self.workers
        )
        return found

    @property
    def diagnostics(self) -> list[Diagnostic]:
        """A user's model that is sure and wrong would pass for a lack of overlap."""
        log, found = self.log, super().diagnostics
        if self.options.propensity_model is None:
            return found
        loss = -_log_likelihood(self.propensity.table[log.state], log.option) / len(log)
        constant = float(-np.log(np.bincount(log.option)[log.option] / len(log)).mean())
        if loss <= (1 + thresholds.NEGLIGIBLE_SHARE) * constant + 1e-9:
            return found
        return [*found, diagnose("propensity_model_overfits", loss=loss, constant=constant)]

    @functools.cached_property
    def is_compared(self) -> np.ndarray:
        """A model blurs the edge of a fixed rule over numbers, so a thin overlap is none."""
        is_compared = self.propensity.has_several
        if is_compared[self.log.state].mean() < thresholds.NEGLIGIBLE_SHARE:
            return is_compared & self.is_discrete
        return is_compared

    @property
    def is_discrete(self) -> bool:
        return all(each.is_discrete for each in self.features.encoding.features)

    def residuals(
        self, rows: np.ndarray, values: np.ndarray, weight: np.ndarray | None = None
    ) -> np.ndarray:
        features, sample = self.by_row.take(rows), sample_rows(len(rows), _MOST_ROWS)
        weight = np.ones(len(rows)) if weight is None else weight
        learning = features if len(sample) == len(rows) else features.take(sample)
        return values - regress(learning, values[sample], weight[sample]).predict(features.cases)

    def baseline(self, adherence: float) -> np.ndarray:
        """From P(u|x) = θ·e(u|x) + (1 − θ·P(advice|x))·b(u|x)."""
        taken = self.action_propensity.table
        by_habit = (
            (taken - adherence * self.propensity.table[:, :-1]).clip(0) + 1e-6 * taken + 1e-12
        )
        return by_habit / by_habit.sum(axis=1, keepdims=True)

    def stratified(self, baseline: np.ndarray) -> Log:
        """By the options that overlap, and by the habit."""
        log, (table, _), overlaps = self.log, self.propensity, self.propensity.overlaps
        habit = baseline[log.state, baseline.var(axis=0).argmax()]
        edges = np.quantile(habit, np.arange(1, _HABIT_STRATA) / _HABIT_STRATA)
        pattern = (overlaps @ 2 ** np.arange(table.shape[1]))[log.state]
        key = pattern * _HABIT_STRATA + np.searchsorted(edges, habit)
        strata, stratum = np.unique(key, return_inverse=True)
        rows = np.flatnonzero(overlaps[log.state, log.option])
        weight = self.weights[rows] / table[log.state, log.option][rows]
        own = replace(log, states=range(len(strata)), state=stratum).take(rows)
        return replace(own, weight=weight / own.cell_means(weight))

    @functools.cached_property
    def partitions(self) -> list[Partition]:
        features, values = self.features.encoding.features, self.by_row.cases.values
        return [
            Partition(each.name, *each.groups(own))
            for each, own in zip(features, values.T, strict=True)
        ]

    def given_computed_advice(self) -> "CrossFitted":
        log, title = self.log, self.log.titles.get("recommended")
        is_feature = any(each.name == title for each in self.features.encoding.features)
        if log.computed is None or title is None or is_feature or np.ptp(log.computed) == 0:
            return self
        column, none = (
            np.full(len(self.features), np.nan),
            len(log.actions) if log.no_advice else np.nan,
        )
        column[log.state] = np.where(log.computed < 0, none, log.computed)
        categories = (*log.actions, *log.no_advice)
        if isinstance(log, OutcomeLog) and log.episode is not None:
            # A next case that has columns of its own takes the advice of the row that follows.
            following, goes_on = log.next_rows(), log.goes_on & ~np.isin(log.next_state, log.state)
            is_known = goes_on & (following >= 0)
            column[log.next_state[is_known]] = column[log.state[following[is_known]]]
            log = replace(log, next_state=np.where(goes_on & ~is_known, -1, log.next_state))
        feature = Feature(title, (), categories, bool(np.isnan(column).any()))
        features = self.features.with_feature(feature, column)
        return CrossFitted(log, features, self.options, self.workers)

    def of_showing(self, log: Log) -> "CrossFitted":
        own = CrossFitted(log, self.features, self.options, self.workers)
        if np.array_equal(log.recommended >= 0, self.log.recommended >= 0):
            of_none = self.propensity.table[:, -1]
            share = np.bincount(log.option, minlength=2) / len(log)
            table = np.column_stack([1 - of_none, of_none])
            own.propensity = Probabilities(table, self._least(share))
        return own

    def without_proxies(self, values: np.ndarray) -> Nuisances:
        features, columns = self.features.encoding.features, self.by_row.cases.values.T
        kept = [
            position
            for position, (feature, column) in enumerate(zip(features, columns, strict=True))
            if not feature.knots or _correlation(column, values) < thresholds.PROXY_CORRELATION
        ]
        if len(kept) == len(features):
            return self
        if not kept:
            return CellMeans(replace(self.log, states=(0,), state=0 * self.log.state))
        encoding = Encoding([features[position] for position in kept])
        others = FeatureSet.of(encoding, self.features.cases.values[:, kept])
        return CrossFitted(self.log, others, self.options, self.workers)

    def given(self, feature: Feature, values: np.ndarray) -> "CrossFitted":
        """With one more feature, whose values are [case]."""
        return CrossFitted(
            self.log, self.features.with_feature(feature, values), self.options, self.workers
        )


def _correlation(first: np.ndarray, second: np.ndarray) -> float:
    """Its size, over the rows that have both; 0 if either is constant."""
    both = np.array([first, second])[:, ~np.isnan(first + second)]
    if not both.size or not np.ptp(both, axis=1).all():
        return 0.0
    return float(abs(np.corrcoef(both / np.abs(both).max(axis=1, keepdims=True))[0, 1]))


def _log_likelihood(table: np.ndarray, label: np.ndarray) -> float:
    return float(np.log(table[np.arange(len(label)), label] + 1e-12).sum())


def _with_structural_zeros(
    cases: EncodedCases,
    option: np.ndarray,
    propensity: np.ndarray,
    unit: np.ndarray,
    workers: Workers,
) -> np.ndarray:
    """The propensities, lowered where an option is far rarer than they say, or than next door.

    A few cases that never got some advice hardly move a likelihood, so trees hunt for them.
    So does a look at each category, which finds groups that are too small for the trees.
    """
    sizes = cases.levels.sum(axis=0)
    is_category = (cases.levels == 1).sum(axis=0) == sizes  # and no knot of a continuous number

    def lowered(own: int) -> np.ndarray:
        chance, occurs = propensity[:, own].copy(), option == own
        sharing = design_effect(occurs - chance, unit)
        is_surprising = is_category & (
            (1 - occurs.mean()) ** sizes < thresholds.TEST_LEVEL**sharing
        )
        chance[cases.levels @ (is_surprising & (occurs @ cases.levels == 0)) > 0] = 0
        # One tree looks for differences, and one for ratios to the propensity. Each misses some.
        for scale in np.ones(len(option)), chance + thresholds.MIN_PROPENSITY:
            tree = grow_tree(cases.dense, occurs / scale, scale, leaves=48, leaf_rows=20)
            inside = tree.boxes.holds(cases.dense).T
            rows, found, expected = np.array(
                [[box.sum(), occurs[box].sum(), chance @ box] for box in inside]
            ).T
            usual = np.maximum((found / rows)[tree.parent], expected / rows).clip(0, 1)
            p_value = scipy.special.bdtr(found, rows.astype(np.int64), usual)
            is_rare = found < rows * least_propensity(usual)
            for node in np.flatnonzero(is_rare & (p_value < thresholds.SEARCH_LEVEL**sharing)):
                chance[inside[node]] *= min(
                    found[node] / max(chance[inside[node]].sum(), 1e-300), 1
                )
        return chance

    options = np.unique(option).tolist()
    propensity[:, options] = np.transpose(workers.map(lowered, options))
    return propensity / propensity.sum(axis=1, keepdims=True).clip(1e-300)
