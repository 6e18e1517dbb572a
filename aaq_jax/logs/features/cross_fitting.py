"""A rule over features and its doubly robust value, from folds of whole episodes."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from aaq_jax.humans.coin import NO_ADVICE
from aaq_jax.humans.estimate import NORMAL_95
from aaq_jax.logs.choosing import luck_of_passing
from aaq_jax.logs.clusters import cluster_margin, shared_margin
from aaq_jax.logs.features.folds import FoldResult, Scores, follow_rule, one_decision_fold
from aaq_jax.logs.features.iteration import sequence_fold
from aaq_jax.logs.features.material import Material
from aaq_jax.logs.features.policy import Advantage
from aaq_jax.logs.features.threads import map_folds
from aaq_jax.logs.valuation import Valuation

_MOST_LEARNING_ROWS = 150_000
_GUESS_DEVIATIONS = 2
"""An outcome that the log does not show may be this many standard deviations off."""

_DISAGREEMENT_OF_NOISE = 0.3
"""The share of its advice on which a rule learned from pure noise differs from a fold's."""


class Outcome(NamedTuple):
    """What the folds found together.

    Attributes:
        advantages: the mean of theirs; empty if the rule they make shows no clear gain.
        targets: r + λ·V(x') with no advice, [row].
        errors: those targets less what was expected.
        without_advice: the valuation of a rule that never speaks.
    """

    advantages: Mapping[int, Advantage]
    valuation: Valuation
    targets: np.ndarray
    errors: np.ndarray
    without_advice: Valuation

    def silenced(self) -> "Outcome":
        return self._replace(advantages={}, valuation=self.without_advice)


class _Estimate(NamedTuple):
    """A value, each row's effect on it, and the visits that each row stands for."""

    value: float
    effects: np.ndarray
    visits: np.ndarray

    @staticmethod
    def of(scores: Scores, begins: np.ndarray) -> "_Estimate":
        start, correction = scores.start[begins].mean(), scores.correction.mean()
        effects = begins * (scores.start - start) / begins.sum() + scores.correction / len(begins)
        return _Estimate(float(start + correction), effects, scores.visits)

    def minus(self, other: "_Estimate") -> "_Estimate":
        return _Estimate(
            self.value - other.value, self.effects - other.effects, self.visits - other.visits
        )


def cross_fit(
    material: Material, fold: np.ndarray, adherence_error: float, tick: Callable[[], object]
) -> Outcome:
    """`adherence_error` is the share by which θ's own interval can move the improvement."""
    log, unit = material.log, material.unit
    learn_and_score = one_decision_fold if log.terminal.all() else sequence_fold

    def run_fold(number: int) -> FoldResult:
        share = _MOST_LEARNING_ROWS / (fold != number).sum()
        is_drawn = (np.random.default_rng(number).random(unit.max() + 1) < share)[unit]
        learning = np.flatnonzero((fold != number) & is_drawn)
        return learn_and_score(material, learning, np.flatnonzero(fold == number))

    results = map_folds(run_fold, fold, tick)
    found = _joined(results, np.argsort(np.argsort(fold, kind="stable")))
    baseline = _Estimate.of(found.without, material.begins)
    value = _Estimate.of(found.with_rule, material.begins)
    improvement = value.minus(baseline)
    worst_guess = _GUESS_DEVIATIONS * found.without.errors[material.known > 0].std()
    is_guessed = ~material.importance.is_covered[:, -1]

    def chance_margin(effects: np.ndarray) -> float:
        return max(cluster_margin(effects, unit), shared_margin(effects, log))

    def interval(
        estimate: _Estimate, luck: float = 0, unsteady: float = 0
    ) -> tuple[float, float, float]:
        margin = np.hypot(chance_margin(estimate.effects), unsteady)
        margin += worst_guess * np.abs(np.mean(estimate.visits * is_guessed))
        return estimate.value, float(estimate.value - margin - luck), float(estimate.value + margin)

    silent = Valuation(*interval(baseline), baseline.value, 0.0, 0.0, 0.0)
    margin, luck, instability = chance_margin(improvement.effects), 0.0, 0.0
    if material.given is None:
        instability = _instability(material, found)
        once = _sure_advantage(material, found)
        score = max(
            improvement.value / max(margin, 1e-300), once.sum() / max(chance_margin(once), 1e-300)
        )
        clearance = NORMAL_95 * (score / (1 + instability) ** 0.5 - 1)
        if clearance <= 0 or improvement.value <= 0:
            return Outcome({}, silent, found.targets, found.without.errors, silent)
        luck = luck_of_passing(clearance) * margin / NORMAL_95
    unsteady = float(np.hypot(margin * instability**0.5, adherence_error * improvement.value))
    of_value, of_improvement = (interval(each, luck, unsteady) for each in (value, improvement))
    return Outcome(
        found.advantages,
        Valuation(*of_value, baseline.value, *of_improvement),
        found.targets,
        found.without.errors,
        silent,
    )


def _joined(results: list[FoldResult], place: np.ndarray) -> FoldResult:
    """The folds' mean advantages, and their rows back in the log's order."""
    advantages, advice, surplus, with_rule, without, targets = zip(*results, strict=True)

    def scores(parts: tuple[Scores, ...]) -> Scores:
        return Scores(*(np.concatenate(column)[place] for column in zip(*parts, strict=True)))

    return FoldResult(
        {action: Advantage.mean([each[action] for each in advantages]) for action in advantages[0]},
        np.concatenate(advice)[place],
        np.concatenate(surplus)[place],
        scores(with_rule),
        scores(without),
        np.concatenate(targets)[place],
    )


def _instability(material: Material, found: FoldResult) -> float:
    """From 0, if the folds agree on the rule, to 1, if it is as unsteady as one made of noise.

    Each fold's luck enters the others' rules, which then doubles the variance of their mean value.
    """
    advice, _ = follow_rule(material, found.advantages, material.log.state)
    speaks = max(np.mean(found.advice != NO_ADVICE), 1e-9)
    return min(float(np.mean(advice != found.advice) / speaks) / _DISAGREEMENT_OF_NOISE, 1.0)


def _sure_advantage(material: Material, found: FoldResult) -> np.ndarray:
    """Each row's score for advising there and never again, weighted by how much it can tell.

    Its sum tests whether the advice helps where the rule is surest, with far less noise than the
    value has.
    """
    importance, speaks = material.importance, found.advice != NO_ADVICE
    contrast = importance.of(found.advice) - importance.weights[:, -1]
    precision = importance.precision[np.arange(len(speaks)), found.advice]
    weight = material.known * speaks * precision * found.surplus
    return weight * (contrast * found.without.errors - material.advice_cost)
