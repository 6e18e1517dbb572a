"""The scikit-learn models of the nuisances: the default classifiers, and those of the user."""

from collections.abc import Callable
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from aaq_jax.logs.models.expansion import FeatureSet
from aaq_jax.logs.options import Model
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


def users_regression(
    model: Model, seed: int, learning: FeatureSet, outcome: np.ndarray, new: FeatureSet
) -> np.ndarray:
    """The mean outcome of new cases, by a clone of `outcome_model`."""
    from sklearn.base import is_classifier

    levels, level = np.unique(outcome, return_inverse=True)
    if len(levels) < 2:
        return np.full(len(new), levels.sum())
    if not is_classifier(model):
        fitted = _fit_clone("outcome_model", model, learning, outcome, seed)
        return _predict("outcome_model", fitted, "predict", new).ravel()
    if len(levels) > 2 or not hasattr(model, "predict_proba"):
        raise InputError(
            f"outcome_model is the classifier {type(model).__name__}, which needs a reward of "
            "two values and the method predict_proba; give a regressor"
        )
    fitted = _fit_clone("outcome_model", model, learning, level, seed)
    return _predict("outcome_model", fitted, "predict_proba", new) @ levels


Classifier: TypeAlias = Callable[[FeatureSet, np.ndarray, FeatureSet], np.ndarray]
"""From some cases and their labels, to P(label | x) for new cases; [case, sorted label]."""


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
