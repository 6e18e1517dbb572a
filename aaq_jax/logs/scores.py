"""The doubly robust score of a policy, from which every effect and value of a fit comes.

    value = mean V(x₀) + mean[ w(x)·α·(r + λ·V(x') − V(x)) ]

α is the row's importance weight, and w the policy's discounted visits to x for each such row of the
log. It is right if V is, or if both w and α are: double reinforcement learning (Kallus and Uehara
2022). For one decision λ is 0 and w is 1, and it is augmented inverse-probability weighting
(Robins, Rotnitzky and Zhao 1994).
"""

import abc
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from aaq_jax.humans.coin import NO_ADVICE
from aaq_jax.logs.importance import SHOWN, Importance
from aaq_jax.logs.intervals import Estimate, rare_size
from aaq_jax.logs.rule import Form

_FIRST_SCORED = 0.2
"""Of the folds in forward validation: those before only teach."""


class Question(NamedTuple):
    """What is to be valued. The arrays are [row].

    Attributes:
        reward, offset: the outcome; and what is added to each row's value afterwards.
        discount: λ; 0 for the row's own outcome.
        cost: of an advice.
        censoring: 0 for a row that is cut off, and more than 1 for like rows that went on.
        start: the distribution to value from.
        is_sampled: its rows are a sample, as patients are, and not the user's choice.
        visit: the row's number in its episode, if endings depend on it.
    """

    importance: Importance
    reward: np.ndarray
    offset: np.ndarray
    discount: float
    cost: float
    censoring: np.ndarray
    start: np.ndarray
    is_sampled: bool = True
    visit: np.ndarray | None = None

    @staticmethod
    def of_each_row(importance: Importance, outcome: np.ndarray) -> "Question":
        ones = np.ones(len(outcome))
        return Question(importance, outcome, 0 * ones, 0.0, 0.0, ones, ones / len(ones))

    def net_reward(self, policy: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return self.reward[rows] - self.cost * (policy[rows] != NO_ADVICE)

    def weights(self, policy: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return self.importance.weights(policy, rows) * self.censoring[rows]


class Values(NamedTuple):
    """The nuisances of one policy, at some rows.

    Attributes:
        start: V at the start.
        value, future, visits: V(x), λ·V(x') and w(x).
        weight: w·α.
        augmentation: see `Importance.augmentation`.
    """

    start: float
    value: np.ndarray
    future: np.ndarray
    visits: np.ndarray
    weight: np.ndarray
    augmentation: np.ndarray | float = 0.0


class Scores(NamedTuple):
    """A policy's value is the mean `start` of first rows, plus the mean `correction`; all [row].

    Attributes:
        leverage: the weight of the row's outcome in its correction.
        errors: r + λ·V(x') − V(x).
    """

    start: np.ndarray
    correction: np.ndarray
    leverage: np.ndarray
    visits: np.ndarray
    errors: np.ndarray

    def minus(self, other: "Scores") -> "Scores":
        start, correction, leverage = (a - b for a, b in zip(self[:3], other[:3], strict=True))
        # Where the case alone fixes the outcome, the difference is nothing but rounding.
        is_real = np.abs(start).max() + np.abs(correction).max() > 1e-12 * np.abs(self.start).max()
        errors = is_real * other.errors
        return Scores(is_real * start, is_real * correction, leverage, self.visits, errors)

    def mean(self, among: np.ndarray, begins: np.ndarray | None = None) -> Estimate:
        """Over the rows that `among` marks, of which those in `begins` are first rows."""
        first = among if begins is None else among & begins
        start = Estimate.ratio(first * self.start, 1.0 * first)
        rest = Estimate.ratio(among * self.correction, 1.0 * among)
        leverage, rare = rest.leverage * self.leverage, rare_size(self.errors[among])
        return start.plus(rest)._replace(leverage=leverage, rare_size=rare)


def score(question: Question, policy: np.ndarray, rows: np.ndarray, fitted: Values) -> Scores:
    errors = question.net_reward(policy, rows) + fitted.future - fitted.value
    errors *= question.censoring[rows] > 0
    start = question.offset[rows] + (fitted.value if question.is_sampled else fitted.start)
    correction = fitted.weight * errors + fitted.augmentation
    return Scores(start, correction, fitted.weight, fitted.visits, errors)


class Candidate(NamedTuple):
    """A learned rule and its policy. `shape` is a function of the case that V resembles."""

    form: Form | None
    policy: np.ndarray
    shape: np.ndarray | None = None


Plan: TypeAlias = Sequence[tuple[int | None, Candidate]]
"""The policy that each fold scores. The fold None is all rows, with nuisances from all."""


class Valuer(abc.ABC):
    """Fits the nuisances of policies for one question, and learns rules.

    Attributes:
        is_cross_fitted: a row's nuisances must come from other rows, even for a fixed policy.
        enough_rows: for nuisances, and for a rule that is only validated.
        unit: each row's episode or person; or the row itself, if those are few.
        has_reference: bool [row]: the log can value no advice there.
        compares, supported: bool [case, arm]: where it can value each advice, and where it has the
            rows for a rule to give it.
    """

    is_cross_fitted = False
    enough_rows = 200_000

    def __init__(self, question: Question) -> None:
        self.question, self.importance = question, question.importance
        self.nuisances = self.importance.nuisances
        self.log, self.unit = self.nuisances.log, self.nuisances.clusters.groupings[:2][-1]
        self.has_reference = self.importance.has_reference[self.nuisances.case]
        self.compares = self.importance.compares()
        self.supported = self.importance.compares(self.nuisances.options.min_visits)
        self._references: dict[bool, Scores] = {}

    @property
    def can_learn(self) -> bool:
        """Whether any case has enough rows to choose between options."""
        return bool((self.supported.sum(axis=1) > self.importance.is_practice).any())

    def allows(self, policy: np.ndarray) -> np.ndarray:
        """bool [row]: the log can value the advice that `policy` gives there."""
        case = self.nuisances.case
        can_show = self.importance.can_show[case] & self.has_reference
        return np.where(policy == SHOWN, can_show, self.compares[case, policy.clip(0)])

    @abc.abstractmethod
    def learn(self, rows: np.ndarray) -> Candidate:
        """From these rows alone."""

    @abc.abstractmethod
    def values(self, candidate: Candidate, fold: int | None, rows: np.ndarray) -> list[Values]:
        """At the rows of a fold, from the other folds; or with no fold, from all rows.

        The scores of several fits are averaged.
        """

    def at_most(self, rows: np.ndarray, most: int) -> np.ndarray:
        """About so many of the rows, in whole units."""
        if len(rows) <= most:
            return rows
        drawn = np.random.default_rng(0).permutation(self.unit.max() + 1)[self.unit[rows]]
        return rows[drawn <= np.quantile(drawn, most / len(rows))]

    def others(self, fold: int | None) -> np.ndarray:
        """The rows from which a fold's nuisances are fitted."""
        rows = np.flatnonzero(self.nuisances.fold != (-1 if fold is None else fold))
        return rows if fold is None else self.at_most(rows, self.enough_rows)

    def augmented(
        self, policy: np.ndarray, rows: np.ndarray, fitted: Values, effects: np.ndarray
    ) -> Values:
        term = self.importance.augmentation(policy, rows, effects)
        return fitted._replace(augmentation=fitted.visits * self.question.censoring[rows] * term)

    def scores(self, plan: Plan) -> Scores:
        """Of each fold's rows under its own policy; 0 in the other rows."""
        joined = np.zeros((len(Scores._fields), len(self.log)))

        def fill(task: tuple[int | None, Candidate]) -> None:
            fold, candidate = task
            rows = np.flatnonzero((self.nuisances.fold == fold) | (fold is None))
            fits = self.values(candidate, fold, rows)
            parts = [score(self.question, candidate.policy, rows, each) for each in fits]
            for column, own in zip(joined, zip(*parts, strict=True), strict=True):
                column[rows] = sum(own) / len(own)

        self.nuisances.workers.map(fill, plan)
        return Scores(*joined)

    def fixed(self, policy: np.ndarray | int, is_held_out: bool = False) -> Plan:
        """A policy that was chosen in advance, which all rows can score."""
        candidate = Candidate(None, np.broadcast_to(policy, len(self.log)))
        folds = range(self.nuisances.fold.max() + 1)
        return [(k, candidate) for k in (folds if self.is_cross_fitted or is_held_out else [None])]

    def forward(self) -> tuple[Plan, Candidate]:
        """Forward validation (Luedtke and van der Laan 2016), and the rule from all rows.

        Each fold gets the rule that is learned from the folds before it. No row then scores a rule
        that it helped to choose, so the plain interval holds for the mean of these rules.
        """
        fold = self.nuisances.fold
        count, ends = int(fold.max()) + 1, np.bincount(fold).cumsum()
        scored = range(max(round(_FIRST_SCORED * count), 1), count)
        last = max(int(np.searchsorted(ends, self.enough_rows)) + 1, scored.start)
        sizes = sorted({count, *(min(k, last) for k in scored)}, reverse=True)
        learned = self.nuisances.workers.map(lambda k: self.learn(np.flatnonzero(fold < k)), sizes)
        return [(k, learned[sizes.index(min(k, last))]) for k in scored], learned[0]

    def improvement(self, plan: Plan) -> tuple[Estimate, Scores]:
        """The gain over the reference in the plan's rows; with no plan, the reference's value."""
        folds = [fold for fold, _ in plan if fold is not None]
        is_held_out = self.is_cross_fitted or bool(folds)
        if is_held_out not in self._references:
            self._references[is_held_out] = self.scores(self.fixed(NO_ADVICE, is_held_out))
        reference = self._references[is_held_out]
        scores = self.scores(plan).minus(reference) if plan else reference
        among = np.isin(self.nuisances.fold, folds) | (not folds)
        begins = self.question.start > 0 if self.question.is_sampled else None
        return scores.mean(among, begins), scores


class DivergenceError(ArithmeticError):
    """Some policy has no finite value on these rows."""
