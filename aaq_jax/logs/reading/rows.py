"""From the table of an export to a `Log` of all its rows."""

from collections.abc import Mapping

import numpy as np

from aaq_jax.humans.coin import NO_ADVICE
from aaq_jax.io.columns import cost_note, outcome_role
from aaq_jax.io.table import Table
from aaq_jax.logs.log import Log
from aaq_jax.logs.models.surrogate import EVERY_CASE
from aaq_jax.logs.options import Reading
from aaq_jax.logs.reading.actions import holds, read_actions, read_flags
from aaq_jax.logs.reading.episodes import end_at_sinks, link_rows, read_periods
from aaq_jax.logs.reading.faults import check_outcomes, refuse_copies, refuse_gate
from aaq_jax.logs.reading.features import Features, read_features
from aaq_jax.logs.reading.propensities import read_propensity
from aaq_jax.logs.reading.roles import (
    ELIGIBLE,
    INITIAL,
    INITIAL_REWARD,
    announce_spare,
    is_ours,
    with_blanks,
)
from aaq_jax.support.checks import InputError, notify
from aaq_jax.support.labels import Labels


def read_log(table: Table, reading: Reading, states: Labels = (), actions: Labels = ()) -> Log:
    """`states` and `actions` are labels that the log should know, though no row may name them."""
    role, ours = outcome_role(table), is_ours(table)
    features = read_features(table, reading.features)
    states, state, given_next = _read_states(table, features, states)
    decisions = read_actions(table, actions, reading.no_advice)
    recommended, computed, is_unknown = decisions.computed, decisions.computed, decisions.is_unknown
    is_on = computed >= 0
    if "shown" in table.columns:
        is_on = read_flags(table, "shown", matters=computed >= 0)
        recommended = np.where(is_on, computed, NO_ADVICE)
        is_unknown = is_unknown & (is_on | table.missing("shown"))  # hidden advice is none anyway
    has_hidden, is_eligible = (computed != recommended).any(), _read_eligible(table, recommended)
    is_unknown = is_unknown & is_eligible

    keys = [key for key in (role, INITIAL_REWARD) if key and key in table.columns]
    outcomes = {key: _read_outcome(table, key, reading) for key in keys}
    if role and not ours:
        refuse_copies(table, role)
    if role and not ours and not has_hidden:
        refuse_gate(table, state, is_on)
    episodes = link_rows(table, state, given_next, reading.last_row)
    if given_next is not None and not features.features:
        episodes = end_at_sinks(episodes, state)
    gaps = {"state": state < 0} | {key: np.isnan(values) for key, values in outcomes.items()}
    gaps |= {} if decisions.initial is None else {INITIAL: decisions.initial < 0}
    has_gap = np.any(list(gaps.values()), axis=0)
    # In a sequence, a row that could get no advice still passes on what earlier advice did.
    is_wanted = is_eligible | (not episodes.terminal.all())
    _announce_gaps(table, {key: gap & is_wanted for key, gap in gaps.items()}, reading)
    _announce_unknown(table, is_unknown, decisions.action < 0)
    if not (is_complete := ~has_gap & ~is_unknown)[is_eligible].any():
        raise InputError(f"{table.source}: no row has its state, its advice and its outcome")

    propensity, is_of_showing = None, False
    is_assigned = is_on if not has_hidden and (is_on & (computed < 0)).any() else None
    if "propensity" in table.columns:
        arm = recommended if is_assigned is None else np.where(is_on, 0, NO_ADVICE)
        has_advice = (computed >= 0) | (not has_hidden)
        propensity, is_of_showing = read_propensity(
            table, arm, is_complete & is_eligible, has_advice, ours
        )
    table.refuse_errors("person")
    people, person = table.identifiers("person") if "person" in table.columns else ((), None)
    periods, sign = read_periods(table), -1 if role == "cost" else 1
    rewards = {key: sign * values for key, values in outcomes.items() if role}
    announce_spare(table, features.next_keys)
    if role == "cost":
        notify(cost_note(table), "outcome_is_cost")
    log = Log(
        source=table.source,
        titles=dict(table.titles),
        is_ours=ours,
        states=states,
        actions=decisions.labels,
        no_advice=decisions.no_advice,
        row=np.arange(len(table)),
        is_complete=is_complete,
        is_lost=has_gap & ~is_unknown,
        state=state,
        recommended=recommended,
        action=decisions.action,
        is_eligible=is_eligible,
        **episodes._asdict(),
        periods=np.column_stack([np.zeros((len(table), 0), np.int64), *periods.values()]),
        clocks=tuple(table.titles[key] for key in periods),
        reward=rewards[role] if role else None,
        is_cost=role == "cost",
        computed=computed if has_hidden else None,
        is_assigned=is_assigned,
        propensity=propensity,
        is_of_showing=is_of_showing,
        initial=decisions.initial,
        initial_reward=rewards.get(INITIAL_REWARD),
        person=person,
        people=people,
        features=features.features,
        values=features.values,
        next_values=features.next_values,
    )
    if log.episode is None or log.step is None:
        return log
    return log.take(np.lexsort((log.step, log.episode)))


