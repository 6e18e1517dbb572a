"""One fold of cross-fitting: a rule is learned from some rows, and scored on the others."""

from collections.abc import Mapping
from typing import NamedTuple, Protocol

import numpy as np

from aaq_jax.humans.coin import NO_ADVICE
from aaq_jax.logs.doubly_robust.importance import Importance
from aaq_jax.logs.identification import ADVICE
from aaq_jax.logs.log import OutcomeLog
from aaq_jax.logs.models.additive import regress
from aaq_jax.logs.models.expansion import FeatureSet
from aaq_jax.logs.models.learners import UsersRegression
from aaq_jax.logs.models.policy import Advantage, best_advice, net_advantages
from aaq_jax.logs.options import Options


class FoldInputs(NamedTuple):
    """All that the folds share.

    Attributes:
        features: [case], for the rule.
        value_features: the same, with the number of the visit if endings depend on it.
        allowed: bool [case, action]: where the rule may give each advice.
        eligible: bool [case]: a rule that is learned may speak there, however large the advantage.
        weight: each row's from its logged propensity, which `importance` holds already.
        censoring: each row's censoring weight, which it does not.
        begins: bool [row]: values are from these rows' cases.
        unit: what each row is sampled with.
    """

    log: OutcomeLog
    features: FeatureSet
    value_features: FeatureSet
    importance: Importance
    allowed: np.ndarray
    eligible: np.ndarray
    weight: np.ndarray
    censoring: np.ndarray
    begins: np.ndarray
    unit: np.ndarray
    options: Options

    def advise(
        self,
        advantages: Mapping[int, Advantage],
        given: np.ndarray | None,
        cases: np.ndarray | slice,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The advice for these cases, given or best, and by how much it passes its threshold."""
        allowed = self.allowed[cases] & (self.eligible[cases, None] | (given is not None))
        net_advantage = net_advantages(advantages, self.features.cases.take(cases), allowed)
        advice = best_advice(net_advantage) if given is None else given[cases]
        return advice, net_advantage[np.arange(len(advice)), advice]


class Scores(NamedTuple):
    """A rule on held-out rows. Its value is the mean `start` of first rows plus mean `correction`.

    Attributes:
        leverage: the weight of the row's outcome in its correction.
        visits: the discounted visits that the row stands for.
        errors: the row's outcome less what was expected.
    """

    start: np.ndarray
    correction: np.ndarray
    leverage: np.ndarray
    visits: np.ndarray
    errors: np.ndarray


class FoldResult(NamedTuple):
    """The advantages that a fold learned. All else is [held-out row]."""

    advantages: Mapping[int, Advantage]
    advice: np.ndarray
    net_advantage: np.ndarray
    with_rule: Scores
    without: Scores


class Fold(Protocol):
    """Both arrays are [held-out row].

    Attributes:
        targets: r + λ·V(x') with no advice later on.
        errors: those less what was expected of them.
    """

    targets: np.ndarray
    errors: np.ndarray

    def score(self, given: np.ndarray | None) -> FoldResult:
        """Of the given advice, [case], or else of that which this fold learns."""


def _actions_to_learn(inputs: FoldInputs, given: np.ndarray | None) -> tuple[int, ...]:
    allowed = np.flatnonzero(inputs.allowed.any(axis=0)).tolist()
    return tuple(action for action in allowed if given is None or action in given)


def learn_advantages(
    inputs: FoldInputs, rows: np.ndarray, by_option: np.ndarray, given: np.ndarray | None
) -> dict[int, Advantage]:
    """The DR-learner (Kennedy 2023): regress the difference of two options' scores on the features.

    Args:
        by_option: [row, option]; given the case, their means differ as the options' values do.
    """
    features, unit = inputs.features.take(inputs.log.state[rows]), inputs.unit[rows]
    advantages = {}
    for action in _actions_to_learn(inputs, given):
        target = by_option[:, action] - by_option[:, -1]
        weight = inputs.importance.precision[rows, action] * inputs.censoring[rows]
        # With no margin, advice that does nothing would be given to half of the cases.
        error = np.linalg.norm(np.bincount(unit, weight * target)) / max(weight.sum(), 1e-300)
        model = regress(features, target, weight)
        advantages[action] = Advantage(model, inputs.options.advice_cost + float(error))
    return advantages


class OneDecisionFold:
    """Augmented inverse-probability scores (Robins, Rotnitzky and Zhao 1994): q(x) + α·(r − q(x)).

    By default q is one regression of the reward, plus the advantages. A user's model is fitted to
    each option's own rows.
    """

    def __init__(self, inputs: FoldInputs, learning: np.ndarray, held_out: np.ndarray) -> None:
        self._inputs, self._learning, self._held_out = inputs, learning, held_out
        self._fitted, self._expected = self._model_outcome()
        self._advantages: dict[tuple[int, ...], dict[int, Advantage]] = {}
        self.targets = inputs.log.reward[held_out]
        self.errors = self.targets - self._expected[:, NO_ADVICE]

    def _model_outcome(self) -> tuple[np.ndarray, np.ndarray]:
        """q of the learning rows and of the held-out ones; [row, option], or [row, 1] if alike."""
        inputs, learning = self._inputs, self._learning
        if (known := inputs.log.initial_reward) is not None:
            return known[learning, None], known[self._held_out, None]
        own, new = (inputs.features.take(inputs.log.state[x]) for x in (learning, self._held_out))
        reward, weights = inputs.log.reward[learning], inputs.importance.weights[learning]
        if inputs.options.outcome_model is None:
            model = regress(own, reward, inputs.weight[learning])
            return model.predict(own.cases)[:, None], model.predict(new.cases)[:, None]
        fitted, expected = (np.zeros((len(each), weights.shape[1])) for each in (own, new))
        for option in *np.flatnonzero(inputs.allowed.any(axis=0)), NO_ADVICE:
            rows = np.flatnonzero(weights[:, option] > 0)
            users = UsersRegression.fit(own.take(rows), reward[rows], inputs.log, inputs.options)
            fitted[:, option], expected[:, option] = users.predict(own), users.predict(new)
        return fitted, expected

    def score(self, given: np.ndarray | None) -> FoldResult:
        inputs, learning, held_out = self._inputs, self._learning, self._held_out
        importance, expected = inputs.importance, self._expected
        residuals = inputs.log.reward[learning, None] - self._fitted
        by_option = self._fitted + importance.weights[learning] * residuals
        # The augmentation of the stronger bases needs every action's advantage, given or not.
        needed = given if importance.comparison == ADVICE else None
        key = _actions_to_learn(inputs, needed)
        if key not in self._advantages:
            self._advantages[key] = learn_advantages(inputs, learning, by_option, needed)
        advantages = self._advantages[key]
        advice, net_advantage = inputs.advise(advantages, given, inputs.log.state[held_out])

        effects = self._predict(advantages)
        if expected.shape[1] == 1:
            in_log = (importance.realised[held_out] * effects).sum(axis=1, keepdims=True)
            expected = expected - in_log + np.pad(effects, ((0, 0), (0, 1)))
        augmentation = importance.augmentation(held_out, effects)

        def scores(advice: np.ndarray) -> Scores:
            own, weight = (np.arange(len(advice)), advice), importance.weights[held_out, advice]
            start = expected[own] - inputs.options.advice_cost * (advice >= 0)
            errors = self.targets - expected[own]
            correction = weight * errors + augmentation[own]
            return Scores(start, correction, weight, np.ones(len(advice)), errors)

        without = scores(np.full(len(advice), NO_ADVICE))
        return FoldResult(advantages, advice, net_advantage, scores(advice), without)

    def _predict(self, advantages: Mapping[int, Advantage]) -> np.ndarray:
        """[held-out row, action]; 0 without overlap."""
        inputs, rows = self._inputs, self._held_out
        cases, overlaps = (
            inputs.features.cases.take(inputs.log.state[rows]),
            inputs.importance.precision[rows] > 0,
        )
        table = np.zeros(overlaps.shape)
        for action, advantage in advantages.items():
            table[:, action] = advantage.model.predict(cases)
        return table * overlaps
