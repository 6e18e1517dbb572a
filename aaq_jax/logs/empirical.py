"""The MDP that a log implies: the value of advice in it, and how uncertain that value is."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from aaq_jax.humans.coin import NO_ADVICE, state_value
from aaq_jax.humans.estimate import NORMAL_95
from aaq_jax.logs.estimation import LoggedBaseline
from aaq_jax.logs.log import OutcomeLog
from aaq_jax.logs.smoothers import Averages, LeastSquares, Smoother
from aaq_jax.support.checks import InputError

_PRIOR_ROWS = 2
"""A pair's variance is shrunk toward the log's by this many rows, so few rows never look exact."""


class Evaluation(NamedTuple):
    """The values of some advice at one θ.

    Attributes:
        law: the probability of each action that the human takes, [state, action].
        errors: r + λ·V(x') − Q(x,u) of each row.
    """

    advice: np.ndarray
    adherence: float
    law: np.ndarray
    value: np.ndarray
    q: np.ndarray
    errors: np.ndarray


class ValueEstimate(NamedTuple):
    """A value from the start, with its sources of error. Estimates on one log subtract.

    Attributes:
        by_row: each row's effect on the value.
        by_pair: the effect of pairs seen once, whose row shows no error; [state, action].
        by_habit: the effect of each probability of the baseline, [state, action].
        by_guess: a bound on the effect of pairs that the log lacks, [state, action].
    """

    value: float
    by_row: np.ndarray
    by_pair: np.ndarray
    by_habit: np.ndarray
    by_guess: np.ndarray

    def minus(self, other: "ValueEstimate") -> "ValueEstimate":
        return ValueEstimate(
            self.value - other.value,
            self.by_row - other.by_row,
            self.by_pair - other.by_pair,
            self.by_habit - other.by_habit,
            self.by_guess - other.by_guess,
        )


class EmpiricalModel:
    """With `features`, [state, action, feature], Q is a regression; without, a table of means."""

    def __init__(
        self,
        log: OutcomeLog,
        baseline: LoggedBaseline,
        discount: float,
        features: np.ndarray | None,
    ) -> None:
        self.log, self.baseline, self.discount = log, baseline, discount
        counts = log.total()
        self.smoother: Smoother = (
            Averages(counts) if features is None else LeastSquares(counts, features)
        )
        self._reward = self.smoother.project(log.total(log.reward))
        self._row_discount = discount * ~log.terminal
        pair = log.state * len(log.actions) + log.action
        self._moves = scipy.sparse.csr_array(
            (self._row_discount, (pair, log.next_state)), shape=(counts.size, len(log.states))
        )

    @functools.cached_property
    def without_advice(self) -> Evaluation:
        return self._evaluate(np.full(len(self.log.states), NO_ADVICE), 0.0)

    def evaluate(self, advice: np.ndarray, adherence: float) -> Evaluation:
        if (advice == NO_ADVICE).all():
            return self.without_advice
        return self._evaluate(advice, adherence)

    def at_adherence(self, evaluation: Evaluation, adherence: float) -> Evaluation:
        """The same advice at another θ, if it is another."""
        if adherence == evaluation.adherence:
            return evaluation
        return self.evaluate(evaluation.advice, adherence)

    def _evaluate(self, advice: np.ndarray, adherence: float) -> Evaluation:
        log = self.log
        is_advised = advice[:, None] == np.arange(len(log.actions))
        law = state_value(is_advised, self.baseline.law, adherence * (advice >= 0)[:, None])
        value = self._fixed_point(
            lambda value: (law * self._future(value)).sum(1), (law * self._reward).sum(1)
        )
        largest_return = np.abs(log.reward).max() / max(1 - self.discount, 1e-4)
        if np.abs(value).max() > 10 * largest_return:
            raise InputError(
                "the fitted values diverge; use the table (learner aware) for this log"
            )
        q = self._reward + self._future(value)
        errors = self._targets(value) - q[log.state, log.action]
        return Evaluation(advice, adherence, law, value, q, errors)

    def _targets(self, value: np.ndarray) -> np.ndarray:
        """r + λ·V(x') of each row."""
        return self.log.reward + self._row_discount * value[self.log.next_state]

    def _future(self, value: np.ndarray) -> np.ndarray:
        """The estimate of E[λ·V(x') | x, u], [state, action]."""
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

    def target_variance(self, evaluation: Evaluation) -> np.ndarray:
        """The variance of one target of each pair, [state, action]."""
        squares, freedom = self.log.total(evaluation.errors**2), self.smoother.degrees_of_freedom
        prior_squares = _PRIOR_ROWS * squares.sum() / max(freedom.sum(), 1)
        return (squares + prior_squares) / (freedom + _PRIOR_ROWS)

    def value_and_improvement(
        self, advised: Evaluation, start: np.ndarray
    ) -> tuple[ValueEstimate, ValueEstimate]:
        """The advice's value from `start`, and what it adds to the baseline's."""
        baseline_value = self._estimate(self.without_advice, start)
        value = baseline_value if advised is self.without_advice else self._estimate(advised, start)
        return value, value.minus(baseline_value)

    def _estimate(self, evaluation: Evaluation, start: np.ndarray) -> ValueEstimate:
        """The delta method: a row matters by its error times the visits that it stands for."""
        log, smoother, law = self.log, self.smoother, evaluation.law

        def row_weights(visits: np.ndarray) -> np.ndarray:
            return smoother.transpose(law * visits[:, None])

        visits = self._fixed_point(
            lambda visits: self._moves.T @ row_weights(visits).ravel(), start
        )
        weight = row_weights(visits)
        # Errors are rescaled to the shrunk variance; what they cannot carry goes to the pair.
        squares = log.total(evaluation.errors**2)
        wanted_squares = self.target_variance(evaluation) * smoother.counts
        shows_error = squares > 1e-6 * wanted_squares
        ratio = np.divide(wanted_squares, squares, out=np.zeros_like(squares), where=shows_error)
        habitual_visits = visits * (1 - evaluation.adherence * (evaluation.advice >= 0))
        worst_guess = np.ptp(self._targets(evaluation.value)) / 2
        return ValueEstimate(
            value=float(evaluation.value @ start),
            by_row=(weight * np.sqrt(ratio))[log.state, log.action] * evaluation.errors,
            by_pair=weight * np.sqrt(wanted_squares) * ~shows_error,
            by_habit=habitual_visits[:, None] * evaluation.q,
            by_guess=law * visits[:, None] * smoother.guessed * worst_guess,
        )

    def margin(
        self, estimate: ValueEstimate, from_adherence: float = 0, variance_factor: float = 1
    ) -> float:
        """Half the width of a 95% interval.

        Args:
            from_adherence: half the width that θ's own interval causes.
            variance_factor: give the margin for a log with this many times fewer rows.
        """
        law, habit_rows = self.baseline
        mean_effect = (law * estimate.by_habit).sum(axis=1, keepdims=True)
        effect_variance = (law * (estimate.by_habit - mean_effect) ** 2).sum(axis=1)
        from_habits = (effect_variance / habit_rows.clip(1)).sum()
        from_outcomes = (estimate.by_row**2).sum() + (estimate.by_pair**2).sum()
        standard_error = (variance_factor * from_outcomes + from_habits) ** 0.5
        from_guesses = np.abs(estimate.by_guess).sum()
        return float(np.hypot(NORMAL_95 * standard_error, from_adherence) + from_guesses)
