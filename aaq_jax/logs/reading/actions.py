"""The columns of a log that hold actions: what was advised, shown and done."""

import dataclasses
from typing import NamedTuple, cast

import numpy as np

from aaq_jax.files.cells import SPELLINGS_OF_NOTHING, Cell, why_no_value
from aaq_jax.files.columns import blank_missing_advice
from aaq_jax.files.header import list_titles
from aaq_jax.files.table import Table, as_flag
from aaq_jax.humans.coin import NO_ADVICE
from aaq_jax.logs.diagnostics import Diagnostic, diagnose
from aaq_jax.logs.reading.roles import INITIAL, spare_columns
from aaq_jax.support.checks import InputError
from aaq_jax.support.labels import TRUTH_VALUES, Label, Labels, as_label, is_missing, number_spelled

_OFTEN_ADVISED = 100


class Actions(NamedTuple):
    """Each array is [row] of the table, as indices into `labels`, with −1 for a blank.

    Attributes:
        computed: the advice, whether it was shown or not.
        is_unassigned: bool: the advice is unknown.
    """

    labels: Labels
    action: np.ndarray
    computed: np.ndarray
    initial: np.ndarray | None
    is_unassigned: np.ndarray


def read_flags(table: Table, role: str, matters: np.ndarray | bool = True) -> np.ndarray:
    """An empty cell is a no. Where it `matters`, the column must then have no other no."""
    is_blank = table.missing(role)
    cells = ["" if gap else cell for cell, gap in zip(table.columns[role], is_blank, strict=True)]
    flags = dataclasses.replace(table, columns={role: cells}).flags(role)
    table.refuse(is_blank & matters & (~flags & ~is_blank).any(), role, "is missing")
    return flags


def check_no_advice(no_advice: Label | Labels | None) -> Labels:
    """The values that mean no advice."""
    if no_advice is None:
        return ()
    values = no_advice if isinstance(no_advice, list | tuple | set) else [no_advice]
    return ["" if is_missing(value) else cast(Label, value) for value in values]


def implied_no_advice(table: Table) -> tuple[Labels, list[Diagnostic]]:
    """With no action to name, a column of yes and no says whether something was sent."""
    if "action" in table.columns or "recommended" not in table.columns:
        return (), []
    cells = {cell: as_flag(cell) for cell in dict.fromkeys(table.columns["recommended"])}
    known = {c: flag for c, flag in cells.items() if _spelling(c) not in SPELLINGS_OF_NOTHING}
    if set(known.values()) != {True, False}:
        return (), []
    noes = [as_label(cell) for cell, flag in known.items() if not flag]
    return noes, [diagnose("false_is_no_advice", column=table.title("recommended"), value=noes[0])]


def read_actions(table: Table, also: Labels, no_advice: Labels, notes: list[Diagnostic]) -> Actions:
    is_unassigned, first = np.zeros(len(table), bool), np.zeros(len(table), np.int64)
    if "recommended" in table.columns:
        if no_advice:
            is_unassigned = _blank_no_advice(table, no_advice)
        blank_missing_advice(table, "recommended", set(table.columns.get("action", ())))
    elif no_advice:
        spare = f" (unused: {list_titles(titles)})" if (titles := spare_columns(table)) else ""
        raise InputError(f"--no-advice needs --columns recommended=NAME{spare}")
    elif "shown" in table.columns:  # a reminder that has no name but that of its column
        notes.append(diagnose("no_action"))
        return Actions((table.titles["shown"],), first, first, None, is_unassigned)
    else:
        notes.append(diagnose("no_advice_column"))
    roles = [role for role in ("action", "recommended", INITIAL) if role in table.columns]
    labels, columns = table.labels(*roles, also=also)
    found = dict(zip(roles, columns, strict=True))
    computed = found.get("recommended", np.full(len(table), NO_ADVICE))
    if "action" in found:
        notes += _never_taken_note(table, labels, found["action"], computed)
    elif labels:
        notes.append(diagnose("no_action"))
    else:
        raise InputError(f"{table.source} has no action, and no row with advice")
    return Actions(labels, found.get("action", first), computed, found.get(INITIAL), is_unassigned)


def _never_taken_note(
    table: Table, labels: Labels, action: np.ndarray, computed: np.ndarray
) -> list[Diagnostic]:
    advised = np.bincount(computed[computed >= 0], minlength=len(labels))
    advised[action[action >= 0]] = 0
    if advised.max(initial=0) < _OFTEN_ADVISED:
        return []
    advice = labels[int(advised.argmax())]
    return [diagnose("advice_never_taken", advice=advice, column=table.title("action"))]


def without_no_advice(table: Table, no_advice: Labels, actions: Labels) -> Table:
    """New rows, with a blank for each advice that means none. No row needs to have such advice."""
    nothing = SPELLINGS_OF_NOTHING.difference(map(_spelling, actions)).union(
        _spelling(value) for value in no_advice
    )
    advice = table.columns["recommended"]
    blank = {cell for cell in set(advice) if _spelling(cell) in nothing}
    cells = ["" if cell in blank else cell for cell in advice]
    return dataclasses.replace(table, columns=table.columns | {"recommended": cells})


def _spelling(cell: object, case_sensitive: bool = False) -> str:
    text = str(as_label(cell))
    plain = number_spelled(text) or (text if case_sensitive else text.casefold())
    return TRUTH_VALUES.get(text.casefold(), plain)


def _blank_no_advice(table: Table, no_advice: Labels) -> np.ndarray:
    """Returns the rows that were blank already, unless that too is said to mean no advice."""
    advice = table.columns["recommended"]
    spellings = {cell: _spelling(cell, table.case_sensitive) for cell in dict.fromkeys(advice)}
    blank: set[Cell] = set()
    blank_is_none = False
    for value in no_advice:
        none = _spelling(value, table.case_sensitive)
        found = {cell for cell, spelling in spellings.items() if spelling == none}
        # pandas has already read a spelling such as NA as missing.
        is_nothing = _spelling(value) in SPELLINGS_OF_NOTHING and "" in spellings
        if not none or (is_nothing and not found):
            blank_is_none = True
        elif not found:
            some = ", ".join(repr(str(cell)[:30]) for cell in list(spellings)[:8])
            raise InputError(
                f"{table.source}: no row's {table.title('recommended')} is {value!r}, which was "
                f"given as no advice; it holds {some}{', …' * (len(spellings) > 8)}"
            )
        blank |= found
    is_none = np.fromiter(map(blank.__contains__, advice), bool, len(advice))
    actions = set(table.columns.get("action", ()))
    taken = {_spelling(cell) for cell in actions if not why_no_value(cell)}
    is_unknown = table.missing("recommended", but=taken - {""}) & ~is_none & (not blank_is_none)
    table.columns["recommended"] = [
        "" if gap else cell for cell, gap in zip(advice, is_none | is_unknown, strict=True)
    ]
    return is_unknown


def unassigned_note(table: Table, is_unassigned: np.ndarray) -> list[Diagnostic]:
    if not is_unassigned.any():
        return []
    column = table.title("recommended")
    return [diagnose("blank_advice", rows=is_unassigned.sum(), total=len(table), column=column)]
