"""What `fit` is asked."""

from typing import NamedTuple

import numpy as np

from aaq_jax.logs.smoothers import Features


class Question(NamedTuple):
    """The checked arguments of `fit`.

    Attributes:
        features: those of the learner `fitted`.
        rule: the advice to value, [state]; None to choose it.
        has_cases: the log's states are cases with features.
    """

    adherence: float | None
    discount: float
    min_visits: int
    seed: int
    assume: str | None
    advice_cost: float
    given_baseline: np.ndarray | None = None
    start: int | None = None
    features: Features | None = None
    rule: np.ndarray | None = None
    has_cases: bool = False
