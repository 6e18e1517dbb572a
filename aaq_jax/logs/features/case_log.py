"""A log together with the features of its cases."""

import functools

import numpy as np

from aaq_jax.logs.coin_test import Residuals
from aaq_jax.logs.features.additive import regress
from aaq_jax.logs.features.encoding import EncodedCases, Encoding
from aaq_jax.logs.features.shapes import Shapes
from aaq_jax.logs.log import Log


class CaseLog:
    """A log whose states are positions among `cases`."""

    def __init__(self, log: Log, encoding: Encoding, values: np.ndarray) -> None:
        self.log, self.encoding = log, encoding
        self.cases = encoding.encode(values)
        self.shapes = Shapes.of(encoding, self.cases)

    @functools.cached_property
    def by_row(self) -> EncodedCases:
        is_in_order = np.array_equal(self.log.state, np.arange(len(self.cases.values)))
        return self.cases if is_in_order else self.cases.take(self.log.state)

    def residuals(self, log: Log) -> Residuals:
        """For the rows of `log`, which may be a part of the whole."""

        def residuals(rows: np.ndarray, values: np.ndarray) -> np.ndarray:
            cases, target = self.cases.take(log.state[rows]), values.astype(np.float64)
            return target - regress(self.shapes, cases, target, log.weights[rows]).predict(cases)

        return residuals
