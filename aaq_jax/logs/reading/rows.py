"""From the table of an export to a log's arrays."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from aaq_jax.files.columns import cost_note, outcome_role
from aaq_jax.files.numbers import readings
from aaq_jax.files.table import Table
from aaq_jax.humans.coin import NO_ADVICE
from aaq_jax.logs.diagnostics import Diagnostic, diagnose
from aaq_jax.logs.log import Log, OutcomeLog
from aaq_jax.logs.models.surrogate import EVERY_CASE
from aaq_jax.logs.reading.actions import read_actions, read_flags, unassigned_note
from aaq_jax.logs.reading.data_quality import (
    attrition_note,
    check_magnitude,
    complete_rows,
    copies_note,
    eligibility_note,
    means_note,
    outlier_note,
)
from aaq_jax.logs.reading.earlier_rows import summarise_earlier_rows, whose_order
from aaq_jax.logs.reading.episodes import (
    cut_off_note,
    has_transitions,
    is_sequence,
    link_rows,
    periods,
    read_steps,
)
from aaq_jax.logs.reading.propensities import is_of_showing_if_any, read_propensity
from aaq_jax.logs.reading.roles import COUNT, ELIGIBLE, INITIAL, INITIAL_REWARD, spare_columns
from aaq_jax.support.checks import InputError
from aaq_jax.support.labels import Labels

_FEWEST_CONTINUOUS_STATES = 50


class States(NamedTuple):
    """Each row's state, and its next one if the table has it, as indices; −1 where empty."""

    labels: Labels
    state: np.ndarray
    next_state: np.ndarray | None


class Reading(NamedTuple):
    """A log in its order of time.

    Attributes:
        rows: where in the table each of its rows is.
        whole: the decisions of all the table's rows, in the table's order.
        ordered_by: the role, person or episode, whose rows have an order; or None.
    """

    log: Log
    rows: np.ndarray
    notes: list[Diagnostic]
    whole: Log
    ordered_by: str | None


def read_states(table: Table, also: Labels) -> States:
    if "state" not in table.columns:
        alike = np.zeros(len(table), np.int64)
        return States((EVERY_CASE,), alike, None)
    has_next = outcome_role(table) is not None and "next_state" in table.columns
    names = ["state", "next_state"] if has_next else ["state"]
    labels, columns = table.labels(*names, also=also)
    return States(labels, columns[0], columns[1] if has_next else None)


def continuous_state_note(table: Table, states: Labels) -> list[Diagnostic]:
    """Many numbers that are not whole, or whole ones with few rows each."""
    if len(states) < _FEWEST_CONTINUOUS_STATES or not all(map(readings, states[:1000])):
        return []
    if all(isinstance(state, int) for state in states) and len(states) * 20 < len(table):
        return []
    return [diagnose("continuous_state", column=table.titles["state"], states=len(states))]


def read_log(
    table: Table, states: States, also: Labels, no_advice: Labels, skip_incomplete: bool
) -> Reading:
    """`also` are actions that the log should know, though no row may name them."""
    notes: list[Diagnostic] = []
    role, has_next = outcome_role(table), states.next_state is not None
    log, kept = _read_decisions(table, states, also, no_advice, skip_incomplete, notes)
    if role is None or not has_transitions(table, has_next):
        log, whose = _with_earlier_rows(table, log, read_steps(table), np.full(len(log), np.nan))
        rows = np.flatnonzero(kept)
        return Reading(log.take(rows), rows, notes + _lacks_outcomes(table, role), log, whose)

    trajectories = link_rows(table, states.state, states.next_state, kept)
    rows = trajectories.order[kept[trajectories.order]]
    outcome, sign = table.numbers(role, empty=np.nan), 1 if role == "reward" else -1
    check_magnitude(table, role, outcome)
    notes += outlier_note(table, role, outcome) + copies_note(table, role, outcome)
    notes += means_note(table, role, outcome)
    log, whose = _with_earlier_rows(table, log, trajectories.step, outcome)
    has_initial = INITIAL_REWARD in table.columns
    outcomes = OutcomeLog(
        **vars(log),
        reward=sign * outcome,
        initial_reward=sign * table.numbers(INITIAL_REWARD, empty=np.nan) if has_initial else None,
        is_cost=role == "cost",
        next_state=trajectories.next_state,
        terminal=trajectories.terminal,
        episode=trajectories.episode,
        begins=trajectories.begins
        if trajectories.begins is None or trajectories.begins[rows].any()
        else None,
    ).take(rows)
    if trajectories.step is not None:
        outcomes = replace(outcomes, period=periods(trajectories.step)[rows])
    if role == "cost":
        notes.append(Diagnostic("outcome_is_cost", cost_note(table)))
    if len(outcomes) < 2:
        notes.append(diagnose("one_row"))
    notes += trajectories.notes + cut_off_note(outcomes)
    return Reading(outcomes, rows, notes, log, whose)


