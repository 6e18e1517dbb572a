"""How uncertain a value is, by the delta method: each row's effect on it, to first order."""

from typing import NamedTuple

import numpy as np
import scipy.special

from aaq_jax.logs.empirical import EmpiricalModel, Evaluation
from aaq_jax.logs.log import GroupedLog


class ValueEstimate(NamedTuple):
    """A value from the start, with its sources of error. Estimates on one model subtract.

    Attributes:
        by_row: the effect of one row of each group, at the group's mean reward.
        by_reward: the effect of one more unit of reward in such a row.
        by_unseen: standard errors that the rows do not show, as of a pair seen once.
        by_guess: bounds on the effects of what the log lacks.
    """

    value: float
    by_row: np.ndarray
    by_reward: np.ndarray
    by_unseen: np.ndarray
    by_guess: np.ndarray

    def minus(self, other: "ValueEstimate") -> "ValueEstimate":
        effects = (own - others for own, others in zip(self[1:], other[1:], strict=True))
        return ValueEstimate(self.value - other.value, *effects)

    def standard_error(self, log: GroupedLog) -> float:
        from_rows = log.rows @ self.by_row**2 + log.scatter @ self.by_reward**2
        return float(log.inflation * (from_rows + (self.by_unseen**2).sum())) ** 0.5

    def margin(self, log: GroupedLog, from_adherence: float = 0, at_least: float = 0) -> float:
        """Half the width of a 95% interval.

        Args:
            from_adherence: the half that θ's own interval causes.
            at_least: what the rows are known to cause, since some of them are not independent.
        """
        # If a few rows carry most of the weight, the standard error is itself uncertain.
        squares = (self.by_reward / np.abs(self.by_reward).max().clip(1e-300)) ** 2
        effective_rows = (log.rows @ squares) ** 2 / max(log.rows @ squares**2, 1e-300)
        quantile = scipy.special.stdtrit(max(effective_rows - 1, 2), 0.975)
        from_chance = np.hypot(max(quantile * self.standard_error(log), at_least), from_adherence)
        return float(from_chance + np.abs(self.by_guess).sum())


def estimate_value(
    model: EmpiricalModel, evaluation: Evaluation, start: np.ndarray
) -> ValueEstimate:
    """A row matters by its error times the visits that it stands for."""
    log, targets = model.log, model.targets(evaluation)
    visits = model.visits(evaluation, start)[:, None]
    worst_guess = np.ptp(targets) / 2 + np.sqrt(log.scatter.sum() / log.rows.sum())
    unsupported = model.premises.footing.unsupported[:, None]
    by_row, by_reward, by_unseen, by_guess = np.zeros(len(log)), np.zeros(len(log)), [], []
    for view, law in evaluation.laws.items():
        fitted = view.residuals(evaluation.value, targets)
        weight = view.smoother.transpose(law * visits)
        by_reward += view.at_groups(weight)
        by_row += view.at_groups(weight) * fitted.errors
        by_unseen.append(weight * np.sqrt(fitted.unseen_squares))
        by_guess.append(law * visits * (view.smoother.guessed | unsupported) * worst_guess)
        if view not in evaluation.habits:
            continue
        habit, share = evaluation.habits[view]
        effect = share * visits * habit.deviations(fitted.q)
        by_row += view.at_groups(effect * habit.pull) * (log.action != log.recommended)
        by_unseen.append(effect * np.sqrt(habit.unseen))
    value = float(evaluation.value @ start)
    return ValueEstimate(value, by_row, by_reward, np.array(by_unseen), np.array(by_guess))
