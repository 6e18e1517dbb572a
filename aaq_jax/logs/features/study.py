"""From a log with features to a Fit."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from aaq_jax.humans.coin import NO_ADVICE
from aaq_jax.logs import statements
from aaq_jax.logs.analysis import as_fit
from aaq_jax.logs.bases import ADVICE, COIN, INFORMED, MINOR_SHARE
from aaq_jax.logs.choosing import Choice
from aaq_jax.logs.clusters import deal_folds
from aaq_jax.logs.coin_test import (
    LEVEL,
    OutcomeTest,
    combined_p_value,
    compare_residuals,
)
from aaq_jax.logs.estimation import LoggedBaseline
from aaq_jax.logs.features import remarks
from aaq_jax.logs.features.boosting import cross_fitted_chances
from aaq_jax.logs.features.boxes import sample_rows
from aaq_jax.logs.features.carryover import find_carryover
from aaq_jax.logs.features.case_log import CaseLog
from aaq_jax.logs.features.cross_fitting import Outcome, cross_fit
from aaq_jax.logs.features.decisions import (
    Chances,
    adherence_given_features,
    as_strata,
    estimate_chances,
)
from aaq_jax.logs.features.importance import Behaviour, choose_basis
from aaq_jax.logs.features.material import prepare
from aaq_jax.logs.features.outline import outline, rule_map
from aaq_jax.logs.features.policy import Overlap, Policy
from aaq_jax.logs.fit_result import Fit
from aaq_jax.logs.hidden import refutation_by_chances
from aaq_jax.logs.log import Log, OutcomeLog
from aaq_jax.logs.outcomes import LEAST_SCALABLE_ADHERENCE, Findings
from aaq_jax.logs.people import People, compare_advices, planned_adherence
from aaq_jax.logs.persons import Crowd, study_crowd
from aaq_jax.logs.question import Question
from aaq_jax.logs.rule import Rule

_MOST_TESTED_ROWS = 100_000
"""Beyond this, the test of the coin would find the regressions' own small errors."""


class _Valued(NamedTuple):
    """`advice` and `allowed` are by case."""

    findings: Findings
    policy: Policy
    advice: np.ndarray
    allowed: np.ndarray


def study_features(source: CaseLog, question: Question, tick: Callable[[], object]) -> Fit:
    """The Fit's states are the groups of the rule's outline. `tick` is called after each fold."""
    log = source.log
    fold = deal_folds(log, np.random.default_rng(question.seed))
    chances = estimate_chances(source, fold, question.min_visits, tick)
    people = _study_people(log, chances, question)
    people = people._replace(refutation=_refutation(source, chances, fold))
    if isinstance(log, OutcomeLog) and (people.found.identified or question.adherence is not None):
        valued = _value(source, log, chances, people, question, fold, tick)
        return _with_rule(source, log, valued, people, question)
    notes = (remarks.NO_ADHERENCE,) if isinstance(log, OutcomeLog) else ()
    findings = Findings(Choice.given(np.array([NO_ADVICE])), notes=notes)
    result = _by_groups(log, ("every case",), np.zeros(len(log), int), people, findings, question)
    nowhere = Overlap.of(source.by_row, np.zeros((len(log), len(log.actions)), bool))
    rule = Rule(log.actions, Policy(source.encoding, {}, nowhere))
    return replace(result, features=rule.features, rule=rule)


def _study_people(log: Log, chances: Chances, question: Question) -> People:
    """Their baseline is [row, action]."""
    given = None if question.given_baseline is None else question.given_baseline[0]
    found, contrast = adherence_given_features(log, chances, given)
    crowd = Crowd() if contrast is None else study_crowd(log, contrast, found.value)
    found = crowd.widen(found)
    planned = planned_adherence(found, question)
    law = chances.baseline(found.value if found.identified else min(planned.value, found.high))
    law = law if given is None else np.broadcast_to(given, law.shape)
    strata = as_strata(log, chances, law)
    by_advice, p_values = compare_advices(
        strata, None if given is None else law[: len(strata.states)]
    )
    baseline = LoggedBaseline(law, np.zeros(len(law)))
    return People(strata.counts(), found, planned, baseline, by_advice, p_values, crowd)


def _refutation(source: CaseLog, chances: Chances, fold: np.ndarray) -> str:
    def chance_of(marked: np.ndarray) -> np.ndarray:
        label = marked.astype(np.int64)
        return cross_fitted_chances(source.shapes, source.by_row, label, 2, fold, lambda: None)[
            :, 1
        ]

    log = source.log
    of_own = chances.advised[np.arange(len(log)), log.recommended]
    return refutation_by_chances(log, lambda advice: chances.advised[:, advice], of_own, chance_of)


