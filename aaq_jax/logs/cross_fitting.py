"""The nuisances of a log with features. No row's propensity comes from a model that saw it."""

import functools
import warnings
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import scipy.special

from aaq_jax.logs.intervals import Clusters
from aaq_jax.logs.log import FEW_ROWS, Log, group_means
from aaq_jax.logs.models.additive import regress
from aaq_jax.logs.models.features import Encoding, FeatureSet
from aaq_jax.logs.models.trees import grow_tree, sample_rows
from aaq_jax.logs.nuisances import MIN_PROPENSITY, NEGLIGIBLE_SHARE, Nuisances, random_folds
from aaq_jax.logs.options import Options
from aaq_jax.logs.workers import Workers
from aaq_jax.support.checks import InputError

FOLDS = 5
"""As Chernozhukov and others (2018) recommend."""

_MOST_ROWS = 100_000
_SEARCH_LEVEL = 1e-6
"""For a group that a tree found: 1% by Bonferroni's bound over some 10,000 candidates."""

Classifier: TypeAlias = Callable[[FeatureSet, np.ndarray, FeatureSet], np.ndarray]
"""From some cases and their labels, to P(label | x) for new cases; [case, sorted label]."""

_BOOSTING = {
    "learning_rate": 0.3,
    "max_leaf_nodes": 8,
    "min_samples_leaf": 30,
    "l2_regularization": 1.0,
    "early_stopping": True,
    "n_iter_no_change": 4,
    "tol": 1e-4,
    "random_state": 0,
}


def _least(share: np.ndarray) -> np.ndarray:
    """What is rare everywhere cannot reach `MIN_PROPENSITY`; a quarter of its share will do."""
    return np.minimum(MIN_PROPENSITY, share / 4)


