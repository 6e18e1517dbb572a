"""What `fit` returns."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from aaq_jax.humans.contrast import AdherenceInterval
from aaq_jax.io.table_reader import TableSource
from aaq_jax.logs.changes import Change
from aaq_jax.logs.checks.assumptions import Comparison
from aaq_jax.logs.diagnostics import Diagnostic
from aaq_jax.logs.effects import Arm, Balance, Group
from aaq_jax.logs.models.surrogate import RuleMap
from aaq_jax.logs.random_effects import Person
from aaq_jax.logs.rule import Rule
from aaq_jax.logs.summary import report
from aaq_jax.support.labels import Label, Labels, name_actions

_SCREENFUL = 36


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit:
    """The effect of advice in a log, adherence, and a rule.

    Intervals are 95%, and a figure marked ± has one, as `_low` and `_high`. What the log does not
    identify, or a check doubts, is NaN.

    Attributes:
        arms: the control first: no advice, or else the commonest advice. Each has `recommendation`,
            `rows`, the adjusted `mean` ± of the outcome, and its `effect` ± against the control.
        immediate_effect: ±, by intention to treat: of showing advice, on that row's own outcome.
        compared_share: of the rows, in cases where both arms occur. That effect is among those.
        as_logged: ±, the improvement from showing the adviser's own advice wherever there is some.
            Unlike `immediate_effect`, it is net of the cost, and summed over a sequence.
        adherence: ±, θ̂. If it is not identified, the two ends are the range that the data allow.
        first_stage: ±, the share whom advice moved to do as it said: the compliers.
        complier_effect: ±, `immediate_effect` for each of those. It assumes that advice acts only
            through the action, and that nobody defies it.
        agreement: the share of advised rows whose action matched the advice. This is not θ.
        switching_toward, switching_against: with the role `initial`, the shares who took advice
            that differed from their first answer, and who left one that the advice agreed with.
        adherence_by_advice: {advice: (θ̂, low, high)}; empty unless θ differs by advice.
        people: with a `person` column, each one's `person`, `advised` rows, and `adherence` ±.
        adherence_spread: ±, the standard deviation of θ between people.
        groups: the second arm's `effect` ± in each state, or in each `group` of cases by one
            `variable`; with its `rows`.
        groups_p_value: of the test that those effects are the same.
        balance: for each `feature`, its mean in the `advised` arm and in the `control`, their
            `difference` in standard deviations, and its `p_value`.
        changes: the tests of whether people change, the clearest first. Each has a `quantity`
            ("adherence", "effect" or "level"), a `moderator`, a `slope` ±, a `p_value` and
            `is_clear`.
        coin_p_value: of the test of ignorable compliance: that people follow advice by chance, and
            know nothing that the log lacks. Below 0.01 it is rejected.
        coin_evidence: the comparisons behind that test, the clearest first. Each has `action`,
            `group`, `other_group`, `difference`, `low` and `high`.
        rule: the advice, ready for new rows. It gives none unless `improvement_low` is above 0.
        improvement: ±, of that rule or of a given one, from the start and net of the cost. A
            learned rule's is from held-out rows, and errs low. With no rule it is NaN.
        compared_with: what the improvement is over: "no advice"; or the log's own "practice", if it
            never went without.
        value: ±, with the rule; or if there is none, without.
        baseline_value: with no advice.
        advised_share: of the log's rows, by the rule.
        evaluated: a rule was given, and not chosen.
        passes_on: the rule says when to show the adviser's own advice, and never picks it. If that
            advice varies, `actions` ends with "as-logged", which stands for it in `recommendation`.
        recommendation: an action index or `NO_ADVICE` for each of `states`.
        visits, support: the rows of each state, and those that took its recommended action.
        baseline: b(u|x), given or estimated, [state, action].
        features: their names. With features, `states` are the groups of cases in a summary of the
            rule, and all that is [state] describes those groups.
        summary_agreement: the share of the rows for which that summary gives the rule's advice.
        unsupported_share: {advice: the share of the rows for which the log cannot compare it with
            none}, with features. A learned rule never gives it there.
        rule_map: a sample of the cases and their advice, for the figure.
        randomised: what chance is known to have decided: "advice", "showing" or None.
        basis: what effects and values rest on: "advice", "initial", "informed" or "coin"; None if
            there are none.
        assumption: that basis in plain words.
        layout: how the rows were taken: as single decisions, or as episodes.
        planned_adherence: the θ for which the advice was chosen and valued.
        diagnostics: all that was found about the log, each a `Diagnostic`.
        caveat: why there is no rule, as text; or "".

    >>> import aaq_jax as aaq
    >>> found = aaq.fit(aaq.simulate(aaq.envs.machine_replacement(), 0.7, unadvised=0.3))
    >>> round(found.adherence, 1), found.basis, found.advise({"state": [7]})
    (0.7, 'advice', ['repair'])
    """

    arms: tuple[Arm, ...]
    immediate_effect: float
    immediate_effect_low: float
    immediate_effect_high: float
    compared_share: float
    as_logged: float
    as_logged_low: float
    as_logged_high: float
    adherence: float
    adherence_low: float
    adherence_high: float
    first_stage: float
    first_stage_low: float
    first_stage_high: float
    complier_effect: float
    complier_effect_low: float
    complier_effect_high: float
    agreement: float
    switching_toward: float
    switching_against: float
    adherence_by_advice: dict[Label, AdherenceInterval]
    people: tuple[Person, ...]
    adherence_spread: float
    adherence_spread_low: float
    adherence_spread_high: float
    groups: tuple[Group, ...]
    groups_p_value: float
    balance: tuple[Balance, ...]
    changes: tuple[Change, ...]
    coin_p_value: float
    coin_evidence: tuple[Comparison, ...]
    rule: Rule
    improvement: float
    improvement_low: float
    improvement_high: float
    compared_with: str | None
    value: float
    value_low: float
    value_high: float
    baseline_value: float
    advised_share: float
    evaluated: bool
    passes_on: bool
    states: Labels
    actions: Labels
    recommendation: np.ndarray
    visits: np.ndarray
    support: np.ndarray
    baseline: np.ndarray
    features: tuple[str, ...]
    summary_agreement: float
    unsupported_share: dict[Label, float]
    rule_map: RuleMap | None
    randomised: str | None
    basis: str | None
    assumption: str
    layout: str
    planned_adherence: float
    discount: float
    advice_cost: float
    diagnostics: tuple[Diagnostic, ...]
    caveat: str
    _is_sequence: bool

    @property
    def identified(self) -> bool:
        """Whether the log tells θ, and not only a range for it."""
        return not np.isnan(self.adherence)

    @property
    def keeps_baseline(self) -> np.ndarray:
        """bool [state]: the rule gives no advice there."""
        return self.recommendation < 0

    @property
    def notes(self) -> tuple[str, ...]:
        """The diagnostics of that kind as text. They were also issued as warnings."""
        return tuple(str(each) for each in self.diagnostics if each.kind == "note")

    def advise(
        self, rows: TableSource, *, encoding: str | None = None, whole_history: bool = False
    ) -> list[Label | None]:
        """An action or None for each new row; see `Rule.advise`."""
        return self.rule.advise(rows, encoding=encoding, whole_history=whole_history)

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

    def __repr__(self) -> str:
        return "\n\n".join(section.text(_SCREENFUL) for section in report(self))

    def _repr_html_(self) -> str:
        return "<br>".join(section.html(_SCREENFUL) for section in report(self))
