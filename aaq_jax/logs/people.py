"""What the decisions alone tell of the people in a log."""

from typing import NamedTuple

import numpy as np

from aaq_jax.humans.contrast import Counts
from aaq_jax.logs.coin_test import LEVEL
from aaq_jax.logs.estimation import AdherenceInterval, LoggedBaseline, estimate_adherence
from aaq_jax.logs.following import adherence_by_advice, saw_other_advice
from aaq_jax.logs.log import Log
from aaq_jax.logs.question import Question

_MOST_TESTS = 3
"""The test of the coin has at most this many parts, which share its level."""


class People(NamedTuple):
    """Their adherence and their habits.

    Attributes:
        planned: the θ to plan for.
        by_advice: θ for each advice, by index; empty unless it differs.
        p_values: of the test that it does not, if the log allows one.
    """

    counts: Counts[np.ndarray]
    found: AdherenceInterval
    planned: AdherenceInterval
    baseline: LoggedBaseline
    by_advice: dict[int, AdherenceInterval]
    p_values: list[float]

    def logged_adherence(self) -> np.ndarray:
        """The θ of each advice, [action]."""
        overall = self.found if self.found.identified else self.planned
        actions = range(self.counts.advised.shape[1])
        return np.array([self.by_advice.get(action, overall).value for action in actions])


def study_people(log: Log, question: Question) -> People:
    counts, given = log.counts(), question.given_baseline
    found = planned = estimate_adherence(counts, given)
    if question.adherence is not None or not found.identified:
        # With only a range, the low end's advice has the best worst case.
        exactly = found.low if question.adherence is None else question.adherence
        planned = AdherenceInterval(exactly, exactly, exactly)
    if given is not None:
        baseline = LoggedBaseline.given(given)
    else:
        likeliest = found.value if found.identified else min(planned.value, found.high)
        baseline = LoggedBaseline.estimated(counts, likeliest)
    p_value, by_advice = adherence_by_advice(counts, given)
    differs = p_value < LEVEL / _MOST_TESTS
    # Fixed advice can fail this test against a given baseline, but its passing tests nothing.
    is_test = differs or (not np.isnan(p_value) and saw_other_advice(counts).any())
    p_values = [p_value] if is_test else []
    return People(counts, found, planned, baseline, by_advice if differs else {}, p_values)
