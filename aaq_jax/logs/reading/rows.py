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
from aaq_jax.logs.reading.actions import read_actions, unassigned_note, was_shown
from aaq_jax.logs.reading.data_quality import (
    attrition_note,
    check_magnitude,
    complete_rows,
    copies_note,
    outlier_note,
)
from aaq_jax.logs.reading.episodes import cut_off_note, has_transitions, link_rows
from aaq_jax.logs.reading.propensities import read_propensity
from aaq_jax.logs.reading.roles import spare_columns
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
    """

    log: Log
    rows: np.ndarray
    notes: list[Diagnostic]


def read_states(table: Table, also: Labels) -> States:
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
    actions, action, computed, is_unassigned = read_actions(table, also, no_advice, notes)
    recommended = computed
    if "shown" in table.columns:
        shown = was_shown(table, computed)
        recommended = np.where(shown, computed, NO_ADVICE)
        is_unassigned &= shown | table.missing("shown")  # hidden advice is none, whatever it was
    role = outcome_role(table)
    gaps = {"state": states.state < 0, "action": action < 0}
    gaps |= {role: table.missing(role)} if role else {}
    kept = complete_rows(table, gaps, skip_incomplete, notes)
    notes += attrition_note(kept[~is_unassigned], recommended[~is_unassigned] >= 0)
    notes += unassigned_note(table, is_unassigned & kept)
    kept &= ~is_unassigned
    if not kept.any():
        raise InputError(f"{table.source}: {notes[-1]}")
    table.refuse_errors("person")
    people, person = table.identifiers("person") if "person" in table.columns else ((), None)
    propensity, is_of_showing = None, False
    if "propensity" in table.columns:
        propensity, is_of_showing, remarks = read_propensity(table, recommended, kept)
        notes += remarks
    log = Log(
        states=states.labels,
        actions=actions,
        state=states.state,
        recommended=recommended,
        action=action,
        titles=dict(table.titles),
        computed=computed if (computed != recommended).any() else None,
        no_advice=[value for value in no_advice if value != ""][:1],
        person=person,
        people=people,
        propensity=propensity,
        is_of_showing=is_of_showing,
    )
    if role is None or not has_transitions(table, states.next_state is not None):
        rows = np.flatnonzero(kept)
        return Reading(log.take(rows), rows, notes + _lacks_outcomes(table, role))

    trajectories = link_rows(table, states.state, states.next_state, kept)
    rows = trajectories.order[kept[trajectories.order]]
    outcome = table.numbers(role, empty=np.nan)
    check_magnitude(table, role, outcome)
    notes += outlier_note(table, role, outcome) + copies_note(table, role, outcome)
    log = OutcomeLog(
        **vars(replace(log, period=trajectories.period)),
        reward=outcome if role == "reward" else -outcome,
        is_cost=role == "cost",
        next_state=trajectories.next_state,
        terminal=trajectories.terminal,
        episode=trajectories.episode,
        begins=trajectories.begins
        if trajectories.begins is None or trajectories.begins[rows].any()
        else None,
    ).take(rows)
    if role == "cost":
        notes.append(Diagnostic("outcome_is_cost", cost_note(table)))
    if len(log) < 2:
        notes.append(diagnose("one_row"))
    return Reading(log, rows, notes + trajectories.notes + cut_off_note(log))


def _lacks_outcomes(table: Table, role: str | None) -> list[Diagnostic]:
    if role is not None:
        return [diagnose("no_next_state")]
    may_hold_one = "next_state" in table.columns or spare_columns(table)
    return [replace(diagnose("no_outcome"), kind="note" if may_hold_one else "verdict")]
