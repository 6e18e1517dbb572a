"""What a rule reads of new rows beside their features: advice, eligibility and earlier rows."""

import dataclasses
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from aaq_jax.humans.coin import NO_ADVICE
from aaq_jax.io.columns import outcome_role
from aaq_jax.io.dates import times
from aaq_jax.io.header import list_titles, standard_name
from aaq_jax.io.table import Table
from aaq_jax.logs.history import (
    LAST_OUTCOME,
    MODERATORS,
    RECENT_ADVICE,
    USUAL_MEMORY,
    History,
    Order,
)
from aaq_jax.logs.log import Log
from aaq_jax.logs.reading.actions import read_flags, without_words_for_none
from aaq_jax.logs.reading.features import unfamiliar_note
from aaq_jax.logs.reading.roles import ELIGIBLE, INITIAL
from aaq_jax.support.checks import InputError
from aaq_jax.support.labels import LabelIndex, Labels

_IF_WHOLE = "give all earlier rows, and --whole-history if these are all"


class Context(NamedTuple):
    """How the log of a rule was laid out. Its fields are stored under these names.

    Attributes:
        titles: the column of each role that the rule reads.
        no_advice: the values of the advice that mean none.
        passes_on: the rule says whether to show a row's own advice, and never which.
        sole_advice: the only advice of that log, which new rows then need not name.
        history_of: the role, person or episode, from whose earlier rows features are derived.
        memory: of the recent advice.
        first_step, step_size: of everyone in that log, or None if they differed. A file of version
            2 has neither, and its steps are taken to count from 0 or 1.
    """

    titles: Mapping[str, str] = {}
    no_advice: Labels = ()
    passes_on: bool = False
    sole_advice: int | None = None
    history_of: str | None = None
    memory: float = USUAL_MEMORY
    first_step: float | None = 1
    step_size: float | None = None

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
    return without_words_for_none(own, context.no_advice, actions) if "recommended" in keys else own


def read_history(
    table: Table,
    roles: Table,
    context: Context,
    actions: Labels,
    needed: Collection[str],
    is_whole: bool,
) -> dict[str, np.ndarray]:
    """The features from the earlier rows among new rows. A blank advice counts as none shown."""

    def require(*wanted: str) -> None:
        for role in wanted:
            if role in context.titles and role not in roles.columns:
                raise InputError(
                    f"{table.source}: no column named {context.titles[role]!r}, which the rule "
                    f"needs to read the earlier rows; the table has {list_titles(table.header)}"
                )

    who, whose = str(context.history_of), np.zeros(1, np.int64)
    if len(table) > 1:
        require(who)
        _, whose = roles.identifiers(who)
        roles.refuse(whose < 0, who, "is empty")
    step = times(roles, "step") if "step" in roles.columns else None
    order = Order.by(who, whose, step)
    if not is_whole:
        _refuse_cut_history(roles, context, order, step)
    shown, outcome = np.ones(len(table), bool), np.full(len(table), np.nan)
    if order.position().any() and {RECENT_ADVICE, LAST_OUTCOME} & set(needed):
        require("recommended", "shown", *["action", "reward", "cost"] * (LAST_OUTCOME in needed))
        if "recommended" in roles.columns:
            advice, is_blank = _positions(roles, "recommended", actions)
            fault = "is no advice that the log had, nor its word for none"
            roles.refuse((advice < 0) & ~is_blank & (not context.passes_on), "recommended", fault)
            shown = ~is_blank
        if "shown" in roles.columns:
            shown &= read_flags(roles, "shown", matters=False)
        if LAST_OUTCOME in needed and (role := outcome_role(roles)):
            followed = shown
            if "action" in roles.columns:
                followed = shown & np.equal(*roles.labels("action", "recommended")[1])
            outcome = np.where(followed, roles.numbers(role, empty=np.nan), np.nan)
    return order.moderators(shown, outcome, context.memory)


def _refuse_cut_history(
    roles: Table, context: Context, order: Order, step: np.ndarray | None
) -> None:
    """Without their first rows, tired people would pass for fresh ones."""
    who = context.titles[order.role]
    if step is None or context.first_step is None:
        raise InputError(
            f"{roles.source}: the rule reads the whole history of each {who}, and no step shows "
            f"that these rows hold it; {_IF_WHOLE}"
        )
    is_late = (order.position() == 0) & (step > context.first_step)
    fault = f"is the first of its {who}, so the history is cut short"
    roles.refuse(is_late, "step", fault, f"; {_IF_WHOLE}")
    if context.step_size is not None:
        skips = step - order.last(step) > 1.5 * context.step_size
        roles.refuse(
            skips, "step", f"comes after a gap in the history of its {who}", f"; {_IF_WHOLE}"
        )


def own_advice(
    rows: int, roles: Table, context: Context, actions: Labels
) -> tuple[np.ndarray, list[str]]:
    """Each row's advice as an action, to be passed on; none where it echoes the first answer."""
    notes = []
    if "recommended" in roles.columns:
        advice, is_blank = _positions(roles, "recommended", actions)
        if context.sole_advice is not None:
            advice[advice != context.sole_advice] = NO_ADVICE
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


def context_of(whole: Log, passes_on: bool, history: History | None) -> Context:
    """What a rule from this log must know of new rows."""
    order = None if history is None else Order.of(whole)
    roles = [ELIGIBLE, INITIAL, *["recommended"] * passes_on]
    if order is not None:
        roles += [order.role, "step", "recommended", "shown", "action", "reward", "cost"]
    titles = {role: whole.titles[role] for role in roles if role in whole.titles}
    context = Context(titles, list(whole.no_advice), passes_on, whole.sole_advice, first_step=None)
    if history is None or order is None:
        return context
    context = context._replace(history_of=order.role, memory=history.memory)
    if whole.step is None:
        return context
    is_first, sizes = order.position() == 0, whole.step - order.last(whole.step)
    firsts, counts = np.unique(whole.step[is_first], return_counts=True)
    return context._replace(
        first_step=float(firsts[counts.argmax()]) if counts.max() >= 0.9 * counts.sum() else None,
        step_size=float(np.nanmax(sizes)) if np.nanmax(sizes) < 1.5 * np.nanmin(sizes) else None,
    )
