"""The values of θ at which the best advice changes.

For fixed advice, V(θ + h) is a power series in h whose terms all come from one factorisation.
Each action's advantage is then a polynomial, and the next threshold is the first root among them.
"""

from collections.abc import Iterator

import numpy as np
import scipy.linalg
import scipy.sparse
from numpy.polynomial.polynomial import polyval

from aaq_jax.humans.adherence import state_value
from aaq_jax.model.mdp import continuation_matrix
from aaq_jax.model.problem import Problem
from aaq_jax.planning.operators import make_model

_TERMS = 16
_PROBES = np.linspace(0, 1, 65)[1:]
_TIE = 1e-11
"""An advantage below this share of the largest value is rounding."""

SHORTEST_SEGMENT = 1e-7


class _Series:
    def __init__(self, problem: Problem) -> None:
        states, actions = self.shape = problem.baseline.shape
        self.moves = problem.discount * continuation_matrix(problem.mdp)
        self.reward = make_model(problem).reward.ravel()
        self.available = problem.mdp.available.ravel()
        pairs = np.repeat(np.arange(states), actions), np.arange(states * actions)
        law = scipy.sparse.csr_array((problem.baseline.ravel(), pairs))
        self.habitual = (law @ self.moves).toarray(), law @ self.reward

    def advantages(self, advice: np.ndarray, adherence: float) -> tuple[np.ndarray, float]:
        """The series of Q(x,u) − Q(x, advice), less a tie, [term, pair]; and its reach."""
        pairs = np.arange(self.shape[0]) * self.shape[1] + advice
        advised = self.moves[pairs].toarray(), self.reward[pairs]
        moves, reward = (
            state_value(*both, adherence) for both in zip(advised, self.habitual, strict=True)
        )
        shift, bonus = (a - h for a, h in zip(advised, self.habitual, strict=True))
        factors = scipy.linalg.lu_factor(np.eye(len(moves)) - moves)
        terms = [scipy.linalg.lu_solve(factors, reward)]
        for order in range(1, _TERMS):
            source = shift @ terms[-1] + bonus * (order == 1)
            terms.append(scipy.linalg.lu_solve(factors, source, check_finite=False))
        tie = _TIE * max(np.abs(terms[0]).max(), np.abs(advised[1]).max(), 1e-290)
        reach = (0.01 * tie / max(np.abs(terms[-1]).max(), 1e-3 * tie)) ** (1 / (_TERMS - 1))
        q = (self.moves @ np.stack(terms, axis=1)).T
        q[0] += self.reward
        advantage = np.where(self.available, q - np.repeat(q[:, pairs], self.shape[1], axis=1), 0)
        advantage[0] -= tie
        return advantage, reach


def _first_roots(advantage: np.ndarray, reach: float) -> tuple[float, np.ndarray]:
    """How far θ can rise, up to `reach`, until an advantage is positive; and whose it is."""
    probes = reach * _PROBES
    positive = np.vander(probes, _TERMS, increasing=True) @ advantage > 0
    if not positive.any():
        return reach, np.zeros(0, int)
    first = int(positive.any(axis=1).argmax())
    pairs = np.flatnonzero(positive[first])
    low, high = np.full(len(pairs), probes[first] - probes[0]), np.full(len(pairs), probes[first])
    for _ in range(50):
        middle = (low + high) / 2
        above = polyval(middle, advantage[:, pairs], tensor=False) > 0
        low, high = np.where(above, low, middle), np.where(above, middle, high)
    return float(high.min()), pairs[high <= high.min() + 1e-12]


def changes(problem: Problem, advice: np.ndarray) -> Iterator[tuple[float, np.ndarray]]:
    """(θ, the best advice from there on), from θ = 0 upward. `advice` must be best at 0."""
    series, adherence, advice = _Series(problem), 0.0, advice.copy()
    yield adherence, advice.copy()
    while adherence < 1:
        advantage, reach = series.advantages(advice, adherence)
        pairs = np.flatnonzero(advantage[0] > 0)
        if not len(pairs):
            step, pairs = _first_roots(advantage, min(reach, 1 - adherence))
            adherence = 1.0 if step == 1 - adherence else adherence + step
        if len(pairs):
            states, first = np.unique(pairs // series.shape[1], return_index=True)
            advice[states] = pairs[first] % series.shape[1]
            yield adherence, advice.copy()
