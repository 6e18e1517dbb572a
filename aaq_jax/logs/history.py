"""What the earlier rows of a person, or of an episode, say about each row."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from aaq_jax.logs.log import Log

TIME, RECENT_ADVICE, LAST_OUTCOME = MODERATORS = (
    "earlier decisions",
    "recent advice",
    "outcome of the last followed advice",
)
"""A stored rule knows its features from the history by these names."""

USUAL_MEMORY = 0.8


class Order(NamedTuple):
    """The rows of each person, or of each episode, in time. Methods take and give [row].

    Attributes:
        role: "person" or "episode".
        rows: all rows, by `whose` and then in time.
        first: for each of those, the place in `rows` of its owner's first.
    """

    role: str
    whose: np.ndarray
    rows: np.ndarray
    first: np.ndarray

    @staticmethod
    def by(role: str, whose: np.ndarray, step: np.ndarray | None = None) -> "Order":
        """Rows with equal steps keep their order. One of nobody's (−1) stands alone."""
        whose = np.where(whose < 0, whose.max() + (whose < 0).cumsum(), whose)
        rows = np.arange(len(whose)) if step is None else np.argsort(step, kind="stable")
        rows = rows[np.argsort(whose[rows], kind="stable")]
        is_first = np.diff(whose[rows], prepend=-1) > 0
        return Order(role, whose, rows, np.maximum.accumulate(is_first * np.arange(len(rows))))

    @staticmethod
    def of(log: Log) -> "Order | None":
        """A person comes before an episode, unless the step starts again with each episode."""
        person, episode = (
            own if own is not None and np.bincount(own + 1).max() > 1 else None
            for own in (log.person, log.episode)
        )
        if person is not None and log.step is not None:
            moments = len(np.unique(person + 1j * log.step))
            if episode is None or moments > len(log) / 2:
                return Order.by("person", person, log.step)
        return None if episode is None or log.visit is None else Order.by("episode", episode)

    def _by_row(self, in_order: np.ndarray) -> np.ndarray:
        values = np.empty_like(in_order)
        values[self.rows] = in_order
        return values

    def position(self) -> np.ndarray:
        """The number of earlier rows."""
        return self._by_row(np.arange(len(self.rows)) - self.first)

    def next_row(self) -> np.ndarray:
        """−1 for the last."""
        goes_on = np.append(np.diff(self.first) == 0, False)
        return self._by_row(np.where(goes_on, np.roll(self.rows, -1), -1))

    def total(self, values: np.ndarray) -> np.ndarray:
        """Over the earlier rows."""
        before = values[self.rows].cumsum() - values[self.rows]
        return self._by_row(before - before[self.first])

    def recent(self, values: np.ndarray, memory: float) -> np.ndarray:
        """load ← memory·load + (1 − memory)·value, from 0, up to the row before."""
        goes_on, size = np.arange(len(self.rows)) > self.first, len(self.rows)
        # The recursion, for all rows at once, is a bidiagonal system. It gets an upper band of
        # zeros, without which older SciPy gives NaN for a single row.
        bands = np.stack([np.zeros(size), np.ones(size), -memory * np.roll(goes_on, -1)])
        added = (1 - memory) * np.roll(values[self.rows], 1) * goes_on
        return self._by_row(scipy.linalg.solve_banded((1, 1), bands, added).round(9))

    def last(self, values: np.ndarray) -> np.ndarray:
        """The latest earlier one that is not NaN; NaN until there is one."""
        ordered = values[self.rows]
        latest = np.maximum.accumulate(np.where(np.isnan(ordered), -1, np.arange(len(ordered))))
        latest = np.append(-1, latest[:-1])
        return self._by_row(np.where(latest >= self.first, ordered[latest], np.nan))

    def moderators(
        self, shown: np.ndarray, outcome: np.ndarray, memory: float
    ) -> dict[str, np.ndarray]:
        """`outcome` is that of the rows whose advice was followed, and NaN in the others."""
        columns = 1.0 * self.position(), self.recent(shown, memory), self.last(outcome)
        return dict(zip(MODERATORS, columns, strict=True))


def moderators_of(log: Log, order: Order, memory: float) -> dict[str, np.ndarray]:
    """Outcomes are as the table has them, so a cost keeps its sign."""
    outcome = np.nan if log.reward is None else -log.reward if log.is_cost else log.reward
    return order.moderators(log.recommended >= 0, np.where(log.followed, outcome, np.nan), memory)


class History(NamedTuple):
    """The features that the earlier rows add to a case, and the memory of recent advice.

    With `is_sequence`, a person's rows are valued as one episode, unless they are in episodes.
    """

    moderators: tuple[str, ...]
    memory: float = USUAL_MEMORY
    is_sequence: bool = True
