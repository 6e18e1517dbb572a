"""The value of a given rule, or of one that is learned and then confirmed on held-out rows."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from aaq_jax.humans.coin import NO_ADVICE
from aaq_jax.logs.adherence import Adherence
from aaq_jax.logs.design import Study
from aaq_jax.logs.diagnostics import Diagnostic, Veto, block, interval_text, share_text
from aaq_jax.logs.history import RECENT_ADVICE, History
from aaq_jax.logs.importance import (
    SHOWN,
    Importance,
    by_action,
    by_advice,
    by_first_answer,
    by_habit_shown,
)
from aaq_jax.logs.intervals import Estimate, Interval, differ_by_group
from aaq_jax.logs.log import Log
from aaq_jax.logs.nuisances import NEGLIGIBLE_SHARE, Nuisances
from aaq_jax.logs.options import COIN, FIRST_ANSWER, INFORMED, Options
from aaq_jax.logs.reading.given import policy_of
from aaq_jax.logs.scores import Candidate, Plan, Question, Scores, Valuer
from aaq_jax.logs.valuers.regressions import SingleDecisions
from aaq_jax.logs.valuers.sequences import Sequences
from aaq_jax.logs.valuers.smooth import Smooth
from aaq_jax.logs.valuers.tabular import Tabular
from aaq_jax.support.checks import InputError
from aaq_jax.support.labels import LabelIndex

_LEAST_ADHERENCE = 0.05
"""An effect is scaled to another θ by dividing by the log's, which below this is unstable."""

_FEWEST_STARTS = 30
_REACH = 0.99
"""A rule keeps the recent advice below this quantile of the log's."""


class Valuation(NamedTuple):
    """`rule` is None unless it is confirmed, and `diagnostics` then say why.

    Attributes:
        reference: the value of no advice or, with `is_practice`, of the log's own practice.
        errors: of r + λ·V(x') under the reference, and each row's weight.
        is_compared: bool [row, arm], with features: where a rule may give each advice.
    """

    diagnostics: Sequence[Diagnostic] = ()
    rule: Candidate | None = None
    reference: Interval = Interval()
    value: Interval = Interval()
    improvement: Interval = Interval()
    as_logged: Interval = Interval()
    is_practice: bool = False
    errors: tuple[np.ndarray, np.ndarray] | None = None
    is_compared: np.ndarray | None = None


class _Estimator(NamedTuple):
    """Where weights rest on θ̂, `nudged` moves it a step, and `influence` is θ̂'s in steps."""

    valuer: Valuer
    nudged: Valuer | None = None
    influence: np.ndarray | float = 0.0

    def improvement(self, plan: Plan) -> tuple[Estimate, Scores]:
        """As `Valuer.improvement`, with θ̂'s own error by the delta method."""
        found, scores = self.valuer.improvement(plan)
        if self.nudged is None:
            return found, scores
        change = self.nudged.improvement(plan)[0].value - found.value
        return found._replace(influence=found.influence + change * self.influence), scores


def immediate_valuer(nuisances: Nuisances, basis: str | None) -> Valuer:
    """Of each row's own outcome, by the advice shown."""
    log = nuisances.log
    assert log.reward is not None
    if basis == FIRST_ANSWER and log.initial_reward is not None:
        question = Question.of_each_row(by_first_answer(nuisances), log.reward - log.initial_reward)
        return SingleDecisions(question._replace(offset=log.initial_reward))
    question = Question.of_each_row(by_advice(nuisances), log.reward)
    return SingleDecisions(question) if log.features else Tabular(question)


def value_advice(
    study: Study, immediate: Valuer, adherence: Adherence, history: History | None
) -> Valuation:
    """Of the study's rule; or, if it has none, of one that is learned."""
    options, baseline = study.options, study.baseline_in(immediate.log)
    given = None if study.rule is None else policy_of(study.rule, immediate.log)
    if options.rests_on_adherence and (unknown := _check_adherence(adherence, options)):
        return Valuation([unknown])
    theta = adherence.overall
    level = theta.value if theta.is_known else min(options.adherence or 0, theta.high)
    importance = _assumed_importance(immediate.importance, level, baseline)
    question = _users_question(immediate.question._replace(importance=importance))
    if dead_ends := _check_dead_ends(question):
        return Valuation([dead_ends])
    valuer = _valuer_for(question, history, immediate)
    if not options.rests_on_adherence or adherence.contrast is None:
        return _value(_Estimator(valuer), given)
    step = max(theta.error, 1e-3) * (-1 if level > 0.5 else 1)
    moved = _assumed_importance(immediate.importance, level + step, baseline)
    nudged = _valuer_for(question._replace(importance=moved), history, immediate)
    influence = adherence.contrast.estimate().influence / step
    return _value(_Estimator(valuer, nudged, influence), given)


