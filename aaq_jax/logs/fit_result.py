"""What `fit` returns."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from aaq_jax.logs.coin_test import LEVEL, Comparison
from aaq_jax.logs.estimation import AdherenceInterval
from aaq_jax.logs.statements import describe_adherence, describe_comparison, p_text
from aaq_jax.support.display import Displayed, Summary
from aaq_jax.support.labels import Label, Labels, name_actions

_LINE_WIDTH = 100


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Displayed):
    """Adherence and advice from a log. Intervals are 95%; what the log cannot tell is NaN.

    Attributes:
        adherence, adherence_low, adherence_high: θ̂ and its interval. Where the log cannot tell θ
            from habit, `adherence` is NaN and the other two are the range that the data allow.
        agreement: the share of advised rows whose action matched the advice. This is not θ.
        baseline: b(u|x), given or estimated, [state, action].
        recommendation: an action index for each state. Where the baseline is kept: `NO_ADVICE`,
            or its action if it is surely deterministic and advising that changes nothing.
        keeps_baseline: bool [state]: the log shows no advice to be better than none.
        visits: the rows of each state.
        support: the rows in which the recommended action was taken, [state].
        planned_adherence: the θ for which the advice was chosen and valued.
        value, baseline_value, improvement: from the start, net of the cost of advice, and less
            what choosing the advice on this log has added by luck. `value` and `improvement`
            have `_low` and `_high`.
        notes: cautions, which were also issued as warnings.
        basis: what the values rest on: "advice", "informed" or "coin"; None with no values.
        assumption: that basis in plain words.
        caveat: what must be said beside the values, such as that the coin is untested; or "".
        coin_p_value: of the test that people are the paper's coin. Below 0.01 it is rejected.
        coin_evidence: the clearest comparisons of outcomes behind that test. Each has `action`,
            `state`, `group`, `other_group`, `difference`, `low` and `high`.
        adherence_by_advice: {advice: (θ̂, low, high)}; empty unless θ differs by advice.
        advice_cost: of each advice shown.
        tentative: bool [state]: the advice is probably better than none, but not clearly so.
        evaluated: the advice is a rule that was given, and not chosen.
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
    basis: str | None = None
    assumption: str = ""
    caveat: str = ""
    coin_p_value: float = np.nan
    coin_evidence: tuple[Comparison, ...] = ()
    adherence_by_advice: dict[Label, AdherenceInterval] = field(default_factory=dict)
    advice_cost: float = 0.0
    tentative: np.ndarray = field(default_factory=lambda: np.zeros(0, bool))
    evaluated: bool = False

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
        prose = [*self._adherence_lines(), self._coin_line()]
        if self.basis is not None:
            prose.insert(0, f"Basis: {self.basis}. {self.assumption}")
        wrapped = [
            line
            for text in prose
            for line in textwrap.wrap(text, _LINE_WIDTH, subsequent_indent="  ")
        ]
        rows = self.rows()
        if self.tentative.any():
            marks = np.where(self.tentative, "tentative", "").tolist()
            rows = [row | {"note": mark} for row, mark in zip(rows, marks, strict=True)]
        return Summary([*self._value_lines(), *wrapped], rows)

    def _value_lines(self) -> list[str]:
        if np.isnan(self.value):
            return []
        margin = self.improvement_high - self.improvement_low
        margin = max(margin, (self.value_high - self.value_low) / 10)
        digits = (
            int(np.clip(1 - np.floor(np.log10(margin)), 4, 12))
            if margin > 1e-9 * abs(self.value)
            else 4
        )

        def interval(name: str) -> str:
            estimate, low, high = (getattr(self, name + end) for end in ("", "_low", "_high"))
            return f"{estimate:z.{digits}f} ({low:z.{digits}f} to {high:z.{digits}f})"

        remarks = [self.caveat] if self.caveat else []
        if self.keeps_baseline.all():
            remarks.insert(
                0,
                "no advice is given"
                if self.evaluated
                else "no advice is given, since none shows a gain; `evaluate` values any rule",
            )
        elif self.improvement_low <= 0 < self.improvement_high:
            remarks.insert(0, "not confirmed")
        subject = "The given rule" if self.evaluated else "The advice"
        setting = f"λ = {self.discount:g}"
        if self.basis == "coin" or abs(self.planned_adherence - self.adherence) > 1e-9:
            setting = f"θ = {self.planned_adherence:.3f} and {setting}"
        if self.advice_cost:
            setting += f", net of {self.advice_cost:g} for each advice shown"
        return [
            f"{subject} against none, from the start, at {setting}, with 95% intervals:",
            "; ".join([f"  improvement  {interval('improvement')}", *remarks]),
            f"  advice       {interval('value')}",
            f"  baseline     {self.baseline_value:.{digits}f}",
        ]

    def _adherence_lines(self) -> list[str]:
        ends = f"{self.adherence_low:.3f} to {self.adherence_high:.3f}"
        if np.isnan(self.adherence):
            lines = [f"Adherence: not identified; {ends}"]
        else:
            lines = [f"Adherence: {self.adherence:.3f} (95% interval {ends})"]
        if self.adherence_by_advice:
            lines.append(f"By advice: {describe_adherence(self.adherence_by_advice)}")
        if not np.isnan(self.agreement):
            lines.append(f"Raw agreement with the advice: {self.agreement:.3f}")
        return lines

    def _coin_line(self) -> str:
        if np.isnan(self.coin_p_value):
            return "The paper's coin: untested, since the log offers no comparison"
        if self.coin_p_value >= LEVEL:
            return (
                f"The paper's coin: not rejected ({p_text(self.coin_p_value)}), which proves little"
            )
        line = f"The paper's coin: rejected ({p_text(self.coin_p_value)})"
        clear = [seen for seen in self.coin_evidence[:1] if seen.is_clear]
        if self.adherence_by_advice and not clear:
            return f"{line}: θ differs by advice"
        return ": ".join([line, *map(describe_comparison, clear)])
