"""A live advisor's decisions as a log, and a log as decisions for it to learn from."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from aaq_jax.humans.coin import NO_ADVICE
from aaq_jax.io.table import Table
from aaq_jax.io.table_reader import TableSource
from aaq_jax.logs.log import Log
from aaq_jax.logs.options import ADVICE, Reading
from aaq_jax.logs.reading.roles import ELIGIBLE, INITIAL, MARKER, read_export
from aaq_jax.logs.reading.rows import read_log, refuse_rows
from aaq_jax.problems.policies import Spaces
from aaq_jax.support.checks import InputError, notify
from aaq_jax.support.labels import LabelIndex, differ_only_in_case

LARGEST_REWARD = 1e30
"""Learning runs in float32."""


class Decisions(NamedTuple):
    """Rows in their order of time.

    Attributes:
        indices: int32 [row, 5]: the state, the advice, the action, the next state, and 1 if the
            episode ended.
        reward: [row].
    """

    indices: np.ndarray
    reward: np.ndarray


class History(NamedTuple):
    """The decisions that were reported, each with the chance of its advice.

    It is the first `length` of `rows`, which later histories share and extend. A row holds the five
    indices of `Decisions`, the reward and the propensity.
    """

    rows: list[list[float]]
    length: int

    @staticmethod
    def from_arrays(stored: Mapping[str, np.ndarray]) -> History:
        rows = np.hstack([stored["history_indices"], stored["history_numbers"]]).tolist()
        return History(rows, len(rows))

    def after(self, indices: list[int], reward: float, propensity: float) -> History:
        rows = self.rows if len(self.rows) == self.length else self.rows[: self.length]
        rows.append([*indices, reward, propensity])
        return History(rows, self.length + 1)

    def arrays(self) -> dict[str, np.ndarray]:
        rows = np.array(self.rows[: self.length], np.float64).reshape(-1, 7)
        return {"history_indices": rows[:, :5].astype(np.int32), "history_numbers": rows[:, 5:]}

    def columns(self, spaces: Spaces) -> dict[str, np.ndarray]:
        indices, numbers = self.arrays().values()
        state, advice, action, next_state, terminal = indices.T
        states = np.array(list(spaces.states), dtype=object)
        actions = np.array([*spaces.actions, None], dtype=object)  # NO_ADVICE indexes the last
        return {
            "state": states[state],
            "recommended": actions[advice],
            "propensity": numbers[:, 1],
            "action": actions[action],
            "reward": numbers[:, 0],
            "next_state": states[next_state],
            "terminal": terminal > 0,
            MARKER: np.full(len(state), ADVICE, dtype=object),
        }


def read_decisions(
    source: TableSource, spaces: Spaces, baseline: np.ndarray, reading: Reading
) -> Decisions:
    """A log, read as `fit` reads it, in the indices of `spaces`."""
    case_sensitive = differ_only_in_case(spaces.states) or differ_only_in_case(spaces.actions)
    table = read_export(source, reading._replace(case_sensitive=case_sensitive))
    outcome = "cost" if "cost" in table.columns else "reward"
    if lacking := [role for role in ("state", "action", outcome) if role not in table.columns]:
        raise InputError(f"to learn from {table.source}, each row needs its {lacking[0]}")
    if table.columns.keys() & {INITIAL, ELIGIBLE}:
        raise InputError("an advisor cannot use the roles initial and eligible; `fit` can")
    log = read_log(table, reading, actions=spaces.actions)
    if not reading.skip_incomplete:
        remedy = "; skip_incomplete leaves such rows out"
        refuse_rows(table, log, log.action < 0, "action", "is missing", remedy)
    log = log.take(log.is_complete & (log.action >= 0))
    assert log.reward is not None
    goes_to = np.where(log.terminal, log.state, _with_borrowed_next_states(log))
    state, next_state, action, advice = (
        _positions(table, log, role, column, spaces)
        for role, column in (
            ("state", log.state),
            ("next_state", goes_to),
            ("action", log.action),
            ("recommended", log.recommended),
        )
    )
    unavailable = "is not available in that row's state"
    is_foreign = (action != advice) & (baseline[state, action] == 0)
    for wrong, role, fault in (
        (~spaces.available[state, action], "action", unavailable),
        ((advice >= 0) & ~spaces.available[state, advice], "recommended", unavailable),
        (is_foreign, "action", "is neither the advice nor the baseline"),
        (np.abs(log.reward) > LARGEST_REWARD, outcome, "is too large"),
    ):
        refuse_rows(table, log, wrong, role, fault)
    if log.propensity is not None:
        cell = log.state * log.num_options + log.recommended + 1
        if len(np.unique(cell + 1j * log.propensity.round(6))) > len(np.unique(cell)):
            notify(f"an advisor cannot weigh rows by {table.title('propensity')}; `fit` can")
    indices = np.column_stack([state, advice, action, next_state, log.terminal])
    return Decisions(indices.astype(np.int32), log.reward)


def _with_borrowed_next_states(log: Log) -> np.ndarray:
    """A learner takes whole transitions and no weights, so cut-off rows go on as the likest other
    rows did, in proportion."""
    next_state, pair = log.next_state.copy(), log.state * len(log.actions) + log.action
    givers = np.flatnonzero(~log.terminal & ~log.is_cut)
    if log.is_cut.any() and not len(givers):
        raise InputError("no row of the log leads to another; mark the endings as terminal")
    for cell in pair * log.num_options + log.recommended + 1, pair, log.state, 0 * pair:
        takers = np.flatnonzero((next_state < 0) & ~log.terminal)
        takers = takers[np.argsort(cell[takers], kind="stable")]
        donors = givers[np.lexsort((next_state[givers], cell[givers]))]
        first, last = (np.searchsorted(cell[donors], cell[takers], s) for s in ("left", "right"))
        begin, end = (np.searchsorted(cell[takers], cell[takers], s) for s in ("left", "right"))
        place = (np.arange(len(takers)) - begin + 0.5) / (end - begin)
        chosen = (first + place * (last - first)).astype(np.int64)[last > first]
        next_state[takers[last > first]] = next_state[donors[chosen]]
    return next_state


def _positions(table: Table, log: Log, role: str, column: np.ndarray, spaces: Spaces) -> np.ndarray:
    """A column of the log's indices, as the advisor's. No advice stays as it is."""
    kind = "state" if role.endswith("state") else "action"
    labels, known = (
        (log.states, spaces.states) if kind == "state" else (log.actions, spaces.actions)
    )
    find = LabelIndex(kind, known)
    positions = np.array([*map(find.get, labels), NO_ADVICE])[column]
    if (unknown := (positions < 0) & (column >= 0)).any():
        cause = find.lacks(labels[column[unknown][log.row[unknown].argmin()]])
        if role in table.columns:
            refuse_rows(table, log, unknown, role, f"is unknown to the advisor: {cause}")
        raise InputError(f"{table.source}: {cause}")
    return positions
