"""`fit`: from a decision log, in a file or in columns, to adherence and advice."""

from typing import Any

import numpy as np

from aaq_jax.files.problems import baseline_from_table, is_table, label_coordinates, successors
from aaq_jax.files.table import Table, read_table
from aaq_jax.learning.q_functions import BASIS_SIZE, smooth_linear
from aaq_jax.logs.advice import Options, fit_log
from aaq_jax.logs.fit_result import Fit
from aaq_jax.logs.log import Log
from aaq_jax.model.problem import DEFAULT_DISCOUNT, check_baseline
from aaq_jax.support.checks import (
    InputError,
    check_choice,
    check_count,
    check_fits,
    check_number,
    notify,
)
from aaq_jax.support.labels import Index, Label, as_label

_SPELLINGS_OF_NOTHING = ("na", "n/a", "nan", "null", "none", "<na>", "-")


def fit(
    log: Any,
    *,
    baseline: Any = None,
    adherence: float | None = None,
    discount: float = DEFAULT_DISCOUNT,
    start: Label | None = None,
    learner: str = "aware",
    min_visits: int = 10,
    seed: int = 0,
    encoding: str | None = None,
) -> Fit:
    """Estimate adherence from a log, and find advice that the log shows to be better than habit.

    Args:
        log: a CSV or `.xlsx` file, a DataFrame, or a mapping from names to columns, with
            `state,recommended,action`; for advice also `reward,next_state`; optionally `terminal`
            and `episode`. An empty `recommended` means that no advice was shown.
        baseline: a table `state,action[,probability]`, "uniform" or "always:ACTION".
            Default: estimated from the log.
        adherence: plan for this θ in place of the estimate: "what if people followed more?"
        start: the state to value from. Default: the episodes' first states, or else all states.
        learner: "aware" estimates each pair on its own; "fitted" reads numeric labels as
            coordinates and shares rows between neighbours.
        min_visits: the fewest rows (for "fitted": their equivalent) behind an advised action.
        seed: decides which third of the log is held out to value the advice.
        encoding: of a text file that is not UTF-8, UTF-16 or Windows-1252.
    """
    check_choice("learner", learner, ("aware", "fitted"))
    adherence = None if adherence is None else check_number("adherence", adherence, 0, 1)
    discount = check_number("discount", discount, 0, 1)
    counts = check_count("min_visits", min_visits), check_count("seed", seed, low=0)
    table = read_table(log, ("state", "recommended", "action"), encoding)
    habits = read_table(baseline, ("state", "action"), encoding) if is_table(baseline) else baseline
    rows = _read_log(table, habits)
    if discount == 1 and rows.reward is not None and not rows.terminal.any():
        raise InputError(
            f"discount 1 needs episodes that end, but {table.source} has no terminal row"
        )
    first = None if start is None else Index("state", rows.states)(start)
    features = _features(rows) if learner == "fitted" else None
    given = None if habits is None else _given_baseline(table, rows, habits)
    return fit_log(rows, given, Options(adherence, discount, first, features, *counts))


def _read_log(table: Table, habits: Any) -> Log:
    outcomes = [name for name in ("reward", "next_state") if name in table.columns]
    if len(outcomes) == 1:
        notify(f"{table.source} has {outcomes[0]}, but advice needs both reward and next_state")
    known: dict[str, Any] = {"state": (), "action": ()}
    if isinstance(habits, Table):
        known = {name: habits.labels(name)[0] for name in known}
    elif isinstance(habits, str) and habits.startswith("always:"):
        known["action"] = [as_label(habits.removeprefix("always:"))]
    moves = ("state", "next_state") if len(outcomes) == 2 else ("state",)
    states, (state, *next_state) = table.labels(*moves, also=known["state"])
    _blank_missing_advice(table)
    actions, (action, recommended) = table.labels("action", "recommended", also=known["action"])
    table.refuse(state < 0, "state", "is empty")
    table.refuse(action < 0, "action", "is empty")
    size = len(states) * len(actions)
    check_fits(f"a log of {len(states):,} states × {len(actions):,} actions", 300 * size)
    if not next_state:
        return Log(states, actions, state, recommended, action)
    episode = None
    if "episode" in table.columns:
        (episode,) = table.labels("episode")[1]
        table.refuse(episode < 0, "episode", "is empty")
    outcome = table.numbers("reward"), *successors(table, state, next_state[0])
    return Log(states, actions, state, recommended, action, *outcome, episode)


def _blank_missing_advice(table: Table) -> None:
    """R writes a missing value as NA. That is no action, unless somebody took it."""
    advice = table.columns["recommended"]
    taken = {str(cell).strip().casefold() for cell in set(table.columns["action"])}
    nothing = set(_SPELLINGS_OF_NOTHING) - taken
    if blank := {cell for cell in set(advice) if str(cell).strip().casefold() in nothing}:
        notify(f"{table.source}: recommended {min(blank)!r} is read as no advice")
        table.columns["recommended"] = ["" if cell in blank else cell for cell in advice]


def _given_baseline(table: Table, log: Log, habits: Any) -> np.ndarray:
    anything = np.ones(log.shape, bool)
    if isinstance(habits, Table):
        undecided = np.bincount(log.state, minlength=log.shape[0]) == 0
        law = baseline_from_table(habits, log.states, log.actions, anything, undecided)
    elif isinstance(habits, str) and habits != "first":
        law = check_baseline(habits, anything, log.states, log.actions)
    else:  # these would depend on the order in which the log happens to name its actions
        raise InputError("a log's baseline must be a table, uniform or always:ACTION")
    impossible = (log.action != log.recommended) & (law[log.state, log.action] == 0)
    fault = (
        f"is neither the advice nor in the given baseline ({impossible.sum():,} such rows); "
        "correct the baseline, or leave it out to have it estimated"
    )
    table.refuse(impossible, "action", fault)
    return law


def _features(log: Log) -> np.ndarray:
    by_state, by_pair, weights = smooth_linear(log.shape, *label_coordinates(log), BASIS_SIZE)
    check_fits("the features of this log", 40 * log.shape[0] * log.shape[1] * weights.size)
    products = np.einsum("xi,xuj->xuij", np.float64(by_state), np.float64(by_pair))
    return products.reshape(*log.shape, -1)
