"""The value of a rule over a sequence of decisions, by least-squares temporal differences.

That is LSTD (Bradtke and Barto 1996).
With V = φ·β and weights α that make the rows those of the rule, β solves Σ α·φ·(r + λ·V' − V) = 0.
The transposed system gives w = φ·η, the discounted visits to a case for each such row of the log.
V(start) + mean(w·α·(r + λ·V' − V)) is then right if either V or w is.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from aaq_jax.logs.inference import DivergenceError
from aaq_jax.logs.models.additive import Pair, pair_columns
from aaq_jax.logs.models.expansion import FeatureSet

_RIDGES = 2e2, 1e4, 1e6
"""In rows. The later ones are for a log so short that its values diverge under the first."""

_PREDICTION_SCALE = 20
"""So large that the ridge leaves a prediction's coefficient alone."""

_LONGEST_HORIZON = 1e5


def design(
    features: FeatureSet,
    pairs: Sequence[Pair],
    predictions: Sequence[np.ndarray],
    has_visits: bool,
) -> np.ndarray:
    """φ, float32 [case, column]: a constant, all terms, these pairs, and predictions.

    Args:
        predictions: each with a variance of 1. Their products are columns too.
        has_visits: the last feature is the number of the visit, and may scale any prediction.
    """
    expansion, levels = features.expansion, features.cases.levels.astype(np.float32)
    factors = levels @ expansion.factors.astype(np.float32)
    functions = np.hstack([expansion.factors[:, :0], *expansion.terms]).astype(np.float32)
    strong = [_PREDICTION_SCALE * prediction for prediction in predictions]
    if has_visits:
        of_visit = factors[:, expansion.owner == expansion.owner[-1]]
        strong += [_PREDICTION_SCALE * each[:, None] * of_visit for each in predictions]
        strong += [_PREDICTION_SCALE * of_visit]
    products = [
        one * other for one, other in itertools.combinations_with_replacement(predictions, 2)
    ]
    columns = [np.ones(len(factors)), *strong, *products, levels @ functions]
    columns.append(pair_columns(factors, expansion.owner, pairs))
    return np.concatenate([x.reshape(len(x), -1) for x in columns], axis=1, dtype=np.float32)


class Steps(NamedTuple):
    """Rows as φ of their case, and φ of the next one times λ, which is 0 at an ending."""

    here: np.ndarray
    there: np.ndarray


class Values(NamedTuple):
    """β and η, [column, 2]: each β is from one half of the rows, and its η from the other.

    From the same rows their errors would go together, and bias the value by their product.
    """

    value: np.ndarray
    visits: np.ndarray

    @staticmethod
    def fit(
        steps: Steps, reward: np.ndarray, weight: np.ndarray, begins: np.ndarray, half: np.ndarray
    ) -> "Values":
        """`begins` and `half` are bool [row]."""
        start = steps.here[begins].mean(axis=0, dtype=np.float64)
        for ridge in _RIDGES:
            (value, visits), (other_value, other_visits) = (
                _solve(steps, reward, weight * rows, start * rows.sum(), ridge)
                for rows in (half, ~half)
            )
            values = Values(
                np.column_stack([value, other_value]), np.column_stack([other_visits, visits])
            )
            horizons = weight @ values.at(steps)[1] / len(weight)
            if ((horizons > 0) & (horizons < _LONGEST_HORIZON)).all():
                return values
        raise DivergenceError(
            "the values of these features diverge, as they do if episodes never end; use a lower "
            "discount"
        )

    def at(self, steps: Steps) -> tuple[np.ndarray, np.ndarray]:
        """V(x) and w(x), [row, 2]."""
        return steps.here @ self.value.astype(np.float32), steps.here @ self.visits.astype(
            np.float32
        )

    def future(self, steps: Steps) -> np.ndarray:
        """λ·V(x'), [row, 2]."""
        return steps.there @ self.value.astype(np.float32)

    def errors(self, steps: Steps, reward: np.ndarray) -> np.ndarray:
        """r + λ·V(x') − V(x), [row, 2]."""
        return reward[:, None] + self.future(steps) - self.at(steps)[0]


def _solve(
    steps: Steps, reward: np.ndarray, weight: np.ndarray, starts: np.ndarray, ridge: float
) -> tuple[np.ndarray, np.ndarray]:
    used = np.flatnonzero(weight)
    weighted = steps.here[used] * weight[used, None].astype(np.float32)
    system = (weighted.T @ (steps.here[used] - steps.there[used])).astype(np.float64)
    factorised = scipy.linalg.lu_factor(system + np.diag([1e-6, *[ridge] * (len(system) - 1)]))
    value = scipy.linalg.lu_solve(factorised, reward[used] @ weighted)
    return value, scipy.linalg.lu_solve(factorised, starts, trans=1)
