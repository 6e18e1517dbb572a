"""A rule over features and its doubly robust value, from folds of whole episodes."""

import numpy as np

from aaq_jax.humans.coin import NO_ADVICE
from aaq_jax.humans.interval import NORMAL_95
from aaq_jax.logs import thresholds
from aaq_jax.logs.adherence import Adherence
from aaq_jax.logs.censoring import censoring_weights, endings_depend_on_visit
from aaq_jax.logs.diagnostics import Diagnostic
from aaq_jax.logs.doubly_robust.folds import Fold, FoldInputs, FoldResult, OneDecisionFold, Scores
from aaq_jax.logs.doubly_robust.importance import Importance
from aaq_jax.logs.doubly_robust.markov import check_sequence
from aaq_jax.logs.doubly_robust.sequences import SequenceFold
from aaq_jax.logs.identification import COIN, Identification, trimmed
from aaq_jax.logs.inference import (
    Estimate,
    rare_outcome_size,
    sampling_units,
    unseen_outcome_bound,
)
from aaq_jax.logs.log import OutcomeLog
from aaq_jax.logs.models.cross_fitted import CrossFitted
from aaq_jax.logs.models.encoding import Feature
from aaq_jax.logs.models.policy import Advantage, OverlapRegion, Policy
from aaq_jax.logs.options import Options
from aaq_jax.logs.policy_value import Estimates, PolicyValue, Selection

_MOST_LEARNING_ROWS = 150_000


