"""How the rows of a log follow one another: order, next states, endings and cut-offs."""

import contextlib
import dataclasses
from typing import NamedTuple

import numpy as np

from aaq_jax.files.cells import is_feature_key
from aaq_jax.files.columns import outcome_role
from aaq_jax.files.dates import times
from aaq_jax.files.table import Table
from aaq_jax.logs import thresholds
from aaq_jax.logs.diagnostics import Diagnostic, diagnose
from aaq_jax.logs.log import OutcomeLog
from aaq_jax.logs.reading.row_order import Rows, check_order_of_file
from aaq_jax.support.checks import InputError

_PERIODS = 8


class Trajectories(NamedTuple):
    """The arrays are [row], in the table's own order, as in `OutcomeLog`; `order` sorts them.

    `step` is None if the table has none that can be read.
    """

    order: np.ndarray
    next_state: np.ndarray
    terminal: np.ndarray
    episode: np.ndarray | None
    begins: np.ndarray | None
    step: np.ndarray | None
    notes: list[Diagnostic]


def link_rows(
    table: Table, state: np.ndarray, given_next: np.ndarray | None, kept: np.ndarray
) -> Trajectories:
    """With no next states given, a row leads to the next of its episode, or else is all there is.

    Args:
        state, given_next: −1 where empty.
        kept: the rows that will be used. Any other may still be the next of one that is.
    """
    terminal, truncated = _endings(table)
    rows, everywhere, notes = np.arange(len(table)), np.ones(len(table), bool), []
    episode = _episodes(table)
    is_alone = episode is None or episode.max() + 1 == len(table)
    if given_next is None and is_alone and (terminal.all() or "terminal" not in table.columns):
        why = "no episode and no next_state" if episode is None else "one row an episode"
        if not terminal.all():
            notes.append(diagnose("single_decisions", lacking=why))
        return Trajectories(rows, state, everywhere, None, everywhere, read_steps(table), notes)
    if episode is None:
        assert given_next is not None
        table.refuse((given_next < 0) & ~terminal & ~truncated & kept, "next_state", "is empty")
        begins = everywhere if terminal[kept].all() else None
        next_state = np.where(terminal, state, given_next)
        return Trajectories(rows, next_state, terminal, None, begins, read_steps(table), notes)

    # With features every row is a state of its own, so a next one cannot be matched with a row.
    has_features = any(map(is_feature_key, table.columns))
    leads_to = np.full(len(table), -1) if given_next is None or has_features else given_next
    linked = Rows(episode, state, leads_to, terminal)
    if "step" not in table.columns:
        notes += check_order_of_file(table, linked)
    step = _steps(table, is_needed=given_next is None, notes=notes)
    earlier, later = linked.neighbours(step)
    joined = ~(terminal | truncated)[earlier]
    if (again := int(terminal[earlier].sum())) and not terminal.all():
        notes.append(diagnose("rows_after_ending", rows=again, column=table.title("terminal")))
    begins, next_state = everywhere.copy(), np.full(len(table), -1)
    begins[later[joined]], next_state[earlier[joined]] = False, state[later[joined]]
    if given_next is not None:
        if "next_state" in table.columns:
            table.refuse((given_next < 0) & (next_state >= 0) & kept, "next_state", "is empty")
        next_state = given_next
    elif ties := int((step[earlier] == step[later])[joined].sum()):
        notes.append(diagnose("tied_steps", rows=ties, column=table.title("step")))
    elif "step" not in table.columns:
        notes.append(diagnose("no_step_column"))
    order = np.lexsort((step, episode)) if "step" in table.columns else rows
    next_state = np.where(terminal, state, next_state)
    own_step = step if "step" in table.columns else None
    return Trajectories(order, next_state, terminal, episode, begins, own_step, notes)


def is_sequence(table: Table, has_next: bool) -> bool:
    """Whether some row leads to another, and not each is one decision."""
    if not outcome_role(table) or table.flags("terminal").all():
        return False
    return has_next or len(set(table.columns.get("episode", range(len(table))))) < len(table)


def has_transitions(table: Table, has_next: bool) -> bool:
    """False if some rows go on, and nothing says where."""
    if has_next or "episode" in table.columns or "terminal" not in table.columns:
        return True
    return bool(table.flags("terminal").all())


def _endings(table: Table) -> tuple[np.ndarray, np.ndarray]:
    terminal, truncated = table.flags("terminal"), table.flags("truncated")
    # Gym's `done` is set by a cut-off too, which its `terminated` is not.
    means_either = "done" in table.titles.get("terminal", "").casefold()
    return terminal & ~(truncated & means_either), truncated


def _episodes(table: Table) -> np.ndarray | None:
    if "episode" not in table.columns:
        return None
    table.refuse_errors("episode")
    _, episode = table.identifiers("episode")
    table.refuse(episode < 0, "episode", "is empty")
    return episode


def _steps(table: Table, is_needed: bool, notes: list[Diagnostic]) -> np.ndarray:
    if "step" in table.columns:
        try:
            return times(table, "step")
        except InputError as error:
            if is_needed or table.title("step") != "step":
                raise
            notes.append(diagnose("unreadable_step", error=str(error)))
    return np.arange(len(table), dtype=np.float64)


def read_steps(table: Table) -> np.ndarray | None:
    """Of rows that need no order, and so may have any text there."""
    with contextlib.suppress(InputError):
        return times(table, "step") if "step" in table.columns else None
    return None


def periods(step: np.ndarray) -> np.ndarray:
    return np.searchsorted(np.quantile(step, np.arange(1, _PERIODS) / _PERIODS), step)


def cut_off_note(log: OutcomeLog) -> list[Diagnostic]:
    if not (count := int((log.next_state < 0).sum())):
        return []
    others = log.reward[log.next_state >= 0]
    if len(others) and np.ptp(others) == 0 < np.ptp(log.reward):
        raise InputError(
            "the outcome varies only on rows where an episode stops, but nothing says that it "
            "ended there; add a terminal column with 1 on those rows"
        )
    return [diagnose("censored_episodes", episodes=count)]


def end_at_sinks(log: OutcomeLog) -> tuple[OutcomeLog, list[Diagnostic]]:
    """A state that is often reached and never left ends the episode."""
    arrives = ~log.terminal & (log.next_state >= 0)
    arrivals = np.bincount(log.next_state[arrives], minlength=len(log.states))
    arrivals[log.state] = 0
    if not (is_sink := arrivals >= thresholds.FEW_ROWS).any():
        return log, []
    first = int(arrivals.argmax())
    note = diagnose(
        "absorbing_states", state=log.states[first], arrivals=arrivals[first], states=is_sink.sum()
    )
    terminal = log.terminal | (arrives & is_sink[log.next_state])
    return dataclasses.replace(log, terminal=terminal), [note]


def end_at_rest(log: OutcomeLog) -> tuple[OutcomeLog, list[Diagnostic]]:
    """For discount 1: a state whose rows all stay in it, and pay nothing, ends the episode."""
    stays = (log.next_state == log.state) | (log.next_state < 0) | log.terminal
    is_busy = np.bincount(log.state, ~stays | (log.reward != 0), len(log.states)) > 0
    rests = ~is_busy[log.state] & (log.next_state == log.state) & ~log.terminal
    if not rests.any():
        return log, []
    states = np.unique(log.state[rests])
    note = diagnose("resting_states", state=log.states[states[0]], states=len(states))
    return dataclasses.replace(log, terminal=log.terminal | rests), [note]
