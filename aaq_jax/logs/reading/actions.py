"""The columns of a log that hold actions: what was advised, shown and done."""

import dataclasses
from typing import cast

import numpy as np

from aaq_jax.files.cells import SPELLINGS_OF_NOTHING, Cell, why_no_value
from aaq_jax.files.columns import blank_missing_advice
from aaq_jax.files.header import list_titles
from aaq_jax.files.table import Table
from aaq_jax.humans.coin import NO_ADVICE
from aaq_jax.logs.diagnostics import Diagnostic, diagnose
from aaq_jax.logs.reading.roles import spare_columns
from aaq_jax.support.checks import InputError
from aaq_jax.support.labels import TRUTH_VALUES, Label, Labels, as_label, is_missing, number_spelled

_OFTEN_ADVISED = 100


def was_shown(table: Table, computed: np.ndarray) -> np.ndarray:
    """An empty cell is a no, unless the column has another way to say so."""
    is_blank = table.missing("shown")
    cells = [
        "" if gap else cell for cell, gap in zip(table.columns["shown"], is_blank, strict=True)
    ]
    shown = dataclasses.replace(table, columns={"shown": cells}).flags("shown")
    table.refuse(is_blank & (computed >= 0) & (~shown & ~is_blank).any(), "shown", "is missing")
    return shown


def check_no_advice(no_advice: Label | Labels | None) -> Labels:
    """The values that mean no advice."""
    if no_advice is None:
        return ()
    values = no_advice if isinstance(no_advice, list | tuple | set) else [no_advice]
    return ["" if is_missing(value) else cast(Label, value) for value in values]


def read_actions(
    table: Table, also: Labels, no_advice: Labels, notes: list[Diagnostic]
) -> tuple[Labels, np.ndarray, np.ndarray, np.ndarray]:
    """The labels, the action taken, the advice computed, and the rows where that is missing."""
    is_unassigned = np.zeros(len(table), bool)
    if "recommended" not in table.columns:
        if no_advice:
            spare = f" (unused: {list_titles(titles)})" if (titles := spare_columns(table)) else ""
            raise InputError(f"--no-advice needs --columns recommended=NAME{spare}")
        notes.append(diagnose("no_advice_column"))
        actions, (action,) = table.labels("action", also=also)
        return actions, action, np.full(len(table), NO_ADVICE), is_unassigned
    if no_advice:
        is_unassigned = _blank_no_advice(table, no_advice)
    blank_missing_advice(table, "recommended", set(table.columns["action"]))
    actions, (action, computed) = table.labels("action", "recommended", also=also)
    advised = np.bincount(computed[computed >= 0], minlength=len(actions))
    advised[action[action >= 0]] = 0
    if advised.max() >= _OFTEN_ADVISED:
        advice = actions[int(advised.argmax())]
        notes.append(diagnose("advice_never_taken", advice=advice, column=table.title("action")))
    return actions, action, computed, is_unassigned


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
    taken = {_spelling(cell) for cell in set(table.columns["action"]) if not why_no_value(cell)}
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
