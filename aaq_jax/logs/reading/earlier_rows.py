"""What the earlier rows of a person, or of an episode, say about each row."""

import numpy as np
import scipy.linalg

from aaq_jax.files.table import Table

TIME, RECENT_ADVICE, LAST_OUTCOME = MODERATORS = (
    "earlier decisions",
    "recent advice",
    "outcome of the last followed advice",
)
"""The columns of `summarise_earlier_rows`. A stored rule knows them by these names."""

MEMORY = 0.8
"""Of recent advice: each row counts this much less than the next, so five rows hold two thirds."""


def summarise_earlier_rows(
    whose: np.ndarray, step: np.ndarray, shown: np.ndarray, outcome: np.ndarray
) -> np.ndarray:
    """float [row, 3]: the count of the earlier rows, the recent advice, and the last outcome.

        recent advice ← MEMORY · recent advice + (1 − MEMORY) · shown,    from 0

    Args:
        whose, step: rows of the same `whose` are in the order of `step`, and then of the table.
        outcome: of the rows whose advice was followed, and NaN in the others. The last outcome is
            NaN until there is one.
    """
    order, place = np.lexsort((step, whose)), np.arange(len(whose))
    is_first = np.append(True, np.diff(whose[order]) != 0)
    first = np.maximum.accumulate(np.where(is_first, place, 0))
    # The recursion, for all rows at once, is a bidiagonal system. It gets an upper band of zeros,
    # without which older SciPy gives NaN for a single row.
    bands = np.stack([np.zeros(len(order)), np.ones(len(order)), -MEMORY * np.roll(~is_first, -1)])
    added = (1 - MEMORY) * np.roll(shown[order], 1) * ~is_first
    recent = scipy.linalg.solve_banded((1, 1), bands, added).round(9)
    latest = np.maximum.accumulate(np.where(np.isnan(outcome[order]), -1, place))
    latest = np.append(-1, latest[:-1])
    last = np.where(latest >= first, outcome[order][latest], np.nan)
    summary = np.empty((len(whose), len(MODERATORS)))
    summary[order] = np.column_stack([place - first, recent, last])
    return summary


def whose_order(table: Table, step: np.ndarray | None) -> tuple[str, np.ndarray] | None:
    """The role whose rows have an order, and each row's index in it; None if there is none.

    A person comes before an episode, unless the step starts again with each of their episodes.
    """
    groups = {
        role: table.identifiers(role)[1] for role in ("person", "episode") if role in table.columns
    }
    groups = {role: own for role, own in groups.items() if own.max() + 1 < np.sum(own >= 0)}
    if "person" in groups and step is not None:
        person = groups["person"]
        if "episode" not in groups or len(np.unique(person + 1j * step)) > len(step) / 2:
            return "person", person
    return ("episode", groups["episode"]) if "episode" in groups else None
