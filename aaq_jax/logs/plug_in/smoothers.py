"""Two ways to turn the targets of a log's rows into a Q-table. Both are linear in the targets."""

from typing import NamedTuple, Protocol

import numpy as np
import scipy.linalg

from aaq_jax.logs.log import Log
from aaq_jax.support.labels import label_coordinates
from aaq_jax.support.resources import check_fits


class Variances(NamedTuple):
    """The variance of Q(x,u); that of its mean under a policy, [state, 1]; and their covariance."""

    of_q: np.ndarray
    of_mean: np.ndarray
    shared: np.ndarray

    @property
    def of_difference(self) -> np.ndarray:
        return self.of_q + self.of_mean - 2 * self.shared


class Coordinates(NamedTuple):
    """A pair's features are all products of its state's, [state, i], and action's, [action, j]."""

    by_state: np.ndarray
    by_action: np.ndarray
    ridge: float


class Smoother(Protocol):
    """All arrays are [state, action].

    Attributes:
        counts: the rows of each pair.
        support: as many rows of its own as would pin a pair's Q down equally well.
        guessed: bool: the rows say next to nothing about this pair.
        degrees_of_freedom: of each pair's errors.
        unknowns: how many numbers are estimated.
    """

    counts: np.ndarray
    support: np.ndarray
    guessed: np.ndarray
    degrees_of_freedom: np.ndarray
    unknowns: int

    def project(self, totals: np.ndarray) -> np.ndarray:
        """Sums of targets → Q."""

    def transpose(self, weights: np.ndarray) -> np.ndarray:
        """The weight that Σ weights·Q puts on one row of each pair."""

    def variances(self, noise: np.ndarray, policy: np.ndarray) -> Variances:
        """Given the variance of one target of each pair."""


class Averages:
    """Each pair's own mean. An unseen pair takes its state's, and an unseen state the log's."""

    def __init__(self, counts: np.ndarray) -> None:
        self.counts = self.support = counts
        self.guessed = counts == 0
        self.degrees_of_freedom = (counts - 1).clip(0)
        self.unknowns = counts.size
        self._visits = counts.sum(axis=1, keepdims=True)
        self._rows = max(counts.sum(), 1)

    def project(self, totals: np.ndarray) -> np.ndarray:
        state_mean = totals.sum(axis=1, keepdims=True) / self._visits.clip(1)
        guess = np.where(self._visits > 0, state_mean, totals.sum() / self._rows)
        return np.where(self.guessed, guess, totals / self.counts.clip(1))

    def transpose(self, weights: np.ndarray) -> np.ndarray:
        on_guesses = (weights * self.guessed).sum(axis=1, keepdims=True)
        through_state_mean = on_guesses / self._visits.clip(1)
        through_log_mean = on_guesses[self._visits == 0].sum() / self._rows
        return weights / self.counts.clip(1) + through_state_mean + through_log_mean

    def variances(self, noise: np.ndarray, policy: np.ndarray) -> Variances:
        of_q = noise / self.counts.clip(1)
        return Variances(of_q, (policy**2 * of_q).sum(axis=1, keepdims=True), policy * of_q)


class LeastSquares:
    """Ridge regression on features, around the mean target."""

    def __init__(self, counts: np.ndarray, features: Coordinates) -> None:
        self.counts = self.degrees_of_freedom = counts
        self._by_state, self._by_action, self._ridge = features
        self._sizes = self._by_state.shape[1], self._by_action.shape[1]
        self._state_products = _outer_products(self._by_state)
        self._rows = max(counts.sum(), 1)
        self.unknowns = self._sizes[0] * self._sizes[1]
        gram = self._weighted_gram(counts) + self._ridge * np.eye(self.unknowns)
        self._inverse_gram = scipy.linalg.inv(gram)
        leverage = self._variances_of(self._inverse_gram, np.zeros_like(counts)).of_q
        self.support = 1 / leverage.clip(1e-12)
        self.guessed = self.support < 1

    def _weighted_gram(self, weights: np.ndarray) -> np.ndarray:
        """Σ weights·φφᵀ, [i·j, i·j]."""
        i, j = self._sizes
        by_action = (self._state_products.T @ weights)[:, None] * self._by_action.T
        gram = (by_action @ self._by_action).reshape(i, i, j, j)
        return gram.swapaxes(1, 2).reshape(i * j, i * j)

    def _regress(self, totals: np.ndarray) -> np.ndarray:
        moment = self._by_state.T @ totals @ self._by_action
        coefficients = (self._inverse_gram @ moment.ravel()).reshape(self._sizes)
        return self._by_state @ coefficients @ self._by_action.T

    def project(self, totals: np.ndarray) -> np.ndarray:
        mean = totals.sum() / self._rows
        return mean + self._regress(totals - mean * self.counts)

    def transpose(self, weights: np.ndarray) -> np.ndarray:
        through_features = self._regress(weights)
        on_mean = weights.sum() - (through_features * self.counts).sum()
        return through_features + on_mean / self._rows

    def variances(self, noise: np.ndarray, policy: np.ndarray) -> Variances:
        prior = self._ridge * (noise * self.counts).sum() / self._rows * np.eye(self.unknowns)
        noise_gram = self._weighted_gram(noise * self.counts) + prior
        return self._variances_of(self._inverse_gram @ noise_gram @ self._inverse_gram, policy)

    def _variances_of(self, covariance: np.ndarray, policy: np.ndarray) -> Variances:
        """From the covariance of the coefficients."""
        i, j = self._sizes
        blocks = covariance.reshape(i, j, i, j).swapaxes(1, 2).reshape(i * i, j * j)
        by_pair = self._by_action @ (self._state_products @ blocks).reshape(-1, j, j)
        shared = (by_pair @ (policy @ self._by_action)[..., None])[..., 0]
        of_q = np.einsum("xuj,uj->xu", by_pair, self._by_action)
        return Variances(of_q, (policy * shared).sum(axis=1, keepdims=True), shared)


def _outer_products(features: np.ndarray) -> np.ndarray:
    return (features[:, :, None] * features[:, None, :]).reshape(len(features), -1)


def smooth_coordinates(log: Log) -> Coordinates:
    """Those of the learner `fitted`, on the log's numeric labels."""
    # Here, since nothing else in `fit` waits for JAX.
    from aaq_jax.learning.q_functions import BASIS_SIZE, RIDGE, smooth_linear
    from aaq_jax.support.precision import as_float32

    by_state_label, by_action_label = label_coordinates(log.states, log.actions)
    action_coordinates = None if by_action_label is None else as_float32(by_action_label)
    linear = smooth_linear(log.shape, as_float32(by_state_label), action_coordinates, BASIS_SIZE)
    by_state, by_pair = linear.factors()
    check_fits("the features of this log", 40 * by_pair.size + 80 * linear.weights.size**2)
    return Coordinates(np.asarray(by_state, np.float64), np.asarray(by_pair[0], np.float64), RIDGE)
