"""Values and rules over features, for sequences: least-squares policy iteration.

With V = φ·β and weights α that make the rows those of a policy, β solves Σ α·φ·(r + λ·V' − V) = 0
(LSTD; Bradtke and Barto 1996). The transposed system gives the visits w = φ·η.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aaq_jax.humans.coin import NO_ADVICE
from aaq_jax.logs.log import numbered
from aaq_jax.logs.models.additive import AdditiveModel, pair_columns, regress
from aaq_jax.logs.models.feature_rule import Advantage
from aaq_jax.logs.models.features import Feature
from aaq_jax.logs.scores import Candidate, DivergenceError, Question, Values
from aaq_jax.logs.valuers.regressions import FeatureValuer

_RIDGES = 2e2, 1e4, 1e6
"""In rows. The later ones are for a log so short that its values diverge under the first."""

_UNSHRUNK = 20
"""A column that is so much larger is left alone by the ridge."""

_LONGEST_HORIZON = 1e5
_MOST_ROUNDS, _SETTLED_SHARE = 4, 0.05


class _Basis(NamedTuple):
    """What φ holds beside the single features: these models' pairs, and functions of the case."""

    models: Sequence[AdditiveModel]
    shapes: Sequence[np.ndarray] = ()

    def with_shape(self, shape: np.ndarray | None) -> "_Basis":
        if shape is None or not shape.std() > 1e-9 * np.abs(shape).max():
            return self
        standard = ((shape - shape.mean()) / shape.std()).astype(np.float32)
        return self._replace(shapes=[*self.shapes, standard])


class _Steps(NamedTuple):
    """Some rows, as φ of their case and λ·φ of the next one; float32 [row, column]."""

    rows: np.ndarray
    here: np.ndarray
    there: np.ndarray


class _Linear(NamedTuple):
    """β and η, [column, 2], and V at the start. Each β is from one half of the rows, and its η from
    the other, or their errors would go together and bias the value by their product."""

    value: np.ndarray
    visits: np.ndarray
    start: np.ndarray