def _read_decisions(
    table: Table,
    states: States,
    also: Labels,
    no_advice: Labels,
    skip_incomplete: bool,
    notes: list[Diagnostic],
) -> tuple[Log, np.ndarray]:
    """A log of all the table's rows, and which of them to use."""
    actions, action, computed, initial, is_unassigned = read_actions(table, also, no_advice, notes)
    recommended, shown = computed, computed >= 0
    if "shown" in table.columns:
        shown = read_flags(table, "shown", matters=computed >= 0)
        recommended = np.where(shown, computed, NO_ADVICE)
        is_unassigned &= shown | table.missing("shown")  # hidden advice is none, whatever it was
    eligible = _read_eligible(table, recommended)
    # In a sequence, a row that could get no advice still passes on what earlier advice did.
    is_wanted = eligible | is_sequence(table, states.next_state is not None)
    if not is_wanted.all():
        left_out = {"rows": (~is_wanted).sum(), "total": len(table)}
        notes.append(diagnose("ineligible_rows", column=table.title(ELIGIBLE), **left_out))
    is_unassigned &= eligible

    gaps = {"state": states.state < 0, "action": action < 0}
    gaps |= {} if initial is None else {INITIAL: initial < 0}
    for role in outcome_role(table), INITIAL_REWARD:
        gaps |= {role: table.missing(role)} if role and role in table.columns else {}
    gaps = {role: gap & is_wanted for role, gap in gaps.items()}
    kept = complete_rows(table, gaps, skip_incomplete, notes) & is_wanted
    is_compared = eligible & ~is_unassigned
    notes += attrition_note(kept[is_compared], recommended[is_compared] >= 0)
    notes += unassigned_note(table, is_unassigned & kept)
    kept &= ~is_unassigned
    if not kept.any():
        raise InputError(f"{table.source}: {notes[-1]}")

    alike = states.state if len(states.labels) < len(table) else 0 * states.state
    notes += eligibility_note(table, np.where(kept & eligible, alike, -1), recommended >= 0)
    table.refuse_errors("person")
    people, person = table.identifiers("person") if "person" in table.columns else ((), None)
    propensity, is_of_showing = None, False
    has_hidden = (computed != recommended).any()
    if "propensity" in table.columns:
        is_drawn, has_advice = eligible, eligible & (computed >= 0)
        if has_hidden and is_of_showing_if_any(table, recommended, kept & has_advice):
            is_drawn = has_advice
        propensity, is_of_showing, remarks = read_propensity(table, recommended, kept & is_drawn)
        propensity[~is_drawn] = 1
        notes += remarks
    return Log(
        states=states.labels,
        actions=actions,
        state=states.state,
        recommended=recommended,
        action=action,
        titles=dict(table.titles),
        computed=computed if has_hidden else None,
        no_advice=[value for value in no_advice if value != ""][:1],
        person=person,
        people=people,
        propensity=propensity,
        is_of_showing=is_of_showing,
        has_actions="action" in table.columns,
        initial=initial,
        eligible=None if eligible[kept].all() else eligible,
        is_assigned=shown if not has_hidden and (shown & (computed < 0)).any() else None,
    ), kept


def _read_eligible(table: Table, recommended: np.ndarray) -> np.ndarray:
    if ELIGIBLE not in table.columns:
        return np.ones(len(table), bool)
    eligible = read_flags(table, ELIGIBLE)
    fault = "says that the row could get no advice, but it shows some"
    remedy = "; if that advice means none, give --no-advice, or if it was hidden, shown=NAME"
    table.refuse(~eligible & (recommended >= 0), ELIGIBLE, fault, remedy)
    if not eligible.any():
        raise InputError(f"{table.source}: no row is eligible, by {table.title(ELIGIBLE)}")
    return eligible


def _with_earlier_rows(
    table: Table, log: Log, step: np.ndarray | None, outcome: np.ndarray
) -> tuple[Log, str | None]:
    """Also returns the role whose rows have an order. Rows that will be left out count too."""
    if COUNT in table.columns or not (order := whose_order(table, step)):
        return log, None
    role, whose = order
    shown = log.recommended >= 0
    step = np.arange(len(log)) if step is None else step
    earlier = summarise_earlier_rows(whose, step, shown, np.where(log.followed, outcome, np.nan))
    return replace(log, earlier=earlier, whose=whose), role


def _lacks_outcomes(table: Table, role: str | None) -> list[Diagnostic]:
    if role is not None:
        return [diagnose("no_next_state")]
    may_hold_one = "next_state" in table.columns or spare_columns(table)
    return [replace(diagnose("no_outcome"), kind="note" if may_hold_one else "verdict")]
