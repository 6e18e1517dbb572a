"""From the findings of a fit, in the log's indices, to a `Fit` in the user's labels."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from aaq_jax.humans.coin import NO_ADVICE
from aaq_jax.humans.contrast import AdherenceInterval
from aaq_jax.logs.adherence import switching
from aaq_jax.logs.analysis import Findings
from aaq_jax.logs.checks.assumptions import coin_p_value
from aaq_jax.logs.cross_fitting import CrossFitted
from aaq_jax.logs.design import Study
from aaq_jax.logs.diagnostics import Diagnostic
from aaq_jax.logs.log import Log
from aaq_jax.logs.models.surrogate import RuleMap, Surrogate, rule_map, surrogate_tree
from aaq_jax.logs.nuisances import Nuisances
from aaq_jax.logs.options import ADVICE, AS_LOGGED, COIN, FIRST_ANSWER, INFORMED
from aaq_jax.logs.reading.new_rows import context_of
from aaq_jax.logs.result import Fit
from aaq_jax.logs.rule import Lookup, Rule
from aaq_jax.logs.valuation import Valuation

_ASSUMPTIONS = {
    ADVICE: "the advice shown depended only on chance and on {case}",
    INFORMED: (
        "the advice shown depended only on chance and on {case}, and people follow it at random"
    ),
    COIN: "nothing but {case} moves both the action and the outcome",
    FIRST_ANSWER: "people would have kept their first answer without advice",
}


def assemble(
    study: Study, found: Findings, remarks: Sequence[Diagnostic], case_sensitive: bool
) -> Fit:
    options, effects, adherence = study.options, found.effects, found.adherence
    log, valuation = found.nuisances.log, found.valuation
    # With no rule, the groups are the log's own, with no history.
    grouped = found.nuisances if valuation.rule is None else found.valued
    diagnostics = (*remarks, *found.diagnostics)
    caveat = "; and ".join(each.message for each in diagnostics if each.blocks_rule)
    case_sensitive |= bool(study.rule and study.rule._case_sensitive)
    passes_on = study.design.passes_on or bool(study.rule and study.rule._context.passes_on)
    actions = (*log.actions, *[AS_LOGGED] * (passes_on and log.sole_advice is None))
    own = len(log.actions) if log.sole_advice is None else log.sole_advice

    advice = np.full(len(log), NO_ADVICE) if valuation.rule is None else valuation.rule.policy
    if passes_on:
        advice = np.where(advice == NO_ADVICE, NO_ADVICE, own)
    summary, cases = _summary(grouped, advice, valuation)
    of_group, size = summary.advice[summary.group], len(summary.groups)
    took = (
        grouped.log.followed if passes_on or not log.has_actions else grouped.log.action == of_group
    )
    unsupported = {}
    if valuation.is_compared is not None:
        for arm in np.unique(log.advice[log.shown]):
            share = float(1 - valuation.is_compared[:, arm].mean())
            unsupported[actions[own if log.passes_on else arm]] = share

    values = valuation.reference, valuation.improvement, valuation.as_logged
    has_values = any(each.is_known for each in values)
    has_basis = has_values or bool(effects.arms)
    reference = "practice" if valuation.is_practice else "no advice"
    planned = adherence.overall.value if options.adherence is None else options.adherence
    toward, against = switching(log)
    return Fit(
        arms=effects.arms,
        **effects.intention_to_treat.named("immediate_effect"),
        compared_share=float(effects.among.mean()) if effects.arms else np.nan,
        **valuation.as_logged.named("as_logged"),
        **adherence.overall.named("adherence"),
        **effects.first_stage.named("first_stage"),
        **effects.complier.named("complier_effect"),
        agreement=float(log.followed[log.could_follow].mean())
        if log.could_follow.any()
        else np.nan,
        switching_toward=toward,
        switching_against=against,
        adherence_by_advice={
            log.actions[a]: AdherenceInterval(*x) for a, x in adherence.by_advice.items()
        },
        people=adherence.people.people,
        **adherence.people.spread.named("adherence_spread"),
        groups=effects.groups,
        groups_p_value=effects.groups_p_value,
        balance=effects.balance,
        changes=found.changes.tests,
        coin_p_value=coin_p_value(found.comparisons),
        coin_evidence=found.comparisons,
        rule=replace(_rule(study, found, caveat), _case_sensitive=case_sensitive),
        **valuation.improvement.named("improvement"),
        **valuation.value.named("value"),
        baseline_value=np.nan if valuation.is_practice else valuation.reference.value,
        compared_with=reference if has_values else None,
        advised_share=float(np.mean(advice != NO_ADVICE)),
        evaluated=study.rule is not None,
        passes_on=passes_on,
        states=summary.groups,
        actions=actions,
        recommendation=summary.advice,
        visits=np.bincount(summary.group, minlength=size),
        support=np.bincount(summary.group[took & (of_group >= 0)], minlength=size),
        baseline=_baseline(found, grouped.log, summary, len(actions)),
        features=tuple(feature.name for feature in grouped.log.features),
        summary_agreement=float(np.mean(of_group == advice)) if grouped.log.features else np.nan,
        unsupported_share=unsupported,
        rule_map=cases,
        randomised=study.design.randomised,
        basis=study.design.basis if has_basis else None,
        assumption=_assumption(study, found.valued.log) if has_basis else "",
        layout=_layout(found.valued.log),
        planned_adherence=planned,
        discount=options.discount,
        advice_cost=options.advice_cost,
        diagnostics=diagnostics,
        caveat=caveat,
        _is_sequence=found.valued.log.is_sequence and options.discount > 0,
    )


def _rule(study: Study, found: Findings, caveat: str) -> Rule:
    log, candidate, given = study.whole, found.valuation.rule, study.rule
    if candidate is None:
        return Rule(log.actions, Lookup.everywhere(NO_ADVICE), f"gives no advice, since {caveat}")
    if given is None:
        assert candidate.form is not None
        context = context_of(log, study.design.passes_on, found.history)
        return Rule(log.actions, candidate.form, _context=context)
    if given._context.titles:  # it was stored with those of its own log
        return replace(given, caveat="")
    return replace(given, caveat="", _context=context_of(log, given._context.passes_on, None))


def _summary(
    nuisances: Nuisances, advice: np.ndarray, valuation: Valuation
) -> tuple[Surrogate, RuleMap | None]:
    """The advice by state; or in the leaves of a tree that imitates it, and for some cases."""
    log, cases = nuisances.log, None
    if not isinstance(nuisances, CrossFitted):
        by_state = np.full(len(log.states), NO_ADVICE)
        by_state[log.state] = advice
        return Surrogate(log.states, by_state, log.state), None
    if valuation.rule is not None and valuation.is_compared is not None:
        cases = rule_map(nuisances.by_row, advice, np.asarray(valuation.is_compared.any(axis=1)))
    return surrogate_tree(nuisances.by_row, advice), cases


def _baseline(found: Findings, grouped: Log, summary: Surrogate, actions: int) -> np.ndarray:
    """Its mean in each group, over the rows that both logs have."""
    log, baseline = found.nuisances.log, found.adherence.baseline
    if grouped.features:
        _, own, other = np.intersect1d(log.row, grouped.row, return_indices=True)
        group, by_row = summary.group[other], baseline[found.nuisances.case[own]]
        sums = np.column_stack([np.bincount(group, x, len(summary.groups)) for x in by_row.T])
        baseline = sums / np.bincount(group, minlength=len(sums)).clip(1)[:, None]
    return np.pad(baseline, ((0, 0), (0, actions - baseline.shape[1])))


def _assumption(study: Study, log: Log) -> str:
    options, case = study.options, "the features" if log.features else "the state"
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
