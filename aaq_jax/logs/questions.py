"""From a log and the user's options to what is valued, and to the models that value it."""

from dataclasses import replace

import numpy as np

from aaq_jax.logs.adherence import Adherence
from aaq_jax.logs.diagnostics import Diagnostic, Veto, block, share_text
from aaq_jax.logs.history import RECENT_ADVICE, History
from aaq_jax.logs.importance import (
    Importance,
    by_action,
    by_advice,
    by_first_answer,
    by_habit_shown,
)
from aaq_jax.logs.intervals import differ_by_group
from aaq_jax.logs.log import Log
from aaq_jax.logs.nuisances.base import NEGLIGIBLE_SHARE, Nuisances
from aaq_jax.logs.nuisances.regressions import SingleDecisions
from aaq_jax.logs.nuisances.sequences import Sequences
from aaq_jax.logs.nuisances.smooth import Smooth
from aaq_jax.logs.nuisances.tabular import Tabular
from aaq_jax.logs.options import COIN, FIRST_ANSWER, INFORMED, Options
from aaq_jax.logs.scores import Question, Valuer
from aaq_jax.support.checks import InputError
from aaq_jax.support.labels import LabelIndex

_LEAST_ADHERENCE = 0.05
"""An effect is scaled to another θ by dividing by the log's, which below this is unstable."""

_FEWEST_STARTS = 30
_REACH = 0.99
"""A rule keeps the recent advice below this quantile of the log's."""


def immediate_valuer(nuisances: Nuisances, basis: str, options: Options) -> Valuer:
    """Of each row's own outcome, by the advice shown."""
    log = nuisances.log
    assert log.reward is not None
    if basis == FIRST_ANSWER and log.initial_reward is not None:
        question = Question.of_each_row(by_first_answer(nuisances), log.reward - log.initial_reward)
        return SingleDecisions(question._replace(offset=log.initial_reward))
    question = Question.of_each_row(by_advice(nuisances), log.reward)
    return SingleDecisions(question) if log.features else Tabular(question, options.min_visits)


def check_adherence(adherence: Adherence, options: Options) -> Diagnostic | None:
    """Of options whose values rest on θ."""
    if not adherence.overall.is_known and (options.assume != COIN or options.adherence is None):
        message = "the values rest on θ, which this log does not identify"
        return block(
            Veto.VALUES, "adherence_needed", message, "give --assume coin --adherence THETA"
        )
    # With no unadvised rows, a θ that differs by advice shows as one that differs between cases.
    if adherence.differs_by_case or (adherence.by_advice and options.assume in (INFORMED, COIN)):
        message = (
            "the values need one θ for all cases and all advice, and this log shows that it differs"
        )
        return block(
            Veto.VALUES,
            "adherence_needed",
            message,
            "compare by the advice shown, with neither --assume nor --adherence",
        )
    is_scaled = options.assume != COIN and options.adherence is not None
    if is_scaled and adherence.overall.low < _LEAST_ADHERENCE:
        message = "too few people follow the advice to scale its effect to another θ"
        return block(Veto.VALUES, "adherence_needed", message, "give --assume coin")
    return None


def assumed_importance(
    as_shown: Importance, adherence: float, baseline: np.ndarray | None, options: Options
) -> Importance:
    """The weights of the user's assumption, at the log's `adherence` and its given `baseline`."""
    nuisances, planned = as_shown.nuisances, options.adherence
    if options.assume == COIN:
        importance = by_action(nuisances, adherence, baseline)
        return importance if planned is None else replace(importance, follows=planned)
    importance = by_habit_shown(nuisances, adherence) if options.assume == INFORMED else as_shown
    if planned is not None and importance.is_practice:
        raise InputError(
            "no row went without advice, so --adherence needs --assume informed or coin"
        )
    return importance if planned is None else replace(importance, follows=planned / adherence)


def valuer_for(
    question: Question, options: Options, history: History | None, immediate: Valuer
) -> Valuer:
    log = immediate.log
    if not log.features:
        return (Smooth if options.is_smooth else Tabular)(question, options.min_visits)
    most_recent, names = None, [feature.name for feature in log.features]
    if history is not None and RECENT_ADVICE in names and not question.importance.is_practice:
        reach = np.quantile(log.values[:, names.index(RECENT_ADVICE)], _REACH, method="higher")
        room = reach - (1 - history.memory)  # one more advice adds 1 − memory
        most_recent = max(room / history.memory, 0) + 1e-6 if history.memory else None
    if question.discount:
        return Sequences(question, most_recent)
    return SingleDecisions(question, most_recent, like=immediate)


def users_question(question: Question, options: Options) -> Question:
    """From that of each row's own outcome, to that of the user."""
    nuisances, cost = question.importance.nuisances, options.advice_cost
    log, reward = nuisances.log, question.reward
    if question.importance.is_practice:  # all advice costs the same, the reference's too
        reward, cost = reward - cost * log.shown, 0.0
    reward = reward + cost * (log.shown & (log.recommended < 0))  # a silent adviser cost nothing
    question = question._replace(reward=reward, cost=cost, start=_start(log, options))
    if not log.is_sequence or not options.discount:
        return question
    if not log.terminal.any() and options.discount < 1:
        # Sums would lose the digits of a small effect.
        level = float(np.median(reward))
        question = question._replace(
            reward=reward - level, offset=question.offset + level / (1 - options.discount)
        )
    goes_on = 1.0 * ~log.is_cut
    if log.is_cut.any():  # inverse probability of censoring (Robins and Rotnitzky 1992)
        chance = goes_on - nuisances.residuals(goes_on, ~log.terminal, by=log.advice)
        goes_on = np.where(log.terminal, 1, goes_on / chance.clip(NEGLIGIBLE_SHARE, 1))
    is_sampled = (
        options.start is None
        and log.visit is not None
        and int(np.count_nonzero(question.start)) >= _FEWEST_STARTS
    )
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
    return differ_by_group(surprise, span, np.arange(len(log)))[0] < 0.001


def check_dead_ends(question: Question) -> Diagnostic | None:
    """Rows that go on stand in for like ones that were cut off, so their weights sum to all."""
    if (share := 1 - float(question.censoring.mean())) <= NEGLIGIBLE_SHARE:
        return None
    message = f"{share_text(share)} of the rows are in cases that are never seen to go on"
    return block(
        Veto.VALUES,
        "censored_states",
        message,
        "if episodes end there, give --last-row ending",
        share=share,
    )
