"""What `fit` returns."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from aaq_jax.support.display import Displayed, Summary
from aaq_jax.support.labels import Label, Labels, name_actions


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Displayed):
    """Adherence and advice from a log. Intervals are 95%; what the log cannot tell is NaN.

    Attributes:
        adherence, adherence_low, adherence_high: θ̂ and its interval. Where the log cannot tell θ
            from habit, `adherence` is NaN and the other two are the range that the data allow.
        agreement: the share of advised rows whose action matched the advice. This is not θ.
        baseline: b(u|x), given or estimated, [state, action].
        recommendation: an action index for each state. Where the baseline is kept: its action if
            it is surely deterministic, else `NO_ADVICE`.
        keeps_baseline: bool [state]: the log shows no action to be reliably better.
        visits: the rows of each state.
        support: the rows in which the recommended action was taken, [state].
        planned_adherence: the θ for which the advice was chosen and valued.
        value, baseline_value, improvement: from the start, on rows that had no part in choosing
            the advice. `value` and `improvement` have `_low` and `_high`.
        notes: cautions, which were also issued as warnings.
    """

    adherence: float
    adherence_low: float
    adherence_high: float
    agreement: float
    baseline: np.ndarray
    recommendation: np.ndarray
    keeps_baseline: np.ndarray
    visits: np.ndarray
    support: np.ndarray
    planned_adherence: float
    discount: float
    states: Labels
    actions: Labels
    notes: tuple[str, ...]
    value: float = np.nan
    value_low: float = np.nan
    value_high: float = np.nan
    baseline_value: float = np.nan
    improvement: float = np.nan
    improvement_low: float = np.nan
    improvement_high: float = np.nan

    def rows(self) -> list[dict[str, Label | bool | None]]:
        """The advice for each state, in the log's labels; None is no advice."""
        columns: dict[str, Sequence[Label | bool | None]] = {
            "state": self.states,
            "recommendation": name_actions(self.actions, self.recommendation),
            "keeps_baseline": self.keeps_baseline.tolist(),
            "visits": self.visits.tolist(),
            "support": self.support.tolist(),
        }
        return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]

    def _summary(self) -> Summary:
        ends = f"{self.adherence_low:.3f} to {self.adherence_high:.3f}"
        if np.isnan(self.adherence):
            lines = [f"Adherence: not identified; {ends}"]
        else:
            lines = [f"Adherence: {self.adherence:.3f} (95% interval {ends})"]
        if not np.isnan(self.agreement):
            lines.append(f"Raw agreement with the advice: {self.agreement:.3f}")
        if not np.isnan(self.value):
            lines += [
                f"At θ = {self.planned_adherence:.3f} and λ = {self.discount:g}, on held-out rows:",
                f"  advice       {self.value:.4f} ({self.value_low:.4f} to {self.value_high:.4f})",
                f"  baseline     {self.baseline_value:.4f}",
                f"  improvement  {self.improvement:.4f} "
                f"({self.improvement_low:.4f} to {self.improvement_high:.4f})",
            ]
        return Summary(lines, self.rows())
