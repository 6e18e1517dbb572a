"""The values of θ at which the best advice changes.

For fixed advice, V(θ + h) is a power series in h whose terms all come from one factorisation.
Each action's advantage is then a polynomial, and the next threshold is the first root among them.
"""

from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
from numpy.polynomial.polynomial import polyder, polyval

from aaq_jax.humans.coin import state_value
from aaq_jax.problems.mdp import continuation_matrix
from aaq_jax.problems.problem import Problem, planned_mdp

_TERMS = 16
_BISECTIONS = 50
_PROBES = np.linspace(0, 1, 65)[1:]
_TIE = 1e-11
"""An advantage below this share of the largest value is rounding."""

SHORTEST_SEGMENT = 1e-7


class _Expansion(NamedTuple):
    """The value from the start at θ + h, as `terms` of a polynomial that holds up to `radius`."""

    adherence: float
    radius: float
    terms: np.ndarray


def _distinct_pairs(
    moves: scipy.sparse.csr_array, reward: np.ndarray, available: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The first of each state's available actions that are exactly alike, as pairs; and for
    every pair, which of those stands for it."""
    actions = available.shape[1]
    seen: dict[tuple[int, float, bytes, bytes], int] = {}
    first_alike = np.zeros(available.size, int)
    for pair in np.flatnonzero(available).tolist():
        row = slice(moves.indptr[pair], moves.indptr[pair + 1])
        outcomes = moves.indices[row].tobytes(), moves.data[row].tobytes()
        first_alike[pair] = seen.setdefault((pair // actions, reward[pair], *outcomes), pair)
    distinct = np.array(list(seen.values()))
    return distinct, np.searchsorted(distinct, first_alike)


class AdherenceSeries:
    """A problem's matrices, with a row for each distinct pair and the discount inside the moves.

    NumPy and SciPy may each bring a BLAS, whose threads get in each other's way. So every dense
    product here is either SciPy's or an `einsum`.
    """

    def __init__(self, problem: Problem, reward: np.ndarray) -> None:
        """`reward` is E[r | x, u], [state, action]."""
        states, self.actions = problem.baseline.shape
        moves, reward = problem.discount * continuation_matrix(planned_mdp(problem)), reward.ravel()
        self.pairs, row_of_pair = _distinct_pairs(moves, reward, problem.mdp.available)
        self._row_of = row_of_pair.reshape(states, self.actions)
        self._moves, self._reward = moves[self.pairs], reward[self.pairs]
        state = np.arange(states).repeat(self.actions)
        baseline = scipy.sparse.csr_array(
            (problem.baseline.ravel(), (state, row_of_pair)), shape=(states, len(self.pairs))
        )
        self._baseline_moves = (baseline @ self._moves).toarray()
        self._baseline_system = np.eye(states) - self._baseline_moves
        self._baseline_reward = baseline @ self._reward
        self._start = problem.mdp.start
        self._expansions: defaultdict[bytes, list[_Expansion]] = defaultdict(list)

    def _rows(self, advice: np.ndarray) -> np.ndarray:
        return self._row_of[np.arange(len(advice)), advice]

    def _value_terms(self, rows: np.ndarray, adherence: float) -> np.ndarray:
        """The coefficients of V(θ + h) in h, [term, state]."""
        moves_slope = self._moves[rows].toarray()
        moves_slope -= self._baseline_moves
        system = -adherence * moves_slope
        system += self._baseline_system
        # LAPACK reads by columns, so it takes the transposes without a copy.
        factors = scipy.linalg.lu_factor(system.T, overwrite_a=True, check_finite=False)
        solve = partial(scipy.linalg.lu_solve, factors, trans=1, check_finite=False)
        terms = [solve(state_value(self._reward[rows], self._baseline_reward, adherence))]
        for order in range(1, _TERMS):
            source = scipy.linalg.blas.dgemv(1.0, moves_slope.T, terms[-1], trans=1)
            if order == 1:
                source += self._reward[rows] - self._baseline_reward
            terms.append(solve(source))
        return np.array(terms)

    def _expand(self, rows: np.ndarray, adherence: float) -> tuple[np.ndarray, float, float]:
        """The terms of V, the size of a tie, and the largest h."""
        terms = self._value_terms(rows, adherence)
        tie = _TIE * max(np.abs(terms[0]).max(), np.abs(self._reward[rows]).max(), 1e-290)
        # As far as the last term stays below a hundredth of a tie.
        last_term = max(np.abs(terms[-1]).max(), 1e-3 * tie)
        radius = (0.01 * tie / last_term) ** (1 / (_TERMS - 1))
        from_start = np.einsum("tx,x->t", terms, self._start)
        self._expansions[rows.tobytes()].append(_Expansion(adherence, radius, from_start))
        return terms, tie, radius

    def advantages(self, advice: np.ndarray, adherence: float) -> tuple[np.ndarray, float]:
        """The series of Q(x,u) − Q(x, advice), less a tie, [term, row]; and its largest h."""
        rows = self._rows(advice)
        terms, tie, radius = self._expand(rows, adherence)
        q = (self._moves @ terms.T).T
        q[0] += self._reward
        advantage = q - q[:, rows[self.pairs // self.actions]]
        advantage[0] -= tie
        return advantage, radius

    def value_and_slope(self, advice: np.ndarray, adherence: float) -> tuple[float, float]:
        """From the start. A series that is already known is used if it reaches this θ."""
        rows = self._rows(advice)
        known = self._expansions[rows.tobytes()]
        near = next((x for x in known if abs(adherence - x.adherence) <= x.radius), None)
        if near is None:
            self._expand(rows, adherence)
            near = known[-1]
        rise = adherence - near.adherence
        return float(polyval(rise, near.terms)), float(polyval(rise, polyder(near.terms)))


def _first_roots(advantage: np.ndarray, radius: float) -> tuple[float, np.ndarray]:
    """How far θ can rise, up to `radius`, until an advantage is positive; and whose it is."""
    probes = radius * _PROBES
    in_reach = np.flatnonzero(advantage[0] + radius * polyval(radius, advantage[1:].clip(0)) > 0)
    powers = np.vander(probes, _TERMS, increasing=True)
    positive = np.einsum("pt,tr->pr", powers, advantage[:, in_reach]) > 0
    if not positive.any():
        return radius, np.zeros(0, int)
    first = int(positive.any(axis=1).argmax())
    rows = in_reach[positive[first]]
    low, high = np.full(len(rows), probes[first] - probes[0]), np.full(len(rows), probes[first])
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        above = polyval(middle, advantage[:, rows], tensor=False) > 0
        low, high = np.where(above, low, middle), np.where(above, middle, high)
    return float(high.min()), rows[high <= high.min() + 1e-12]


def changes(series: AdherenceSeries, advice: np.ndarray) -> Iterator[tuple[float, np.ndarray]]:
    """(θ, the best advice from there on), from θ = 0 upward. `advice` must be best at 0."""
    adherence, advice = 0.0, advice.copy()
    yield adherence, advice.copy()
    while adherence < 1 - SHORTEST_SEGMENT:
        advantage, radius = series.advantages(advice, adherence)
        better_rows = np.flatnonzero(advantage[0] > 0)
        if not len(better_rows):
            rise, better_rows = _first_roots(advantage, min(radius, 1 - adherence))
            adherence = 1.0 if rise == 1 - adherence else adherence + rise
        if len(better_rows):
            better_pairs = series.pairs[better_rows]
            states, first = np.unique(better_pairs // series.actions, return_index=True)
            advice[states] = better_pairs[first] % series.actions
            yield adherence, advice.copy()
