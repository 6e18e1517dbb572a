"""How the rows of a log follow one another: order, next states, endings and cut-offs."""

import contextlib
import re
import shlex
from typing import NamedTuple

import numpy as np

from aaq_jax.io.columns import outcome_role
from aaq_jax.io.dates import is_time, times
from aaq_jax.io.numbers import readings
from aaq_jax.io.table import Table, factorise
from aaq_jax.logs.history import Order
from aaq_jax.logs.log import FEW_ROWS
from aaq_jax.logs.options import ENDING
from aaq_jax.logs.reading.roles import is_ours, spare_keys
from aaq_jax.support.checks import InputError, collecting_notes, notify

_PERIODS = 8
_CLOCK = re.compile(r"date|time|datetime|timestamp|timestep|day|week|month|year|period|wave")
_MAY_ORDER = re.compile(r".*(time|date|step|day|week|visit|round|trial|turn|seq).*|t")


class Episodes(NamedTuple):
    """As in `Log`, but in the table's own order."""

    next_row: np.ndarray
    next_state: np.ndarray
    terminal: np.ndarray
    episode: np.ndarray | None
    step: np.ndarray | None
    visit: np.ndarray | None


def link_rows(
    table: Table, state: np.ndarray, given_next: np.ndarray | None, last_row: str | None
) -> Episodes:
    """Without next states, a row leads to the next of its episode, or else stands alone."""
    terminal, truncated = table.flags("terminal"), table.flags("truncated")
    # Gym's `done` is set by a cut-off too, which its `terminated` is not.
    terminal &= ~truncated | ("done" not in table.titles.get("terminal", "").casefold())
    episode = step = visit = None
    if "episode" in table.columns:
        table.refuse_errors("episode")
        _, episode = table.identifiers("episode")
        table.refuse(episode < 0, "episode", "is empty")
    has_episodes = episode is not None and episode.max() + 1 < len(table)
    if "step" in table.columns and (has_episodes or "person" in table.columns):
        step = times(table, "step")
    leads_on = given_next is not None or has_episodes
    if not outcome_role(table) or not (leads_on or "terminal" in table.columns):
        terminal = np.ones(len(table), bool)
    elif not leads_on and not terminal.all():
        raise InputError(
            f"{table.source}: by {table.title('terminal')} some rows go on, but nothing says "
            "where; give --columns episode=NAME, or terminal= if each row is one decision"
        )
    next_row = np.full(len(table), -1)
    if episode is not None:
        next_row = (in_time := Order.by("episode", episode, step)).next_row()
        if _has_order(table, next_row, step, state, given_next, terminal):
            rows, place = in_time.rows, np.arange(len(table))
            begins = (in_time.first == place) | np.roll((terminal | truncated)[rows], 1)
            visit = np.empty(len(table), np.int64)
            visit[rows] = place - np.maximum.accumulate(begins * place)
        terminal = terminal | ((last_row == ENDING) & (next_row < 0) & ~truncated)
        next_row = np.where(terminal | truncated, -1, next_row)
    if given_next is None:
        return Episodes(next_row, np.append(state, -1)[next_row], terminal, episode, step, visit)
    if "next_state" in table.columns:
        goes_on = ~terminal & ~truncated if episode is None else next_row >= 0
        table.refuse((given_next < 0) & goes_on & (state >= 0), "next_state", "is empty")
    return Episodes(next_row, given_next, terminal, episode, step, visit)


def _has_order(
    table: Table,
    next_row: np.ndarray,
    step: np.ndarray | None,
    state: np.ndarray,
    given_next: np.ndarray | None,
    terminal: np.ndarray,
) -> bool:
    """A sequence needs its steps, the user's word, or next states that show the file's order."""
    has_next, keep = next_row >= 0, "--columns step= if the file is in order"
    if step is not None:
        is_tied = has_next & (step == step[next_row]) & (given_next is None and not terminal.all())
        fault = "is also that of another row of its episode"
        table.refuse(is_tied, "step", fault, f"; give a finer step, or {keep}")
    if step is not None or "step" in table.left_out or is_ours(table) or not has_next.any():
        return True
    if terminal.all():
        return False
    is_chained = np.zeros(1, bool)
    if given_next is not None and np.ptp(state) > 0:
        is_chained = (~terminal & (given_next == state[next_row]))[has_next]
    if is_chained.mean() < 0.99:
        likely = (table.titles[key] for key in spare_keys(table) if _MAY_ORDER.fullmatch(key))
        raise InputError(
            f"{table.source}: nothing says in which order an episode's rows came; give --columns "
            f"{shlex.quote('step=' + next(likely, 'NAME'))}, or {keep}"
        )
    return True


def end_at_sinks(episodes: Episodes, state: np.ndarray) -> Episodes:
    """A state that is often reached and never left ends the episode."""
    arrives = ~episodes.terminal & (episodes.next_state >= 0)
    arrivals = np.bincount(episodes.next_state[arrives], minlength=state.max() + 2)
    arrivals[state[state >= 0]] = 0
    if (ends := arrives & (arrivals >= FEW_ROWS)[episodes.next_state]).any():
        message = (
            f"{ends.sum():,} rows lead to a state that no row is in, so they end their episodes"
        )
        notify(message, "absorbing_states")
    return episodes._replace(terminal=episodes.terminal | ends)


def read_periods(table: Table) -> dict[str, np.ndarray]:
    """{key: each row's span of time}, for the step and for any spare column that tells the time."""
    keys, periods = ["step"] * ("step" in table.columns), {}
    for key in () if "step" in table.left_out else spare_keys(table):
        has_dates = any(is_time(cell) and not readings(cell) for cell in table.columns[key][:3])
        keys += [key] * bool(has_dates or _CLOCK.fullmatch(key))
    for key in keys:
        # Its distinct cells will do if it has gaps, or two readings.
        cells, periods[key] = factorise(table.columns[key])
        if len(cells) > _PERIODS:
            with collecting_notes(), contextlib.suppress(InputError):
                time = times(table, key)
                edges = np.quantile(time, np.arange(1, _PERIODS) / _PERIODS)
                periods[key] = np.searchsorted(edges, time)
    return periods