def refuse_rows(
    table: Table, log: Log, wrong: np.ndarray, role: str, fault: str, remedy: str = ""
) -> None:
    """As `Table.refuse`, for `wrong` rows of the log."""
    table.refuse(np.bincount(log.row, wrong, len(table)) > 0, role, fault, remedy)


def _read_states(
    table: Table, features: Features, also: Labels
) -> tuple[Labels, np.ndarray, np.ndarray | None]:
    """The labels, each row's, and its next one if the table gives the next case."""
    is_a_feature = table.titles.get("state") in {feature.name for feature in features.features}
    if "state" not in table.columns or is_a_feature:
        given_next = None if features.has_next is None else np.where(features.has_next, 0, -1)
        return (EVERY_CASE,), np.zeros(len(table), np.int64), given_next
    has_next = bool(outcome_role(table)) and "next_state" in table.columns
    has_next &= not features.features or features.has_next is not None
    labels, (state, *following) = table.labels("state", *["next_state"] * has_next, also=also)
    if features.has_next is not None and not has_next and "episode" not in table.columns:
        raise InputError(f"{table.source} has no column next_state, which the next case needs")
    return labels, state, following[0] if has_next else None


def _read_eligible(table: Table, recommended: np.ndarray) -> np.ndarray:
    if ELIGIBLE not in table.columns:
        return np.ones(len(table), bool)
    eligible = read_flags(table, ELIGIBLE)
    fault = "says that the row could get no advice, but it shows some"
    remedy = "; give --no-advice if that advice means none, or --columns shown=NAME or eligible="
    table.refuse(~eligible & (recommended >= 0), ELIGIBLE, fault, remedy)
    if not eligible.any():
        raise InputError(f"{table.source}: no row is eligible, by {table.title(ELIGIBLE)}")
    return eligible


def _read_outcome(table: Table, key: str, reading: Reading) -> np.ndarray:
    if reading.missing:
        table = with_blanks(table, key, holds(table, key, reading.missing))
    outcome = table.numbers(key, empty=np.nan)
    seeks_codes = "" not in reading.missing and not is_ours(table)
    check_outcomes(table, key, outcome, seeks_codes)
    return outcome


def _announce_gaps(table: Table, gaps: Mapping[str, np.ndarray], reading: Reading) -> None:
    gaps = {key: gap for key, gap in gaps.items() if gap.any()}
    remedy = "; --skip-incomplete leaves such rows out"
    if "episode" in table.columns and outcome_role(table) in gaps:
        remedy += "; but if the outcome only comes at the end, write 0 in the rows before"
    for key, gap in {} if reading.skip_incomplete else gaps.items():
        table.refuse(gap, key, "is missing", remedy)
    if gaps:
        rows = np.any(list(gaps.values()), axis=0).sum()
        lacking = " or ".join(map(table.title, gaps))
        notify(
            f"{rows:,} of {len(table):,} rows lack their {lacking}, and are left out",
            "incomplete_rows",
        )


def _announce_unknown(table: Table, advice: np.ndarray, action: np.ndarray) -> None:
    if advice.any():
        notify(
            f"{advice.sum():,} of {len(table):,} rows have a blank {table.title('recommended')}, "
            "and are left out; if a blank means no advice too, add --no-advice ''",
            "blank_advice",
        )
    if "action" in table.columns and action.any():
        notify(
            f"{action.sum():,} of {len(table):,} rows lack their {table.title('action')}, so they "
            "count for the effect of advice, and not for θ",
            "missing_actions",
        )
