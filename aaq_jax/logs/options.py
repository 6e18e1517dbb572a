"""The arguments of `fit`, once they are checked."""

from collections.abc import Mapping
from typing import NamedTuple, Protocol

import numpy as np

from aaq_jax.support.labels import Label, Labels

AS_LOGGED = "as-logged"
"""The adviser's own advice, whatever it is for a case."""

ADVICE, SHOWING = RANDOMISED = "advice", "showing"
_, INFORMED, COIN = ASSUMPTIONS = ADVICE, "informed", "coin"
FIRST_ANSWER = "initial"
ENDING, CENSORED = LAST_ROWS = "ending", "censored"


class Model(Protocol):
    """A scikit-learn estimator. It also has `predict`, or as a classifier `predict_proba`."""

    def fit(self, features: np.ndarray, target: np.ndarray, /) -> object: ...

    def get_params(self) -> Mapping[str, object]: ...


class Reading(NamedTuple):
    """Those that say how to read the table. `features` is {name: it is said to be a category}."""

    columns: Mapping[str, str | None] | None
    no_advice: Labels
    skip_incomplete: bool
    encoding: str | None
    case_sensitive: bool = False
    features: Mapping[str, bool] = {}
    missing: Labels = ()
    last_row: str | None = None


class Options(NamedTuple):
    """Those that say what to estimate. `is_smooth` is the learner "fitted"."""

    randomised: str | None
    assume: str | None
    adherence: float | None
    discount: float
    advice_cost: float
    start: Label | None
    history: bool
    is_smooth: bool
    min_visits: int
    seed: int
    propensity_model: Model | None
    outcome_model: Model | None

    @property
    def rests_on_adherence(self) -> bool:
        """Whether the values need θ, and so the actions."""
        return self.assume in (INFORMED, COIN) or self.adherence is not None
