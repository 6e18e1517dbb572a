"""The columns of a log that hold actions: what was advised, shown and done."""

from collections.abc import Collection
from typing import NamedTuple, cast

import numpy as np

from aaq_jax.humans.coin import NO_ADVICE
from aaq_jax.io.cells import SPELLINGS_OF_NOTHING, Cell
from aaq_jax.io.columns import blank_missing_advice
from aaq_jax.io.table import Table, as_flag, factorise
from aaq_jax.logs.reading.roles import INITIAL, with_blanks
from aaq_jax.support.checks import InputError, notify
from aaq_jax.support.labels import TRUTH_VALUES, Label, Labels, as_label, is_missing, number_spelled

MAY_BE_LABELS = "none", "-"
"""Of the spellings of a missing value, these may also name an action or a category."""


class Actions(NamedTuple):
    """Each array is [row] of the table, as indices into `labels`, with −1 for a blank.

    Attributes:
        computed: the advice, whether it was shown or not.
        is_unknown: bool: the log does not say whether there was any.
    """

    labels: Labels
    no_advice: Labels
    action: np.ndarray
    computed: np.ndarray
    initial: np.ndarray | None
    is_unknown: np.ndarray


def read_flags(table: Table, role: str, matters: np.ndarray | bool = True) -> np.ndarray:
    """An empty cell is a no. Where it `matters`, the column must then have no other no."""
    is_blank = table.missing(role)
    flags = with_blanks(table, role, is_blank).flags(role)
    table.refuse(is_blank & matters & (~flags & ~is_blank).any(), role, "is missing")
    return flags


def check_values(values: Label | Labels | None) -> Labels:
    """One value of a table, or several."""
    if values is None:
        return []
    listed = values if isinstance(values, list | tuple | set) else [values]
    return ["" if is_missing(value) else cast(Label, value) for value in listed]


def _spelling(cell: object, case_sensitive: bool = False) -> str:
    text = str(as_label(cell))
    plain = number_spelled(text) or (text if case_sensitive else text.casefold())
    return TRUTH_VALUES.get(text.casefold(), plain)


def holds(table: Table, key: str, values: Collection[Cell]) -> np.ndarray:
    """bool [row]: the cell is one of these, however it is spelled."""
    wanted = {_spelling(value, table.case_sensitive) for value in values}
    cells, place = factorise(table.columns[key])
    return np.array([_spelling(cell, table.case_sensitive) in wanted for cell in cells])[place]


def read_actions(table: Table, also: Labels, no_advice: Labels) -> Actions:
    """`also` are actions that the log should know, though no row may name them."""
    nowhere, is_unknown = np.full(len(table), NO_ADVICE), np.zeros(len(table), bool)
    for role in table.columns.keys() & {"action", INITIAL}:
        table = with_blanks(table, role, table.missing(role, but=("", *MAY_BE_LABELS)))
    if "recommended" in table.columns:
        if no_advice := no_advice or _implied_no_advice(table):
            table, is_unknown = _without_no_advice(table, no_advice)
        blank_missing_advice(table, "recommended", set(table.columns.get("action", ())))
    elif no_advice:
        raise InputError("--no-advice needs --columns recommended=NAME")
    elif "shown" in table.columns:  # a reminder that has no name but that of its column
        return Actions((table.titles["shown"],), (), nowhere, 0 * nowhere, None, is_unknown)
    roles = [role for role in ("action", "recommended", INITIAL) if role in table.columns]
    labels, columns = table.labels(*roles, also=also)
    if not labels:
        raise InputError(f"{table.source} has no action, and no row with advice")
    found = dict(zip(roles, columns, strict=True))
    action, computed = found.get("action", nowhere), found.get("recommended", nowhere)
    return Actions(labels, no_advice, action, computed, found.get(INITIAL), is_unknown)


def _implied_no_advice(table: Table) -> Labels:
    """With no action to name, a column of yes and no says whether something was sent."""
    cells = [
        c for c in set(table.columns["recommended"]) if _spelling(c) not in SPELLINGS_OF_NOTHING
    ]
    if "action" in table.columns or set(map(as_flag, cells)) != {True, False}:
        return ()
    noes = sorted((as_label(cell) for cell in cells if not as_flag(cell)), key=str)
    notify(f"{table.title('recommended')} {noes[0]!r} is read as no advice", "false_is_no_advice")
    return noes


def _without_no_advice(table: Table, no_advice: Labels) -> tuple[Table, np.ndarray]:
    """Also returns the rows that were blank already, unless that too is said to mean no advice."""
    taken = {_spelling(cell) for cell in set(table.columns.get("action", ()))} - {""}
    is_none, is_blank = holds(table, "recommended", no_advice), table.missing("recommended", taken)
    for value in no_advice:
        is_found = holds(table, "recommended", [value]).any()
        # pandas has already read a spelling such as NA as missing.
        is_read = not is_found and is_blank.any() and _spelling(value) in SPELLINGS_OF_NOTHING
        if value == "" or is_read:
            is_none |= is_blank
        elif not is_found:
            cells = list(dict.fromkeys(table.columns["recommended"]))
            some = ", ".join(repr(str(cell)[:30]) for cell in cells[:8]) + ", …" * (len(cells) > 8)
            raise InputError(
                f"{table.source}: no row's {table.title('recommended')} is {value!r}, which was "
                f"given as no advice; it holds {some}"
            )
    return with_blanks(table, "recommended", is_none | is_blank), is_blank & ~is_none


def without_words_for_none(table: Table, no_advice: Labels, actions: Labels) -> Table:
    """New rows, with a blank for each advice that means none. No row needs to have such advice."""
    nothing = SPELLINGS_OF_NOTHING.difference(map(_spelling, actions))
    is_none = table.missing("recommended", SPELLINGS_OF_NOTHING - nothing)
    return with_blanks(table, "recommended", is_none | holds(table, "recommended", no_advice))
