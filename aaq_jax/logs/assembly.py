"""From the findings of a fit, in the log's indices, to a `Fit` in the user's labels."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from aaq_jax.humans.coin import NO_ADVICE
from aaq_jax.humans.contrast import AdherenceInterval
from aaq_jax.logs.adherence import switching
from aaq_jax.logs.analysis import Findings, Study
from aaq_jax.logs.checks.assumptions import coin_p_value
from aaq_jax.logs.cross_fitting import CrossFitted
from aaq_jax.logs.design import context_of
from aaq_jax.logs.diagnostics import Diagnostic
from aaq_jax.logs.importance import SHOWN
from aaq_jax.logs.log import Log
from aaq_jax.logs.models.surrogate import RuleMap, rule_map, surrogate_tree
from aaq_jax.logs.options import ADVICE, AS_LOGGED, COIN, FIRST_ANSWER, INFORMED, Options
from aaq_jax.logs.result import Fit
from aaq_jax.logs.rule import Lookup, Rule
from aaq_jax.support.labels import Labels

_ASSUMPTIONS = {
    ADVICE: "the advice shown depended only on chance and on {case}",
    INFORMED: (
        "the advice shown depended only on chance and on {case}, and people follow it at random"
    ),
    COIN: "nothing but {case} moves both the action and the outcome",
    FIRST_ANSWER: "people would have kept their first answer without advice",
}


class _Groups(NamedTuple):
    """The states, or the leaves of a tree that imitates the rule: each one's advice, each row's."""

    labels: Labels
    advice: np.ndarray
    group: np.ndarray
    cases: RuleMap | None = None


def assemble(
    study: Study,
    found: Findings,
    options: Options,
    remarks: Sequence[Diagnostic],
    case_sensitive: bool,
) -> Fit:
    layout, is_sequence = _layout(found.valued.log), found.valued.log.is_sequence
    assumption = _assumption(study, found.valued.log, options)
    if found.valuation.rule is None:  # its groups are then the log's own, with no history
        found = found._replace(valued=found.nuisances)
    log, valued, valuation = found.nuisances.log, found.valued.log, found.valuation
    diagnostics = (*remarks, *found.diagnostics)
    caveat = "; and ".join(each.message for each in diagnostics if each.blocks_rule)
    rule = replace(
        _rule(study, found, caveat),
        _case_sensitive=case_sensitive or bool(study.rule and study.rule._case_sensitive),
    )
    passes_on = study.design.passes_on or bool(study.rule and study.rule._context.passes_on)
    actions = (*log.actions, *[AS_LOGGED] * (passes_on and log.sole_advice is None))
    advice = np.full(len(valued), NO_ADVICE) if valuation.rule is None else valuation.rule.policy
    if passes_on:
        shows = (advice >= 0) | (advice == SHOWN)
        advice = np.where(
            shows, len(log.actions) if log.sole_advice is None else log.sole_advice, NO_ADVICE
        )
    groups, adherence = _groups(found, advice), found.adherence
    visits, of_group = (
        np.bincount(groups.group, minlength=len(groups.labels)),
        groups.advice[groups.group],
    )
    took = valued.followed if passes_on or not log.has_actions else valued.action == of_group
    is_told, reference = (log.recommended >= 0) & (log.action >= 0), valuation.reference
    has_values = (
        reference.is_known or valuation.improvement.is_known or valuation.as_logged.is_known
    )
    toward, against = switching(log)
    return Fit(
        arms=found.effects.arms,
        **found.effects.intention_to_treat.named("immediate_effect"),
        compared_share=float(found.effects.among.mean()) if found.effects.arms else np.nan,
        **valuation.as_logged.named("as_logged"),
        **adherence.overall.named("adherence"),
        **found.effects.first_stage.named("first_stage"),
        **found.effects.complier.named("complier_effect"),
        agreement=float(log.followed[is_told].mean()) if is_told.any() else np.nan,
        switching_toward=toward,
        switching_against=against,
        adherence_by_advice={
            log.actions[a]: AdherenceInterval(*x) for a, x in adherence.by_advice.items()
        },
        people=adherence.people.people,
        **adherence.people.spread.named("adherence_spread"),
        groups=found.effects.groups,
        groups_p_value=found.effects.groups_p_value,
        balance=found.effects.balance,
        changes=found.changes.tests,
        coin_p_value=coin_p_value(found.comparisons),
        coin_evidence=found.comparisons,
        rule=rule,
        **valuation.improvement.named("improvement"),
        **valuation.value.named("value"),
        baseline_value=np.nan if valuation.is_practice else reference.value,
        compared_with=None
        if not has_values
        else "practice"
        if valuation.is_practice
        else "no advice",
        advised_share=float(np.mean(advice != NO_ADVICE)),
        evaluated=study.rule is not None,
        passes_on=passes_on,
        states=groups.labels,
        actions=actions,
        recommendation=groups.advice,
        visits=visits,
        support=np.bincount(groups.group, took & (of_group >= 0), len(visits)).astype(np.int64),
        baseline=_baseline(found, groups, len(actions)),
        features=tuple(feature.name for feature in valued.features),
        summary_agreement=float(np.mean(of_group == advice)) if valued.features else np.nan,
        unsupported_share=_unsupported_share(found, actions),
        rule_map=groups.cases,
        randomised=study.design.randomised,
        basis=study.design.basis if has_values or found.effects.arms else None,
        assumption=assumption if has_values or found.effects.arms else "",
        layout=layout,
        planned_adherence=adherence.overall.value
        if options.adherence is None
        else options.adherence,
        discount=options.discount,
        advice_cost=options.advice_cost,
        diagnostics=diagnostics,
        caveat=caveat,
        _is_sequence=is_sequence and options.discount > 0,
    )


def _rule(study: Study, found: Findings, caveat: str) -> Rule:
    log, candidate, given = study.whole, found.valuation.rule, study.rule
    if candidate is None:
        return Rule(log.actions, Lookup.everywhere(NO_ADVICE), f"gives no advice, since {caveat}")
    if given is None:
        assert candidate.form is not None
        return Rule(
            log.actions, candidate.form, _context=context_of(log, study.design, found.history)
        )
    if given._context.titles:  # it was stored with those of its own log
        return replace(given, caveat="")
    design = study.design._replace(passes_on=given._context.passes_on)
    return replace(given, caveat="", _context=context_of(log, design, None))


def _groups(found: Findings, advice: np.ndarray) -> _Groups:
    nuisances, log = found.valued, found.valued.log
    if not isinstance(nuisances, CrossFitted):
        by_state = np.full(len(log.states), NO_ADVICE)
        by_state[log.state] = advice
        return _Groups(log.states, by_state, log.state)
    is_compared, cases = found.valuation.is_compared, None
    if found.valuation.rule is not None and is_compared is not None:
        cases = rule_map(nuisances.by_row, advice, np.asarray(is_compared.any(axis=1)))
    return _Groups(*surrogate_tree(nuisances.by_row, advice), cases)


def _baseline(found: Findings, groups: _Groups, actions: int) -> np.ndarray:
    """Its mean in each group, over the rows that both logs have."""
    log, baseline = found.nuisances.log, found.adherence.baseline
    if found.valued.log.features:
        _, own, valued = np.intersect1d(log.row, found.valued.log.row, return_indices=True)
        group, by_row = groups.group[valued], baseline[found.nuisances.case[own]]
        totals = np.column_stack([np.bincount(group, x, len(groups.labels)) for x in by_row.T])
        baseline = totals / np.bincount(group, minlength=len(totals)).clip(1)[:, None]
    return np.pad(baseline, ((0, 0), (0, actions - baseline.shape[1])))


def _unsupported_share(found: Findings, actions: Labels) -> dict[int | str, float]:
    log, is_compared = found.nuisances.log, found.valuation.is_compared
    if is_compared is None:
        return {}
    names = (
        [actions[-1 if log.sole_advice is None else log.sole_advice]] if log.passes_on else actions
    )
    return {names[a]: float(1 - is_compared[:, a].mean()) for a in np.unique(log.advice[log.shown])}


def _assumption(study: Study, log: Log, options: Options) -> str:
    case = "the features" if log.features else "the state"
    text = _ASSUMPTIONS[study.design.basis or ADVICE].format(case=case)
    if len(log.states) == 1 and not log.features:
        text = text.replace(" and on the state", "").replace("nothing but the state", "nothing")
    if study.design.passes_on:
        text = text.replace("the advice shown", "whether advice was shown")
    if log.is_sequence and options.discount:
        text += f"; and that all that carries over to the next decision is in {case}"
    if options.is_smooth:
        text += "; and that values are smooth in the labels"
    if options.adherence is not None:
        text += "; and that new compliers would be like the present ones"
    return f"This assumes that {text}."


def _layout(log: Log) -> str:
    if not log.is_sequence:
        return f"{len(log):,} single decisions"
    if log.episode is None:
        return f"{len(log):,} transitions"
    episodes, endings = len(np.unique(log.episode)), int(log.terminal.sum())
    ends = f"{endings:,} endings" if endings else "no endings, so each is valued as if it went on"
    return f"{len(log):,} rows in {episodes:,} episodes, with {ends}"
