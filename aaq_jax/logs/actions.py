"""The columns of a log that hold actions: what was advised, shown and done."""

import dataclasses

import numpy as np

from aaq_jax.files.columns import blank_missing_advice
from aaq_jax.files.header import list_titles
from aaq_jax.files.table import SPELLINGS_OF_NOTHING, Table
from aaq_jax.humans.coin import NO_ADVICE
from aaq_jax.logs.roles import spare_columns
from aaq_jax.support.checks import InputError
from aaq_jax.support.labels import TRUTH_VALUES, Label, Labels, as_label

_OFTEN_ADVISED = 100


def was_shown(table: Table, computed: np.ndarray) -> np.ndarray:
    """An empty cell is a no, unless the column has another way to say so."""
    is_missing = table.missing("shown")
    cells = [
        "" if gap else cell for cell, gap in zip(table.columns["shown"], is_missing, strict=True)
    ]
    shown = dataclasses.replace(table, columns={"shown": cells}).flags("shown")
    table.refuse(is_missing & (computed >= 0) & (~shown & ~is_missing).any(), "shown", "is missing")
    return shown


def read_actions(
    table: Table, also: Labels, no_advice: Label | None, notes: list[str]
) -> tuple[Labels, np.ndarray, np.ndarray]:
    """The labels, the action taken and the advice computed."""
    if "recommended" not in table.columns:
        if no_advice is not None:
            spare = f" (unused: {list_titles(titles)})" if (titles := spare_columns(table)) else ""
            raise InputError(f"--no-advice needs --columns recommended=NAME{spare}")
        notes.append(
            "no column is the advice, so none was shown; if one is, give --columns recommended=NAME"
        )
        actions, (action,) = table.labels("action", also=also)
        return actions, action, np.full(len(table), NO_ADVICE)
    if no_advice is not None:
        _blank_no_advice(table, no_advice)
    blank_missing_advice(table, "recommended", set(table.columns["action"]))
    actions, (action, computed) = table.labels("action", "recommended", also=also)
    advised = np.bincount(computed[computed >= 0], minlength=len(actions))
    advised[action[action >= 0]] = 0
    if advised.max() >= _OFTEN_ADVISED:
        notes.append(
            f"the advice {actions[int(advised.argmax())]!r} is no action that anyone took, so it "
            "counts as never followed; if it means none, give --no-advice, and otherwise spell it "
            f"as in {table.title('action')}"
        )
    return actions, action, computed


def _spelling(cell: object, case_sensitive: bool = False) -> str:
    text = str(as_label(cell))
    return TRUTH_VALUES.get(text.casefold(), text if case_sensitive else text.casefold())


def _blank_no_advice(table: Table, no_advice: Label) -> None:
    advice = table.columns["recommended"]
    distinct = dict.fromkeys(advice)
    none = _spelling(no_advice, table.case_sensitive)
    blank = {cell for cell in distinct if _spelling(cell, table.case_sensitive) == none}
    # pandas has already read such a spelling as missing.
    if not blank and not (_spelling(no_advice) in SPELLINGS_OF_NOTHING and "" in distinct):
        some = ", ".join(repr(str(cell)[:30]) for cell in list(distinct)[:8])
        raise InputError(
            f"{table.source}: no row's {table.title('recommended')} is {no_advice!r}, which was "
            f"given as no advice; it holds {some}{', …' * (len(distinct) > 8)}"
        )
    table.columns["recommended"] = ["" if cell in blank else cell for cell in advice]
