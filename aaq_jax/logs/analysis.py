"""From a log's arrays to a Fit."""

import numpy as np

from aaq_jax.humans.coin import NO_ADVICE
from aaq_jax.logs import statements
from aaq_jax.logs.bases import BASES, COIN
from aaq_jax.logs.choosing import Choice
from aaq_jax.logs.coin_test import LEVEL, combined_p_value
from aaq_jax.logs.estimation import adherence_cautions
from aaq_jax.logs.fit_result import Fit
from aaq_jax.logs.log import Log, OutcomeLog
from aaq_jax.logs.outcomes import Findings, study_outcomes
from aaq_jax.logs.people import People, study_people
from aaq_jax.logs.question import Question


def analyse(log: Log, question: Question) -> Fit:
    people = study_people(log, question)
    findings = Findings(Choice.given(np.full(len(log.states), NO_ADVICE)))
    if isinstance(log, OutcomeLog) and len(log) < 2:
        findings = findings._replace(notes=("one row is too few to choose and to value advice",))
    elif isinstance(log, OutcomeLog):
        findings = study_outcomes(log, people, question)
    if people.refutation == statements.ADVICE_SAW_MORE:
        findings = findings._replace(notes=(statements.USE_COMPUTED_ADVICE, *findings.notes))
    return as_fit(log, question, people, findings)


def _recommendation(
    advice: np.ndarray, people: People, basis: int | None, question: Question
) -> np.ndarray:
    """Where the human surely has one habit, advising it is the same as keeping quiet.

    That is not so if advice costs something, and off the coin it is known only if it was tried.
    """
    if question.advice_cost > 0 or question.rule is not None:
        return advice
    habit = people.baseline.law.argmax(axis=1)
    was_tried = people.counts.advised[range(len(habit)), habit] > 0
    is_harmless = people.baseline.is_deterministic() & (was_tried | (basis in (COIN, None)))
    return np.where((advice == NO_ADVICE) & is_harmless, habit, advice)


def as_fit(log: Log, question: Question, people: People, findings: Findings) -> Fit:
    counts, found, basis = people.counts, people.found, findings.basis
    by_advice = {log.actions[action]: level for action, level in people.by_advice.items()}
    p_value = combined_p_value(findings.test.p_values + people.p_values)
    evidence = findings.test.comparisons
    notes = adherence_cautions(
        counts, question.given_baseline, found, log.states, people.compares_states
    )
    if log.person is not None and not people.crowd.people:
        notes.append("θ by person needs a θ for the log, and two or more people who were advised")
    if p_value < LEVEL:
        outcomes_differ = min(findings.test.p_values, default=1) < LEVEL
        notes.append(statements.rejection(p_value, evidence if outcomes_differ else (), by_advice))

    advice = findings.choice.advice
    recommendation = _recommendation(advice, people, basis, question)
    taken = log.total().round().astype(np.int64)
    times_taken = taken[np.arange(len(taken)), recommendation]
    assumption, caveat = "", statements.caveat(basis, p_value, findings.is_tested, evidence)
    if basis is not None and isinstance(log, OutcomeLog):
        is_what_if, is_sequence = question.adherence is not None, not log.terminal.all()
        assumption = statements.assumption(basis, is_what_if, question.has_cases, is_sequence)
        caveat = people.refutation if people.refutation and basis != COIN else caveat
    caveat = ", and ".join(filter(None, [caveat, *findings.caveats]))
    return Fit(
        adherence=found.value,
        adherence_low=found.low,
        adherence_high=found.high,
        agreement=counts.followed.sum() / counts.advised.sum() if counts.advised.any() else np.nan,
        baseline=people.baseline.law,
        recommendation=recommendation,
        keeps_baseline=advice == NO_ADVICE,
        visits=np.bincount(log.state, minlength=len(log.states)),
        support=np.where(recommendation == NO_ADVICE, 0, times_taken),
        planned_adherence=people.planned.value,
        discount=question.discount,
        states=log.states,
        actions=log.actions,
        notes=(*notes, *findings.notes),
        **findings.valuation._asdict(),
        basis=None if basis is None else BASES[basis],
        assumption=assumption,
        caveat=caveat,
        coin_p_value=p_value,
        coin_evidence=evidence,
        adherence_by_advice=by_advice,
        advice_cost=question.advice_cost,
        tentative=findings.choice.tentative,
        evaluated=question.rule is not None,
        layout=statements.layout(log),
        people=people.crowd.people,
        adherence_spread=people.crowd.spread[0],
        adherence_spread_low=people.crowd.spread[1],
        adherence_spread_high=people.crowd.spread[2],
        advised_share=float(np.mean(advice[log.state] >= 0)),
    )
