"""A fit in words and tables, in the order in which a statistician reads a trial."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from aaq_jax.logs.changes import ADHERENCE, EFFECT, LEVEL
from aaq_jax.logs.checks import ASSUMPTION_LEVEL
from aaq_jax.logs.diagnostics import interval_text, number_text, p_text, share_text
from aaq_jax.logs.effects import Group
from aaq_jax.logs.history import LAST_OUTCOME, MODERATORS, RECENT_ADVICE, TIME
from aaq_jax.logs.intervals import Interval, bonferroni, differ
from aaq_jax.logs.options import AS_LOGGED, FIRST_ANSWER
from aaq_jax.support.display import Summary, format_cell
from aaq_jax.support.labels import Label

if TYPE_CHECKING:
    from aaq_jax.logs.result import Fit

QUANTITY_WORDS = {ADHERENCE: "adherence", EFFECT: "the effect", LEVEL: "the outcome"}
MODERATOR_WORDS = {TIME: "time", RECENT_ADVICE: "recent advice", LAST_OUTCOME: "the last outcome"}
MOST_ROWS = 12
"""Of the tables of groups and of balance."""


def report(fit: Fit) -> list[Summary]:
    parts = _effect(fit), _adherence(fit), _groups(fit), _balance(fit), _rule(fit)
    return [part for part in parts if part.lines]


def interval_of(fit: Fit, name: str) -> Interval:
    return Interval(*(getattr(fit, name + end) for end in ("", "_low", "_high")))


def _section(
    lines: Sequence[str], rows: Sequence[Mapping[str, object]] = (), most: int | None = None
) -> Summary:
    wrapped = (textwrap.wrap(format_cell(line), 100, subsequent_indent="  ") for line in lines)
    return Summary([line for own in wrapped for line in own], rows, most)


def arm_name(fit: Fit, recommendation: Label | None) -> str:
    if recommendation is None:
        return "first answer" if fit.basis == FIRST_ANSWER else "no advice"
    return "any advice" if recommendation == AS_LOGGED else f'"{recommendation}"'


def _effect(fit: Fit) -> Summary:
    if not fit.arms:
        return _section([f"Intention to treat: not estimated. The log: {fit.layout}."])
    effect, total = fit.arms[1].effect_interval, interval_of(fit, "as_logged")
    leaves_mark = any(each.is_clear and each.moderator != TIME for each in fit.changes)
    own = " on the same row's outcome" * (fit._is_sequence or leaves_mark)
    control, treated = (arm_name(fit, arm.recommendation) for arm in fit.arms[:2])
    lines = [f"Intention to treat, {treated} against {control}{own}: {interval_text(*effect)}"]
    if fit._is_sequence and total.is_known:
        lines.append(f"With advice at every step, and its later effects: {interval_text(*total)}")
    if np.isnan(fit.immediate_effect):
        lines.append("No rows went without advice, so its value against none is unknown.")
    if fit.compared_share < 0.995:
        lines.append(
            f"That is among the {share_text(fit.compared_share)} of the rows in whose cases both "
            "arms occur."
        )
    lines.append(f"The log: {fit.layout}. Brackets are 95% intervals. {fit.assumption}")
    rows = []
    for arm in fit.arms:
        name, mean = arm_name(fit, arm.recommendation), interval_text(*arm.mean_interval)
        rows.append({"arm": name, "rows": f"{arm.rows:,}", "adjusted mean": mean})
        if len(fit.arms) > 2:
            rows[-1]["effect"] = "" if arm is fit.arms[0] else interval_text(*arm.effect_interval)
    return _section(lines, rows)


def adherence_text(fit: Fit) -> str:
    low, high = fit.adherence_low, fit.adherence_high
    if not fit.identified:
        return f"Adherence θ is not identified: it lies between {low:.2f} and {high:.2f}"
    return f"Adherence θ: {fit.adherence:.3f} ({low:.3f} to {high:.3f})"


def _adherence(fit: Fit) -> Summary:
    lines = []
    if not np.isnan(fit.adherence_low):
        lines.append(f"{adherence_text(fit)}. It is the chance that advice overrides habit.")
        if not np.isnan(fit.agreement):
            lines[-1] += f" Raw agreement, by habit too: {fit.agreement:.3f}"
    if not np.isnan(fit.switching_toward + fit.switching_against):
        lines.append(
            f"That is the {fit.switching_toward:.3f} who switch toward advice that disagrees, net "
            f"of the {fit.switching_against:.3f} who switch against advice that agrees."
        )
    if fit.adherence_by_advice:
        levels = (f'"{name}" {interval_text(*x)}' for name, x in fit.adherence_by_advice.items())
        lines.append(f"θ differs by advice: {', '.join(levels)}")
    if fit.people:
        spread = "{:.2f} ({:.2f} to {:.2f})".format(*interval_of(fit, "adherence_spread"))
        lines.append(f"Between {len(fit.people):,} people, θ has a standard deviation of {spread}")
    if (first_stage := interval_of(fit, "first_stage")).is_known:
        lines.append(f"First stage, the share whom advice moved: {interval_text(*first_stage)}")
    if (complier := interval_of(fit, "complier_effect")).is_known:
        lines.append(
            f"Complier effect, if advice acts only through the action: {interval_text(*complier)}"
        )
    if fit.coin_p_value < ASSUMPTION_LEVEL:
        lines.append(
            f"Those who comply differ from the others ({p_text(fit.coin_p_value)}), so a "
            "comparison by the action would mislead."
        )
    for change in (each for each in fit.changes if each.is_clear):
        way = "falls" if change.slope < 0 else "rises"
        lines.append(
            f"People change: {QUANTITY_WORDS[change.quantity]} {way} with "
            f"{MODERATOR_WORDS[change.moderator]}, from {number_text(change.at_start)} to "
            f"{number_text(change.at_end)}; that is by {interval_text(*change.size)}"
        )
    if fit.changes and not fit.changes[0].is_clear:
        lines.append("There is no clear sign that people change from row to row.")
    return _section(lines)


def leading_groups(fit: Fit) -> list[Group]:
    """Those of the variables by which the effect differs most clearly, or the largest states."""
    by_variable: dict[str, list[Group]] = {}
    for group in fit.groups:
        by_variable.setdefault(group.variable, []).append(group)
    first, *others = sorted(
        by_variable.values(), key=lambda own: differ([x.effect_interval for x in own])
    )
    largest = set(sorted(first, key=lambda group: -group.rows)[:MOST_ROWS])
    shown = [group for group in first if group in largest]
    for own in others:
        shown += own * (len(shown) + len(own) <= MOST_ROWS)
    return shown


def groups_verdict(fit: Fit) -> str:
    if np.isnan(fit.groups_p_value):
        return "is the same"
    verdict = "differs" if fit.groups_p_value < 0.05 else "does not clearly differ"
    return f"{verdict} ({p_text(fit.groups_p_value)})"


def _groups(fit: Fit) -> Summary:
    if not fit.groups:
        return _section([])
    shown = leading_groups(fit)
    where = ", where the advice disagreed," * (fit.basis == FIRST_ANSWER)
    some = f" These are {len(shown)} of {len(fit.groups):,}." * (len(shown) < len(fit.groups))
    rows = [
        {"group": x.group, "rows": f"{x.rows:,}", "effect": interval_text(*x.effect_interval)}
        for x in shown
    ]
    return _section([f"Between groups, the effect{where} {groups_verdict(fit)}.{some}"], rows)


def _balance(fit: Fit) -> Summary:
    if not fit.balance:
        return _section([])
    ordered = sorted(fit.balance, key=lambda each: -abs(each.difference))
    p_value = bonferroni(each.p_value for each in ordered)
    verdict = "differ before adjustment" if p_value < 0.01 else "do not clearly differ"
    rows = [
        {
            "feature": x.feature,
            "advised": number_text(x.advised),
            "control": number_text(x.control),
            "difference in SD": f"{x.difference:z.2f}",
        }
        for x in ordered
    ]
    return _section([f"Balance. The arms {verdict} ({p_text(p_value)})."], rows, MOST_ROWS // 2)


def span_text(fit: Fit) -> str:
    summed = f"summed over steps at a discount of {fit.discount:g}"
    span = summed if fit._is_sequence else "for each decision"
    return span + ", net of its cost" * bool(fit.advice_cost)


def _rule(fit: Fit) -> Summary:
    lines, improvement, value = [], interval_of(fit, "improvement"), interval_of(fit, "value")
    reference = "the log's own practice" if fit.compared_with == "practice" else "no advice"
    if improvement.is_known:
        whose = "given rule's improvement" if fit.evaluated else "rule's held-out improvement"
        size = interval_text(*improvement)
        lines.append(f"The {whose} over {reference}, {span_text(fit)}: {size}")
        if fit.planned_adherence != fit.adherence and not np.isnan(fit.planned_adherence):
            lines.append(f"That is at an adherence of {fit.planned_adherence:g}.")
    if value.is_known:
        setting = "the rule" if improvement.is_known else reference
        if improvement.is_known and fit.compared_with != "practice":
            setting += f", and {number_text(fit.baseline_value)} with no advice"
        lines.append(f"The value is {interval_text(*value)} with {setting}.")
    if blocks := [each for each in fit.diagnostics if each.blocks_rule]:
        return _section([*lines, *(f"No rule: {each}." for each in blocks)])
    if not fit.evaluated:
        lines.append(
            "It was measured on rules from a part of the rows, so it errs low for this one, from "
            "all."
        )
    if set(MODERATORS) & set(fit.features) and not fit.evaluated:
        lines.append(
            "The rule reads each person's earlier rows, and keeps to amounts of advice that the "
            "log has tried."
        )
    lines.append(f"The rule advises in {share_text(fit.advised_share)} of the rows.")
    if fit.features:
        lines[-1] += f" This summary agrees with it in {share_text(fit.summary_agreement)}:"
    cases = "cases" if fit.features else "state"
    names = {"state": cases, "recommendation": "advice", "visits": "rows"}
    return _section(lines, [{name: row[key] for key, name in names.items()} for row in fit.rows()])
