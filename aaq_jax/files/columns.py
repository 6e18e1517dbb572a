"""Columns that several kinds of table share."""

from collections.abc import Iterable

import numpy as np

from aaq_jax.files.table import SPELLINGS_OF_NOTHING, Table
from aaq_jax.support.checks import InputError, notify
from aaq_jax.support.labels import LabelIndex, Labels


def positions_among(
    table: Table, column: str, labels: Labels, may_be_empty: bool = False
) -> np.ndarray:
    """A column's cells as positions among labels that are already known; −1 if empty."""
    own_labels, (own_positions,) = table.labels(column)
    table.refuse((own_positions < 0) & (not may_be_empty), column, "is empty")
    find = LabelIndex(column, labels)
    positions = []
    for own_position, label in enumerate(own_labels):
        try:
            positions.append(find(label))
        except InputError as error:
            raise table.error(np.argmax(own_positions == own_position), str(error)) from None
    return np.array([*positions, -1])[own_positions]


def blank_missing_advice(table: Table, column: str, actions: Iterable[object]) -> None:
    """R writes a missing value as NA. That is no action, unless somebody took it."""
    advice = table.columns[column]
    nothing = SPELLINGS_OF_NOTHING - {"", *(str(cell).strip().casefold() for cell in actions)}
    if blank := {cell for cell in set(advice) if str(cell).strip().casefold() in nothing}:
        notify(
            f"{table.source}: {table.title(column)} {min(blank, key=str)!r} is read as no advice"
        )
        table.columns[column] = ["" if cell in blank else cell for cell in advice]


def successors(
    table: Table, state: np.ndarray, next_state: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """(next state, terminal) of each row. A terminal row may leave `next_state` empty."""
    terminal = table.flags("terminal")
    table.refuse((next_state < 0) & ~terminal, "next_state", "is empty")
    return np.where(next_state < 0, state, next_state), terminal
