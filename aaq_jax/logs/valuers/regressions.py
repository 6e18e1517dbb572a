"""Values and rules over features: what all share, and the case of single decisions."""

from collections.abc import Mapping

import numpy as np

from aaq_jax.humans.coin import NO_ADVICE
from aaq_jax.logs.cross_fitting import CrossFitted
from aaq_jax.logs.history import RECENT_ADVICE
from aaq_jax.logs.models.additive import regress
from aaq_jax.logs.models.feature_rule import Advantage, FeatureRule, OverlapRegion, best_option
from aaq_jax.logs.scores import Candidate, Question, Valuer, Values


class FeatureValuer(Valuer):
    """A rule is a regression of each arm's advantage F − H, within the overlap.

    Args:
        most_recent: no advice is given where the recent advice is above this.
    """

    is_cross_fitted = True
    enough_rows = 100_000
    nuisances: CrossFitted

    def __init__(self, question: Question, most_recent: float | None = None) -> None:
        super().__init__(question)
        log, cases = self.log, self.nuisances.by_row.cases
        self.compares = self.supported = self.supported & log.is_eligible[:, None]
        eligible = slice(None) if log.is_eligible.all() else np.flatnonzero(log.is_eligible)
        self.overlap = OverlapRegion.of(cases.take(eligible), self.compares[eligible])
        self.is_open = log.is_eligible
        if most_recent is not None:
            place = [each.name for each in log.features].index(RECENT_ADVICE)
            split = [each.feature for each in self.nuisances.features.encoding.splits].index(place)
            self.overlap = self.overlap.up_to(split, most_recent)
            self.is_open = self.is_open & (cases.dense[:, split] <= most_recent)

    def allows(self, policy: np.ndarray) -> np.ndarray:
        return self.is_open & super().allows(policy)

    def advantages(self, errors: np.ndarray, rows: np.ndarray) -> dict[int, Advantage]:
        """The DR-learner (Kennedy 2023): regress the difference of two scores on the features.

        Args:
            errors: the outcomes of these rows, less any function of the case.
        """
        question, importance, found = self.question, self.importance, {}
        features, unit = self.nuisances.by_row.take(rows), self.nuisances.clusters.assignment[rows]
        floored = self.nuisances.floored(importance.chances)[rows]
        for arm in np.flatnonzero(self.compares.any(axis=0)).tolist():
            to_arm = (importance.arm[rows] == arm) * importance.to_arm[rows]
            target = (to_arm - importance.to_reference[rows]) * errors
            variance = 1 / floored[:, arm] + 1 / importance.of_reference[rows].clip(1e-9)
            weight = self.compares[rows, arm] * question.censoring[rows] / variance
            # With no margin, advice that does nothing would be given to half of the cases.
            error = np.linalg.norm(np.bincount(unit, weight * target)) / max(weight.sum(), 1e-300)
            threshold = question.cost / max(importance.follows, 1e-9) + float(error)
            found[arm] = Advantage(regress(features, target, weight), threshold)
        return found

    def effects(self, advantages: Mapping[int, Advantage], rows: np.ndarray) -> np.ndarray:
        """F − H, [row, arm]; 0 outside these rows, and without overlap."""
        table, cases = np.zeros(self.compares.shape), self.nuisances.by_row.cases.take(rows)
        for arm, advantage in advantages.items():
            table[rows, arm] = advantage.model.predict(cases) * self.compares[rows, arm]
        return table

    def candidate(self, advantages: Mapping[int, Advantage]) -> Candidate:
        log, features = self.log, self.nuisances.features
        may_be_silent = not self.importance.is_practice
        form = FeatureRule(features.encoding, advantages, self.overlap, may_be_silent)
        margins = form.margins(features.cases)
        is_open = log.is_eligible
        if log.passes_on and log.initial is not None:
            is_open = is_open & (log.own_advice != log.initial)
        policy = np.where(is_open, best_option(margins[: len(log)]), NO_ADVICE)
        return Candidate(form, policy, margins.max(axis=1))


class SingleDecisions(FeatureValuer):
    """The outcome model is one regression m(x) of the outcome, plus the advantages.

    Attributes:
        outcomes: cross-fitted, [row, arm + 1]: each arm's F − H, and then H.
    """

    def __init__(
        self, question: Question, most_recent: float | None = None, like: Valuer | None = None
    ) -> None:
        """`like` lends its outcome model, if it has the same weights."""
        super().__init__(question, most_recent)
        if isinstance(like, SingleDecisions) and like.importance is self.importance:
            self.outcomes: np.ndarray = like.outcomes
        else:
            self.outcomes = self._cross_fit()

    def _cross_fit(self) -> np.ndarray:
        importance, reward = self.importance, self.question.reward
        table, by_row = np.zeros((len(reward), self.compares.shape[1] + 1)), self.nuisances.by_row

        def fill(fold: int) -> None:
            others, own = self.others(fold), np.flatnonzero(self.nuisances.fold == fold)
            if importance.is_reference_known:
                table[own, :-1] = self.effects(self.advantages(reward[others], others), own)[own]
            elif self.nuisances.options.outcome_model is None:
                learning = by_row.take(others)
                mean = regress(learning, reward[others], self.nuisances.weight[others])
                errors = reward[others] - mean.predict(learning.cases)
                table[own, :-1] = self.effects(self.advantages(errors, others), own)[own]
                in_log = (importance.chances[own] * table[own, :-1]).sum(axis=1)
                table[own, -1] = mean.predict(by_row.cases.take(own)) - in_log
            else:
                new, predict = by_row.take(own), self.nuisances.by_users_regression
                table[own, -1] = predict(others[importance.to_reference[others] > 0], new)
                for arm in np.flatnonzero(self.compares.any(axis=0)):
                    of_arm = predict(others[importance.arm[others] == arm], new)
                    table[own, arm] = of_arm - table[own, -1]

        self.nuisances.workers.map(fill, range(self.nuisances.fold.max() + 1))
        return table

    def learn(self, rows: np.ndarray) -> Candidate:
        importance, rows = self.importance, self.at_most(rows, 2 * self.enough_rows)
        in_log = (importance.chances[rows] * self.outcomes[rows, :-1]).sum(axis=1)
        mean = 0 if importance.is_reference_known else self.outcomes[rows, -1] + in_log
        return self.candidate(self.advantages(self.question.reward[rows] - mean, rows))

    def values(self, candidate: Candidate, fold: int | None, rows: np.ndarray) -> list[Values]:
        policy, question, importance = candidate.policy, self.question, self.importance
        effects, reference = self.outcomes[:, :-1], self.outcomes[rows, -1]
        gain = importance.follows * importance.effect_of(policy, rows, effects) - question.cost
        value = reference + gain * (policy[rows] != NO_ADVICE)
        visits = question.start[rows] * len(self.log)
        fitted = Values(np.nan, value, 0 * value, visits, visits * question.weights(policy, rows))
        return [self.augmented(policy, rows, fitted, effects) if importance.is_mixed else fitted]
