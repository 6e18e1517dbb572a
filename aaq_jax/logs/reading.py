"""From the table of an export to a log's arrays."""

import dataclasses
from typing import NamedTuple

import numpy as np

from aaq_jax.files.columns import blank_missing_advice
from aaq_jax.files.numbers import readings
from aaq_jax.files.table import SPELLINGS_OF_NOTHING, Table
from aaq_jax.humans.coin import NO_ADVICE
from aaq_jax.logs.episodes import cut_off_note, follow_rows, has_course
from aaq_jax.logs.log import Log, OutcomeLog
from aaq_jax.logs.propensities import read_propensity
from aaq_jax.logs.roles import spare_columns
from aaq_jax.support.checks import InputError
from aaq_jax.support.labels import Label, Labels, as_label

_LEAVE_OUT = "; --skip-incomplete leaves such rows out"
_FEWEST_CONTINUOUS_STATES = 50
_OFTEN_ADVISED = 100
_FEWEST_OUTCOMES = 100
_CLEAR_SCORE = 3
_TRUTH_VALUES = {"true": "1", "false": "0"}


class States(NamedTuple):
    """Each row's state, and its next one if the table has it, as indices; −1 where empty."""

    labels: Labels
    state: np.ndarray
    next_state: np.ndarray | None


class Reading(NamedTuple):
    """A log in its order of time, whose weights are still the plain inverse propensities.

    Attributes:
        rows: where in the table each of its rows is.
        is_of_showing: the propensities are those of showing any advice.
    """

    log: Log
    rows: np.ndarray
    notes: list[str]
    is_of_showing: bool


def outcome_role(table: Table) -> str | None:
    return next((role for role in ("reward", "cost") if role in table.columns), None)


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
    table: Table, states: States, also: Labels, no_advice: Label | None, skip_incomplete: bool
) -> Reading:
    """`also` are actions that the log should know, though no row may name them."""
    notes: list[str] = []
    actions, action, computed = _read_actions(table, also, no_advice, notes)
    recommended = computed
    if "shown" in table.columns:
        recommended = np.where(_was_shown(table, computed), computed, NO_ADVICE)
    role = outcome_role(table)
    gaps = {"state": states.state < 0, "action": action < 0}
    gaps |= {role: table.missing(role)} if role else {}
    kept = _complete_rows(table, gaps, skip_incomplete, notes)
    notes += _uneven_gaps(kept, recommended >= 0)
    people, person = table.identifiers("person") if "person" in table.columns else ((), None)
    weight, is_of_showing = None, False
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
        weight=weight,
    )
    if role is None or not has_course(table, states.next_state is not None):
        rows = np.flatnonzero(kept)
        return Reading(log.take(rows), rows, notes + _lacks_outcomes(table, role), is_of_showing)

    course = follow_rows(table, states.state, states.next_state, kept)
    rows = course.order[kept[course.order]]
    outcome = table.numbers(role, empty=np.nan)
    notes += _outlier_note(table, role, outcome)
    log = OutcomeLog(
        **vars(log),
        reward=outcome if role == "reward" else -outcome,
        next_state=course.next_state,
        terminal=course.terminal,
        episode=course.episode,
        begins=course.begins if course.begins is None or course.begins[rows].any() else None,
    ).take(rows)
    if role == "cost":
        notes.append(f"{table.title(role)} is a cost, so each value is minus a cost")
    return Reading(log, rows, notes + course.notes + cut_off_note(log), is_of_showing)


def _was_shown(table: Table, computed: np.ndarray) -> np.ndarray:
    """An empty cell is a no, unless the column has another way to say so."""
    is_missing = table.missing("shown")
    cells = [
        "" if gap else cell for cell, gap in zip(table.columns["shown"], is_missing, strict=True)
    ]
    shown = dataclasses.replace(table, columns={"shown": cells}).flags("shown")
    table.refuse(is_missing & (computed >= 0) & (~shown & ~is_missing).any(), "shown", "is missing")
    return shown


def _read_actions(
    table: Table, also: Labels, no_advice: Label | None, notes: list[str]
) -> tuple[Labels, np.ndarray, np.ndarray]:
    """The labels, the action taken and the advice computed."""
    if "recommended" not in table.columns:
        if no_advice is not None:
            raise InputError(f"--no-advice needs --columns recommended=NAME{spare_columns(table)}")
        notes.append(
            "no column is the advice, so none was shown; if one is, give --columns "
            f"recommended=NAME{spare_columns(table)}"
        )
        actions, (action,) = table.labels("action", also=also)
        return actions, action, np.full(len(table), NO_ADVICE)
    if no_advice is not None:
        _blank_no_advice(table, no_advice)
    blank_missing_advice(table, "recommended", set(table.columns["action"]))
    _match_truth_values(table)
    actions, (action, computed) = table.labels("action", "recommended", also=also)
    advised = np.bincount(computed[computed >= 0], minlength=len(actions))
    advised[action[action >= 0]] = 0
    if advised.max() >= _OFTEN_ADVISED:
        notes.append(
            f"the advice {actions[int(advised.argmax())]!r} is no action that anyone took, so it "
            "counts as never followed; if it means none, give --no-advice, and otherwise spell it "
            f"as in {table.title('action')}"
        )
    return actions, action, computed


