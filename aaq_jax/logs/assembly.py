"""From what the pipeline found to the fields of a `Fit`, in the log's own labels."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from aaq_jax.humans.coin import NO_ADVICE
from aaq_jax.logs import thresholds
from aaq_jax.logs.adherence import Adherence
from aaq_jax.logs.diagnostics import Diagnostic, render_caveat, render_notes
from aaq_jax.logs.identification import ADVICE, COIN, INFORMED, Identification
from aaq_jax.logs.ignorability import Ignorability
from aaq_jax.logs.log import Log, OutcomeLog
from aaq_jax.logs.models.cross_fitted import CrossFitted
from aaq_jax.logs.models.policy import OverlapRegion, Policy
from aaq_jax.logs.models.surrogate import rule_map, surrogate_tree
from aaq_jax.logs.nuisances import Nuisances
from aaq_jax.logs.options import Options
from aaq_jax.logs.policy_value import PolicyValue, Valuation
from aaq_jax.logs.random_effects import RandomEffects
from aaq_jax.logs.reading.study import Study
from aaq_jax.logs.result import Fit
from aaq_jax.logs.rule import Lookup, Rule

_BY_CHANCE = "the advice shown depended on {logged} and on chance alone"
_ASSUMPTIONS = {
    ADVICE: f"The values assume only that {_BY_CHANCE}.",
    INFORMED: f"The values assume that {_BY_CHANCE}, and that who follows it is a matter of "
    "chance too. Habits may rest on what the log does not hold.",
    COIN: "The values assume that people follow advice by chance, and that nothing outside the "
    "log moves both what they do and what comes of it.",
}
_WHAT_IF = (
    " For another θ than the log's, they assume that those who would newly follow, or stop, are "
    "like those who follow now, and that habits stay as they are."
)
_MARKOV = (
    " Over a sequence, the features must also hold all that carries over to the next decision."
)
_VERDICTS = {
    "gain_unconfirmed": "is not confirmed to beat no advice",
    "worse_than_no_advice": "is not confirmed to beat no advice, but does worse",
}


class ValuedAdvice(NamedTuple):
    """What the outcomes of a log add."""

    identification: Identification
    policy: PolicyValue
    valuation: Valuation


def assemble(
    study: Study,
    options: Options,
    nuisances: Nuisances,
    adherence: Adherence,
    test: Ignorability,
    values: ValuedAdvice | None,
    diagnostics: list[Diagnostic],
) -> Fit:
    log, shown = study.log, study.log.recommended >= 0
    advice = np.full(len(log.states), NO_ADVICE) if values is None else values.policy.advice
    basis = values and values.identification.basis
    is_sequence = isinstance(log, OutcomeLog) and not log.terminal.all()
    agreement = (log.action == log.recommended)[shown]
    is_biased = any(each.code == "advice_by_person" for each in diagnostics)
    nothing, people = np.zeros(0), RandomEffects() if is_biased else adherence.people
    common = Fit(
        *adherence.overall,
        agreement=np.average(agreement, weights=nuisances.weights[shown])
        if shown.any()
        else np.nan,
        baseline=adherence.baseline,
        recommendation=advice,
        keeps_baseline=nothing,
        visits=nothing,
        support=nothing,
        planned_adherence=adherence.planned(options.adherence).adherence,
        discount=options.discount,
        states=log.states,
        actions=log.actions,
        notes=render_notes(diagnostics),
        **(Valuation() if values is None else values.valuation)._asdict(),
        basis=basis,
        assumption="" if basis is None else _assumption(basis, study, options, is_sequence),
        caveat=render_caveat(diagnostics),
        coin_p_value=test.p_value,
        coin_evidence=test.comparisons,
        adherence_by_advice={log.actions[a]: level for a, level in adherence.by_advice.items()},
        advice_cost=options.advice_cost,
        evaluated=study.advice is not None,
        layout=_layout(log),
        advised_share=float(np.mean(advice[log.state] >= 0)),
        people=people.people,
        adherence_spread=people.spread[0],
        adherence_spread_low=people.spread[1],
        adherence_spread_high=people.spread[2],
        diagnostics=tuple(diagnostics),
        _is_sequence=is_sequence,
    )
    if isinstance(nuisances, CrossFitted):
        result, rule = _over_features(common, study, nuisances, values)
    else:
        result, rule = _over_states(common, study, values)
    case_sensitive = study.case_sensitive or rule._case_sensitive
    rule = replace(rule, caveat=_caveat_of_rule(result), _case_sensitive=case_sensitive)
    return replace(result, rule=rule)


def _assumption(basis: str, study: Study, options: Options, is_sequence: bool) -> str:
    has_features = study.features is not None
    text = _ASSUMPTIONS[basis].format(logged="the features" if has_features else "the logged state")
    return (
        text + _MARKOV * (has_features and is_sequence) + _WHAT_IF * (options.adherence is not None)
    )


def _layout(log: Log) -> str:
    rows = f"{len(log):,} rows"
    if not isinstance(log, OutcomeLog):
        return f"{rows}, with no outcomes"
    if log.terminal.all():
        return f"{rows}; each row is one decision"
    if log.episode is None or log.begins is None:
        return f"{rows}, each with its next state"
    endings = f"{log.terminal.sum():,} end" if log.terminal.any() else "none ends"
    return f"{rows} in {log.begins.sum():,} episodes, of which {endings}"


def _caveat_of_rule(fit: Fit) -> str:
    if fit.basis is None:
        return "comes from a log that could not value any advice"
    parts = [*(_VERDICTS.get(each.code) for each in fit.diagnostics), fit.caveat]
    return ", and ".join(filter(None, parts))


def _with_table(fit: Fit, log: Log, advice: np.ndarray, recommendation: np.ndarray) -> Fit:
    """With the fields that are [state], for the states of this log."""
    times_taken = log.total().astype(np.int64)[np.arange(len(advice)), recommendation]
    return replace(
        fit,
        states=log.states,
        recommendation=recommendation,
        keeps_baseline=advice == NO_ADVICE,
        visits=log.visits,
        support=np.where(recommendation == NO_ADVICE, 0, times_taken),
        tentative=np.zeros(len(advice), bool),
    )


def _over_states(fit: Fit, study: Study, values: ValuedAdvice | None) -> tuple[Fit, Rule]:
    """Where the human surely has one habit, advising it is the same as keeping quiet.

    That is not so if advice costs something, and off the coin it is known only if it was tried.
    """
    log, advice = study.log, fit.recommendation
    counts, habit = log.counts(), fit.baseline.argmax(axis=1)
    is_harmless = fit.baseline.max(axis=1) > 1 - 1e-6
    if study.baseline is None:
        # One mixed state suggests that the others only look deterministic.
        rows = counts.unasked().sum(axis=1)
        is_harmless &= (rows >= thresholds.MANY_ROWS) & is_harmless[rows >= 2].all()
    is_harmless &= (counts.advised[range(len(habit)), habit] > 0) | (fit.basis in (COIN, None))
    is_harmless &= fit.advice_cost == 0 and not fit.evaluated
    fit = _with_table(
        fit, log, advice, np.where((advice == NO_ADVICE) & is_harmless, habit, advice)
    )
    if values is not None:
        fit.tentative[values.policy.tentative] = True
    return fit, Rule(log.actions, Lookup(log.titles["state"], log.states, fit.recommendation))


def _over_features(
    fit: Fit, study: Study, nuisances: CrossFitted, values: ValuedAdvice | None
) -> tuple[Fit, Rule]:
    """The Fit's states are the leaves of a surrogate tree of the rule."""
    log, features = study.log, nuisances.by_row
    advice = fit.recommendation[log.state]
    groups, by_group, group = surrogate_tree(features, advice)
    totals = np.column_stack(
        [np.bincount(group, b, len(groups)) for b in fit.baseline[log.state].T]
    )
    fit = _with_table(fit, replace(log, states=groups, state=group), by_group, by_group)
    fit = replace(
        fit,
        baseline=totals / totals.sum(axis=1, keepdims=True).clip(1e-300),
        features=tuple(each.name for each in features.encoding.features),
    )
    if values is None or (model := values.policy.model) is None:
        nowhere = OverlapRegion.of(features.cases, np.zeros((len(log), len(log.actions)), bool))
        return fit, Rule(log.actions, Policy(features.encoding, {}, nowhere))
    allowed = model.overlap.allows(features.cases)
    offered = log.action if values.identification.comparison == COIN else log.recommended
    offered = np.unique(offered if study.advice is None else study.advice)
    fit = replace(
        fit,
        summary_agreement=float(np.mean(by_group[group] == advice)),
        unsupported_share={
            log.actions[a]: float(1 - allowed[:, a].mean()) for a in offered[offered >= 0]
        },
        rule_map=rule_map(features, advice, np.asarray(allowed.any(axis=1))),
    )
    return fit, study.rule or Rule(log.actions, model)
