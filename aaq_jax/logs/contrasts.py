"""The estimate of θ, row by row, so that it can be summed by person or allow for features.

With T = 1[a was taken] and D = 1[a was advised, or taken unadvised], T − θ·D has the mean
(1−θ)·b(a|x) whatever the advice. So it is unrelated to Z = 1[a was advised] − e(a|x), and
θ = Σ Z·(T − b) / Σ Z·(D − b). That holds if either e or b is right. Summed over a state with its
own shares for e, it is `Counts.contrast`.
"""

from typing import NamedTuple

import numpy as np

from aaq_jax.logs.log import Log


class RowContrast(NamedTuple):
    """Each row's part in the numerator and in the denominator of θ̂."""

    agreement: np.ndarray
    opportunity: np.ndarray

    @staticmethod
    def of(log: Log, advised: np.ndarray, baseline: np.ndarray) -> "RowContrast":
        """`advised` is e(a|x) and `baseline` is b(a|x), both [state, action].

        If the baseline is known, e may be 0: no other rows are needed for comparison.
        """
        state, shown = log.state, log.recommended >= 0
        of_advice = state, log.recommended.clip(0)
        of_action = advised[state, log.action]
        by_habit = shown * baseline[of_advice] - (advised * baseline).sum(axis=1)[state]
        agreement = (log.action == log.recommended) - of_action - by_habit
        opportunity = np.where(shown, 1 - advised[of_advice], -of_action) - by_habit
        return RowContrast(log.weights * agreement, log.weights * opportunity)

    def errors(self, adherence: float | np.ndarray) -> np.ndarray:
        return self.agreement - adherence * self.opportunity
