"""`fit`: from a decision log, in a file or in columns, to adherence and advice."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from aaq_jax.files.state_tables import is_table
from aaq_jax.files.table_reader import TableSource, read_table
from aaq_jax.humans.coin import NO_ADVICE
from aaq_jax.logs.choosing import choose_advice
from aaq_jax.logs.empirical import EmpiricalModel
from aaq_jax.logs.estimation import (
    AdherenceInterval,
    LoggedBaseline,
    adherence_cautions,
    estimate_adherence,
)
from aaq_jax.logs.fit_result import Fit
from aaq_jax.logs.log import Log, OutcomeLog
from aaq_jax.logs.reading import read_given_baseline, read_log
from aaq_jax.logs.smoothers import smooth_features
from aaq_jax.logs.valuation import Valuation, held_out_rows, start_distribution, value_advice
from aaq_jax.model.setting import DEFAULT_DISCOUNT
from aaq_jax.support.checks import InputError, check_choice, check_count, check_number, notify
from aaq_jax.support.labels import Label, LabelIndex

_FEW_ROWS = 300


class _Options(NamedTuple):
    """The checked arguments of `fit`."""

    adherence: float | None
    discount: float
    start: int | None
    features: np.ndarray | None
    min_visits: int
    seed: int


def fit(
    log: TableSource,
    *,
    baseline: TableSource | None = None,
    adherence: float | None = None,
    discount: float = DEFAULT_DISCOUNT,
    start: Label | None = None,
    learner: str = "aware",
    min_visits: int = 10,
    seed: int = 0,
    encoding: str | None = None,
) -> Fit:
    """Estimate adherence from a log, and find advice that the log shows to be better than habit.

    Args:
        log: a CSV or `.xlsx` file, a DataFrame, or a mapping from names to columns, with
            `state,recommended,action`; for advice also `reward,next_state`; optionally `terminal`
            and `episode`. An empty `recommended` means that no advice was shown.
        baseline: a table `state,action[,probability]`, "uniform" or "always:ACTION".
            Default: estimated from the log.
        adherence: plan for this θ in place of the estimate: "what if people followed more?"
        start: the state to value from. Default: the episodes' first states, or else all states.
        learner: "aware" estimates each pair on its own; "fitted" reads numeric labels as
            coordinates and shares rows between neighbours.
        min_visits: the fewest rows (for "fitted": their equivalent) behind an advised action.
        seed: decides which third of the log is held out to value the advice.
        encoding: of a text file that is not UTF-8, UTF-16 or Windows-1252.
    """
    check_choice("learner", learner, ("aware", "fitted"))
    adherence = None if adherence is None else check_number("adherence", adherence, 0, 1)
    discount = check_number("discount", discount, 0, 1)
    min_visits = check_count("min_visits", min_visits)
    seed = check_count("seed", seed, low=0)
    table = read_table(log, ("state", "recommended", "action"), encoding)
    rule_or_table: object = baseline
    if is_table(baseline):
        rule_or_table = read_table(baseline, ("state", "action"), encoding)
    rows = read_log(table, rule_or_table)
    if discount == 1 and isinstance(rows, OutcomeLog) and not rows.terminal.any():
        raise InputError(
            f"discount 1 needs episodes that end, but {table.source} has no terminal row"
        )
    options = _Options(
        adherence=adherence,
        discount=discount,
        start=None if start is None else LabelIndex("state", rows.states)(start),
        features=smooth_features(rows) if learner == "fitted" else None,
        min_visits=min_visits,
        seed=seed,
    )
    given_baseline = None if baseline is None else read_given_baseline(table, rows, rule_or_table)
    result = _fit_log(rows, given_baseline, options)
    for note in result.notes:
        notify(note)
    return result


def _fit_log(log: Log, given_baseline: np.ndarray | None, options: _Options) -> Fit:
    counts = log.counts()
    found = estimate_adherence(counts, given_baseline)
    notes = adherence_cautions(counts, given_baseline, found, log.states)
    planned = _planned_adherence(found, options.adherence)
    if given_baseline is not None:
        baseline = LoggedBaseline.given(given_baseline)
    else:
        likeliest = found.value if found.identified else min(planned.value, found.high)
        baseline = LoggedBaseline.estimated(counts, likeliest)

    advice, valuation = np.full(len(log.states), NO_ADVICE), Valuation()
    if isinstance(log, OutcomeLog) and len(log) < 2:
        notes.append("one row is too few to choose and to value advice")
    elif isinstance(log, OutcomeLog):
        held_out = held_out_rows(log, options.seed)
        advice, valuation = _choose_and_value(log, held_out, baseline, planned, options)
        guessed_adherence = not found.identified and options.adherence is None
        notes += _value_cautions(log, held_out.sum(), guessed_adherence)

    # Advising the one action that the human takes anyway is the same as keeping quiet.
    habit = np.where(baseline.is_deterministic(), baseline.law.argmax(axis=1), NO_ADVICE)
    recommendation = np.where(advice == NO_ADVICE, habit, advice)
    taken = log.total().astype(np.int64)
    times_taken = taken[np.arange(len(taken)), recommendation]
    return Fit(
        adherence=found.value,
        adherence_low=found.low,
        adherence_high=found.high,
        agreement=counts.followed.sum() / counts.advised.sum() if counts.advised.any() else np.nan,
        baseline=baseline.law,
        recommendation=recommendation,
        keeps_baseline=advice == NO_ADVICE,
        visits=taken.sum(axis=1),
        support=np.where(recommendation == NO_ADVICE, 0, times_taken),
        planned_adherence=planned.value,
        discount=options.discount,
        states=log.states,
        actions=log.actions,
        notes=tuple(notes),
        **valuation._asdict(),
    )


def _planned_adherence(found: AdherenceInterval, requested: float | None) -> AdherenceInterval:
    """The θ to plan for. With only a range, the low end's advice has the best worst case."""
    if requested is None and found.identified:
        return found
    exactly = found.low if requested is None else requested
    return AdherenceInterval(exactly, exactly, exactly)


def _choose_and_value(
    log: OutcomeLog,
    held_out: np.ndarray,
    baseline: LoggedBaseline,
    adherence: AdherenceInterval,
    options: _Options,
) -> tuple[np.ndarray, Valuation]:
    def model_of(rows: np.ndarray) -> EmpiricalModel:
        return EmpiricalModel(log.select(rows), baseline, options.discount, options.features)

    choosing = model_of(~held_out)
    chosen = choose_advice(choosing, adherence.value, options.min_visits)
    start = start_distribution(log, options.start)
    return chosen.advice, value_advice(model_of(held_out), choosing, chosen, adherence, start)


def _value_cautions(log: OutcomeLog, rows_held_out: int, guessed_adherence: bool) -> list[str]:
    notes = []
    if rows_held_out < _FEW_ROWS:
        notes.append(
            f"only {rows_held_out} rows value the advice, so its interval may be too narrow"
        )
    if guessed_adherence:
        notes.append("values are for θ = 0, the low end of the range; set adherence to ask more")
    without_rows = np.setdiff1d(log.next_state[~log.terminal], log.state)
    if len(without_rows):
        notes.append(
            f"{len(without_rows):,} states, such as {log.states[without_rows[0]]!r}, are reached "
            "but have no rows, so they take the log's average value; if episodes end there, add a "
            "terminal column"
        )
    return notes
