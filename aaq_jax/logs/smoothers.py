"""Two ways to turn the targets of a log's rows into a Q-table. Both are linear in the targets."""

from typing import Protocol

import numpy as np
import scipy.linalg

from aaq_jax.learning.q_functions import BASIS_SIZE, RIDGE, smooth_linear
from aaq_jax.logs.log import Log
from aaq_jax.support.labels import label_coordinates
from aaq_jax.support.precision import as_float32
from aaq_jax.support.resources import check_fits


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

    def advantage_variance(self, noise: np.ndarray, baseline: np.ndarray) -> np.ndarray:
        """Of Q(x,u) − Σ b·Q(x,·), given the variance of one target of each pair."""


class Averages:
    """Each pair's own mean. An unseen pair takes its state's, and an unseen state the log's."""

    def __init__(self, counts: np.ndarray) -> None:
        self.counts = self.support = counts
        self.guessed = counts == 0
        self.degrees_of_freedom = (counts - 1).clip(0)
        self.unknowns = counts.size
        self._visits = counts.sum(axis=1, keepdims=True)

    def project(self, totals: np.ndarray) -> np.ndarray:
        state_mean = totals.sum(axis=1, keepdims=True) / self._visits.clip(1)
        guess = np.where(self._visits > 0, state_mean, totals.sum() / self.counts.sum())
        return np.where(self.guessed, guess, totals / self.counts.clip(1))

    def transpose(self, weights: np.ndarray) -> np.ndarray:
        on_guesses = (weights * self.guessed).sum(axis=1, keepdims=True)
        through_state_mean = on_guesses / self._visits.clip(1)
        through_log_mean = on_guesses[self._visits == 0].sum() / self.counts.sum()
        return weights / self.counts.clip(1) + through_state_mean + through_log_mean

    def advantage_variance(self, noise: np.ndarray, baseline: np.ndarray) -> np.ndarray:
        of_q = noise / self.counts.clip(1)
        return of_q * (1 - 2 * baseline) + (baseline**2 * of_q).sum(axis=1, keepdims=True)


class LeastSquares:
    """Ridge regression on features, [state, action, feature], around the mean target."""

    def __init__(self, counts: np.ndarray, features: np.ndarray) -> None:
        self.counts = self.degrees_of_freedom = counts
        self.unknowns = features.shape[-1]
        self._features, self._design = features, features.reshape(counts.size, -1)
        gram = self._weighted_gram(counts) + RIDGE * np.eye(self.unknowns)
        self._inverse_gram = scipy.linalg.inv(gram)
        self.support = 1 / _quadratic_form(features, self._inverse_gram).clip(1e-12)
        self.guessed = self.support < 1

    def _weighted_gram(self, weights: np.ndarray) -> np.ndarray:
        return self._design.T @ (self._design * weights.reshape(-1, 1))

    def _regress(self, totals: np.ndarray) -> np.ndarray:
        coefficients = self._inverse_gram @ (totals.ravel() @ self._design)
        return (self._design @ coefficients).reshape(totals.shape)

    def project(self, totals: np.ndarray) -> np.ndarray:
        mean = totals.sum() / self.counts.sum()
        return mean + self._regress(totals - mean * self.counts)

    def transpose(self, weights: np.ndarray) -> np.ndarray:
        through_features = self._regress(weights)
        on_mean = weights.sum() - (through_features * self.counts).sum()
        return through_features + on_mean / self.counts.sum()

    def advantage_variance(self, noise: np.ndarray, baseline: np.ndarray) -> np.ndarray:
        habitual = np.einsum("xu,xuk->xk", baseline, self._features)[:, None]
        prior = RIDGE * np.average(noise, weights=self.counts) * np.eye(self.unknowns)
        noise_gram = self._weighted_gram(noise * self.counts) + prior
        covariance = self._inverse_gram @ noise_gram @ self._inverse_gram
        return _quadratic_form(self._features - habitual, covariance)


def _quadratic_form(vectors: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    return ((vectors @ matrix) * vectors).sum(axis=-1)


def smooth_features(log: Log) -> np.ndarray:
    """Those of the learner `fitted`, on the log's numeric labels; [state, action, feature]."""
    by_state_label, by_action_label = label_coordinates(log.states, log.actions)
    action_coordinates = None if by_action_label is None else as_float32(by_action_label)
    linear = smooth_linear(log.shape, as_float32(by_state_label), action_coordinates, BASIS_SIZE)
    pairs = len(log.states) * len(log.actions)
    check_fits("the features of this log", 40 * pairs * linear.weights.size)
    by_state, by_pair = (np.asarray(factor, np.float64) for factor in linear.factors())
    return np.einsum("xi,xuj->xuij", by_state, by_pair).reshape(*log.shape, -1)
