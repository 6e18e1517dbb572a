"""The values of θ at which the best advice changes.

For fixed advice, V(θ + h) is a power series in h whose terms all come from one factorisation.
Each action's advantage is then a polynomial, and the next threshold is the first root among them.
"""

from collections.abc import Iterator

import numpy as np
import scipy.linalg
import scipy.sparse
from numpy.polynomial.polynomial import polyval

from aaq_jax.humans.coin import state_value
from aaq_jax.model.mdp import continuation_matrix
from aaq_jax.model.problem import Problem, planned_mdp
from aaq_jax.planning.bellman import planning_model

_TERMS = 16
_BISECTIONS = 50
_PROBES = np.linspace(0, 1, 65)[1:]
_TIE = 1e-11
"""An advantage below this share of the largest value is rounding."""

SHORTEST_SEGMENT = 1e-7


class _AdvantageSeries:
    """A problem's matrices, with its pairs on one axis and the discount inside the moves."""

    def __init__(self, problem: Problem) -> None:
        self.states, self.actions = problem.baseline.shape
        self.moves = problem.discount * continuation_matrix(planned_mdp(problem))
        self.reward = np.ravel(planning_model(problem).reward)
        self.available = problem.mdp.available.ravel()
        pair = np.arange(self.states * self.actions)
        baseline = scipy.sparse.csr_array((problem.baseline.ravel(), (pair // self.actions, pair)))
        self.baseline_moves = (baseline @ self.moves).toarray()
        self.baseline_reward = baseline @ self.reward

    def _value_terms(self, advised_pairs: np.ndarray, adherence: float) -> list[np.ndarray]:
        """The coefficients of V(θ + h) in h, each [state]."""
        advised_moves = self.moves[advised_pairs].toarray()
        advised_reward = self.reward[advised_pairs]
        moves = state_value(advised_moves, self.baseline_moves, adherence)
        reward = state_value(advised_reward, self.baseline_reward, adherence)
        moves_slope = advised_moves - self.baseline_moves
        factors = scipy.linalg.lu_factor(np.eye(self.states) - moves)
        terms = [scipy.linalg.lu_solve(factors, reward)]
        for order in range(1, _TERMS):
            source = moves_slope @ terms[-1]
            if order == 1:
                source += advised_reward - self.baseline_reward
            terms.append(scipy.linalg.lu_solve(factors, source, check_finite=False))
        return terms

    def expand(self, advice: np.ndarray, adherence: float) -> tuple[np.ndarray, float]:
        """The series of Q(x,u) − Q(x, advice), less a tie, [term, pair]; and its largest h."""
        advised_pairs = np.arange(self.states) * self.actions + advice
        terms = self._value_terms(advised_pairs, adherence)
        scale = max(np.abs(terms[0]).max(), np.abs(self.reward[advised_pairs]).max(), 1e-290)
        tie = _TIE * scale
        # As far as the last term stays below a hundredth of a tie.
        last_term = max(np.abs(terms[-1]).max(), 1e-3 * tie)
        radius = (0.01 * tie / last_term) ** (1 / (_TERMS - 1))
        q = (self.moves @ np.stack(terms, axis=1)).T
        q[0] += self.reward
        advised_q = np.repeat(q[:, advised_pairs], self.actions, axis=1)
        advantage = np.where(self.available, q - advised_q, 0)
        advantage[0] -= tie
        return advantage, radius


def _first_roots(advantage: np.ndarray, radius: float) -> tuple[float, np.ndarray]:
    """How far θ can rise, up to `radius`, until an advantage is positive; and whose it is."""
    probes = radius * _PROBES
    positive = np.vander(probes, _TERMS, increasing=True) @ advantage > 0
    if not positive.any():
        return radius, np.zeros(0, int)
    first = int(positive.any(axis=1).argmax())
    pairs = np.flatnonzero(positive[first])
    low, high = np.full(len(pairs), probes[first] - probes[0]), np.full(len(pairs), probes[first])
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        above = polyval(middle, advantage[:, pairs], tensor=False) > 0
        low, high = np.where(above, low, middle), np.where(above, middle, high)
    return float(high.min()), pairs[high <= high.min() + 1e-12]


def changes(problem: Problem, advice: np.ndarray) -> Iterator[tuple[float, np.ndarray]]:
    """(θ, the best advice from there on), from θ = 0 upward. `advice` must be best at 0."""
    series, adherence, advice = _AdvantageSeries(problem), 0.0, advice.copy()
    yield adherence, advice.copy()
    while adherence < 1 - SHORTEST_SEGMENT:
        advantage, radius = series.expand(advice, adherence)
        better_pairs = np.flatnonzero(advantage[0] > 0)
        if not len(better_pairs):
            rise, better_pairs = _first_roots(advantage, min(radius, 1 - adherence))
            adherence = 1.0 if rise == 1 - adherence else adherence + rise
        if len(better_pairs):
            states, first = np.unique(better_pairs // series.actions, return_index=True)
            advice[states] = better_pairs[first] % series.actions
            yield adherence, advice.copy()