class DoublyRobust:
    """The cross-fitted doubly robust estimator of a policy's value.

        value = mean V̂(first case) + mean ŵ(x)·α·(r + λ·V̂(x') − V̂(x))

    α is the importance weight of the row under the rule, and w the rule's discounted visits. It is
    double reinforcement learning (Kallus and Uehara 2022). For one decision w is 1, and it is
    augmented inverse-probability weighting, or AIPW (Robins, Rotnitzky and Zhao 1994).

    Each fold is scored by what the others learned, and the rule is the mean of theirs.
    """

    def __init__(
        self,
        nuisances: CrossFitted,
        adherence: Adherence,
        identification: Identification,
        options: Options,
    ) -> None:
        log = nuisances.log
        assert isinstance(log, OutcomeLog)
        self._nuisances, self._timed = nuisances, _with_visit_number(nuisances, log, options)
        self._adherence_error = _relative_error(adherence, identification, options)
        self._lacks_baseline = ~identification.overlap.of_baseline[log.state]
        allowed = identification.overlap.of_advice[log.state]
        self._overlap = OverlapRegion.of(nuisances.by_row.cases, allowed)
        self.censoring = censoring_weights(log, self._timed, options.discount)
        self._inputs = FoldInputs(
            log=log,
            features=nuisances.features,
            value_features=self._timed.features,
            importance=Importance(nuisances, adherence, identification, options.adherence),
            allowed=self._overlap.allows(nuisances.features.cases),
            eligible=log.eligible_cases,
            weight=nuisances.weights,
            censoring=self.censoring,
            begins=np.ones(len(log), bool) if log.begins is None else log.begins,
            unit=sampling_units(log),
            options=options,
        )
        numbers = range(nuisances.fold.max() + 1)
        self._folds = nuisances.workers.map(self._fit_fold, numbers, are_folds=True)
        self.targets = nuisances.in_row_order([fold.targets for fold in self._folds])
        self._errors = nuisances.in_row_order([fold.errors for fold in self._folds])
        self._rare_size = rare_outcome_size(self._errors[self.censoring > 0])
        self._unseen_bound = unseen_outcome_bound(self.targets[self.censoring > 0])

    def _fit_fold(self, number: int) -> Fold:
        inputs, is_own = self._inputs, self._nuisances.fold == number
        drawn = np.random.default_rng(number).random(inputs.unit.max() + 1)
        is_drawn = drawn[inputs.unit] < _MOST_LEARNING_ROWS / (~is_own).sum()
        kind = OneDecisionFold if inputs.log.terminal.all() else SequenceFold
        return kind(inputs, np.flatnonzero(~is_own & is_drawn), np.flatnonzero(is_own))

    def evaluate(self, advice: np.ndarray) -> PolicyValue:
        advice, features = trimmed(advice, self._inputs.allowed), self._inputs.features
        model = Policy.always(features, int(advice.max()), self._overlap)
        return self._policy_value(self._score(advice), advice, model)

    def learn(self) -> PolicyValue:
        """The rule must show a gain on unseen rows: overall, or where it is surest."""
        inputs, log, found = self._inputs, self._inputs.log, self._score(None)
        model = Policy(inputs.features.encoding, found.advantages, self._overlap)
        advice = np.where(inputs.eligible, model.advise(inputs.features.cases), NO_ADVICE)
        result = self._policy_value(found, advice, model)
        # Each fold's luck enters the others' rules, which for a rule of noise doubles the variance.
        differs = np.mean(advice[log.state] != found.advice) / max(np.mean(found.advice >= 0), 1e-9)
        instability = min(float(differs) / thresholds.NOISE_DISAGREEMENT, 1.0)
        gains = result.estimates.improvement, self._weighted_gain(found)
        score = max(gain.value / max(gain.margin(log), 1e-300) for gain in gains)
        excess_z = NORMAL_95 * (score / (1 + instability) ** 0.5 - 1)
        selection = Selection(excess_z, instability=instability)
        return result._replace(selection=selection, had_candidates=bool(found.advantages))

    def diagnostics(self, advice: np.ndarray) -> list[Diagnostic]:
        return check_sequence(self._inputs, self._nuisances, self._timed, self._errors, advice)

    def _score(self, given: np.ndarray | None) -> FoldResult:
        """The folds' mean advantages, and their rows back in the log's order."""
        joined, workers = self._nuisances.in_row_order, self._nuisances.workers
        results = workers.map(lambda fold: fold.score(given), self._folds, are_folds=True)
        advantages, advice, net_advantage, with_rule, without = zip(*results, strict=True)
        return FoldResult(
            {a: Advantage.mean([each[a] for each in advantages]) for a in advantages[0]},
            joined(advice),
            joined(net_advantage),
            Scores(*map(joined, zip(*with_rule, strict=True))),
            Scores(*map(joined, zip(*without, strict=True))),
        )

    def _policy_value(self, found: FoldResult, advice: np.ndarray, model: Policy) -> PolicyValue:
        baseline = self._estimate(found.without)
        value = self._estimate(found.with_rule) if (advice != NO_ADVICE).any() else baseline
        from_adherence = self._adherence_error * abs(value.value - baseline.value)
        return PolicyValue(
            advice, Estimates(value, baseline), from_adherence=from_adherence, model=model
        )

    def _estimate(self, scores: Scores) -> Estimate:
        begins, rows = self._inputs.begins, len(self.targets)
        start = scores.start[begins].mean()
        influence = begins * (scores.start - start) / begins.sum() + scores.correction / rows
        unseen_visits = np.mean(scores.visits * self._lacks_baseline)
        return Estimate(
            value=float(start + scores.correction.mean()),
            influence=influence - influence.mean(),
            leverage=scores.leverage / rows,
            bias_bounds=np.array([self._unseen_bound * unseen_visits]),
            rare_size=self._rare_size,
        )

    def _weighted_gain(self, found: FoldResult) -> Estimate:
        """Of advising once and never again, with each row weighted by how much it can tell.

        This is the best-linear-predictor test of Chernozhukov, Demirer, Duflo and Fernández-Val
        (2018). It has far less noise than the value has.
        """
        inputs, importance = self._inputs, self._inputs.importance
        own = np.arange(len(found.advice)), found.advice
        contrast = importance.weights[own] - importance.weights[:, NO_ADVICE]
        precision = importance.precision[own]
        weight = inputs.censoring * (found.advice != NO_ADVICE) * precision * found.net_advantage
        scores = weight * (contrast * found.without.errors - inputs.options.advice_cost)
        return Estimate(
            float(scores.sum()),
            scores - scores.mean(),
            weight * contrast,
            rare_size=self._rare_size,
        )


def _with_visit_number(nuisances: CrossFitted, log: OutcomeLog, options: Options) -> CrossFitted:
    """Where episodes end after ten visits, a case's value depends on how many are left."""
    if not endings_depend_on_visit(log, nuisances, options.discount):
        return nuisances
    number, visit = log.visit_numbers(), np.zeros(len(log.states))
    visit[log.next_state[log.goes_on]] = number[log.goes_on] + 1  # a next case may have no row
    visit[log.state] = number
    return nuisances.given(Feature.number("visit", visit), visit)


def _relative_error(
    adherence: Adherence, identification: Identification, options: Options
) -> float:
    """Of the improvement, from θ̂: the coin's is in proportion to it, a what-if's to its inverse."""
    is_what_if, (value, low, high) = options.adherence is not None, adherence.overall
    if is_what_if == (identification.comparison == COIN) or not adherence.overall.identified:
        return 0
    return (high - low) / 2 / max(value, 1e-3)
