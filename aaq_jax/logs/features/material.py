"""What cross-fitting needs beside the features: first rows, cut-offs, and how far episodes are."""

from typing import NamedTuple

import numpy as np

from aaq_jax.logs.clusters import units
from aaq_jax.logs.features.additive import regress
from aaq_jax.logs.features.boosting import cross_fitted_chances
from aaq_jax.logs.features.boxes import sample_rows
from aaq_jax.logs.features.case_log import CaseLog
from aaq_jax.logs.features.encoding import EncodedCases, Encoding, Feature
from aaq_jax.logs.features.importance import Importance
from aaq_jax.logs.features.shapes import Shapes
from aaq_jax.logs.log import OutcomeLog
from aaq_jax.logs.question import Question
from aaq_jax.support.checks import InputError

_LEAST_KNOWN = 0.1
_MOST_ROWS = 50_000
_MISFIT_LEFT = 0.99


class Material(NamedTuple):
    """All that the folds share. The log's states are positions among the cases.

    Attributes:
        timed, timed_shapes: for values, which may also depend on how far an episode has come.
        allowed: bool [case, action]: where the rule may give each advice.
        known: each row's weight, which is 0 if it was cut off, and makes up for such rows if not.
        unit: what each row is sampled with.
        given: the advice to value, [case]; None to learn it.
    """

    log: OutcomeLog
    cases: EncodedCases
    shapes: Shapes
    timed: EncodedCases
    timed_shapes: Shapes
    importance: Importance
    allowed: np.ndarray
    known: np.ndarray
    begins: np.ndarray
    unit: np.ndarray
    discount: float
    advice_cost: float
    given: np.ndarray | None

    @property
    def has_visits(self) -> bool:
        return self.timed is not self.cases


def prepare(
    source: CaseLog,
    log: OutcomeLog,
    importance: Importance,
    allowed: np.ndarray,
    given: np.ndarray | None,
    question: Question,
    fold: np.ndarray,
) -> Material:
    begins = np.ones(len(log), bool) if log.begins is None else log.begins
    cases, shapes = source.cases, source.shapes
    timed, timed_shapes = _timed(log, source.encoding, cases, shapes, begins)
    known = _known(log, timed, timed_shapes, fold)
    discount, cost = question.discount, question.advice_cost
    return Material(
        log,
        cases,
        shapes,
        timed,
        timed_shapes,
        importance,
        allowed,
        known,
        begins,
        units(log),
        discount,
        cost,
        given,
    )


def _timed(
    log: OutcomeLog, encoding: Encoding, cases: EncodedCases, shapes: Shapes, begins: np.ndarray
) -> tuple[EncodedCases, Shapes]:
    """With the number of the visit as one more feature, if endings depend on it.

    Where episodes end after ten visits, a case's value depends on how many are left.
    """
    if log.episode is None or begins.all() or not log.terminal.any():
        return cases, shapes
    visit = _visit_numbers(log)
    longer = Encoding([*encoding.features, Feature.number("visit", visit)])
    timed = longer.encode(np.column_stack([cases.values, visit]))
    options, rows = (
        [(cases, shapes), (timed, Shapes.of(longer, timed))],
        sample_rows(len(log), _MOST_ROWS),
    )
    ends, misfits = log.terminal[rows] * 1.0, []
    for own, own_shapes in options:
        own = own.take(log.state[rows])
        misfits.append(
            np.var(ends - regress(own_shapes, own, ends, np.ones(len(rows))).predict(own))
        )
    return options[bool(misfits[1] < _MISFIT_LEFT * misfits[0])]


def _visit_numbers(log: OutcomeLog) -> np.ndarray:
    """By case, which may be a next one that has no row."""
    number, visit = log.visit_numbers(), np.zeros(len(log.states))
    goes_on = ~log.terminal & (log.next_state >= 0)
    visit[log.next_state[goes_on]] = number[goes_on] + 1
    visit[log.state] = number
    return visit


def _known(log: OutcomeLog, cases: EncodedCases, shapes: Shapes, fold: np.ndarray) -> np.ndarray:
    """A cut-off row has no target. Rows that went on stand in for it; those that ended do not."""
    known, goes_on = log.next_state >= 0, np.flatnonzero(~log.terminal)
    if len(goes_on) and not known[goes_on].any():
        raise InputError("no row of the log leads to another; mark the endings as terminal")
    weight = known.astype(np.float64)
    if not known.all() and log.terminal.any():
        own, label = cases.take(log.state[goes_on]), known[goes_on].astype(np.int64)
        chance = cross_fitted_chances(shapes, own, label, 2, fold[goes_on], lambda: None)[:, 1]
        weight[goes_on] /= chance.clip(_LEAST_KNOWN)
    return weight
