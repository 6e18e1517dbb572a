"""A log with no `step` is taken in the file's order. This refuses one that shows another."""

import contextlib
import re
import shlex
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from aaq_jax.files.cells import is_feature_key
from aaq_jax.files.dates import times
from aaq_jax.files.header import standard_name
from aaq_jax.files.table import Table
from aaq_jax.logs.roles import ROLES
from aaq_jax.support.checks import InputError

_NAME_OF_AN_ORDER = re.compile(
    r"(time)?step|t|.*(timestamp|datetime|createdat)|(event|visit|decision)?date"
    r"|(step|day|week|visit|round|trial|turn|period|seq|sequence)(no|nr|num|number|index|idx|id)?"
)
_NAME_OF_A_TIME = re.compile(r"(?!.*(left|remain|until|togo|before|ago)).*(time|date|step|day).*")
"""Such a column may also be a duration, and so counts only if it falls throughout."""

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


def check_order_of_file(table: Table, rows: Rows) -> None:
    """Refuse it if another order mends most breaks, or has the name of one and makes none."""
    in_file = np.arange(len(table))
    earlier, later = rows.neighbours(in_file)
    if "step" in table.left_out or not len(earlier) or rows.terminal.all():
        return
    breaks = rows.breaks(in_file)
    keep = "to keep the file's order, give --columns step="
    better: dict[str, int] = {}
    for title, step in _possible_steps(table, by_name_only=not breaks):
        before, after = rows.neighbours(step)
        if (step[earlier] <= step[later]).all() or (step[before] == step[after]).mean() > 0.5:
            continue
        falls = (step[earlier] >= step[later]).all()
        name, own_breaks = standard_name(title), rows.breaks(step)
        is_named = _NAME_OF_AN_ORDER.fullmatch(name) or (falls and _NAME_OF_A_TIME.fullmatch(name))
        if own_breaks < _FEW * breaks or (is_named and own_breaks <= breaks):
            better[title] = own_breaks
    if better:
        title = min(better, key=better.__getitem__)
        raise InputError(
            f"{table.source}: no column is the step, and the rows of an episode are not in the "
            f"order of {title}; to put them so, give --columns {shlex.quote(f'step={title}')}, or "
            f"{keep}"
        )
    if rows.breaks(-in_file) < _FEW * breaks:
        raise InputError(
            f"{table.source}: the rows of an episode seem to run newest first; reverse them, or "
            f"add a column that orders them and give --columns step=NAME, or {keep}"
        )


def _possible_steps(table: Table, by_name_only: bool) -> Iterator[tuple[str, np.ndarray]]:
    """The title and the times of each column that reads as such, the likeliest names first."""

    def likelihood(key: str) -> int:
        name = standard_name(table.titles[key])
        return 2 * bool(_NAME_OF_AN_ORDER.fullmatch(name)) + bool(_NAME_OF_A_TIME.fullmatch(name))

    keys = [key for key in table.titles if key not in ROLES and not is_feature_key(key)]
    for key in sorted(keys, key=likelihood, reverse=True):
        step = None
        if likelihood(key) or not by_name_only:
            with contextlib.suppress(InputError), warnings.catch_warnings(action="ignore"):
                step = times(table, key)
        if step is not None:
            yield table.titles[key], step
