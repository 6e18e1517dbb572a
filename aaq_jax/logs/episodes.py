"""How the rows of a log follow one another: order, next states, endings and cut-offs."""

import contextlib
import dataclasses
from typing import NamedTuple

import numpy as np

from aaq_jax.files.cells import is_feature_key
from aaq_jax.files.dates import times
from aaq_jax.files.table import Table
from aaq_jax.logs.log import OutcomeLog
from aaq_jax.logs.row_order import Rows, check_order_of_file
from aaq_jax.support.checks import InputError

_ARRIVALS_THAT_END = 10
"""A state that is reached this often and never left is taken to be an ending."""

_PERIODS = 8


class Course(NamedTuple):
    """The arrays are [row], in the table's own order, as in `OutcomeLog`; `order` sorts them."""

    order: np.ndarray
    next_state: np.ndarray
    terminal: np.ndarray
    episode: np.ndarray | None
    begins: np.ndarray | None
    period: np.ndarray | None
    notes: list[str]


def follow_rows(
    table: Table, state: np.ndarray, given_next: np.ndarray | None, kept: np.ndarray
) -> Course:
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
        why = "has no episode and no next_state" if episode is None else "has one row an episode"
        if not terminal.all():
            notes.append(f"the log {why}, so each row is one decision")
        return Course(rows, state, everywhere, None, everywhere, _periods(table), notes)
    if episode is None:
        assert given_next is not None
        table.refuse((given_next < 0) & ~terminal & ~truncated & kept, "next_state", "is empty")
        begins = everywhere if terminal[kept].all() else None
        next_state = np.where(terminal, state, given_next)
        return Course(rows, next_state, terminal, None, begins, _periods(table), notes)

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
        notes.append(
            f"{again:,} rows come after an ending of their episode, and so begin a new one; "
            f"{table.title('terminal')} should mark only the row with which an episode ends"
        )
    begins, next_state = everywhere.copy(), np.full(len(table), -1)
    begins[later[joined]], next_state[earlier[joined]] = False, state[later[joined]]
    if given_next is not None:
        if "next_state" in table.columns:
            table.refuse((given_next < 0) & (next_state >= 0) & kept, "next_state", "is empty")
        next_state = given_next
    elif ties := int((step[earlier] == step[later])[joined].sum()):
        notes.append(
            f"{ties:,} rows have the same {table.title('step')} as another of their episode; they "
            "keep the order of the file"
        )
    elif "step" not in table.columns:
        notes.append("no column is the step, so each episode's rows are taken in the file's order")
    order = np.lexsort((step, episode)) if "step" in table.columns else rows
    next_state = np.where(terminal, state, next_state)
    return Course(order, next_state, terminal, episode, begins, _periods(table, step), notes)


def has_course(table: Table, has_next: bool) -> bool:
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


def _steps(table: Table, is_needed: bool, notes: list[str]) -> np.ndarray:
    if "step" in table.columns:
        try:
            return times(table, "step")
        except InputError as error:
            if is_needed or table.title("step") != "step":
                raise
            notes.append(f"{error}. So the rows are taken in the file's order")
    return np.arange(len(table), dtype=np.float64)


def _periods(table: Table, step: np.ndarray | None = None) -> np.ndarray | None:
    if "step" not in table.columns:
        return None
    with contextlib.suppress(InputError):  # rows that need no order may have any text there
        step = times(table, "step") if step is None else step
        return np.searchsorted(np.quantile(step, np.arange(1, _PERIODS) / _PERIODS), step)
    return None


def cut_off_note(log: OutcomeLog) -> list[str]:
    if not (count := int((log.next_state < 0).sum())):
        return []
    others = log.reward[log.next_state >= 0]
    if len(others) and np.ptp(others) == 0 < np.ptp(log.reward):
        raise InputError(
            "the outcome varies only on rows where an episode stops, but nothing says that it "
            "ended there; add a terminal column with 1 on those rows"
        )
    remedy = "" if log.terminal.any() else "; if they did end there, add a terminal column"
    return [
        f"{count:,} episodes stop with no next state, and are taken as cut off, not ended{remedy}"
    ]


def end_at_sinks(log: OutcomeLog) -> tuple[OutcomeLog, list[str]]:
    """A state that is often reached and never left ends the episode."""
    arrives = ~log.terminal & (log.next_state >= 0)
    arrivals = np.bincount(log.next_state[arrives], minlength=len(log.states))
    arrivals[log.state] = 0
    if not (is_sink := arrivals >= _ARRIVALS_THAT_END).any():
        return log, []
    first = int(arrivals.argmax())
    others = f", and so are {is_sink.sum() - 1:,} more like it" if is_sink.sum() > 1 else ""
    note = (
        f"state {log.states[first]!r} is reached {arrivals[first]:,} times and never left, so it "
        f"is taken as terminal{others}"
    )
    terminal = log.terminal | (arrives & is_sink[log.next_state])
    return dataclasses.replace(log, terminal=terminal), [note]


def end_at_rest(log: OutcomeLog) -> tuple[OutcomeLog, list[str]]:
    """For discount 1: a state whose rows all stay in it, and pay nothing, ends the episode."""
    stays = (log.next_state == log.state) | (log.next_state < 0) | log.terminal
    is_busy = np.bincount(log.state, ~stays | (log.reward != 0), len(log.states)) > 0
    rests = ~is_busy[log.state] & (log.next_state == log.state) & ~log.terminal
    if not rests.any():
        return log, []
    states = np.unique(log.state[rests])
    others = f", and so are {len(states) - 1:,} more like it" if len(states) > 1 else ""
    note = (
        f"in the log, state {log.states[states[0]]!r} only leads to itself and pays nothing, so it "
        f"is taken as terminal{others}"
    )
    return dataclasses.replace(log, terminal=log.terminal | rests), [note]


def fill_cut_offs(log: OutcomeLog) -> tuple[OutcomeLog, list[str]]:
    """A row that is cut off goes on as the rows like it did, in the same proportions.

    Leaving it out would lose its reward, and would make endings look likelier than they are.
    """
    next_state, actions = log.next_state.copy(), len(log.actions)
    if not (is_cut := next_state < 0).any():
        return log, []
    donors = np.flatnonzero(~log.terminal & ~is_cut)
    if not len(donors):
        raise InputError("no row of the log leads to another; mark the endings as terminal")
    pair, notes = log.state * actions + log.action, []
    for cell in pair * (actions + 1) + log.recommended + 1, pair, log.state, 0 * pair:
        takers = np.flatnonzero(next_state < 0)
        if len(takers) and not cell.any() and log.state.any():
            notes.append(
                f"{len(takers):,} rows are cut off in states that no row is seen to leave, such as "
                f"{log.states[log.state[takers[0]]]!r}; they go on as the whole log does"
            )
        takers = takers[np.argsort(cell[takers], kind="stable")]
        donors = donors[np.lexsort((next_state[donors], cell[donors]))]
        first, last = (np.searchsorted(cell[donors], cell[takers], s) for s in ("left", "right"))
        begin, end = (np.searchsorted(cell[takers], cell[takers], s) for s in ("left", "right"))
        place = (np.arange(len(takers)) - begin + 0.5) / (end - begin)
        chosen = (first + place * (last - first)).astype(np.int64)[last > first]
        next_state[takers[last > first]] = next_state[donors[chosen]]
    loss = 1 + is_cut.sum() / len(donors)
    return dataclasses.replace(log, next_state=next_state, imputation_loss=loss), notes
