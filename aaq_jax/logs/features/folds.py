"""One fold of cross-fitting: a rule is learned from some rows, and valued on the others."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from aaq_jax.humans.coin import NO_ADVICE
from aaq_jax.logs.features.additive import regress
from aaq_jax.logs.features.boosting import Level
from aaq_jax.logs.features.material import Material
from aaq_jax.logs.features.policy import Advantage, best_advice, surpluses


class Scores(NamedTuple):
    """A rule on held-out rows. Its value is the mean `start` of first rows plus mean `correction`.

    Attributes:
        visits: the discounted visits that the row stands for.
        errors: the row's outcome less what was expected.
    """

    start: np.ndarray
    correction: np.ndarray
    visits: np.ndarray
    errors: np.ndarray


class FoldResult(NamedTuple):
    """The advantages that a fold learned. All else is [held-out row].

    Attributes:
        surplus: by how much the advice passes its hurdle.
        targets: r + λ·V(x'), with no advice later on.
    """

    advantages: Mapping[int, Advantage]
    advice: np.ndarray
    surplus: np.ndarray
    with_rule: Scores
    without: Scores
    targets: np.ndarray


def learn_advantages(
    material: Material, rows: np.ndarray, errors: np.ndarray
) -> dict[int, Advantage]:
    """Regress (α_advice − α_none)·errors on the features: it has the advantage as its mean.

    Whatever was taken out of the outcome to leave `errors` only lowers the variance.
    """
    importance, states = material.importance.take(rows), material.log.state[rows]
    cases, unit, advantages = material.cases.take(states), material.unit[rows], {}
    for action in np.flatnonzero(material.allowed.any(axis=0)).tolist():
        if material.given is not None and action not in material.given:
            continue
        target = (importance.weights[:, action] - importance.weights[:, -1]) * errors
        weight = importance.precision[:, action] * importance.may_advise[:, action]
        weight = weight * material.known[rows]
        model = regress(material.shapes, cases, target, weight, unit)
        # With no margin, advice that does nothing would be given to half of the cases.
        error = np.linalg.norm(np.bincount(unit, weight * target)) / max(weight.sum(), 1e-300)
        margin = 2 * error if model.is_flat else error
        advantages[action] = Advantage(model, material.advice_cost + margin)
    return advantages


def follow_rule(
    material: Material, advantages: Mapping[int, Advantage], states: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The advice for these states, and its surplus."""
    surplus = surpluses(advantages, material.cases.take(states), material.allowed[states])
    advice = best_advice(surplus) if material.given is None else material.given[states]
    return advice, surplus[np.arange(len(states)), advice]


def one_decision_fold(material: Material, learning: np.ndarray, held_out: np.ndarray) -> FoldResult:
    """The scores are the augmented inverse-probability ones: q(x) + α·(r − q(x))."""
    log, cases = material.log, material.cases
    own = cases.take(log.state[learning])
    level = Level.fit(material.shapes, own, log.reward[learning], material.unit[learning])
    advantages = learn_advantages(material, learning, log.reward[learning] - level.predict(own))

    importance, new = material.importance.take(held_out), cases.take(log.state[held_out])
    advice, surplus = follow_rule(material, advantages, log.state[held_out])
    reward = log.reward[held_out]
    effects = np.zeros(importance.weights.shape)
    for action, advantage in advantages.items():
        effects[:, action] = advantage.model.predict(new) * importance.may_advise[:, action]
    silence = level.predict(new) - (importance.realised * effects[:, :-1]).sum(axis=1)

    def scores(advice: np.ndarray) -> Scores:
        expected = silence + effects[np.arange(len(advice)), advice]
        start, errors = expected - material.advice_cost * (advice >= 0), reward - expected
        return Scores(start, importance.of(advice) * errors, np.ones(len(advice)), errors)

    without = scores(np.full(len(advice), NO_ADVICE))
    return FoldResult(advantages, advice, surplus, scores(advice), without, reward)