def _value(estimator: _Estimator, given: np.ndarray | None) -> Valuation:
    valuer, question = estimator.valuer, estimator.valuer.question
    interval, is_practice = valuer.nuisances.clusters.interval, question.importance.is_practice
    if not valuer.has_reference.any():
        return Valuation([_no_overlap(Veto.VALUES, "no case has rows without advice")])
    reference, scores = estimator.improvement([])
    unknown = _share_of_visits(scores, ~valuer.has_reference)
    if question.discount and unknown > NEGLIGIBLE_SHARE:
        cause = f"{share_text(unknown)} of the visits are to cases that always got advice"
        return Valuation([_no_overlap(Veto.VALUES, cause)])
    without = interval(reference) if unknown <= NEGLIGIBLE_SHARE else Interval()
    as_logged = None if is_practice else _of_fixed(estimator, np.full(len(valuer.log), SHOWN))
    # Comparing by the action takes the rows as they are, whatever their propensities were.
    weight = 1 if question.importance.is_by_action else valuer.nuisances.weight
    found = Valuation(
        reference=without,
        value=without,
        as_logged=interval(as_logged[0]) if isinstance(as_logged, tuple) else Interval(),
        is_practice=is_practice,
        errors=(scores.errors, question.censoring * weight),
        is_compared=valuer.compares if valuer.log.features else None,
    )
    result = _of_learned(estimator) if given is None else _of_fixed(estimator, given)
    if isinstance(result, Diagnostic):
        return found._replace(diagnostics=[result], value=without if given is None else Interval())
    gain, candidate = result
    value = interval(reference.plus(gain)) if without.is_known else without
    valued = found._replace(improvement=(gained := interval(gain)), value=value)
    rounding = 1e-9 * np.ptp(question.reward) + 1e-13 * np.abs(question.reward).max()
    if gained.low > rounding:
        return valued._replace(rule=candidate)
    what = "on held-out rows, the best rule" if given is None else "the given rule"
    verdict = "is a loss" if gained.high < 0 else "does not show a gain"
    message = f"{what} adds {interval_text(*gained)}, which {verdict}"
    why = block(Veto.RULE, "no_gain", message, "", **gained.named("improvement"))
    return (found if given is None else valued)._replace(diagnostics=[why])


def _of_fixed(estimator: _Estimator, policy: np.ndarray) -> tuple[Estimate, Candidate] | Diagnostic:
    """It counts as silent where the log cannot value it, if that is in few of its visits."""
    valuer, importance = estimator.valuer, estimator.valuer.importance
    advises = policy != NO_ADVICE
    if valuer.log.passes_on or (policy == SHOWN).any():  # the adviser may have nothing to show
        advises &= importance.can_show[valuer.nuisances.case]
    if not advises.any():
        return block(Veto.RULE, "no_gain", "the rule gives no advice in this log")
    allowed, share = advises & valuer.allows(policy), 1.0
    if allowed.any():
        gain, scores = estimator.improvement(valuer.fixed(np.where(allowed, policy, NO_ADVICE)))
        share = _share_of_visits(scores, ~allowed & (advises | importance.is_practice))
        if share <= NEGLIGIBLE_SHARE:
            return gain, Candidate(None, policy)
    where = f"in {share_text(share)} of its visits"
    message = f"{where}, the rule does what the log seldom or never did"
    remedy = "value a rule that keeps to what the log has tried"
    return block(Veto.RULE, "rule_outside_overlap", message, remedy, share=share)


def _of_learned(estimator: _Estimator) -> tuple[Estimate, Candidate] | Diagnostic:
    valuer = estimator.valuer
    if not valuer.can_learn:
        return _no_overlap(Veto.RULE, "no case has enough rows of two options")
    plan, rule = valuer.forward()
    if (rule.policy == NO_ADVICE).all() or all((own.policy == NO_ADVICE).all() for _, own in plan):
        message = "in no case does advice clearly gain, in the rows that a rule is learned from"
        return block(Veto.RULE, "no_gain", message)
    gain, scores = estimator.improvement(plan)
    silent = _share_of_visits(scores, (rule.policy == NO_ADVICE) & valuer.log.is_eligible)
    if valuer.importance.is_practice and silent > NEGLIGIBLE_SHARE:
        cause = f"in {share_text(silent)} of the visits, no advice has enough rows"
        return _no_overlap(Veto.RULE, cause)
    return gain, rule


def _share_of_visits(scores: Scores, rows: np.ndarray) -> float:
    visits = scores.visits.clip(0)
    return float(visits @ rows / max(visits.sum(), 1e-300))


def _no_overlap(veto: Veto, cause: str) -> Diagnostic:
    remedy = "withhold advice at random in every case, or merge states, or give them as features"
    return block(veto, "no_overlap", f"the log cannot compare its options: {cause}", remedy)


def _check_adherence(adherence: Adherence, options: Options) -> Diagnostic | None:
    """Of options whose values rest on θ."""
    is_scaled = options.assume != COIN and options.adherence is not None
    if not adherence.overall.is_known and (options.assume != COIN or options.adherence is None):
        message = "the values rest on θ, which this log does not identify"
        remedy = "give --assume coin --adherence THETA"
    # With no unadvised rows, a θ that differs by advice shows as one that differs between cases.
    elif adherence.differs_by_case or (adherence.by_advice and options.assume in (INFORMED, COIN)):
        message = (
            "the values need one θ for all cases and all advice, and this log shows that it differs"
        )
        remedy = "compare by the advice shown, with neither --assume nor --adherence"
    elif is_scaled and adherence.overall.low < _LEAST_ADHERENCE:
        message = "too few people follow the advice to scale its effect to another θ"
        remedy = "give --assume coin"
    else:
        return None
    return block(Veto.VALUES, "adherence_needed", message, remedy)


