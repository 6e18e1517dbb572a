"""The scikit-learn models of the nuisances: the default classifiers, and those of the user."""

import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from aaq_jax.logs.log import OutcomeLog
from aaq_jax.logs.models.expansion import FeatureSet
from aaq_jax.logs.options import Model, Options
from aaq_jax.support.checks import InputError

if TYPE_CHECKING:
    from sklearn.base import BaseEstimator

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

_ROWS_A_COLUMN = 10
"""Most labellings of up to two rows a column can be separated by chance."""


class UsersRegression(NamedTuple):
    """A fitted clone of `outcome_model`. A classifier has the reward's `levels` as classes.

    It sees outcomes as the user wrote them, since it may need costs to be positive, and predicts
    the log's rewards.
    """

    model: "BaseEstimator | None"
    levels: np.ndarray
    log: OutcomeLog

    @staticmethod
    def fit(
        features: FeatureSet, reward: np.ndarray, log: OutcomeLog, options: Options
    ) -> "UsersRegression":
        from sklearn.base import is_classifier

        model = options.outcome_model
        assert model is not None
        levels, level = np.unique(reward, return_inverse=True)
        if len(levels) < 2:
            return UsersRegression(None, levels, log)
        if not is_classifier(model):
            outcome = log.outcome_sign * (reward + log.offset)
            fitted = _fit_clone("outcome_model", model, features, outcome, options.seed)
            return UsersRegression(fitted, np.zeros(0), log)
        if len(levels) > 2 or not hasattr(model, "predict_proba"):
            raise InputError(
                f"outcome_model is the classifier {type(model).__name__}, which needs a reward of "
                "two values and the method predict_proba; give a regressor"
            )
        fitted = _fit_clone("outcome_model", model, features, level, options.seed)
        return UsersRegression(fitted, levels, log)

    def predict(self, features: FeatureSet) -> np.ndarray:
        if self.model is None:
            return np.full(len(features), self.levels.sum())
        if len(self.levels):
            return _predict("outcome_model", self.model, "predict_proba", features) @ self.levels
        outcome = _predict("outcome_model", self.model, "predict", features).ravel()
        return self.log.outcome_sign * outcome - self.log.offset


Classifier: TypeAlias = Callable[[FeatureSet, np.ndarray, FeatureSet], np.ndarray]
"""From some cases and their labels, to P(label | x) for new cases; [case, sorted label]."""


def logistic_regression(learning: FeatureSet, label: np.ndarray, new: FeatureSet) -> np.ndarray:
    """On a few smooth functions of each feature."""
    from sklearn.linear_model import LogisticRegression

    model = LogisticRegression(max_iter=60, tol=1e-3).fit(learning.factors, label)
    return model.predict_proba(new.factors)


def is_linearly_separable(features: FeatureSet, label: np.ndarray) -> bool:
    """Whether a linear score of the features gives every label, with too many rows for chance."""
    from sklearn.linear_model import LogisticRegression

    dense = features.cases.dense.astype(np.float64)
    if len(label) < _ROWS_A_COLUMN * dense.shape[1] or np.ptp(label) == 0:
        return False
    scaled = (dense - dense.mean(axis=0)) / dense.std(axis=0).clip(1e-300)
    with warnings.catch_warnings(action="ignore"):  # if it is, the fit cannot converge
        model = LogisticRegression(C=1e9, tol=1e-9, max_iter=300).fit(scaled, label)
    return bool((model.predict(scaled) == label).all())


def boosted_trees(learning: FeatureSet, label: np.ndarray, new: FeatureSet) -> np.ndarray:
    from sklearn.ensemble import HistGradientBoostingClassifier

    held_out = max(int(0.15 * len(label)), len(np.unique(label)))
    model = HistGradientBoostingClassifier(**_BOOSTING, validation_fraction=held_out)
    return model.fit(learning.cases.dense, label).predict_proba(new.cases.dense)


def users_classifier(model: Model, seed: int) -> Classifier:
    def classify(learning: FeatureSet, label: np.ndarray, new: FeatureSet) -> np.ndarray:
        fitted = _fit_clone("propensity_model", model, learning, label, seed)
        return _predict("propensity_model", fitted, "predict_proba", new)

    return classify


def _fit_clone(
    name: str, model: Model, features: FeatureSet, target: np.ndarray, seed: int
) -> "BaseEstimator":
    """A `random_state` that is None gets the seed, so that a fit can be repeated."""
    from sklearn.base import clone

    try:
        own = clone(model)
        unset = [
            key
            for key, value in own.get_params().items()
            if key.endswith("random_state") and value is None
        ]
        own.set_params(**dict.fromkeys(unset, seed % 2**32))
        own.fit(features.cases.dense.astype(np.float64), target)
    except (ValueError, TypeError) as error:
        raise InputError(
            f"{name} could not be fitted to an array of {len(target):,} rows and "
            f"{features.cases.dense.shape[1]} columns: {error}"
        ) from error
    return own


def _predict(name: str, model: "BaseEstimator", method: str, features: FeatureSet) -> np.ndarray:
    try:
        predicted = np.asarray(getattr(model, method)(features.cases.dense.astype(float)), float)
    except (ValueError, TypeError) as error:
        raise InputError(f"{name} could not predict: {error}") from error
    if not np.isfinite(predicted).all():
        raise InputError(f"{name} predicted a number that is not finite")
    return predicted
