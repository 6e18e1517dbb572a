"""What `fit` is asked."""

from typing import NamedTuple

import numpy as np

from aaq_jax.logs.smoothers import Features


class Question(NamedTuple):
    """The checked arguments of `fit`. `rule` is the advice to value, [state]; None to choose it."""

    given_baseline: np.ndarray | None
    adherence: float | None
    discount: float
    start: int | None
    features: Features | None
    min_visits: int
    seed: int
    assume: str | None
    advice_cost: float
    rule: np.ndarray | None
