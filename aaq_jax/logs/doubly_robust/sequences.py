"""One fold of a log of sequences: policy iteration from silence, and the scores of its rule."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aaq_jax.humans.coin import NO_ADVICE
from aaq_jax.logs.doubly_robust.folds import FoldResult, Sample, Scores, learn_advantages
from aaq_jax.logs.doubly_robust.lstd import Steps, Values, design
from aaq_jax.logs.models.additive import AdditiveModel, regress
from aaq_jax.logs.models.learners import UsersRegression

_MOST_ROUNDS = 2
_SETTLED_SHARE = 0.02


class _Regressors(NamedTuple):
    """φ for the values: the expansion, the pairs that some models found, and scaled predictions."""

    sample: Sample
    models: Sequence[AdditiveModel]
    predictions: Sequence[np.ndarray] = ()

    def with_prediction(self, prediction: np.ndarray, rows: np.ndarray) -> "_Regressors":
        """`prediction` is [case], and is standardised on these rows."""
        seen = prediction[self.sample.log.state[rows]]
        if not seen.std() > 1e-9 * np.abs(seen).max():
            return self
        return self._replace(
            predictions=[*self.predictions, (prediction - seen.mean()) / seen.std()]
        )

    def steps(self, rows: np.ndarray) -> Steps:
        sample, log, features = self.sample, self.sample.log, self.sample.value_features
        goes_on = log.goes_on[rows]
        both = np.stack([log.state[rows], np.where(goes_on, log.next_state[rows], log.state[rows])])
        cases, places = np.unique(both, return_inverse=True)
        owner = features.expansion.owner
        pairs = sorted({pair for model in self.models for pair in model.interacting(owner)})
        predictions = [prediction[cases] for prediction in self.predictions]
        columns = design(features.take(cases), pairs, predictions, features is not sample.features)
        here, there = columns[places.reshape(2, -1)]
        there *= (sample.options.discount * goes_on[:, None]).astype(np.float32)
        return Steps(here, there)


class SequenceFold:
    """Least-squares policy iteration (Lagoudakis and Parr 2003), with advantages for its step."""

    def __init__(self, sample: Sample, learning: np.ndarray, held_out: np.ndarray) -> None:
        self._sample, self._learning, self._held_out = sample, learning, held_out
        self._regressors = self._find_regressors()
        steps = self._regressors.steps(learning)
        values = self._fit(steps, np.full(len(learning), NO_ADVICE))
        self._errors = values.errors(steps, sample.log.reward[learning]).mean(axis=1)
        self._without = self._scores(self._regressors, values, np.full(len(held_out), NO_ADVICE))
        self.targets = self._without.errors + self._without.start

    def score(self, given: np.ndarray | None) -> FoldResult:
        sample, learning, log = self._sample, self._learning, self._sample.log
        errors, advice = self._errors, np.full(len(log.states), NO_ADVICE)
        for _ in range(_MOST_ROUNDS if given is None else 1):
            by_option = sample.importance.weights[learning] * errors[:, None]
            advantages, previous = learn_advantages(sample, learning, by_option, given), advice
            advice, surplus = sample.follow(advantages, given, slice(None))
            # The surplus is the shape that the rule's value has, and that of silence lacks.
            regressors = self._regressors.with_prediction(surplus, learning)
            steps = regressors.steps(learning)
            values = self._fit(steps, advice[log.state[learning]])
            errors = values.errors(steps, log.reward[learning]).mean(axis=1)
            del steps  # of a long log, it is most of the memory
            if np.mean((advice != previous)[log.state[learning]]) <= _SETTLED_SHARE:
                break
        cases = log.state[self._held_out]
        with_rule = self._scores(regressors, values, advice[cases])
        return FoldResult(advantages, advice[cases], surplus[cases], with_rule, self._without)

    def _find_regressors(self) -> _Regressors:
        """With predictions of the reward and of what follows it, and the pairs that they found."""
        sample, rows, features = self._sample, self._learning, self._sample.value_features
        own, reward = features.take(sample.log.state[rows]), sample.log.reward[rows]
        if sample.options.outcome_model is None:
            models = [regress(own, reward, sample.weight[rows], sample.unit[rows])]
            expected = models[0].predict(features.cases)
        else:
            models, expected = (
                [],
                UsersRegression.fit(own, reward, sample.options).predict(features),
            )
        regressors = _Regressors(sample, models).with_prediction(expected, rows)
        steps = regressors.steps(rows)
        future = self._fit(steps, np.full(len(rows), NO_ADVICE)).future(steps)
        target = future.mean(axis=1, dtype=np.float64)
        later = regress(own, target, sample.censoring[rows], sample.unit[rows])
        regressors = regressors._replace(models=[*models, later])
        return regressors.with_prediction(later.predict(features.cases), rows)

    def _rewards(self, rows: np.ndarray, advice: np.ndarray) -> np.ndarray:
        return self._sample.log.reward[rows] - self._sample.options.advice_cost * (advice >= 0)

    def _weights(self, rows: np.ndarray, advice: np.ndarray) -> np.ndarray:
        return self._sample.importance.weights[rows, advice] * self._sample.censoring[rows]

    def _fit(self, steps: Steps, advice: np.ndarray) -> Values:
        rows, begins = self._learning, self._sample.begins[self._learning]
        half = np.unique(self._sample.unit[rows], return_inverse=True)[1] % 2 == 0
        rewards, weights = self._rewards(rows, advice), self._weights(rows, advice)
        return Values.fit(steps, rewards, weights, begins if begins.any() else ~begins, half)

    def _scores(self, regressors: _Regressors, values: Values, advice: np.ndarray) -> Scores:
        steps = regressors.steps(self._held_out)
        start, visits = values.at(steps)
        errors = values.errors(steps, self._rewards(self._held_out, advice))
        leverage = visits * self._weights(self._held_out, advice)[:, None]
        by_half = start, leverage * errors, leverage, visits, errors
        return Scores(*(each.mean(axis=1, dtype=np.float64) for each in by_half))
