"""Two ways to turn the targets of a log's rows into a Q-table. Both are linear in the targets."""

import numpy as np
import scipy.linalg

from aaq_jax.learning.q_functions import RIDGE


class Averages:
    """Each pair's own mean. An unseen pair takes its state's, and an unseen state the log's."""

    def __init__(self, counts: np.ndarray) -> None:
        self.counts, self.support, self.unknowns = counts, counts, counts.size
        self._visits = counts.sum(axis=1, keepdims=True)
        self.guessed = counts == 0

    def project(self, totals: np.ndarray) -> np.ndarray:
        """Sums of targets → Q, both [state, action]."""
        by_state = totals.sum(axis=1, keepdims=True) / self._visits.clip(1)
        fallback = np.where(self._visits > 0, by_state, totals.sum() / self.counts.sum())
        return np.where(self.guessed, fallback, totals / self.counts.clip(1))

    def transpose(self, weights: np.ndarray) -> np.ndarray:
        """The weight that Σ weights·Q puts on one row of each pair."""
        spilled = (weights * self.guessed).sum(axis=1, keepdims=True)
        unseen = spilled[self._visits == 0].sum() / self.counts.sum()
        return weights / self.counts.clip(1) + spilled / self._visits.clip(1) + unseen

    def advantage_variance(self, noise: np.ndarray, baseline: np.ndarray) -> np.ndarray:
        """Of Q(x,u) − Σ b·Q(x,·), given the variance of one target of each pair."""
        own = noise / self.counts.clip(1)
        return own * (1 - 2 * baseline) + (baseline**2 * own).sum(axis=1, keepdims=True)


class LeastSquares:
    """Ridge regression on features, [state, action, feature], around the mean target."""

    def __init__(self, counts: np.ndarray, features: np.ndarray) -> None:
        self.counts, self._features, self.unknowns = counts, features, features.shape[-1]
        self._flat = features.reshape(counts.size, -1)
        gram = self._weighted_gram(counts) + RIDGE * np.eye(features.shape[-1])
        self._inverse = scipy.linalg.inv(gram)
        # As many rows of its own as would pin a pair's Q down equally well.
        self.support = 1 / self._form(features, self._inverse).clip(1e-12)
        self.guessed = self.support < 1

    def _weighted_gram(self, weights: np.ndarray) -> np.ndarray:
        return self._flat.T @ (self._flat * weights.reshape(-1, 1))

    @staticmethod
    def _form(features: np.ndarray, matrix: np.ndarray) -> np.ndarray:
        return ((features @ matrix) * features).sum(axis=-1)

    def _hat(self, table: np.ndarray) -> np.ndarray:
        return (self._flat @ (self._inverse @ (table.ravel() @ self._flat))).reshape(table.shape)

    def project(self, totals: np.ndarray) -> np.ndarray:
        level = totals.sum() / self.counts.sum()
        return level + self._hat(totals - level * self.counts)

    def transpose(self, weights: np.ndarray) -> np.ndarray:
        spread = self._hat(weights)
        return spread + (weights.sum() - (spread * self.counts).sum()) / self.counts.sum()

    def advantage_variance(self, noise: np.ndarray, baseline: np.ndarray) -> np.ndarray:
        habitual = np.einsum("xu,xuk->xk", baseline, self._features)[:, None]
        prior = RIDGE * np.average(noise, weights=self.counts) * np.eye(len(self._inverse))
        covariance = (
            self._inverse @ (self._weighted_gram(noise * self.counts) + prior) @ self._inverse
        )
        return self._form(self._features - habitual, covariance)


Smoother = Averages | LeastSquares
