"""A log with no `step` is taken in the file's order. This refuses one that shows another."""

import contextlib
import itertools
import re
import shlex
from typing import NamedTuple

import numpy as np

from aaq_jax.files.cells import is_feature_key
from aaq_jax.files.dates import is_time, times
from aaq_jax.files.header import standard_name
from aaq_jax.files.numbers import readings
from aaq_jax.files.table import Table, factorise
from aaq_jax.logs.diagnostics import Diagnostic, diagnose
from aaq_jax.logs.reading.roles import ROLES
from aaq_jax.support.checks import InputError, collecting_notes

_NAME_OF_AN_ORDER = re.compile(
    r"timestep|.*(timestamp|datetime|createdat)|(event|visit|decision)?date|eventtime"
    r"|(step|visit|round|trial|turn|seq|sequence)(no|nr|num|number|index|idx|id)"
)
_NAME_OF_A_TIME = re.compile(
    r"(?!.*(left|remain|until|togo|before|ago))"
    r"(.*(time|date|step|day|week|month|year).*|t|visit|round|trial|turn|period|seq|sequence)"
)
"""Such a column may also be a duration, or a weekday."""

_SHUFFLED = 0.25
"""The share of the times that fall, past which no change of the clocks explains it."""

_FEW = 0.1
"""The share of the breaks that the right order may leave, in a log with some faulty rows."""


class Rows(NamedTuple):
    """Each array is [row]. `next_state` is the table's own, or −1."""

    episode: np.ndarray
    state: np.ndarray
    next_state: np.ndarray
    terminal: np.ndarray

    def neighbours(self, step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The earlier and the later of each two rows that follow one another in an episode."""
        order = np.lexsort((step, self.episode))
        goes_on = self.episode[order[:-1]] == self.episode[order[1:]]
        return order[:-1][goes_on], order[1:][goes_on]

    def breaks(self, step: np.ndarray) -> int:
        """How many rows come after an ending, or not in the state that the last one led to."""
        earlier, later = self.neighbours(step)
        leads_to = self.next_state[earlier]
        is_elsewhere = (leads_to >= 0) & (self.state[later] >= 0) & (leads_to != self.state[later])
        return int((self.terminal[earlier] | is_elsewhere).sum())


def check_order_of_file(table: Table, rows: Rows) -> list[Diagnostic]:
    """Refuse the file's order if the log shows another. Returns notes on a mere doubt."""
    in_file = np.arange(len(table))
    earlier, _ = rows.neighbours(in_file)
    if "step" in table.left_out or not len(earlier) or rows.terminal.all():
        return []
    breaks = rows.breaks(in_file)
    keep = "to keep the file's order, give --columns step="
    verdicts = [
        verdict
        for key in table.titles
        if key not in ROLES and not is_feature_key(key)
        if (verdict := _verdict_on(table, key, rows, by_name_only=not breaks))
    ]
    if verdicts:
        is_doubtful, _, title = min(verdicts)
        doubt = diagnose("doubtful_order", column=title, flag=shlex.quote(f"step={title}"))
        if is_doubtful:
            return [doubt]
        raise InputError(f"{table.source}: {doubt}")
    if rows.breaks(-in_file) < _FEW * breaks:
        raise InputError(
            f"{table.source}: the rows of an episode seem to run newest first; reverse them, or "
            f"add a column that orders them and give --columns step=NAME, or {keep}"
        )
    if (jumps := breaks - rows.terminal[earlier].sum()) > _FEW * len(earlier):
        return [diagnose("unchained_rows", rows=jumps)]
    return []


class _Verdict(NamedTuple):
    """On a column that gives another order than the file's. The most convincing sorts first."""

    is_doubtful: bool
    breaks: int
    title: str


def _verdict_on(table: Table, key: str, rows: Rows, by_name_only: bool) -> _Verdict | None:
    name, cells = standard_name(table.titles[key]), table.columns[key]
    is_order = _NAME_OF_AN_ORDER.fullmatch(name)
    holds_dates = any(is_time(cell) and not readings(cell) for cell in cells[:3])
    may_be_time = is_order or holds_dates or _NAME_OF_A_TIME.fullmatch(name)
    if (by_name_only and not may_be_time) or not (found := _known_times(table, key)):
        return None
    known, step = found
    rows, in_file = Rows(*(column[known] for column in rows)), np.arange(len(step))
    earlier, later = rows.neighbours(in_file)
    before, after = rows.neighbours(step)
    falls, rises = (step[earlier] > step[later]).sum(), (step[earlier] < step[later]).sum()
    if not falls or (step[before] == step[after]).mean() > 0.5:
        return None
    breaks, own_breaks = rows.breaks(in_file), rows.breaks(step)
    if own_breaks < _FEW * breaks:
        return _Verdict(False, own_breaks, table.titles[key])
    if may_be_time and own_breaks <= breaks and falls > _SHUFFLED * (falls + rises):
        is_plain = is_order or rises < _FEW * falls
        if is_plain or holds_dates:
            return _Verdict(not is_plain, own_breaks, table.titles[key])
    return None


def _known_times(table: Table, key: str) -> tuple[np.ndarray, np.ndarray] | None:
    """The rows that have a time in this column, and those times; None if it holds no times."""
    cells, known = table.columns[key], np.ones(len(table), bool)
    if sum(map(is_time, cells[:100])) < (1 - _FEW) * len(cells[:100]):
        return None
    with collecting_notes():
        with contextlib.suppress(InputError):
            return known, times(table, key)
        distinct, positions = factorise(cells)
        known = np.array([is_time(cell) for cell in distinct])[positions]
        own = Table(table.source, {key: list(itertools.compress(cells, known))})
        with contextlib.suppress(InputError):
            return known, times(own, key)
    return None
