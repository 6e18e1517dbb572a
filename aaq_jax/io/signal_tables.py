"""Private signals in a table of transitions, and the habits that go with them."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from aaq_jax.io.columns import positions_among
from aaq_jax.io.rounding import Rounding
from aaq_jax.io.state_tables import baseline_from_table, read_habits
from aaq_jax.io.table import Table
from aaq_jax.problems.mdp import MDP
from aaq_jax.problems.problem import Problem, cases_of, ended_states, spaces_of
from aaq_jax.problems.signals import Signal
from aaq_jax.support.checks import SUM_TOLERANCE
from aaq_jax.support.labels import Labels


def has_signals(table: Table) -> bool:
    """A `signal` column alone may mean anything, and is ignored like any extra column."""
    return {"signal", "signal_probability"} <= table.columns.keys()


class SignalRows(NamedTuple):
    """What a table's columns of signals say.

    Attributes:
        signal: [row], as an index into `names`; −1 if the row has none.
        probability, adherence_factor: [signal, state].
    """

    names: Labels
    signal: np.ndarray
    probability: np.ndarray
    adherence_factor: np.ndarray


def read_signals(table: Table, states: Labels, state: np.ndarray) -> SignalRows:
    """`state` is that of each row."""
    table.refuse_errors("signal")
    names, (signal,) = table.labels("signal")
    given = table.numbers("signal_probability", empty=np.nan)
    table.refuse((signal >= 0) & np.isnan(given), "signal_probability", "is empty")
    shape = len(names) + 1, len(states)  # index −1 is for the rows with no signal
    probability = _by_signal(table, "signal_probability", given, (signal, state), np.zeros(shape))
    factors = np.ones(shape)
    if "adherence_factor" in table.columns:
        factor = table.numbers("adherence_factor", empty=np.nan)
        table.refuse((signal < 0) & (factor < 1), "adherence_factor", "needs a signal")
        factors = _by_signal(table, "adherence_factor", factor, (signal, state), factors)

    has_plain_rows = np.isin(state, state[signal < 0])
    is_implied = has_plain_rows & ~np.isin(state, state[(signal < 0) & ~np.isnan(given)])
    total = probability.sum(axis=0)[state]
    wrong = (total > 1 + SUM_TOLERANCE) | (~is_implied & (total < 1 - SUM_TOLERANCE))
    # A signal's chance is repeated in its rows, and counts once.
    rows = np.flatnonzero(~np.isnan(given))
    _, first = np.unique((signal * len(states) + state)[rows], return_index=True)
    counts = np.isin(np.arange(len(table)), rows[first])

    def fault(rows: np.ndarray, total: str) -> str:
        return f"state {states[state[rows[0]]]!r}: signal_probability sums to {total}"

    rounding = Rounding(table, "signal_probability")
    rescaled = rounding.undo(given, state, wrong & counts, fault)
    rounding.announce()
    probability[signal[counts], state[counts]] = rescaled[counts]
    return SignalRows(names, signal, probability, factors)


def with_signals(
    table: Table,
    signal_rows: SignalRows,
    state: np.ndarray,
    action: np.ndarray,
    build: Callable[[np.ndarray], MDP],
) -> tuple[MDP, list[Signal]]:
    """The dynamics when nothing is noticed, and the signals.

    Args:
        state, action: of each row.
        build: the MDP of some rows, which are given as a mask.
    """
    names, signal, probability, factors = signal_rows
    # Where some signal is always noticed, the first one's rows stand in for the unused plain case.
    first_signal = np.full(probability.shape[1], len(names))
    np.minimum.at(first_signal, state, signal)
    plain = signal == first_signal[state]
    pair = state * (action.max() + 1) + action
    fault = "has rows in this state only under some signals"
    table.refuse(~np.isin(pair, pair[plain]), "action", fault, "; give it rows with no signal too")

    def rows_of(own: np.ndarray) -> np.ndarray:
        return own | (plain & ~np.isin(pair, pair[own]))

    return build(plain), [
        Signal(probability[k], build(rows_of(signal == k)), None, factors[k], str(name))
        for k, name in enumerate(names)
    ]


def _by_signal(
    table: Table,
    column: str,
    values: np.ndarray,
    index: tuple[np.ndarray, np.ndarray],
    defaults: np.ndarray,
) -> np.ndarray:
    """A column that holds one fraction for each signal and state, [signal, state]. NaN is empty."""
    table.refuse((values < 0) | (values > 1), column, "is not in [0, 1]")
    given, result = ~np.isnan(values), defaults.copy()
    result[index[0][given], index[1][given]] = values[given]
    fault = "differs from that of a later row with the same state and signal"
    table.refuse(given & (result[index] != values), column, fault)
    return result


def with_habits(problem: Problem, table: Table) -> Problem:
    """The problem with a baseline table's habits. A row that names a signal holds only under it."""
    spaces, exempt = spaces_of(problem), ended_states(problem)
    cases = cases_of(problem)
    if cases is None or "signal" not in table.columns:
        return problem.replace(baseline=baseline_from_table(table, spaces, exempt))
    names = [signal.name for signal in problem.signals]
    table.refuse_errors("signal")
    signal = positions_among(table, "signal", names, may_be_empty=True)
    always_noticed = np.asarray(cases.probability[:, 0] <= SUM_TOLERANCE)
    habits = read_habits(table, spaces, signal)
    plain = baseline_from_table(table, spaces, exempt | always_noticed, habits, signal < 0)
    has_plain_habit = np.zeros_like(exempt)
    has_plain_habit[habits.state[signal < 0]] = True
    signals = []
    for number, own in enumerate(problem.signals):
        needs_no_row = exempt | has_plain_habit | (np.asarray(own.probability) == 0)
        habit = baseline_from_table(table, spaces, needs_no_row, habits, signal == number, plain)
        signals.append(dataclasses.replace(own, baseline=habit))
    return problem.replace(baseline=plain, signals=signals)
