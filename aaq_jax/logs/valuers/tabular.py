"""Values and rules for a log with states, in the MDP of its weighted frequencies."""

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import scipy.special

from aaq_jax.humans.coin import NO_ADVICE
from aaq_jax.logs.log import totals
from aaq_jax.logs.rule import Lookup
from aaq_jax.logs.scores import Candidate, DivergenceError, Question, Valuer, Values

FALSE_DISCOVERY_RATE = 0.1
"""The share of a rule's advice that may be useless (Benjamini and Hochberg 1995)."""

_MOST_ROUNDS = 12
_PRIOR_ROWS = 2
"""A cell's variance is shrunk toward the log's by this many rows, so that few never look exact."""

_ROWS_A_CELL, _ROWS_A_PAIR = 30, 100
_MOST_FACTORISED = 2000
_LONGEST_HORIZON = 1e6


def discoveries(p_values: np.ndarray) -> np.ndarray:
    """bool, by Benjamini and Hochberg's test. NaN is no test."""
    ordered = np.sort(p_values[~np.isnan(p_values)])
    passes = ordered <= FALSE_DISCOVERY_RATE * np.arange(1, len(ordered) + 1) / max(len(ordered), 1)
    return p_values <= ordered[passes].max(initial=-1)


def best_of(effects: np.ndarray, is_open: np.ndarray) -> np.ndarray:
    """Each state's open advice with the largest effect, or none."""
    best = np.where(is_open, effects, -np.inf).argmax(axis=1)
    return np.where(is_open.any(axis=1), best, NO_ADVICE)


