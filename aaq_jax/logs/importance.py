"""An assumption as importance weights: α, such that the mean of α·Y given x is an option's value.

α is the Riesz representer of Chernozhukov, Newey and Singh (2022). Each row lies in an *arm*: the
advice shown or, under the coin, the action taken. With F(a) the mean outcome of an arm and H that
of the *reference*, an advice is worth κ·F(a) + (1 − κ)·H. So its α mixes two weights:

    basis      κ    for F(a)                      for H
    advice     1    1[a was advised] / e(a)       1[none was] / e(none)
    informed   1    the same                      1[u was not the advice] / P(a habit of u shows)
    coin       θ    1[u = a] / P(u)               b(u) / P(u)
    initial    1    1, since all rows had advice  0, since the outcome is known

The reference is no advice. Where the log never went without, it is the log's own practice, whose
weight is 1. To plan for another θ scales κ.
"""

from dataclasses import dataclass, replace

import numpy as np

from aaq_jax.humans.coin import NO_ADVICE
from aaq_jax.logs.nuisances import MIN_PROPENSITY, NEGLIGIBLE_SHARE, Nuisances

SHOWN = -2
"""In a policy: any advice, as the log would have drawn it."""


@dataclass(frozen=True, eq=False)
class Importance:
    """The weights of one log under one assumption.

    Attributes:
        arm: [row]; −1 for none.
        chances: of the arms, [case, arm]. `of_reference` is the same for H, [case].
        to_arm, to_shown, to_reference: α for the row's own arm, for any arm, and for H; [row].
        has_reference: bool [case]. Elsewhere the log's practice stands in for it.
        follows: κ.
        is_practice: the reference is the log's practice everywhere.
        is_by_action: the arms are the actions taken.
        by_habit: under the coin, 1/(1 − θ·P(advice|x)) and θ, if the habit is estimated.
    """

    nuisances: Nuisances
    arm: np.ndarray
    chances: np.ndarray
    of_reference: np.ndarray
    to_arm: np.ndarray
    to_shown: np.ndarray
    to_reference: np.ndarray
    has_reference: np.ndarray
    follows: float = 1.0
    is_practice: bool = False
    is_by_action: bool = False
    by_habit: tuple[np.ndarray, float] | None = None

    def weights(self, policy: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """α of these rows, for their options in `policy`."""
        to_arm, follows = self.arm_weights(policy, rows), self.follows * (policy[rows] != NO_ADVICE)
        return follows * to_arm + (1 - follows) * self.to_reference[rows]

    def arm_weights(self, policy: np.ndarray, rows: np.ndarray) -> np.ndarray:
        own = (self.arm[rows] == policy[rows]) * self.to_arm[rows]
        return np.where(policy[rows] == SHOWN, self.to_shown[rows], own)

    def compares(self, rows: int = 2) -> np.ndarray:
        """bool [case, arm]: both it and the reference have overlap, from so many rows."""
        has_arm = self.nuisances.overlaps(self.chances, rows)
        if self.is_practice:
            return has_arm
        has_rows = self.nuisances.overlaps(self.of_reference[:, None], rows)
        return has_arm & has_rows & self.has_reference[:, None]

    @property
    def can_show(self) -> np.ndarray:
        """bool [case]: advice has overlap, if all of it counts as one."""
        return self.nuisances.overlaps(1 - self.nuisances.propensity[:, -1:])[:, 0]

    @property
    def drawn(self) -> np.ndarray:
        """The chance of each advice, given that some is shown; [case, arm]."""
        advised = self.nuisances.propensity[:, :-1]
        return advised / advised.sum(axis=1, keepdims=True).clip(1e-300)

    @property
    def is_reference_known(self) -> bool:
        """Whether H needs no rows, since the outcome is net of a first answer's."""
        return not self.to_reference.any()

    @property
    def is_mixed(self) -> bool:
        """Whether an option's α weighs rows whose mean outcomes differ, given the case."""
        return self.follows != 1 or self.is_by_action

    def effect_of(self, policy: np.ndarray, rows: np.ndarray, effects: np.ndarray) -> np.ndarray:
        """For these rows, the entry of `effects`, [case, arm], for their advice in `policy`."""
        case = self.nuisances.case[rows]
        if not (is_drawn := policy[rows] == SHOWN).any():
            return effects[case, policy[rows]]
        mean = (self.drawn * effects).sum(axis=1)
        return np.where(is_drawn, mean[case], effects[case, policy[rows].clip(0)])

    def augmentation(self, policy: np.ndarray, rows: np.ndarray, effects: np.ndarray) -> np.ndarray:
        """A term with the mean 0, which takes the difference between arms out of α·(Y − V).

        Args:
            effects: F − H, [case, arm].
        """
        case, follows = self.nuisances.case[rows], self.follows * (policy[rows] != NO_ADVICE)
        effect, to_reference = self.effect_of(policy, rows, effects), self.to_reference[rows]
        term = follows * (1 - follows) * effect * (to_reference - self.arm_weights(policy, rows))
        of_action = self.is_by_action * to_reference * effects[case, self.arm[rows]]
        return term + (1 - follows) * (self.habit_term(rows, effects) - of_action)

    def habit_term(self, rows: np.ndarray, effects: np.ndarray) -> np.ndarray:
        """The influence of the estimate of b on H = Σ b·F."""
        if self.by_habit is None:
            return np.zeros(len(rows))
        (scale, adherence), case = self.by_habit, self.nuisances.case[rows]
        advice = self.nuisances.log.advice[rows]
        by_advice = adherence * (advice >= 0) * effects[case, advice]
        return scale[case] * (effects[case, self.arm[rows]] - by_advice)

    def with_reference(self, weight: np.ndarray, chance: np.ndarray) -> "Importance":
        nuisances = self.nuisances
        has_reference = nuisances.overlaps(chance[:, None])[:, 0]
        weight = np.where(has_reference[nuisances.case], weight, nuisances.weight)
        return replace(
            self,
            to_reference=nuisances.normalised(weight),
            of_reference=chance,
            has_reference=has_reference,
            is_practice=False,
        )


def by_advice(nuisances: Nuisances) -> Importance:
    """Intention to treat. It needs only that chance decided the advice, given the case."""
    log, case, weight, table = nuisances.log, nuisances.case, nuisances.weight, nuisances.propensity
    inverse = weight / nuisances.floored(table)[case, log.advice]
    of_any = nuisances.floored(table[:, :-1].sum(axis=1, keepdims=True))[case, 0]
    practice = Importance(
        nuisances,
        arm=log.advice,
        chances=table[:, :-1],
        of_reference=np.ones(len(table)),
        to_arm=inverse * log.shown,
        to_shown=weight * log.shown / of_any,
        to_reference=np.ones(len(log)),
        has_reference=np.ones(len(table), bool),
        is_practice=True,
    )
    against_none = practice.with_reference(inverse * ~log.shown, table[:, -1])
    with_none = np.mean((against_none.has_reference & against_none.can_show)[case])
    with_other = np.mean((practice.compares().sum(axis=1) > 1)[case])
    return practice if with_none < NEGLIGIBLE_SHARE * with_other else against_none


def by_first_answer(nuisances: Nuisances) -> Importance:
    """For the outcome less that of the first answer, in a log of the advised rows alone."""
    ones, cases = np.ones(len(nuisances.log)), np.ones(len(nuisances.propensity))
    arm, chances = nuisances.log.advice, cases[:, None]
    return Importance(nuisances, arm, chances, cases, ones, ones, 0 * ones, cases > 0)


def by_habit_shown(nuisances: Nuisances, adherence: float) -> Importance:
    """The basis informed: rows that did not follow the advice stand in for no advice."""
    log, (*_, of_none), advised = nuisances.log, nuisances.propensity.T, nuisances.advice_chances
    shows = of_none[:, None] + (1 - adherence) * (1 - of_none[:, None] - advised)
    weight = nuisances.weight * ~log.followed / nuisances.floored(shows)[nuisances.case, log.action]
    return by_advice(nuisances).with_reference(weight, shows.min(axis=1))


def by_action(nuisances: Nuisances, adherence: float, given: np.ndarray | None) -> Importance:
    """The basis coin, as in the paper. `given` is the baseline, [case, action], if it is known."""
    log, case, taken = nuisances.log, nuisances.case, nuisances.action_propensity
    inverse = 1 / nuisances.floored(taken)[case, log.action]
    baseline = nuisances.baseline(adherence) if given is None else given
    by_habit = 1 - adherence * (1 - nuisances.propensity[:, -1])
    seen = (baseline * (taken > 0)).sum(axis=1) > 1 - NEGLIGIBLE_SHARE
    as_shown = by_advice(nuisances)
    own = replace(
        as_shown,
        arm=log.action,
        chances=taken,
        to_arm=inverse,
        to_shown=as_shown.drawn[case, log.action] * inverse,
        follows=adherence,
        is_by_action=True,
        by_habit=(1 / by_habit.clip(MIN_PROPENSITY), adherence) if given is None else None,
    )
    chance = seen * (by_habit if given is None else (baseline * taken).sum(axis=1))
    return own.with_reference(baseline[case, log.action] * inverse, chance)
