"""Columns that several kinds of table share."""

from collections.abc import Iterable

import numpy as np

from aaq_jax.io.cells import SPELLINGS_OF_NOTHING, Cell, why_no_value
from aaq_jax.io.header import standard_name
from aaq_jax.io.table import Table, such
from aaq_jax.support.checks import notify
from aaq_jax.support.labels import LabelIndex, Labels


def positions_among(
    table: Table, column: str, labels: Labels, may_be_empty: bool = False
) -> np.ndarray:
    """A column's cells as positions among labels that are already known; −1 if empty."""
    own_labels, (own_positions,) = table.as_fine_as(labels).labels(column)
    table.refuse((own_positions < 0) & (not may_be_empty), column, "is empty")
    find = LabelIndex(column, labels, table.case_sensitive)
    positions = np.array([*map(find.get, own_labels), -1])[own_positions]
    if (unknown := (positions < 0) & (own_positions >= 0)).any():
        row = unknown.argmax()
        raise table.error(row, find.lacks(own_labels[own_positions[row]], such(unknown.sum())))
    return positions


def blank_missing_advice(table: Table, column: str, actions: Iterable[Cell]) -> None:
    """R writes a missing value as NA. That is no action, unless somebody took it."""
    advice = table.columns[column]
    taken = (str(cell).strip().casefold() for cell in actions if not why_no_value(cell))
    nothing = SPELLINGS_OF_NOTHING - {"", *taken}
    if blank := {cell for cell in set(advice) if str(cell).strip().casefold() in nothing}:
        notify(
            f"{table.source}: {table.title(column)} {min(blank, key=str)!r} is read as no advice",
            "missing_as_no_advice",
        )
        table.columns[column] = ["" if cell in blank else cell for cell in advice]


def outcome_role(table: Table) -> str | None:
    return next((role for role in ("reward", "cost") if role in table.columns), None)


def cost_note(table: Table) -> str:
    return f"the column {table.title('cost')!r} holds costs, so each value is minus a cost"


def cost_reason(table: Table) -> dict[str, str]:
    """Why a cost may be unused."""
    costs = [title for title in table.header if standard_name(title) == "cost"]
    return dict.fromkeys(costs if "reward" in table.columns else (), "since there is a reward")


def successors(
    table: Table, state: np.ndarray, next_state: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """(next state, terminal) of each row. A terminal row may leave `next_state` empty."""
    terminal = table.flags("terminal")
    table.refuse((next_state < 0) & ~terminal, "next_state", "is empty")
    return np.where(next_state < 0, state, next_state), terminal
