"""Tables that describe the human state by state: their baseline, and their adherence."""

from pathlib import Path
from typing import NamedTuple, TypeGuard

import numpy as np

from aaq_jax.io.columns import positions_among
from aaq_jax.io.frames import is_frame
from aaq_jax.io.rounding import Rounding
from aaq_jax.io.table import Table, such
from aaq_jax.io.table_reader import TableSource, read_table
from aaq_jax.io.unused import announce_unused
from aaq_jax.problems.policies import Spaces, check_baseline, is_baseline_rule
from aaq_jax.support.checks import SUM_TOLERANCE, InputError, first_true
from aaq_jax.support.labels import Labels


def is_table(baseline: object) -> TypeGuard[TableSource]:
    """Whether a baseline is still to be read, and not a rule or an array."""
    if is_baseline_rule(baseline):
        return False
    if isinstance(baseline, str) and not Path(baseline).exists():
        raise InputError(f"baseline {baseline!r} is no file, nor uniform, first or always:ACTION")
    return isinstance(baseline, str | Path | dict) or is_frame(baseline)


class HabitRows(NamedTuple):
    """The rows of a baseline's table. The probabilities sum to 1 for each state and signal."""

    state: np.ndarray
    action: np.ndarray
    probability: np.ndarray


def read_habits(table: Table, spaces: Spaces, signal: np.ndarray | None = None) -> HabitRows:
    """`signal` is that of each row, if the problem has signals and the table a column for them."""
    announce_unused(table, ["state", "action", "probability", "" if signal is None else "signal"])
    states, actions, available = spaces
    state = positions_among(table, "state", states)
    action = positions_among(table, "action", actions)
    is_mixed = "probability" in table.columns
    probability = table.numbers("probability") if is_mixed else np.ones(len(table))
    if is_mixed:
        table.refuse(probability < 0, "probability", "is negative")
    table.refuse(~available[state, action] & (probability > 0), "action", "is not available there")
    _, group = np.unique(
        state if signal is None else signal * len(states) + state, return_inverse=True
    )
    policies = np.zeros((group.max() + 1, len(actions)))  # summed as `check_baseline` will sum them
    np.add.at(policies, (group, action), probability)
    misses = (np.abs(policies.sum(axis=1) - 1) > SUM_TOLERANCE)[group]
    if not is_mixed:
        table.refuse(misses, "state", "has several rows", "; add a probability column")
        return HabitRows(state, action, probability)

    def fault(rows: np.ndarray, total: str) -> str:
        return f"state {states[state[rows[0]]]!r} has probabilities that sum to {total}"

    rounding = Rounding(table, "probability")
    probability = rounding.undo(probability, group, misses, fault)
    rounding.announce()
    return HabitRows(state, action, probability)


def baseline_from_table(
    table: Table,
    spaces: Spaces,
    exempt: np.ndarray,
    habits: HabitRows | None = None,
    rows: np.ndarray | None = None,
    default: np.ndarray | None = None,
) -> np.ndarray:
    """b(u|x), [state, action].

    Args:
        exempt: the states that need no row. They get the `default` policy, or their first action.
        habits: the table's rows, if they are read already.
        rows: a mask of the rows to use. Default: all.
    """
    state, action, probability = habits or read_habits(table, spaces)
    rows = np.ones(len(table), bool) if rows is None else rows
    states, _, available = spaces
    policy = np.zeros(available.shape)
    np.add.at(policy, (state, action), probability * rows)
    unlisted = ~np.isin(np.arange(len(states)), state[rows])
    _refuse_missing(table, states, unlisted & ~exempt)
    policy[unlisted, available[unlisted].argmax(axis=1)] = 1
    if default is not None:
        policy[unlisted] = default[unlisted]
    return check_baseline(policy, spaces)


def read_adherence(
    source: TableSource, spaces: Spaces, encoding: str | None, case_sensitive: bool = False
) -> np.ndarray:
    """θ from a table `state,adherence`, [state]; or with `recommended` too, [state, action]."""
    states = spaces.states
    table = read_table(source, ("state", "adherence"), encoding, case_sensitive)
    state, adherence = positions_among(table, "state", states), table.numbers("adherence")
    table.refuse((adherence < 0) | (adherence > 1), "adherence", "is not in [0, 1]")
    rows_of_state = np.bincount(state, minlength=len(states))
    is_by_advice = "recommended" in table.columns and rows_of_state.max() > 1
    reasons = {table.titles.get("recommended", ""): "since each state has one row"}
    announce_unused(table, ["state", "adherence", "recommended" if is_by_advice else ""], reasons)
    if is_by_advice:
        return _adherence_by_advice(table, spaces, state, adherence)
    table.refuse(rows_of_state[state] > 1, "state", "has several rows")
    _refuse_missing(table, states, rows_of_state == 0)
    return adherence[np.argsort(state)]


def _adherence_by_advice(
    table: Table, spaces: Spaces, state: np.ndarray, adherence: np.ndarray
) -> np.ndarray:
    pair = state, positions_among(table, "recommended", spaces.actions)
    rows_of_pair, levels = np.zeros((2, *spaces.available.shape))
    np.add.at(rows_of_pair, pair, 1)
    table.refuse(rows_of_pair[pair] > 1, "recommended", "has several rows in this state")
    if (missing := spaces.available & (rows_of_pair == 0)).any():
        state_index, action = first_true(missing)
        raise InputError(
            f"{table.source} has no row for state {spaces.states[state_index]!r} "
            f"and recommended {spaces.actions[action]!r}{such(missing.sum(), 'pairs')}"
        )
    levels[pair] = adherence
    return levels


def _refuse_missing(table: Table, states: Labels, missing: np.ndarray) -> None:
    if missing.any():
        first, count = states[int(missing.argmax())], such(missing.sum(), "states")
        raise InputError(f"{table.source} has no row for state {first!r}{count}")
