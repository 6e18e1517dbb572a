"""What a rule reads of new rows beside their features: advice, eligibility and earlier rows."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from aaq_jax.files.cells import feature_key
from aaq_jax.files.columns import outcome_role
from aaq_jax.files.dates import times
from aaq_jax.files.header import list_titles, standard_name
from aaq_jax.files.table import Table, such
from aaq_jax.humans.coin import NO_ADVICE
from aaq_jax.logs.reading.actions import read_flags, without_no_advice
from aaq_jax.logs.reading.earlier_rows import MODERATORS, summarise_earlier_rows
from aaq_jax.logs.reading.features import unfamiliar_note
from aaq_jax.logs.reading.roles import ELIGIBLE, INITIAL
from aaq_jax.support.checks import InputError
from aaq_jax.support.labels import LabelIndex, Labels


class Context(NamedTuple):
    """How the log of a rule was laid out. Its fields are stored under these names.

    Attributes:
        titles: the column of each role that the rule reads.
        no_advice: the values of the advice that mean none.
        passes_on: the rule says whether to show a row's own advice, and never which.
        sole_advice: the only advice of that log, which new rows then need not name.
        history_of: the role, person or episode, from whose earlier rows features are derived.
    """

    titles: Mapping[str, str] = {}
    no_advice: Labels = ()
    passes_on: bool = False
    sole_advice: int | None = None
    history_of: str | None = None

    @property
    def required(self) -> list[str]:
        """The columns without which the rule has nothing to pass on."""
        needs_advice = self.passes_on and self.sole_advice is None
        return [self.titles["recommended"]] if needs_advice else []

    def is_supplied(self, feature: str) -> bool:
        """Whether a fit makes this feature itself, from a role or from the earlier rows."""
        roles = INITIAL, ELIGIBLE, *["recommended"] * self.passes_on
        is_derived = self.history_of is not None and feature in MODERATORS
        return is_derived or feature in map(self.titles.get, roles)


def by_role(table: Table, context: Context, actions: Labels) -> Table:
    """Those of the context's columns that the table has, under their roles."""
    keys = {role: standard_name(title) for role, title in context.titles.items()}
    keys = {role: key for role, key in keys.items() if key in table.columns}
    own = dataclasses.replace(
        table,
        columns={role: table.columns[key] for role, key in keys.items()},
        titles={role: table.titles[key] for role, key in keys.items()},
    )
    return without_no_advice(own, context.no_advice, actions) if "recommended" in keys else own


def with_history(table: Table, earlier: np.ndarray) -> Table:
    """With the columns of `summarise_earlier_rows` as features."""
    columns, titles = dict(table.columns), dict(table.titles)
    for name, values in zip(MODERATORS, earlier.T, strict=True):
        columns[feature_key(name)] = np.where(np.isnan(values), "", values.astype(object)).tolist()
        titles[feature_key(name)] = name
    return dataclasses.replace(table, columns=columns, titles=titles)


def read_earlier_rows(
    table: Table, roles: Table, context: Context, actions: Labels
) -> tuple[np.ndarray, list[str]]:
    """`summarise_earlier_rows` of new rows, and notes. A blank advice counts as none shown."""
    assert context.history_of is not None
    lacking = {role: title for role, title in context.titles.items() if role not in roles.columns}
    whose, notes = np.zeros(1, np.int64), []
    if len(table) > 1:
        _require(table, lacking, context.history_of)
        _, whose = roles.identifiers(context.history_of)
        roles.refuse(whose < 0, context.history_of, "is empty")
    shown, outcome = np.zeros(len(table), bool), np.full(len(table), np.nan)
    step = np.arange(len(table))
    if np.bincount(whose).max() == 1:
        who = context.titles[context.history_of]
        notes.append(f"no {who} has earlier rows here, so each row is taken as their first")
        return summarise_earlier_rows(whose, step, shown, outcome), notes

    _require(table, lacking, "recommended")
    shown = np.ones(len(table), bool)
    if "recommended" in roles.columns:
        advice, is_blank = _positions(roles, "recommended", actions)
        fault = "is no advice that the log had, nor its word for none"
        roles.refuse((advice < 0) & ~is_blank & (not context.passes_on), "recommended", fault)
        shown = ~is_blank
    if alone := np.sum(np.bincount(whose) == 1):
        first = roles.columns[context.history_of][int(np.argmax(np.bincount(whose)[whose] == 1))]
        who = context.titles[context.history_of]
        notes.append(f"{who} {first!r} has no earlier rows here, so is taken as new{such(alone)}")
    if "shown" in context.titles:
        _require(table, lacking, "shown")
        shown &= read_flags(roles, "shown", matters=False)
    if "step" in roles.columns:
        step = times(roles, "step")
    elif "step" in lacking:
        notes.append(f"there is no column {lacking['step']}, so the rows are taken in their order")
    if unknown := [lacking[role] for role in ("action", "reward", "cost") if role in lacking]:
        notes.append(
            f"there is no column {unknown[0]}, so no advice is known to have been followed"
        )
    elif role := outcome_role(roles):
        followed = shown
        if "action" in roles.columns:
            followed = shown & np.equal(*roles.labels("action", "recommended")[1])
        outcome = np.where(followed, roles.numbers(role, empty=np.nan), np.nan)
    return summarise_earlier_rows(whose, step, shown, outcome), notes


def _require(table: Table, lacking: Mapping[str, str], role: str) -> None:
    if role in lacking:
        raise InputError(
            f"{table.source}: no column named {lacking[role]!r}, which the rule needs to read the "
            f"earlier rows; the table has {list_titles(table.header)}"
        )


def own_advice(
    rows: int, roles: Table, context: Context, actions: Labels
) -> tuple[np.ndarray, list[str]]:
    """Each row's advice as an action, to be passed on; none where it echoes the first answer."""
    notes = []
    if "recommended" in roles.columns:
        advice, is_blank = _positions(roles, "recommended", actions)
        is_new = (advice < 0) & ~is_blank
        notes = unfamiliar_note(roles, "recommended", is_new, "is advice that the log never had")
        notes += unfamiliar_note(roles, "recommended", is_blank, "holds nothing to pass on")
    else:
        advice = np.full(rows, context.sole_advice)
    if INITIAL in roles.columns:
        advice[advice == _positions(roles, INITIAL, actions)[0]] = NO_ADVICE
    return advice, notes


def _positions(roles: Table, role: str, actions: Labels) -> tuple[np.ndarray, np.ndarray]:
    """Among the actions, or −1; and which cells are blank."""
    labels, index = roles.identifiers(role)
    find = LabelIndex(role, actions, roles.case_sensitive)
    return np.array([*map(find.get, labels), NO_ADVICE])[index], index < 0


def eligible_rows(rows: int, roles: Table, context: Context) -> tuple[np.ndarray, list[str]]:
    """bool [row], and a note if the rows do not say."""
    if ELIGIBLE in roles.columns:
        return read_flags(roles, ELIGIBLE), []
    note = f"there is no column {context.titles.get(ELIGIBLE)}, so every row is taken as eligible"
    return np.ones(rows, bool), [note] * (ELIGIBLE in context.titles)