def _value(
    source: CaseLog,
    log: OutcomeLog,
    chances: Chances,
    people: People,
    question: Question,
    fold: np.ndarray,
    tick: Callable[[], object],
) -> _Valued:
    behaviour = Behaviour(
        chances, people.baseline.law, people.logged_adherence(), question.adherence
    )
    weakest = ADVICE
    if question.adherence is not None:
        weakest = INFORMED if people.found.low >= LEAST_SCALABLE_ADHERENCE else COIN
    basis, importance = choose_basis(log, behaviour, question.assume, weakest, question.min_visits)
    overlap = Overlap.of(source.by_row, importance.may_advise)
    allowed, given = overlap.allows(source.cases), question.rule
    if given is not None:
        given = np.where(allowed[np.arange(len(given)), given] & (given >= 0), given, NO_ADVICE)
    material = prepare(source, log, importance, allowed, given, question, fold)
    outcome = cross_fit(material, fold, _adherence_error(people, basis, question), tick)

    test = _test_the_coin(source, log, chances, outcome)
    is_rejected = combined_p_value(test.p_values + people.p_values) < LEVEL
    is_refuted = is_rejected if basis == COIN else bool(people.refutation)
    if is_refuted and question.assume is None and given is None:
        outcome = outcome.silenced()
    policy = Policy(source.encoding, outcome.advantages, overlap)
    advice = policy.advise(source.cases) if given is None else given
    can_test = chances.is_compared if basis == COIN else chances.is_seen[:, -1]
    is_tested = bool(test.p_values) and can_test.mean() >= 1 - MINOR_SHARE
    notes = statements.sample_cautions(outcome.targets)
    notes += remarks.cautions(log, importance, basis, question)
    carryover = find_carryover(material, chances, outcome.errors, advice)
    caveats = remarks.caveats(source, log, question, advice, carryover)
    findings = Findings(
        Choice.given(advice), test, outcome.valuation, basis, is_tested, tuple(notes), caveats
    )
    return _Valued(findings, policy, advice, allowed)


def _adherence_error(people: People, basis: int, question: Question) -> float:
    """The coin's improvement is in proportion to θ̂; that of a what-if, to its inverse."""
    uses_estimate = question.adherence is None if basis == COIN else question.adherence is not None
    if not (uses_estimate and people.found.identified):
        return 0
    return (people.found.high - people.found.low) / 2 / max(people.found.value, 1e-3)


def _test_the_coin(
    source: CaseLog, log: OutcomeLog, chances: Chances, outcome: Outcome
) -> OutcomeTest:
    rows = np.flatnonzero(chances.is_compared & (log.next_state >= 0))
    if len(rows) < MINOR_SHARE * len(log):
        return OutcomeTest([], ())
    rows = rows[sample_rows(len(rows), _MOST_TESTED_ROWS)]
    part = replace(log, weight=chances.weight).take(rows)
    return compare_residuals(part, outcome.targets[rows], source.residuals(part))


def _with_rule(
    source: CaseLog, log: OutcomeLog, valued: _Valued, people: People, question: Question
) -> Fit:
    advice, allowed = valued.advice[log.state], valued.allowed[log.state]
    groups, by_group, group = outline(source.encoding, source.by_row, advice)
    findings = valued.findings._replace(choice=Choice.given(by_group))
    offered = np.unique(log.action if findings.basis == COIN else log.recommended)
    offered = offered if question.rule is None else np.unique(question.rule)
    uncovered = {log.actions[a]: float(1 - allowed[:, a].mean()) for a in offered[offered >= 0]}
    rule = Rule(log.actions, valued.policy)
    if question.rule is not None:
        rule = Rule(log.actions, valued.policy.always(question.rule, source.shapes))
    return replace(
        _by_groups(log, groups, group, people, findings, question),
        features=rule.features,
        rule=rule,
        advised_share=float(np.mean(advice >= 0)),
        summary_agreement=float(np.mean(by_group[group] == advice)),
        unsupported_share=uncovered,
        rule_map=rule_map(source.encoding, source.by_row, advice, allowed.any(axis=1)),
    )


def _by_groups(
    log: Log,
    groups: tuple[str, ...],
    group: np.ndarray,
    people: People,
    findings: Findings,
    question: Question,
) -> Fit:
    grouped = replace(log, states=groups, state=group, weight=None)
    totals = np.column_stack(
        [np.bincount(group, law, len(groups)) for law in people.baseline.law.T]
    )
    baseline = LoggedBaseline(
        totals / totals.sum(axis=1, keepdims=True).clip(1e-300), np.zeros(len(groups))
    )
    people = people._replace(counts=grouped.counts(), baseline=baseline)
    return as_fit(grouped, question, people, findings)
