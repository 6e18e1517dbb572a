"""The MDP that a log implies: the value of advice in it, and how uncertain that value is."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from aaq_jax.humans.adherence import NORMAL_95, state_value
from aaq_jax.logs.log import Log
from aaq_jax.logs.smoothers import Averages, LeastSquares, Smoother
from aaq_jax.support.checks import InputError

_PRIOR_ROWS = 2
"""A pair's variance is shrunk toward the log's by this many rows, so few rows never look exact."""


class Evaluation(NamedTuple):
    """Values under one law, and the error r + λ·V(x') − Q(x,u) of each row."""

    law: np.ndarray
    value: np.ndarray
    q: np.ndarray
    errors: np.ndarray


class Estimate(NamedTuple):
    """A value from the start, with its sources of error. Estimates on one log subtract.

    Attributes:
        by_row: each row's effect on the value.
        by_pair: the effect of pairs seen once, whose row shows no error; [state, action].
        by_habit: the effect of each probability of the baseline, [state, action].
        slack: a bound on the effect of pairs that the log lacks.
    """

    value: float
    by_row: np.ndarray
    by_pair: np.ndarray
    by_habit: np.ndarray
    slack: np.ndarray

    def minus(self, other: "Estimate") -> "Estimate":
        return Estimate(*(a - b for a, b in zip(self, other, strict=True)))  # type: ignore[operator]


class EmpiricalModel:
    def __init__(
        self, log: Log, baseline: np.ndarray, discount: float, features: np.ndarray | None
    ) -> None:
        self.log, self.baseline, self.discount = log, baseline, discount
        counts = log.total()
        self.smoother: Smoother = (
            Averages(counts) if features is None else LeastSquares(counts, features)
        )
        self._rewards, self._weights = log.total(log.reward), discount * ~log.terminal
        self._moves = scipy.sparse.csr_array(
            (self._weights, (log.state * log.shape[1] + log.action, log.next_state)),
            shape=(counts.size, log.shape[0]),
        )

    def _future(self, value: np.ndarray) -> np.ndarray:
        return self.smoother.project((self._moves @ value).reshape(self.log.shape))

    def _fixed_point(
        self, step: Callable[[np.ndarray], np.ndarray], source: np.ndarray
    ) -> np.ndarray:
        """x = source + step(x), without a states × states matrix."""
        size = len(source)
        system = scipy.sparse.linalg.LinearOperator(
            (size, size), lambda x: x - step(x), dtype=float
        )
        solution, failed = scipy.sparse.linalg.gmres(
            system, source, rtol=1e-9, restart=128, maxiter=40
        )
        if failed or np.abs(solution).max() > 1e7 * np.abs(source).max():
            raise InputError(
                f"the log's values diverge at discount {self.discount:g}: "
                "some states never reach a terminal row; use a lower discount"
            )
        return solution

    def evaluate(self, advice: np.ndarray, adherence: float) -> Evaluation:
        log, chosen = self.log, advice[:, None] == np.arange(self.log.shape[1])
        law = state_value(chosen, self.baseline, adherence * (advice >= 0)[:, None])
        reward = self.smoother.project(self._rewards)
        value = self._fixed_point(lambda v: (law * self._future(v)).sum(1), (law * reward).sum(1))
        q = reward + self._future(value)
        bound = 10 * np.abs(log.reward).max() / max(1 - self.discount, 1e-4)
        if np.abs(value).max() > bound:
            raise InputError(
                "the fitted values diverge; use the table (learner aware) for this log"
            )
        errors = log.reward + self._weights * value[log.next_state] - q[log.state, log.action]
        return Evaluation(law, value, q, errors)

    def noise(self, errors: np.ndarray) -> np.ndarray:
        """The variance of one target of each pair, [state, action]."""
        squares, free = self.log.total(errors**2), (self.smoother.counts - 1).clip(0)
        if isinstance(self.smoother, LeastSquares):
            free = self.smoother.counts
        return (squares + _PRIOR_ROWS * squares.sum() / max(free.sum(), 1)) / (free + _PRIOR_ROWS)

    def estimate(self, advice: np.ndarray, adherence: float, start: np.ndarray) -> Estimate:
        """The delta method: a row matters by its error times the visits that it stands for."""
        log, smoother = self.log, self.smoother
        law, value, q, errors = self.evaluate(advice, adherence)

        def weights(visits: np.ndarray) -> np.ndarray:
            return smoother.transpose(law * visits[:, None])

        visits = self._fixed_point(lambda d: self._moves.T @ weights(d).ravel(), start)
        weight, noise = weights(visits), self.noise(errors)
        # Errors are rescaled to the shrunk variance; what they cannot carry goes to the pair.
        squares, wanted = log.total(errors**2), noise * smoother.counts
        shown = squares > 1e-6 * wanted
        scale = np.sqrt(np.divide(wanted, squares, out=np.zeros_like(wanted), where=shown))
        by_habit = (visits * (1 - adherence * (advice >= 0)))[:, None] * q
        reach = np.ptp(log.reward + self._weights * value[log.next_state]) / 2
        return Estimate(
            float(value @ start),
            (weight * scale)[log.state, log.action] * errors,
            weight * np.sqrt(wanted) * ~shown,
            by_habit,
            law * visits[:, None] * smoother.guessed * reach,
        )

    def margin(
        self, estimate: Estimate, habit_rows: np.ndarray, from_adherence: float, fewer: float = 1
    ) -> float:
        """Half the width of a 95% interval.

        Args:
            habit_rows: the rows behind each state's baseline, [state]; ∞ where it was given.
            from_adherence: half the width that θ's own interval causes.
            fewer: give the margin for a log with this many times fewer rows.
        """
        mean = (self.baseline * estimate.by_habit).sum(axis=1, keepdims=True)
        habits = (self.baseline * (estimate.by_habit - mean) ** 2).sum(axis=1) / habit_rows.clip(1)
        variance = fewer * ((estimate.by_row**2).sum() + (estimate.by_pair**2).sum()) + habits.sum()
        return float(
            np.hypot(NORMAL_95 * variance**0.5, from_adherence) + np.abs(estimate.slack).sum()
        )
