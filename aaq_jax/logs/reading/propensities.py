"""A column of propensities: the chance with which each row's advice was drawn."""

import numpy as np
import scipy.special

from aaq_jax.io.table import Table
from aaq_jax.support.checks import InputError

_WITHOUT = "; to go without the column, give --columns propensity="
_LEVEL = 1e-4
_UNMATCHED_SHARE = 0.02
"""Of the rows, so many may have had no chance of other advice, or a rounded one."""


def read_propensity(
    table: Table, advice: np.ndarray, is_used: np.ndarray, has_advice: np.ndarray, is_own: bool
) -> tuple[np.ndarray, bool]:
    """The chance of each row's own option; and whether that is only "some advice" or "none".

    The inverse chances of one option's rows add up to the rows that could have had it. That tells
    the chance of showing, of the row's arm, and of its advice apart, and refuses any other column.

    Args:
        has_advice: the rows for which the adviser had some, hidden or not, as far as is known.
        is_own: the column is known to be of the row's own advice.
    """
    chance, shown = table.numbers("propensity", empty=np.nan), advice >= 0
    drawn = is_used & has_advice
    table.refuse(
        drawn & ~((chance >= 0) & (chance <= 1)), "propensity", "is not in [0, 1]", _WITHOUT
    )
    if not is_own and not shown[drawn].all() and shown[drawn].any():
        readings = np.where(shown, chance, 1 - chance), chance
        fits = [_fit_of_arms(own[drawn], shown[drawn]) for own in readings]
        if max(fits) > _LEVEL:
            return np.where(drawn, readings[np.argmax(fits)], 1), True
    table.refuse(drawn & (chance == 0), "propensity", "rules out what this row shows", _WITHOUT)
    chance, used = np.where(is_used & (chance > 0), chance, 1), np.flatnonzero(is_used)
    excess, error = _miscalibration(chance[used], advice[used] + 1)
    if (excess > -scipy.special.ndtri(_LEVEL) * error + _UNMATCHED_SHARE * len(used)).any():
        raise InputError(
            f"{table.source}: {table.title('propensity')} is neither the chance of each row's own "
            f"advice nor the chance that advice is shown, since some advice is commoner than "
            f"either allows{_WITHOUT}"
        )
    return chance, False


def _miscalibration(own: np.ndarray, option: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each option, Σ 1/chance less the rows, and its standard error."""
    return np.bincount(option, 1 / own) - len(own), np.sqrt(np.bincount(option, (1 - own) / own**2))


def _fit_of_arms(own: np.ndarray, shown: np.ndarray) -> float:
    """The p-value of a score test, that advice was shown as often as these chances of each row's
    own arm say, both overall and where they are high."""
    if not (own > 0).all():
        return 0.0
    chance = np.where(shown, own, 1 - own)
    columns = np.column_stack([np.ones(len(chance)), chance - chance.mean()])
    score = (shown - chance) @ columns
    variance = columns.T @ ((chance * (1 - chance))[:, None] * columns) + 1e-3 * np.eye(2)
    return float(scipy.special.chdtrc(2, score @ np.linalg.solve(variance, score)))
