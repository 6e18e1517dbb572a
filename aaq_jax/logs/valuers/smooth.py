"""Values and rules for the learner "fitted", which shares rows between neighbouring labels.

F(x,a) = φ(x,a)·β and H(x) = ψ(x)·γ are fitted by least-squares temporal differences (Lagoudakis and
Parr 2003). The weights are α projected on the same functions (Chernozhukov, Newey and Singh 2022),
so rows with nearby advice score a rule too. That is right as far as the values are smooth.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from aaq_jax.humans.coin import NO_ADVICE
from aaq_jax.logs.importance import SHOWN
from aaq_jax.logs.scores import Candidate, DivergenceError, Question, Values
from aaq_jax.logs.valuers.tabular import Tabular, best_of
from aaq_jax.support.labels import label_coordinates
from aaq_jax.support.resources import check_fits

_RIDGE = 4.0
"""In rows."""


class _Projection(NamedTuple):
    """Of some rows: the maps to the coefficients from the pairs' totals, the rewards and V(x')."""

    rows: np.ndarray
    smoother: np.ndarray
    of_reward: np.ndarray
    to_next: np.ndarray
    leverage: np.ndarray


class _Fit(NamedTuple):
    """Tables are [state, option], with H last.

    Attributes:
        representer: a row's weight in the value at the start, for each unit of its own.
        leverage: the variance of `table`, for each unit of a row's.
    """

    table: np.ndarray
    value: np.ndarray
    visits: np.ndarray
    representer: np.ndarray
    leverage: np.ndarray


class Smooth(Tabular):
    _latest: _Projection | None = None

    def __init__(self, question: Question) -> None:
        # Here, since nothing else in `fit` waits for JAX.
        from aaq_jax.learners.q_functions import BASIS_SIZE, smooth_linear
        from aaq_jax.support.precision import as_float32

        super().__init__(question._replace(visit=None))
        log, shape = self.log, question.importance.chances.shape
        states, actions = label_coordinates(log.states, log.actions)
        of_arms = None if actions is None or log.passes_on else as_float32(actions)
        by_state, by_pair = smooth_linear(shape, as_float32(states), of_arms, BASIS_SIZE).factors()
        by_option = scipy.linalg.block_diag(np.asarray(by_pair[0], np.float64), 1)
        check_fits("the features of this log", 40 * by_state.size * by_option.size)
        products = np.einsum("xi,aj->xaij", np.asarray(by_state, np.float64), by_option)
        # The constants are so large that the ridge leaves them alone.
        is_reference = np.arange(shape[1] + 1) == shape[1]
        constants = np.tile(1e3 * np.column_stack([is_reference, ~is_reference]), (shape[0], 1))
        self.design = np.hstack([products.reshape(len(constants), -1), constants])
        # How many rows of its own would pin down an option's value as well; [state, option].
        silence = np.full(len(log.states), NO_ADVICE)
        rows_worth = 1 / self._fit(silence, np.arange(len(log))).leverage.clip(1e-12)
        of_both = np.minimum(rows_worth[:, :-1], rows_worth[:, -1:])
        self.compares, self.supported = of_both >= 2, of_both >= self.nuisances.options.min_visits
        self.has_reference = rows_worth[log.state, -1] >= 2

    def _pairs(self, rows: np.ndarray) -> scipy.sparse.csr_array:
        """Each row's weight in its arm and in the reference, [state·option, row]."""
        importance, state = self.importance, self.log.state[rows]
        options, arm = importance.chances.shape[1] + 1, importance.arm[rows]
        of_reference = importance.of_reference * importance.has_reference
        to_reference = importance.to_reference[rows] * of_reference[state]
        to_arm = importance.to_arm[rows] * importance.chances[state, arm]
        weights = np.concatenate([to_arm, to_reference]) * np.tile(self.question.censoring[rows], 2)
        pair = np.concatenate([state * options + arm % options, (state + 1) * options - 1])
        places = pair, np.tile(np.arange(len(rows)), 2)
        return scipy.sparse.csr_array((weights, places), shape=(len(self.design), len(rows)))

    def _project(self, rows: np.ndarray) -> _Projection:
        """The latest is kept, since policy iteration asks for it again and again."""
        if self._latest is None or self._latest.rows is not rows:
            design, pairs = self.design, self._pairs(rows)
            gram = design.T @ (pairs.sum(axis=1)[:, None] * design)
            smoother = np.linalg.inv(gram + _RIDGE * np.eye(len(gram))) @ design.T
            moves = self.discount[rows], (np.arange(len(rows)), self.next_cell[rows])
            steps = pairs @ scipy.sparse.csr_array(moves, shape=(len(rows), self.cells))
            of_reward = smoother @ (pairs @ self.question.reward[rows])
            leverage = np.einsum("pk,kp->p", design, smoother)
            to_next = (steps.T @ smoother.T).T
            self._latest = _Projection(rows, smoother, of_reward, to_next, leverage)
        return self._latest

    def _fit(self, advice: np.ndarray, rows: np.ndarray) -> _Fit:
        """For an option in each state."""
        question, importance, design = self.question, self.importance, self.design
        _, smoother, of_reward, to_next, leverage = self._project(rows)
        mixture = np.zeros((len(advice), importance.chances.shape[1] + 1))
        mixture[:, :-1] = np.where((advice == SHOWN)[:, None], importance.drawn, 0)
        mixture[advice >= 0, advice[advice >= 0]] = 1
        mixture *= importance.follows
        mixture[:, -1] = 1 - mixture.sum(axis=1)
        of_policy = np.einsum("xa,xak->xk", mixture, design.reshape(*mixture.shape, -1))

        cost = question.cost * (advice != NO_ADVICE)
        system = np.eye(len(to_next)) - to_next @ of_policy
        start = np.bincount(self.cell, question.start, len(advice))
        coefficients = np.linalg.solve(system, of_reward - to_next @ cost)
        flow = np.linalg.solve(system.T, start @ of_policy)
        visits = start + flow @ to_next
        if not 0 < visits.sum() < 2 / (1 - self.discount.max()):
            raise DivergenceError
        table, representer, leverage = (
            x.reshape(mixture.shape) for x in (design @ coefficients, flow @ smoother, leverage)
        )
        return _Fit(table, of_policy @ coefficients - cost, visits, representer, leverage)

    def _improved(self, advice: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        fitted, follows = self._fit(advice, rows), self.importance.follows
        effects = fitted.table[:, :-1] - fitted.table[:, -1:]
        errors = self._errors(fitted.value, rows) + fitted.value[self.cell[rows]]
        errors -= fitted.table[self.cell[rows], self.importance.arm[rows]]
        spread = np.average(errors**2, weights=self.question.censoring[rows])
        error = np.sqrt(spread * (fitted.leverage[:, :-1] + fitted.leverage[:, -1:]))
        # By the lower bound, or the best of many advices would be the least known.
        least = np.where(self.supported, follows * (effects - error) - self.question.cost, -np.inf)
        floor = -np.inf if self.importance.is_practice else 0
        return best_of(least, least > floor), fitted.value

    def values(self, candidate: Candidate, fold: int | None, rows: np.ndarray) -> list[Values]:
        question, state, others = self.question, self.cell[rows], self.others(fold)
        advice = np.full(self.cells, NO_ADVICE)
        advice[self.cell] = candidate.policy
        fitted, pairs = self._fit(advice, others), self._pairs(rows).T
        representer = len(others) * fitted.representer
        # A row's error is about its own arm's mean, or the reference's, and not about V.
        advises = advice != NO_ADVICE
        offsets = (fitted.value + question.cost * advises)[:, None] - fitted.table
        augmentation = pairs @ (representer * offsets).ravel()
        visits = self._visits_of_rows(fitted.visits, rows)
        by_habit = self.importance.habit_term(rows, fitted.table[:, :-1] - fitted.table[:, -1:])
        augmentation += visits * (1 - self.importance.follows * advises[state]) * by_habit
        future = self._future(fitted.value, rows)
        start, weight = float(question.start @ fitted.value[self.cell]), pairs @ representer.ravel()
        return [Values(start, fitted.value[state], future, visits, weight, augmentation)]
