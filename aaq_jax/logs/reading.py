"""From the table of an export to a log's arrays."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from aaq_jax.files.columns import cost_note, outcome_role
from aaq_jax.files.numbers import readings
from aaq_jax.files.table import Table
from aaq_jax.humans.coin import NO_ADVICE
from aaq_jax.logs.actions import read_actions, unassigned_note, was_shown
from aaq_jax.logs.episodes import cut_off_note, follow_rows, has_course
from aaq_jax.logs.gaps import complete_rows, copies_note, outlier_note, uneven_gaps
from aaq_jax.logs.log import Log, OutcomeLog
from aaq_jax.logs.propensities import read_propensity
from aaq_jax.logs.roles import spare_columns
from aaq_jax.support.checks import InputError
from aaq_jax.support.labels import Labels

_FEWEST_CONTINUOUS_STATES = 50


class States(NamedTuple):
    """Each row's state, and its next one if the table has it, as indices; −1 where empty."""

    labels: Labels
    state: np.ndarray
    next_state: np.ndarray | None


class Reading(NamedTuple):
    """A log in its order of time, whose weights are still the plain inverse propensities.

    Attributes:
        rows: where in the table each of its rows is.
    """

    log: Log
    rows: np.ndarray
    notes: list[str]


def read_states(table: Table, also: Labels) -> States:
    has_next = outcome_role(table) is not None and "next_state" in table.columns
    names = ["state", "next_state"] if has_next else ["state"]
    labels, columns = table.labels(*names, also=also)
    return States(labels, columns[0], columns[1] if has_next else None)


def continuous_state_note(table: Table, states: Labels) -> list[str]:
    """Many numbers that are not whole, or whole ones with few rows each."""
    if len(states) < _FEWEST_CONTINUOUS_STATES or not all(map(readings, states[:1000])):
        return []
    if all(isinstance(state, int) for state in states) and len(states) * 20 < len(table):
        return []
    title = table.titles["state"]
    return [
        f"{title} has {len(states):,} values and looks continuous, yet each is taken as a state of "
        f"its own; to learn across them, give --features {title}"
    ]


def read_log(
    table: Table, states: States, also: Labels, no_advice: Labels, skip_incomplete: bool
) -> Reading:
    """`also` are actions that the log should know, though no row may name them."""
    notes: list[str] = []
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
    notes += uneven_gaps(kept[~is_unassigned], recommended[~is_unassigned] >= 0)
    notes += unassigned_note(table, is_unassigned & kept)
    kept &= ~is_unassigned
    if not kept.any():
        raise InputError(f"{table.source}: {notes[-1]}")
    table.refuse_errors("person")
    people, person = table.identifiers("person") if "person" in table.columns else ((), None)
    propensity, weight, is_of_showing = None, None, False
    if "propensity" in table.columns:
        propensity, is_of_showing, remarks = read_propensity(table, recommended, kept)
        weight, notes = 1 / np.where(kept, propensity, 1), notes + remarks
    log = Log(
        states=states.labels,
        actions=actions,
        state=states.state,
        recommended=recommended,
        action=action,
        computed=computed if (computed != recommended).any() else None,
        person=person,
        people=people,
        propensity=propensity,
        is_of_showing=is_of_showing,
        weight=weight,
    )
    if role is None or not has_course(table, states.next_state is not None):
        rows = np.flatnonzero(kept)
        return Reading(log.take(rows), rows, notes + _lacks_outcomes(table, role))

    course = follow_rows(table, states.state, states.next_state, kept)
    rows = course.order[kept[course.order]]
    outcome = table.numbers(role, empty=np.nan)
    notes += outlier_note(table, role, outcome) + copies_note(table, role, outcome)
    log = OutcomeLog(
        **vars(replace(log, period=course.period)),
        reward=outcome if role == "reward" else -outcome,
        next_state=course.next_state,
        terminal=course.terminal,
        episode=course.episode,
        begins=course.begins if course.begins is None or course.begins[rows].any() else None,
    ).take(rows)
    if role == "cost":
        notes.append(cost_note(table))
    return Reading(log, rows, notes + course.notes + cut_off_note(log))


def _lacks_outcomes(table: Table, role: str | None) -> list[str]:
    if role is not None:
        return [
            "some rows are not terminal, and nothing says where they lead, so only adherence is "
            "found; give --columns episode=NAME or next_state=NAME"
        ]
    if "next_state" in table.columns or spare_columns(table):
        return [
            "no column is the outcome, so only adherence is found; if one is, give --columns "
            "reward=NAME or cost=NAME"
        ]
    return []
