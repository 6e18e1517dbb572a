"""What the decisions alone tell of the people in a log."""

from typing import NamedTuple

import numpy as np

from aaq_jax.humans.contrast import Counts
from aaq_jax.logs.coin_test import LEVEL
from aaq_jax.logs.contrasts import RowContrast
from aaq_jax.logs.estimation import AdherenceInterval, LoggedBaseline, estimate_adherence
from aaq_jax.logs.following import adherence_by_advice, saw_other_advice
from aaq_jax.logs.hidden import (
    by_computed_advice,
    hidden_advice_tells,
    refutation_within_states,
    within_states,
)
from aaq_jax.logs.log import Log
from aaq_jax.logs.persons import Crowd, study_crowd
from aaq_jax.logs.question import Question
from aaq_jax.logs.statements import ADVICE_SAW_MORE

_MOST_TESTS = 3
"""The test of the coin has at most this many parts, which share its level."""


class People(NamedTuple):
    """Their adherence and their habits.

    Attributes:
        planned: the θ to plan for.
        by_advice: θ for each advice, by index; empty unless it differs.
        p_values: of the test that it does not, if the log allows one.
        compares_states: the counts are fit for a test of whether θ differs by state.
        refutation: how the log shows that the advice depended on more than the state, if it does.
    """

    counts: Counts[np.ndarray]
    found: AdherenceInterval
    planned: AdherenceInterval
    baseline: LoggedBaseline
    by_advice: dict[int, AdherenceInterval]
    p_values: list[float]
    crowd: Crowd
    compares_states: bool = False
    refutation: str = ""

    def logged_adherence(self) -> np.ndarray:
        """The θ of each advice, [action]."""
        overall = self.found if self.found.identified else self.planned
        actions = range(self.counts.advised.shape[1])
        return np.array([self.by_advice.get(action, overall).value for action in actions])


def study_people(log: Log, question: Question) -> People:
    counts, given = log.counts(), question.given_baseline
    advice_saw_more = hidden_advice_tells(log, within_states(log))
    compared, known = (by_computed_advice(log), None) if advice_saw_more else (log, given)
    found, crowd = estimate_adherence(compared.effective_counts(), known), Crowd()
    if found.identified and log.person is not None:
        crowd = study_crowd(compared, _row_contrast(compared, known, found.value), found.value)
        found = crowd.widen(found)
    planned = planned_adherence(found, question)
    if given is not None:
        baseline = LoggedBaseline.given(given)
    else:
        likeliest = found.value if found.identified else min(planned.value, found.high)
        baseline = LoggedBaseline.estimated(counts, likeliest)
    by_advice, p_values = compare_advices(compared, known)
    compares_states = not by_advice and not advice_saw_more and log.weight is None
    refutation = refutation_within_states(log) or (ADVICE_SAW_MORE if advice_saw_more else "")
    return People(
        counts,
        found,
        planned,
        baseline,
        by_advice,
        p_values,
        crowd,
        compares_states,
        refutation,
    )


def planned_adherence(found: AdherenceInterval, question: Question) -> AdherenceInterval:
    if question.adherence is None and found.identified:
        return found
    # With only a range, the low end's advice has the best worst case.
    exactly = found.low if question.adherence is None else question.adherence
    return AdherenceInterval(exactly, exactly, exactly)


def compare_advices(
    log: Log, given: np.ndarray | None
) -> tuple[dict[int, AdherenceInterval], list[float]]:
    """The `by_advice` and the `p_values` of People."""
    counts = log.effective_counts()
    p_value, by_advice = adherence_by_advice(counts, given)
    differs = p_value < LEVEL / _MOST_TESTS
    # Fixed advice can fail this test against a given baseline, but its passing tests nothing.
    is_test = differs or (not np.isnan(p_value) and saw_other_advice(counts).any())
    return by_advice if differs else {}, [p_value] if is_test else []


def _row_contrast(log: Log, given: np.ndarray | None, adherence: float) -> RowContrast:
    if given is not None:
        return RowContrast.of(log, np.zeros(log.shape), given)
    counts = log.counts()
    baseline = LoggedBaseline.estimated(counts, adherence).law
    return RowContrast.of(log, counts.advised / counts.visits(), baseline)
