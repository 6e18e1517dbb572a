"""The arguments of `fit` that say what to estimate, once they are checked."""

from collections.abc import Mapping
from typing import NamedTuple, Protocol

import numpy as np

from aaq_jax.support.checks import InputError

AS_LOGGED = "as-logged"
"""The adviser's own advice, whatever it is for a case."""

RANDOMISED_ADVICE, RANDOMISED_SHOWING = RANDOMISED = "advice", "showing"


class Model(Protocol):
    """A scikit-learn estimator. It also has `predict`, or as a classifier `predict_proba`."""

    def fit(self, features: np.ndarray, target: np.ndarray, /) -> object: ...

    def get_params(self) -> Mapping[str, object]: ...


class Options(NamedTuple):
    """As in `fit`. `shares_rows` is its learner "fitted"."""

    adherence: float | None
    discount: float
    min_visits: int
    seed: int
    assume: str | None
    advice_cost: float
    shares_rows: bool
    propensity_model: Model | None
    outcome_model: Model | None
    randomised: str | None = None
    history: bool = False


def check_model(name: str, model: Model | None, predicts_by: str) -> Model | None:
    if model is None:
        return None
    if isinstance(model, type):
        raise InputError(f"{name} must be an estimator, not its class: write {model.__name__}()")
    for method in "fit", "get_params", predicts_by:
        if not hasattr(model, method):
            kind = "estimator" if predicts_by == "predict" else "classifier"
            raise InputError(
                f"{name} must be a scikit-learn {kind}, but {type(model).__name__} has no {method}"
            )
    return model