def _spelling(cell: object) -> str:
    text = str(as_label(cell)).casefold()
    return _TRUTH_VALUES.get(text, text)


def _match_truth_values(table: Table) -> None:
    """If the actions are true and false, advice of 1 and 0 means them; and the other way round."""
    actions = {_spelling(cell): cell for cell in dict.fromkeys(table.columns["action"])}
    if actions.keys() <= {"0", "1", ""}:
        advice = table.columns["recommended"]
        meant = {cell: actions.get(_spelling(cell), cell) for cell in dict.fromkeys(advice)}
        table.columns["recommended"] = [meant[cell] for cell in advice]


def _blank_no_advice(table: Table, no_advice: Label) -> None:
    advice = table.columns["recommended"]
    distinct = dict.fromkeys(advice)
    blank = {cell for cell in distinct if _spelling(cell) == _spelling(no_advice)}
    # pandas has already read such a spelling as missing.
    if not blank and not (_spelling(no_advice) in SPELLINGS_OF_NOTHING and "" in distinct):
        some = ", ".join(repr(str(cell)[:30]) for cell in list(distinct)[:8])
        raise InputError(
            f"{table.source}: no row's {table.title('recommended')} is {no_advice!r}, which was "
            f"given as no advice; it holds {some}{', …' * (len(distinct) > 8)}"
        )
    table.columns["recommended"] = ["" if cell in blank else cell for cell in advice]


def _complete_rows(
    table: Table, gaps: dict[str, np.ndarray], skip: bool, notes: list[str]
) -> np.ndarray:
    gaps = {role: gap for role, gap in gaps.items() if gap.any()}
    for role, gap in {} if skip else gaps.items():
        remedy = f" ({gap.sum():,} such rows){_LEAVE_OUT}{_zero_hint(table, gaps)}"
        table.refuse(gap, role, "is missing", remedy)
    kept = ~np.any([np.zeros(len(table), bool), *gaps.values()], axis=0)
    lacking = " or ".join(map(table.title, gaps))
    if not kept.any():
        raise InputError(f"{table.source}: every row lacks its {lacking}")
    if gaps:
        notes.append(
            f"{(~kept).sum():,} of {len(table):,} rows have no {lacking} and are left out, which "
            f"biases the results unless they are missing by chance{_zero_hint(table, gaps)}"
        )
    return kept


def _zero_hint(table: Table, gaps: dict[str, np.ndarray]) -> str:
    if "episode" in table.columns and outcome_role(table) in gaps:
        return "; but if the outcome only comes at the end, write 0 in the rows before"
    return ""


def _uneven_gaps(kept: np.ndarray, shown: np.ndarray) -> list[str]:
    if kept.all() or shown.all() or not shown.any():
        return []
    if abs(np.corrcoef(kept, shown)[0, 1]) * len(kept) ** 0.5 < _CLEAR_SCORE:
        return []
    return [
        f"they are not missing by chance: {1 - kept[shown].mean():.1%} of the rows with advice are "
        f"left out, and {1 - kept[~shown].mean():.1%} of the others, so the values may be far off"
    ]


def _outlier_note(table: Table, role: str, reward: np.ndarray) -> list[str]:
    """A code such as −9999 for a missing outcome would drown all the others."""
    squares = np.nan_to_num(reward - np.nanmedian(reward)) ** 2
    if squares.max() <= squares.sum() / 2 or len(np.unique(squares)) < _FEWEST_OUTCOMES:
        return []
    row = int(squares.argmax())
    what = f"{table.title(role)} {table.columns[role][row]!r}"
    return [str(table.error(row, f"{what} varies more than all other rows together; is it right?"))]


def _lacks_outcomes(table: Table, role: str | None) -> list[str]:
    if role is not None:
        return [
            f"some rows are not terminal, and nothing says where they lead, so only adherence is "
            f"found; give --columns episode=NAME or next_state=NAME{spare_columns(table)}"
        ]
    if "next_state" in table.columns or spare_columns(table):
        return [
            "no column is the outcome, so only adherence is found; if one is, give --columns "
            f"reward=NAME or cost=NAME{spare_columns(table)}"
        ]
    return []
