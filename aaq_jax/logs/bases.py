"""The assumptions on which a log can value advice, and the weakest that its rows allow.

basis      an advice is worth               no advice is worth
advice     the mean of rows that showed it  the mean of rows with none
informed   the same                         that of rows whose action was not the advice
coin       θ·Q(x, advice) + (1−θ)·habit     Σ b·Q, with Q the mean by the action taken
"""

from typing import NamedTuple

import numpy as np

from aaq_jax.humans.contrast import Counts
from aaq_jax.support.checks import InputError

BASES = ("advice", "informed", "coin")
"""From the weakest assumption to the strongest."""

ADVICE, INFORMED, COIN = range(len(BASES))

NEEDS = {
    ADVICE: "rows with the advice and rows with none",
    INFORMED: "rows under two different advices, some of them not followed",
}

_ENOUGH_ROWS, _ENOUGH_SHARE = 10, 0.05
"""A state has enough rows of a kind if it has this many, or if they are this share of its rows.
Where it has enough for no basis but the coin, even one row will do: wide is better than wrong."""

_FEWEST_TELLING_ROWS = 20
"""A smaller state may lack some kind of row by chance, so it says little about the log's design."""

MINOR_SHARE = 0.05
"""States that hold no more of the rows than this do not force a stronger basis on the others."""


def enough_rows(visits: np.ndarray) -> np.ndarray:
    return np.clip(_ENOUGH_SHARE * visits, 1, _ENOUGH_ROWS)


class Footing(NamedTuple):
    """What a log's values rest on.

    Attributes:
        stated: the basis of the claim, as a position in BASES.
        by_state: the basis on which each state is estimated, [state].
        unsupported: bool [state]: its rows need more than `stated`. Such a state gets no advice,
            and intervals are widened by all that it could add or take away.
    """

    stated: int
    by_state: np.ndarray
    unsupported: np.ndarray


class Allowance(NamedTuple):
    """What each state's own rows allow; all [state].

    Attributes:
        weakest: the weakest basis.
        is_settled: everyone took one action there, though many must have ignored the advice. So it
            is their habit too, and the coin's estimate needs no more than the basis `informed`.
    """

    weakest: np.ndarray
    is_settled: np.ndarray
    visits: np.ndarray

    @staticmethod
    def of(counts: Counts[np.ndarray], most_adherence: float) -> "Allowance":
        unadvised, unasked = counts.unadvised.sum(axis=1), counts.unasked().sum(axis=1)
        visits = counts.advised.sum(axis=1) + unadvised
        enough = enough_rows(visits)
        under_other_advice = visits - np.maximum(counts.advised.max(axis=1), unadvised)
        habit_rows = np.minimum(under_other_advice, unasked)
        is_unanimous = (counts.followed + counts.unasked()).max(axis=1) == visits
        is_settled = (
            is_unanimous & ((1 - most_adherence) * visits >= _ENOUGH_ROWS) & (habit_rows < enough)
        )
        in_order = [
            (unadvised >= enough, ADVICE),
            ((habit_rows >= enough) | is_settled, INFORMED),
            (unadvised > 0, ADVICE),
            (habit_rows > 0, INFORMED),
        ]
        allows, bases = zip(*in_order, strict=True)
        return Allowance(np.select(allows, bases, COIN), is_settled, visits)


def find_footing(allowance: Allowance, assume: str | None, shares_rows: bool) -> Footing:
    """The basis that was asked for; or else the weakest that nearly all of the log allows.

    Args:
        shares_rows: a small state can lean on its neighbours for the rows that it lacks.
    """
    weakest, is_settled, visits = allowance
    share, is_telling = visits / visits.sum(), visits >= _FEWEST_TELLING_ROWS

    def is_allowed(basis: int) -> bool:
        lacking = weakest > basis
        return share[lacking & is_telling].sum() <= MINOR_SHARE and share[lacking].sum() <= 0.5

    if assume is None:
        stated, by_state = next(filter(is_allowed, (ADVICE, INFORMED)), COIN), weakest
    else:
        stated = BASES.index(assume)
        by_state = np.maximum(weakest, stated)
        if not share[weakest <= stated].any():
            raise InputError(
                f"the basis {assume} needs, in one state, {NEEDS[stated]}; this log has no such "
                f"state. The weakest that it allows is {BASES[weakest.min()]}"
            )
    borrows = (visits == 0) | (shares_rows & ~is_telling)
    by_state = np.where(borrows, stated, by_state)
    unsupported = by_state > stated
    return Footing(stated, np.where(is_settled & (by_state > ADVICE), COIN, by_state), unsupported)