def _assumed_importance(
    as_shown: Importance, adherence: float, baseline: np.ndarray | None
) -> Importance:
    """The weights of the user's assumption, at the log's `adherence` and its given `baseline`."""
    nuisances, options = as_shown.nuisances, as_shown.nuisances.options
    planned = options.adherence
    if options.assume == COIN:
        importance = by_action(nuisances, adherence, baseline)
        return importance if planned is None else replace(importance, follows=planned)
    importance = by_habit_shown(nuisances, adherence) if options.assume == INFORMED else as_shown
    if planned is not None and importance.is_practice:
        raise InputError(
            "no row went without advice, so --adherence needs --assume informed or coin"
        )
    return importance if planned is None else replace(importance, follows=planned / adherence)


def _valuer_for(question: Question, history: History | None, immediate: Valuer) -> Valuer:
    log = immediate.log
    if not log.features:
        return Smooth(question) if immediate.nuisances.options.is_smooth else Tabular(question)
    most_recent, names = None, [feature.name for feature in log.features]
    if history is not None and RECENT_ADVICE in names and not question.importance.is_practice:
        reach = np.quantile(log.values[:, names.index(RECENT_ADVICE)], _REACH, method="higher")
        room = reach - (1 - history.memory)  # one more advice adds 1 − memory
        most_recent = max(room / history.memory, 0) + 1e-6 if history.memory else None
    if question.discount:
        return Sequences(question, most_recent)
    return SingleDecisions(question, most_recent, like=immediate)


def _users_question(question: Question) -> Question:
    """From that of each row's own outcome, to that of the user."""
    nuisances = question.importance.nuisances
    log, options = nuisances.log, nuisances.options
    reward, cost = question.reward, options.advice_cost
    if question.importance.is_practice:  # all advice costs the same, the reference's too
        reward, cost = reward - cost * log.shown, 0.0
    reward = reward + cost * (log.shown & (log.recommended < 0))  # a silent adviser cost nothing
    question = question._replace(reward=reward, cost=cost, start=_start(log, options))
    if not log.is_sequence or not options.discount:
        return question
    if not log.terminal.any() and options.discount < 1:
        # Sums would lose the digits of a small effect.
        level = float(np.median(reward))
        offset = question.offset + level / (1 - options.discount)
        question = question._replace(reward=reward - level, offset=offset)
    goes_on = 1.0 * ~log.is_cut
    if log.is_cut.any():  # inverse probability of censoring (Robins and Rotnitzky 1992)
        chance = goes_on - nuisances.residuals(goes_on, ~log.terminal, by=log.advice)
        goes_on = np.where(log.terminal, 1, goes_on / chance.clip(NEGLIGIBLE_SHARE, 1))
    has_many_starts = int(np.count_nonzero(question.start)) >= _FEWEST_STARTS
    is_sampled = options.start is None and log.visit is not None and has_many_starts
    visit = log.visit if _endings_depend_on_visit(nuisances) else None
    return question._replace(
        discount=options.discount, censoring=goes_on, is_sampled=is_sampled, visit=visit
    )


def _start(log: Log, options: Options) -> np.ndarray:
    """The first rows; with no episodes, all states alike; or the rows of the user's state."""
    rows = np.ones(len(log))
    if log.is_sequence and log.visit is not None and (log.visit == 0).any():
        rows = 1.0 * (log.visit == 0)
    elif log.is_sequence and not log.features:
        rows = 1 / np.bincount(log.state)[log.state]
    if options.start is not None:
        if not (own := log.state == LabelIndex("state", log.states)(options.start)).any():
            raise InputError(
                f"no row of {log.source} is in the state {options.start!r}, so it has no value"
            )
        rows = rows * own if (rows * own).any() else 1.0 * own
    return rows / rows.sum()


def _endings_depend_on_visit(nuisances: Nuisances) -> bool:
    """As when every episode has four visits. A case's value then depends on how many are left."""
    log = nuisances.log
    if log.visit is None or not log.terminal.any():
        return False
    span = np.searchsorted(np.quantile(log.visit, np.arange(1, 8) / 8), log.visit)
    span[log.visit == log.visit.max()] = 8
    surprise = nuisances.residuals(1.0 * log.terminal, by=log.advice)
    return differ_by_group(surprise, span)[0] < 0.001


def _check_dead_ends(question: Question) -> Diagnostic | None:
    """Rows that go on stand in for like ones that were cut off, so their weights sum to all."""
    if (share := 1 - float(question.censoring.mean())) <= NEGLIGIBLE_SHARE:
        return None
    message = f"{share_text(share)} of the rows are in cases that are never seen to go on"
    remedy = "if episodes end there, give --last-row ending"
    return block(Veto.VALUES, "censored_states", message, remedy, share=share)
