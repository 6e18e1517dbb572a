"""One fold of a log of sequences: policy iteration from silence, and the scores of its rule."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from aaq_jax.humans.coin import NO_ADVICE
from aaq_jax.logs.features.additive import Additive, regress
from aaq_jax.logs.features.boosting import Level
from aaq_jax.logs.features.folds import FoldResult, Scores, follow_rule, learn_advantages
from aaq_jax.logs.features.material import Material
from aaq_jax.logs.features.policy import Advantage
from aaq_jax.logs.features.sequences import Steps, Values, design

_MOST_ROUNDS = 3
_SETTLED_SHARE = 0.02


class _Basis(NamedTuple):
    """φ for the values: the shapes, the pairs that some models found, and scaled predictions."""

    material: Material
    models: Sequence[Additive]
    predictors: Sequence[Callable[[np.ndarray], np.ndarray]] = ()

    def with_prediction(
        self, predict: Callable[[np.ndarray], np.ndarray], rows: np.ndarray
    ) -> "_Basis":
        """`predict` takes states."""
        seen = predict(self.material.log.state[rows])
        if not seen.std() > 1e-9 * np.abs(seen).max():
            return self
        mean, scale = seen.mean(), 1 / seen.std()
        return self._replace(predictors=[*self.predictors, lambda x: (predict(x) - mean) * scale])

    def steps(self, rows: np.ndarray) -> Steps:
        material, shapes = self.material, self.material.timed_shapes
        log = material.log
        goes_on = ~log.terminal[rows] & (log.next_state[rows] >= 0)
        both = np.stack([log.state[rows], np.where(goes_on, log.next_state[rows], log.state[rows])])
        states, places = np.unique(both, return_inverse=True)
        pairs = sorted({pair for model in self.models for pair in model.interacting(shapes.owner)})
        predictions = [predict(states) for predict in self.predictors]
        cases = material.timed.take(states)
        columns = design(shapes, cases, pairs, predictions, material.has_visits)
        here, there = columns[places.reshape(2, -1)]
        there *= (material.discount * goes_on[:, None]).astype(np.float32)
        return Steps(here, there)


class _FoldValuer(NamedTuple):
    """Fits and scores the values of advice, [row], on one fold."""

    material: Material
    learning: np.ndarray
    held_out: np.ndarray

    def _rewards(self, rows: np.ndarray, advice: np.ndarray) -> np.ndarray:
        return self.material.log.reward[rows] - self.material.advice_cost * (advice >= 0)

    def _weights(self, rows: np.ndarray, advice: np.ndarray) -> np.ndarray:
        return self.material.importance.weights[rows, advice] * self.material.known[rows]

    def fit(self, steps: Steps, advice: np.ndarray) -> Values:
        rows, begins = self.learning, self.material.begins[self.learning]
        half = np.unique(self.material.unit[rows], return_inverse=True)[1] % 2 == 0
        rewards, weights = self._rewards(rows, advice), self._weights(rows, advice)
        return Values.fit(steps, rewards, weights, begins if begins.any() else ~begins, half)

    def scores(self, basis: _Basis, values: Values, advice: np.ndarray) -> Scores:
        steps = basis.steps(self.held_out)
        start, visits = values.at(steps)
        errors = values.errors(steps, self._rewards(self.held_out, advice))
        correction = visits * self._weights(self.held_out, advice)[:, None] * errors
        by_half = start, correction, visits, errors
        return Scores(*(each.mean(axis=1, dtype=np.float64) for each in by_half))


def _value_basis(valuer: _FoldValuer) -> _Basis:
    """With predictions of the reward and of what follows it, and the pairs that they found."""
    material, rows = valuer.material, valuer.learning
    timed, shapes = material.timed, material.timed_shapes
    own = timed.take(material.log.state[rows])
    level = Level.fit(shapes, own, material.log.reward[rows], material.unit[rows])
    basis = _Basis(material, [level.additive])
    basis = basis.with_prediction(lambda states: level.predict(timed.take(states)), rows)
    steps = basis.steps(rows)
    future = valuer.fit(steps, np.full(len(rows), NO_ADVICE)).future(steps)
    target = future.mean(axis=1, dtype=np.float64)
    later = regress(shapes, own, target, material.known[rows], material.unit[rows])
    basis = basis._replace(models=[level.additive, later])
    return basis.with_prediction(lambda states: later.predict(timed.take(states)), rows)


def sequence_fold(material: Material, learning: np.ndarray, held_out: np.ndarray) -> FoldResult:
    log, valuer = material.log, _FoldValuer(material, learning, held_out)
    basis, advice = _value_basis(valuer), np.full(len(learning), NO_ADVICE)
    steps = basis.steps(learning)
    values = valuer.fit(steps, advice)
    without = valuer.scores(basis, values, np.full(len(held_out), NO_ADVICE))
    for _round in range(_MOST_ROUNDS if material.given is None else 1):
        errors = values.errors(steps, log.reward[learning]).mean(axis=1)
        del steps  # of a long log, it is most of the memory
        advantages, previous = learn_advantages(material, learning, errors), advice
        advice, _ = follow_rule(material, advantages, log.state[learning])
        rule_basis = basis.with_prediction(_surplus_of(material, advantages), learning)
        steps = rule_basis.steps(learning)
        values = valuer.fit(steps, advice)
        if np.mean(advice != previous) <= _SETTLED_SHARE:
            break
    advice, surplus = follow_rule(material, advantages, log.state[held_out])
    with_rule = valuer.scores(rule_basis, values, advice)
    return FoldResult(
        advantages, advice, surplus, with_rule, without, without.errors + without.start
    )


def _surplus_of(
    material: Material, advantages: Mapping[int, Advantage]
) -> Callable[[np.ndarray], np.ndarray]:
    """It is the shape that the rule's value has and that of silence lacks."""
    return lambda states: follow_rule(material, advantages, states)[1]