class CrossFitted(Nuisances):
    """Cross-fitting as in double machine learning (Chernozhukov and others 2018).

    Each row is a case of its own.

    Attributes:
        features: of the rows, and then of their next cases if the log has columns for those.
        by_row: of the rows alone.
    """

    def __init__(self, log: Log, clusters: Clusters, options: Options, workers: Workers) -> None:
        super().__init__(log, clusters, options, workers)
        workers.start()
        self.case = np.arange(len(log))
        values = log.values if log.next_values is None else np.vstack([log.values, log.next_values])
        self.features = FeatureSet.of(Encoding(log.features), values)
        self.by_row = self.features if log.next_values is None else self.features.take(self.case)
        self.fold = random_folds(clusters.groupings[-1], FOLDS, options.seed)

    def overlaps(self, chances: np.ndarray, rows: int = 2) -> np.ndarray:
        is_modelled = chances.sum(axis=0) >= max(rows, FEW_ROWS)
        return is_modelled & (chances >= _least(chances.mean(axis=0)))

    def floored(self, chances: np.ndarray) -> np.ndarray:
        return chances.clip(_least(chances.mean(axis=0)) / 2 + 1e-9)

    def normalised(self, weight: np.ndarray, by: np.ndarray | None = None) -> np.ndarray:
        return weight

    def residuals(
        self, values: np.ndarray, weight: np.ndarray | None = None, by: np.ndarray | None = None
    ) -> np.ndarray:
        """`by` adds a constant for each of its values, which is fitted in turn with the model."""
        weight = np.ones(len(values)) if weight is None else 1.0 * weight
        rows = np.flatnonzero(weight)
        sample = rows[sample_rows(len(rows), _MOST_ROWS)]
        learning = self.by_row if len(sample) == len(values) else self.by_row.take(sample)
        group = np.zeros(len(values), np.int64) if by is None else by + 1
        left = values[sample]
        for _ in range(1 if by is None else 2):
            constants = group_means(group[sample], left, weight[sample])
            model = regress(learning, values[sample] - constants, weight[sample])
            left = values[sample] - model.predict(learning.cases)
        errors = np.zeros(len(values))
        cases = self.by_row.cases.take(slice(None) if len(rows) == len(values) else rows)
        errors[rows] = values[rows] - model.predict(cases)
        return (errors - group_means(group, errors, weight)) * (weight > 0)

    def baseline(self, adherence: float) -> np.ndarray:
        """From P(u|x) = θ·e(u|x) + (1 − θ·P(advice|x))·b(u|x)."""
        taken = self.action_propensity
        by_habit = (taken - adherence * self.advice_chances).clip(0) + 1e-6 * taken + 1e-12
        return by_habit / by_habit.sum(axis=1, keepdims=True)

    @functools.cached_property
    def propensity_by_case(self) -> np.ndarray:
        log, option = self.log, self.log.option
        chances = self.chances(np.where(log.is_eligible, option, -1), log.num_options)
        chances[~log.is_eligible] = np.eye(log.num_options)[-1]
        if not self.clusters.is_cluster_randomised:
            used = np.unique(option).tolist()
            lowered = self.workers.map(lambda k: self._lowered(chances[:, k], option == k), used)
            chances[:, used] = np.transpose(lowered)
            chances /= chances.sum(axis=1, keepdims=True).clip(1e-300)
        # A model blurs the edge of a fixed rule over numbers, so a thin overlap is none.
        is_thin = np.mean(self.overlaps(chances).sum(axis=1) > 1) < NEGLIGIBLE_SHARE
        is_thin &= self.options.propensity_model is None  # or its overfitting would not show
        if is_thin and not all(feature.is_discrete for feature in log.features):
            return np.eye(log.num_options)[option]
        return chances

    def chances(self, label: np.ndarray, classes: int) -> np.ndarray:
        """By the user's model; or else by the likeliest mixture of the default ones (stacking).

        Boosted trees are slow, so they join only if they beat the others on the first fold.
        """
        from sklearn.exceptions import ConvergenceWarning

        known = np.flatnonzero(label >= 0)
        share = np.bincount(label[known], minlength=classes) / max(len(known), 1)
        fold = random_folds(self.clusters.assignment, FOLDS, self.options.seed)

        def predict(classifier: Classifier, numbers: range) -> np.ndarray:
            """A class with few rows keeps its share, as all do outside these folds."""
            table = np.tile(share, (len(label), 1))

            def fill(number: int) -> None:
                others, own = known[fold[known] != number], np.flatnonzero(fold == number)
                others = others[sample_rows(len(others), _MOST_ROWS)]
                common = np.flatnonzero(np.bincount(label[others]) >= FEW_ROWS)
                others = others[np.isin(label[others], common)]
                if len(common) > 1 and len(own) and self.features.expansion.factors.size:
                    learning, new = self.by_row.take(others), self.by_row.take(own)
                    found = classifier(learning, label[others], new)
                    table[np.ix_(own, common)] = share[common].sum() * found

            self.workers.map(fill, numbers)
            return table

        if self.options.propensity_model is not None:
            return predict(self._by_users_classifier, range(FOLDS))
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            tables = [predict(logistic_regression, range(k)) for k in (0, FOLDS)]
            trees, first = predict(boosted_trees, range(1)), known[fold[known] == 0]
            losses = [log_loss(each[first], label[first]) for each in (*tables, trees)]
            if np.argmin(losses) == len(tables):
                rest = predict(boosted_trees, range(1, FOLDS))
                tables.append(np.where(fold[:, None] == 0, trees, rest))
        rows = known[sample_rows(len(known), _MOST_ROWS)]
        seen = np.array([each[rows, label[rows]] for each in tables]) + 1e-12
        mixture = np.ones(len(seen)) / len(seen)
        for _ in range(300):  # expectation-maximisation
            mixture *= seen @ (1 / (mixture @ seen)) / max(len(rows), 1)
        return np.tensordot(mixture, tables, 1)

    def _lowered(self, chance: np.ndarray, occurs: np.ndarray) -> np.ndarray:
        """One option's chance, lowered where it is far rarer than that says, or than next door.

        A few cases that never got some advice hardly move a likelihood, so trees hunt for them.
        So does a look at each category, which finds groups that are too small for the trees.
        """
        cases, chance = self.by_row.cases, chance.copy()
        sizes = cases.levels.sum(axis=0)
        is_category = (cases.levels == 1).sum(axis=0) == sizes  # and no knot of a continuous number
        is_expected = (1 - occurs.mean()) ** sizes < 0.01
        is_absent = is_category & is_expected & (occurs @ cases.levels == 0)
        chance[cases.levels @ is_absent > 0] = 0
        # One tree looks for differences, and one for ratios to the propensity. Each misses some.
        for scale in np.ones(len(occurs)), chance + MIN_PROPENSITY:
            tree = grow_tree(cases.dense, occurs / scale, scale, leaves=48, leaf_rows=20)
            inside = tree.boxes.holds(cases.dense).T
            counts = [[box.sum(), occurs[box].sum(), chance @ box] for box in inside]
            rows, found, expected = np.transpose(counts)
            usual = np.maximum((found / rows)[tree.parent], expected / rows).clip(0, 1)
            p_value = scipy.special.bdtr(found, rows.astype(np.int64), usual)
            for node in np.flatnonzero((found < rows * _least(usual)) & (p_value < _SEARCH_LEVEL)):
                chance[inside[node]] *= min(found[node] / max(chance @ inside[node], 1e-300), 1)
        return chance

    def _by_users_classifier(
        self, learning: FeatureSet, label: np.ndarray, new: FeatureSet
    ) -> np.ndarray:
        return self._by_clone("propensity_model", "predict_proba", learning, label, new)

    def by_users_regression(self, rows: np.ndarray, new: FeatureSet) -> np.ndarray:
        """The mean reward of new cases, by `outcome_model` from these rows.

        It sees outcomes as the user wrote them, since it may need costs to be positive.
        """
        from sklearn.base import is_classifier

        assert self.log.reward is not None
        model, sign = self.options.outcome_model, -1 if self.log.is_cost else 1
        learning, outcome = self.by_row.take(rows), sign * self.log.reward[rows]
        levels, level = np.unique(outcome, return_inverse=True)
        if len(levels) < 2:
            return np.full(len(new), sign * levels.sum())
        if not is_classifier(model):
            return sign * self._by_clone("outcome_model", "predict", learning, outcome, new).ravel()
        if len(levels) > 2 or not hasattr(model, "predict_proba"):
            raise InputError(
                f"outcome_model is the classifier {type(model).__name__}, which needs a reward of "
                "two values and the method predict_proba; give a regressor"
            )
        chances = self._by_clone("outcome_model", "predict_proba", learning, level, new)
        return sign * chances @ levels

    def _by_clone(
        self, name: str, method: str, learning: FeatureSet, target: np.ndarray, new: FeatureSet
    ) -> np.ndarray:
        """Fit a clone of the user's model with this name, and call its `method` on new cases.

        A `random_state` that is None gets the seed, so that a fit can be repeated.
        """
        from sklearn.base import clone

        try:
            model = clone(getattr(self.options, name))
            for key, value in model.get_params().items():
                if key.endswith("random_state") and value is None:
                    model.set_params(**{key: self.options.seed % 2**32})
            model.fit(learning.cases.dense.astype(float), target)
        except (ValueError, TypeError) as error:
            raise InputError(
                f"{name} could not be fitted to an array of {len(target):,} rows and "
                f"{learning.cases.dense.shape[1]} columns: {error}"
            ) from error
        try:
            predicted = np.asarray(getattr(model, method)(new.cases.dense.astype(float)), float)
        except (ValueError, TypeError) as error:
            raise InputError(f"{name} could not predict: {error}") from error
        if not np.isfinite(predicted).all():
            raise InputError(f"{name} predicted a number that is not finite")
        return predicted


def log_loss(chances: np.ndarray, label: np.ndarray) -> float:
    return float(-np.log(chances[np.arange(len(label)), label] + 1e-12).sum() / max(len(label), 1))


def logistic_regression(learning: FeatureSet, label: np.ndarray, new: FeatureSet) -> np.ndarray:
    """On a few smooth functions of each feature, shrunk so that a small log shows no false gaps."""
    from sklearn.linear_model import LogisticRegression

    # Scaled inputs give a tenfold ridge penalty, whose argument scikit-learn 1.10 renames.
    scale = 0.1**0.5
    model = LogisticRegression(max_iter=60, tol=1e-3 * scale).fit(scale * learning.factors, label)
    return model.predict_proba(scale * new.factors)


def boosted_trees(learning: FeatureSet, label: np.ndarray, new: FeatureSet) -> np.ndarray:
    from sklearn.ensemble import HistGradientBoostingClassifier

    held_out = max(int(0.15 * len(label)), len(np.unique(label)))
    model = HistGradientBoostingClassifier(**_BOOSTING, validation_fraction=held_out)
    return model.fit(learning.cases.dense, label).predict_proba(new.cases.dense)
