"""A live advisor's decisions as a log, and a log as decisions for it to learn from."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from aaq_jax.files.table import Table
from aaq_jax.files.table_reader import TableSource
from aaq_jax.humans.coin import NO_ADVICE
from aaq_jax.logs.censoring import borrow_next_states, continue_from_dead_ends
from aaq_jax.logs.diagnostics import diagnose
from aaq_jax.logs.log import OutcomeLog
from aaq_jax.logs.reading.episodes import end_at_sinks
from aaq_jax.logs.reading.roles import ELIGIBLE, INITIAL, read_export, unused_columns_note
from aaq_jax.logs.reading.rows import read_log, read_states
from aaq_jax.model.setting import Setting
from aaq_jax.support.checks import InputError
from aaq_jax.support.labels import LabelIndex, Labels, differ_only_in_case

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

    def columns(self, setting: Setting) -> dict[str, np.ndarray]:
        indices, numbers = self.arrays().values()
        state, advice, action, next_state, terminal = indices.T
        states = np.array(list(setting.states), dtype=object)
        actions = np.array([*setting.actions, None], dtype=object)  # NO_ADVICE indexes the last
        return {
            "state": states[state],
            "recommended": actions[advice],
            "propensity": numbers[:, 1],
            "action": actions[action],
            "reward": numbers[:, 0],
            "next_state": states[next_state],
            "terminal": terminal > 0,
        }


def read_decisions(
    source: TableSource,
    setting: Setting,
    columns: Mapping[str, str | None] | None,
    no_advice: Labels,
    skip_incomplete: bool,
    encoding: str | None,
) -> tuple[Decisions, list[str]]:
    """A log, read as `fit` reads it, in the indices of `setting`; and notes."""
    case_sensitive = differ_only_in_case(setting.states) or differ_only_in_case(setting.actions)
    table = read_export(source, columns, (), encoding, case_sensitive)
    if lacking := [role for role in ("state", "action") if role not in table.columns]:
        raise InputError(f"to learn from {table.source}, each row needs its {lacking[0]}")
    if table.columns.keys() & {INITIAL, ELIGIBLE}:
        raise InputError("an advisor cannot use the roles initial and eligible; `fit` can")
    states = read_states(table, ())
    log, rows, notes, *_ = read_log(table, states, setting.actions, no_advice, skip_incomplete)
    if not isinstance(log, OutcomeLog):
        raise InputError(
            f"to learn from {table.source}, each row needs a reward, and a next state, an episode "
            "or an ending; name the columns as for `fit`"
        )
    log, ended = end_at_sinks(log)
    # A learner takes whole transitions and no weights, so a cut-off row goes on as like rows did.
    pair = log.state * len(log.actions) + log.action
    log, filled = continue_from_dead_ends(log)
    for cell in pair * (len(log.actions) + 1) + log.recommended + 1, pair, log.state:
        log = borrow_next_states(log, log.next_state < 0, cell)
    located = _Rows(table, rows)
    state = located.positions("state", "state", log.states, log.state, setting.states)
    goes_to = np.where(log.terminal, log.state, log.next_state)
    next_state = located.positions("next_state", "state", log.states, goes_to, setting.states)
    action, advice = (
        located.positions(role, "action", log.actions, column, setting.actions)
        for role, column in (("action", log.action), ("recommended", log.recommended))
    )
    unavailable = "is not available in that row's state"
    located.refuse(~setting.available[state, action], "action", unavailable)
    located.refuse((advice >= 0) & ~setting.available[state, advice], "recommended", unavailable)
    is_foreign = (action != advice) & (setting.baseline[state, action] == 0)
    located.refuse(is_foreign, "action", "is neither the advice nor the baseline")
    outcome = "reward" if "reward" in table.columns else "cost"
    located.refuse(np.abs(log.reward) > LARGEST_REWARD, outcome, "is too large")
    if log.propensity is not None and not np.allclose(
        log.propensity, log.cell_means(log.propensity)
    ):
        notes.append(diagnose("propensity_unused", column=table.title("propensity")))
    indices = np.column_stack([state, advice, action, next_state, log.terminal])
    notes += ended + filled + unused_columns_note(table)
    return Decisions(indices.astype(np.int32), log.reward), list(map(str, notes))


class _Rows(NamedTuple):
    """`rows` says where in the table each row of a log is, so that an error can name it."""

    table: Table
    rows: np.ndarray

    def refuse(self, wrong: np.ndarray, role: str, fault: str) -> None:
        in_table = np.zeros(len(self.table), bool)
        in_table[self.rows] = wrong
        self.table.refuse(in_table, role, fault)

    def positions(
        self, role: str, kind: str, labels: Labels, column: np.ndarray, known: Labels
    ) -> np.ndarray:
        """A column of indices into `labels`, as indices into `known`. No advice stays as it is."""
        find = LabelIndex(kind, known)
        positions = np.array([*map(find.get, labels), NO_ADVICE])[column]
        if (unknown := (positions < 0) & (column >= 0)).any():
            cause = find.lacks(labels[column[unknown][self.rows[unknown].argmin()]])
            if role in self.table.columns:
                self.refuse(unknown, role, f"is unknown to the advisor: {cause}")
            raise InputError(f"{self.table.source}: {cause}")
        return positions