class Tabular(Valuer):
    """A *cell* is a state; or, if endings depend on the visit, a state in a span of visits."""

    def __init__(self, question: Question) -> None:
        super().__init__(question)
        log = self.log
        self.enough_rows = max(self.enough_rows, _ROWS_A_PAIR * self.importance.chances.size)
        self.discount = min(question.discount, 1 - 1e-9) * (log.next_state >= 0) * ~log.terminal
        self.cell, self.next_cell, self.cells = log.state, log.next_state.clip(0), len(log.states)
        if (visit := question.visit) is not None:
            spans = int(np.clip(len(log) / (_ROWS_A_CELL * self.cells), 1, visit.max() + 1))
            span, later = np.clip([visit, visit + 1], 0, visit.max()) * spans // (visit.max() + 1)
            self.cell, self.next_cell = self.cell * spans + span, self.next_cell * spans + later
            self.cells *= spans

    def _solve(self, policy: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """V and the discounted visits, [cell].

        A cell with no row for its option takes all its rows, and one with none the mean of all.
        """
        cell, size = self.cell[rows], self.cells
        weight, plain = self.question.weights(policy, rows), self.question.censoring[rows]
        counts = np.bincount(cell, plain, size)
        weight = np.where((np.bincount(cell, weight, size) > counts / 10)[cell], weight, plain)
        rows, cell, weight = (column[weight != 0] for column in (rows, cell, weight))
        weight = weight / np.bincount(cell, weight, size).clip(1e-300)[cell]
        reward = np.bincount(cell, weight * self.question.net_reward(policy, rows), size)
        start = np.bincount(self.cell, self.question.start, size)
        shares = counts / max(counts.sum(), 1)
        if not self.question.discount:
            return np.where(counts > 0, reward, shares @ reward), start
        moves = weight * self.discount[rows], (cell, self.next_cell[rows])
        steps = scipy.sparse.csr_array(moves, shape=(size, size))
        # One more cell stands for the mean of all, and the empty ones are worth as much.
        blocks = [[steps, 1.0 * (counts == 0)[:, None]], [shares[None], np.zeros((1, 1))]]
        moves_to = scipy.sparse.bmat([list(map(scipy.sparse.csr_array, each)) for each in blocks])
        system = scipy.sparse.csc_array(scipy.sparse.identity(size + 1) - moves_to)
        value, visits = _solutions(system, np.append(reward, 0), np.append(start, 0))
        if not np.abs(value).max() <= _LONGEST_HORIZON * np.abs(reward).max():
            raise DivergenceError
        return value[:-1], visits[:-1]

    def _visits_of_rows(self, visits: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """w(x): a cell's discounted visits, over its share of the log."""
        counts = np.bincount(self.cell, minlength=self.cells)
        return (visits * len(self.log) / counts.clip(1))[self.cell[rows]]

    def _future(self, value: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """λ·V(x')."""
        return self.discount[rows] * value[self.next_cell[rows]]

    def _errors(self, value: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return self.question.reward[rows] + self._future(value, rows) - value[self.cell[rows]]

    def _advantages(self, errors: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, ...]:
        """F − H, its standard error and the rows behind it; [state, arm]."""
        importance, state = self.importance, self.log.state[rows]
        (states, arms), censoring = importance.chances.shape, self.question.censoring[rows]
        spread = np.average(errors**2, weights=censoring + 1e-300)

        def mean(arm: np.ndarray, weight: np.ndarray, width: int) -> tuple[np.ndarray, ...]:
            terms = weight, weight**2, weight * errors, weight * errors**2
            total, squares, first, second = (totals(state, arm, x, (states, width)) for x in terms)
            count, level = total**2 / squares.clip(1e-300), first / total.clip(1e-300)
            within = count * (second / total.clip(1e-300) - level**2).clip(0)
            variance = (within + _PRIOR_ROWS * spread) / (count - 1 + _PRIOR_ROWS)
            return level, variance / count.clip(1e-9), count

        of_arm = mean(importance.arm[rows], importance.to_arm[rows] * censoring, arms)
        of_reference = mean(0 * state, importance.to_reference[rows] * censoring, 1)
        count = np.minimum(of_arm[2], of_reference[2])
        effects = (of_arm[0] - of_reference[0]) * (count > 0)
        return effects, np.sqrt(of_arm[1] + of_reference[1]), count

    def _improved(self, advice: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """In each state the best advice that beats none, or just the best if none is no option; and
        the V of the advice before."""
        importance = self.importance
        value, _ = self._solve(advice[self.log.state], rows)
        effects, error, count = self._advantages(self._errors(value, rows), rows)
        net = importance.follows * effects - self.question.cost
        t = net / (importance.follows * error).clip(1e-300 + 1e-6 * np.abs(net))
        is_tested = self.supported & (count > 0)
        p_values = np.full(t.shape, np.nan)
        p_values[is_tested] = scipy.special.stdtr(count[is_tested] + _PRIOR_ROWS, -t[is_tested])
        is_open = is_tested if importance.is_practice else discoveries(p_values)
        return best_of(effects, is_open), value

    def learn(self, rows: np.ndarray) -> Candidate:
        """Policy iteration from no advice, until a round adds next to nothing."""
        advice, levels = np.full(len(self.log.states), NO_ADVICE), []
        visits = np.bincount(self.cell, minlength=self.cells)
        for _ in range(_MOST_ROUNDS if self.question.discount else 1):
            previous, (advice, value) = advice, self._improved(advice, rows)
            levels.append(visits @ value)
            is_flat = levels[2:] and levels[-1] - levels[-2] < (levels[-1] - levels[0]) / 20
            if is_flat or np.array_equal(advice, previous):
                break
        form = Lookup(self.log.titles.get("state", ""), self.log.states, advice)
        return Candidate(form, advice[self.log.state])

    def values(self, candidate: Candidate, fold: int | None, rows: np.ndarray) -> list[Values]:
        policy, question, cell = candidate.policy, self.question, self.cell[rows]
        others = self.others(fold)
        value, visits = self._solve(policy, others)
        visits = self._visits_of_rows(visits, rows)
        weight = question.weights(policy, rows)
        if fold is None:  # errors about a mean of n rows are too small by √((n − 1)/n)
            count = np.bincount(cell, weight) ** 2 / np.bincount(cell, weight**2).clip(1e-300)
            weight = weight * np.sqrt(1 + 1 / (count - 1).clip(1))[cell]
        start = float(question.start @ value[self.cell])
        fitted = Values(start, value[cell], self._future(value, rows), visits, visits * weight)
        if not self.importance.is_mixed:
            return [fitted]
        effects, *_ = self._advantages(self._errors(value, others), others)
        return [self.augmented(policy, rows, fitted, effects)]


def _solutions(
    system: scipy.sparse.csc_array, reward: np.ndarray, start: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Of A·V = r and of Aᵀ·d = start. The factors of a large sparse matrix would be dense."""
    if len(reward) <= _MOST_FACTORISED:
        factors = scipy.sparse.linalg.splu(system)
        return factors.solve(reward), factors.solve(start, "T")
    (value, fails), (visits, fails_too) = (
        scipy.sparse.linalg.lgmres(matrix, side, rtol=1e-9, atol=0, maxiter=300)
        for matrix, side in ((system, reward), (system.T, start))
    )
    if fails or fails_too:
        raise DivergenceError
    return value, visits