class Sequences(FeatureValuer):
    def __init__(self, question: Question, most_recent: float | None = None) -> None:
        super().__init__(question, most_recent)
        log, rows, self.features = self.log, np.arange(len(self.log)), self.nuisances.features
        self.goes_on = ~log.terminal & ~log.is_cut
        following = log.next_row if log.next_values is None else len(log) + rows
        self.next_case = np.where(self.goes_on, following, rows)
        if (visit := question.visit) is not None:
            visit = 1.0 * np.append(visit, visit + 1)[: len(self.features)]
            self.features = self.features.with_feature(Feature.number("visit", visit), visit)
        self._bases: dict[int | None, _Basis] = {}

    def _design(self, basis: _Basis, cases: np.ndarray) -> np.ndarray:
        """φ: a constant, the shapes and their products, each feature's terms, and the pairs."""
        features, shapes = self.features.take(cases), [shape[cases] for shape in basis.shapes]
        expansion, factors = features.expansion, features.factors
        strong = list(shapes)
        if self.question.visit is not None:  # the time that is left scales all else
            of_visit = factors[:, expansion.owner == expansion.owner[-1]]
            strong += [of_visit, *(shape[:, None] * of_visit for shape in shapes)]
        functions = np.hstack([expansion.factors[:, :0], *expansion.terms]).astype(np.float32)
        pairs = {pair for model in basis.models for pair in model.interacting(expansion.owner)}
        columns = [
            np.ones(len(cases)),
            *(_UNSHRUNK * each for each in strong),
            *(a * b for a, b in itertools.combinations_with_replacement(shapes, 2)),
            features.cases.levels.astype(np.float32) @ functions,
            pair_columns(factors, expansion.owner, sorted(pairs)),
        ]
        return np.concatenate([x.reshape(len(x), -1) for x in columns], axis=1, dtype=np.float32)

    def _steps(self, basis: _Basis, rows: np.ndarray) -> _Steps:
        cases, places = np.unique([rows, self.next_case[rows]], return_inverse=True)
        here, there = self._design(basis, cases)[places.reshape(2, -1)]
        there *= np.float32(self.question.discount) * self.goes_on[rows, None]
        return _Steps(rows, here, there)

    def _fit(self, basis: _Basis, steps: _Steps, policy: np.ndarray) -> _Linear:
        question, (rows, here, there) = self.question, steps
        first = self.at_most(np.flatnonzero(question.start), self.enough_rows // 10)
        start = np.average(self._design(basis, first), axis=0, weights=question.start[first])
        weight, reward = question.weights(policy, rows), question.net_reward(policy, rows)
        half = numbered(self.unit[rows]) % 2 == 0
        systems = []
        for own in half, ~half:
            used = np.flatnonzero(weight * own)
            weighted = here[used] * weight[used, None].astype(np.float32)
            matrix = (weighted.T @ (here[used] - there[used])).astype(np.float64)
            systems.append((matrix, reward[used] @ weighted, start * own.sum()))
        for ridge in _RIDGES:
            penalty = np.diag([1e-6, *[ridge] * (len(start) - 1)])
            values = [np.linalg.solve(matrix + penalty, side) for matrix, side, _ in systems]
            visits = [np.linalg.solve(matrix.T + penalty, end) for matrix, _, end in systems[::-1]]
            horizons = weight.astype(np.float32) @ here @ np.transpose(visits) / len(rows)
            # Discounted visits sum to at most 1/(1 − λ). Far more marks a nearly singular system.
            is_steady = (1 - question.discount) * horizons.max() < 2 or ridge == _RIDGES[-1]
            if is_steady and ((horizons > 0) & (horizons < _LONGEST_HORIZON)).all():
                value, visit = np.array([values, visits], np.float32).swapaxes(1, 2)
                return _Linear(value, visit, values @ start)
        raise DivergenceError

    def _errors(self, steps: _Steps, fitted: _Linear) -> np.ndarray:
        value = fitted.value.mean(axis=1)
        return self.question.reward[steps.rows] + steps.there @ value - steps.here @ value

    def _find_basis(self, rows: np.ndarray) -> _Basis:
        """With predictions of the reward and of what follows it, and the pairs that they found."""
        own, everywhere = self.features.take(rows), self.features.cases
        if self.nuisances.options.outcome_model is None:
            now = regress(own, self.question.reward[rows], self.nuisances.weight[rows])
            basis = _Basis([now]).with_shape(now.predict(everywhere))
        else:
            reward = self.nuisances.by_users_regression(rows, self.nuisances.features)
            basis = _Basis([]).with_shape(reward)
        steps = self._steps(basis, rows)
        value = self._fit(basis, steps, np.full(len(self.log), NO_ADVICE)).value.mean(axis=1)
        later = regress(own, (steps.there @ value).astype(float), self.question.censoring[rows])
        return _Basis([*basis.models, later], basis.shapes).with_shape(later.predict(everywhere))

    def learn(self, rows: np.ndarray) -> Candidate:
        """Policy iteration from no advice. From the second round on the advantages are averaged,
        since a rule that spares people and one that tires them would otherwise take turns."""
        rows = self.at_most(rows, 2 * self.enough_rows)
        found, rounds = self._find_basis(rows), []
        candidate = Candidate(None, np.full(len(self.log), NO_ADVICE))
        for _ in range(_MOST_ROUNDS):
            # The margin of the advice is the shape that a rule's value has, and silence's lacks.
            steps = self._steps(basis := found.with_shape(candidate.shape), rows)
            errors = self._errors(steps, self._fit(basis, steps, candidate.policy))
            del steps  # of a long log, it is most of the memory
            rounds.append(self.advantages(errors, rows))
            later, previous = rounds[1:] or rounds, candidate.policy
            candidate = self.candidate({a: Advantage.mean([r[a] for r in later]) for a in later[0]})
            if np.mean(candidate.policy[rows] != previous[rows]) <= _SETTLED_SHARE:
                break
        return candidate

    def values(self, candidate: Candidate, fold: int | None, rows: np.ndarray) -> list[Values]:
        others, policy, question = self.others(fold), candidate.policy, self.question
        if fold not in self._bases:
            self._bases[fold] = self._find_basis(others)
        steps = self._steps(basis := self._bases[fold].with_shape(candidate.shape), others)
        fitted, effects = self._fit(basis, steps, policy), None
        if self.importance.is_mixed:
            effects = self.effects(self.advantages(self._errors(steps, fitted), others), rows)
        del steps
        _, here, there = self._steps(basis, rows)
        weight, halves = question.weights(policy, rows), []
        for start, value, visits in zip(fitted.start, fitted.value.T, fitted.visits.T, strict=True):
            now, future, stays = np.array([here @ value, there @ value, here @ visits], np.float64)
            half = Values(start, now, future, stays, stays * weight)
            halves.append(half if effects is None else self.augmented(policy, rows, half, effects))
        return halves
