"""A column of propensities: the chance with which each row's advice was drawn."""

import numpy as np
import scipy.special

from aaq_jax.files.table import Table
from aaq_jax.support.checks import InputError

_IMPLAUSIBLE = 1e-4
_WITHOUT = "; to go without the column, give --columns propensity="


def read_propensity(
    table: Table, recommended: np.ndarray, kept: np.ndarray
) -> tuple[np.ndarray, bool, list[str]]:
    """The chance of each row's own advice, or of none; and whether it is only that of any advice.

    Many logs give the chance that advice is shown, in every row. The rows tell which kind it is.
    """
    chance, shown = table.numbers("propensity", empty=np.nan), recommended >= 0
    table.refuse(
        kept & ~((chance >= 0) & (chance <= 1)), "propensity", "is not in [0, 1]", _WITHOUT
    )
    notes, own, is_of_showing = [], chance, _is_of_showing(chance[kept], shown[kept])
    if is_of_showing:
        own = np.where(shown, chance, 1 - chance)
        if len(np.unique(recommended[kept & shown])) > 1:
            notes.append(
                f"{table.title('propensity')} is read as the chance that any advice is shown; "
                "which advice it was must still depend on the state or the features alone"
            )
        elif not np.allclose(own[kept], chance[kept]):
            notes.append(f"{table.title('propensity')} is read as the chance that advice is shown")
    table.refuse(kept & (own == 0), "propensity", "rules out what this row shows", _WITHOUT)
    if not is_of_showing:
        _check_calibration(table, own[kept], recommended[kept])
    return own, is_of_showing, notes


def _is_of_showing(chance: np.ndarray, shown: np.ndarray) -> bool:
    """Whether advice was shown as often as the chances say, overall and where they are high."""
    if shown.all():
        return False
    columns = np.column_stack([np.ones(len(chance)), chance - chance.mean()])
    score = (shown - chance) @ columns
    variance = columns.T @ ((chance * (1 - chance))[:, None] * columns) + 1e-3 * np.eye(2)
    return bool(scipy.special.chdtrc(2, score @ np.linalg.solve(variance, score)) > _IMPLAUSIBLE)


def _check_calibration(table: Table, own: np.ndarray, recommended: np.ndarray) -> None:
    """The inverse chances of one advice's rows add up to the rows that could have had it."""
    option = recommended + 1
    excess = np.bincount(option, 1 / own) - len(own)
    error = np.sqrt(np.bincount(option, (1 - own) / own**2))
    if (excess > -scipy.special.ndtri(_IMPLAUSIBLE) * error + 0.02 * len(own)).any():
        raise InputError(
            f"{table.source}: {table.title('propensity')} is neither the chance of each row's own "
            f"advice nor the chance that advice is shown, since some advice is commoner than "
            f"either allows{_WITHOUT}"
        )
