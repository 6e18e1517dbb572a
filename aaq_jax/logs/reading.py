"""From a table of decisions, and the baseline and the rule that come with it, to arrays."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TypeAlias, cast

import numpy as np

from aaq_jax.files.columns import positions_among, successors
from aaq_jax.files.state_tables import baseline_from_table
from aaq_jax.files.table import Table
from aaq_jax.files.table_reader import TableSource, read_table
from aaq_jax.humans.coin import NO_ADVICE
from aaq_jax.logs.log import Log, OutcomeLog
from aaq_jax.model.laws import Spaces, check_baseline
from aaq_jax.support.checks import InputError, notify
from aaq_jax.support.labels import Label, LabelIndex, Labels, as_label
from aaq_jax.support.resources import check_fits

_SPELLINGS_OF_NOTHING = ("na", "n/a", "nan", "null", "none", "<na>", "-")
_BYTES_PER_PAIR = 900


def read_log(table: Table, baseline: object) -> Log:
    """The labels that only the baseline names become the log's too."""
    outcome_columns = [name for name in ("reward", "next_state") if name in table.columns]
    if len(outcome_columns) == 1:
        notify(
            f"{table.source} has {outcome_columns[0]}, but advice needs both reward and next_state"
        )
    has_outcomes = len(outcome_columns) == 2
    baseline_states, baseline_actions = _labels_of_baseline(baseline)
    state_columns = ("state", "next_state") if has_outcomes else ("state",)
    states, (state, *next_state) = table.labels(*state_columns, also=baseline_states)
    _blank_missing_advice(table, "recommended", set(table.columns["action"]))
    actions, (action, recommended) = table.labels("action", "recommended", also=baseline_actions)
    table.refuse(state < 0, "state", "is empty")
    table.refuse(action < 0, "action", "is empty")
    check_fits(
        f"a log of {len(states):,} states × {len(actions):,} actions",
        _BYTES_PER_PAIR * len(states) * len(actions),
    )
    if not has_outcomes:
        return Log(states, actions, state, recommended, action)
    episode = None
    if "episode" in table.columns:
        _, (episode,) = table.labels("episode")
        table.refuse(episode < 0, "episode", "is empty")
    reward = table.numbers("reward")
    reached, terminal = successors(table, state, next_state[0])
    return OutcomeLog(
        states, actions, state, recommended, action, reward, reached, terminal, episode
    )


def _labels_of_baseline(baseline: object) -> tuple[Labels, Labels]:
    if isinstance(baseline, Table):
        return baseline.labels("state")[0], baseline.labels("action")[0]
    if isinstance(baseline, str) and baseline.startswith("always:"):
        return (), [as_label(baseline.removeprefix("always:"))]
    return (), ()


def _blank_missing_advice(table: Table, column: str, actions: Iterable[object]) -> None:
    """R writes a missing value as NA. That is no action, unless somebody took it."""
    advice = table.columns[column]
    taken = {str(cell).strip().casefold() for cell in actions}
    nothing = set(_SPELLINGS_OF_NOTHING) - taken
    if blank := {cell for cell in set(advice) if str(cell).strip().casefold() in nothing}:
        notify(f"{table.source}: {column} {min(blank, key=str)!r} is read as no advice")
        table.columns[column] = ["" if cell in blank else cell for cell in advice]


def read_given_baseline(table: Table, log: Log, baseline: object) -> np.ndarray:
    """b(u|x), [state, action]. Every row of the log must be possible under it."""
    spaces = Spaces(log.states, log.actions, available=np.ones(log.shape, bool))
    if isinstance(baseline, Table):
        never_decided = np.bincount(log.state, minlength=len(log.states)) == 0
        law = baseline_from_table(baseline, spaces, exempt=never_decided)
    elif isinstance(baseline, str) and baseline != "first":
        law = check_baseline(baseline, spaces)
    else:  # these would depend on the order in which the log happens to name its actions
        raise InputError("a log's baseline must be a table, uniform or always:ACTION")
    impossible = (log.action != log.recommended) & (law[log.state, log.action] == 0)
    fault = (
        f"is neither the advice nor in the given baseline ({impossible.sum():,} such rows); "
        "correct the baseline, or leave it out to have it estimated"
    )
    table.refuse(impossible, "action", fault)
    return law


RuleLike: TypeAlias = TableSource | Mapping[Label, Label | None]
"""`always:ACTION`, a table `state,recommended`, or {state: action}."""


def read_rule(rule: RuleLike, log: Log, encoding: str | None) -> np.ndarray:
    """An action index or `NO_ADVICE` for each of the log's states."""
    advice = np.full(len(log.states), NO_ADVICE)
    if isinstance(rule, str) and rule.startswith("always:"):
        advice[:] = LabelIndex("action", log.actions)(rule.removeprefix("always:"))
        return advice
    if isinstance(rule, str) and not Path(rule).exists():
        raise InputError(f"the rule {rule!r} is no file, nor always:ACTION")
    if isinstance(rule, Mapping) and all(
        cell is None or np.isscalar(cell) for cell in rule.values()
    ):
        rule = {"state": list(rule), "recommended": list(rule.values())}
    table = read_table(cast(TableSource, rule), ("state",), encoding)
    column = next((name for name in ("recommended", "action") if name in table.columns), None)
    if column is None:
        raise InputError(f"{table.source}: a rule needs the columns state and recommended")
    _blank_missing_advice(table, column, log.actions)
    named, (own_state,) = table.labels("state")
    table.refuse(own_state < 0, "state", "is empty")
    table.refuse(np.bincount(own_state)[own_state] > 1, "state", "has several rows")
    action = positions_among(table, column, log.actions, may_be_empty=True)
    find, unknown = LabelIndex("state", log.states), []
    for label, chosen in zip((named[own] for own in own_state), action, strict=True):
        try:
            advice[find(label)] = chosen
        except InputError:
            unknown.append(label)
    if len(unknown) == len(named):
        raise InputError(
            f"{table.source} names none of the log's states, such as {log.states[0]!r}"
        )
    if unknown:
        notify(
            f"{table.source}: the log lacks {len(unknown):,} of its states, such as {unknown[0]!r}"
        )
    return advice
