"""A column of propensities: the chance with which each row's advice was drawn."""

import numpy as np
import scipy.special

from aaq_jax.files.table import Table
from aaq_jax.logs import thresholds
from aaq_jax.logs.diagnostics import Diagnostic, diagnose
from aaq_jax.support.checks import InputError

_WITHOUT = "; to go without the column, give --columns propensity="


def read_propensity(
    table: Table, recommended: np.ndarray, kept: np.ndarray
) -> tuple[np.ndarray, bool, list[Diagnostic]]:
    """The chance of each row's own advice, or of none; and whether it is only that of any advice.

    Many logs give the chance that advice is shown, in every row. The rows tell which kind it is.
    """
    chance, shown = table.numbers("propensity", empty=np.nan), recommended >= 0
    table.refuse(
        kept & ~((chance >= 0) & (chance <= 1)), "propensity", "is not in [0, 1]", _WITHOUT
    )
    notes, own, is_of_showing = [], chance, _is_of_showing(chance[kept], recommended[kept])
    if is_of_showing:
        own = np.where(shown, chance, 1 - chance)
        if len(np.unique(recommended[kept & shown])) > 1:
            notes.append(diagnose("propensity_of_any_advice", column=table.title("propensity")))
        elif not np.allclose(own[kept], chance[kept]):
            notes.append(diagnose("propensity_of_showing", column=table.title("propensity")))
    table.refuse(kept & (own == 0), "propensity", "rules out what this row shows", _WITHOUT)
    if not is_of_showing:
        _check_calibration(table, own[kept], recommended[kept])
    return own, is_of_showing, notes


def is_of_showing_if_any(table: Table, recommended: np.ndarray, has_advice: np.ndarray) -> bool:
    """Whether it is the chance of showing in the rows for which the adviser had some advice."""
    chance = table.numbers("propensity", empty=np.nan)[has_advice]
    is_chance = has_advice.any() and ((chance >= 0) & (chance <= 1)).all()
    return bool(is_chance and _is_of_showing(chance, recommended[has_advice]))


def _is_of_showing(chance: np.ndarray, recommended: np.ndarray) -> bool:
    """Whether advice was shown as often as the chances say, overall and where they are high.

    An advisor that seldom keeps silent can pass that test with the chances of its own advice. So
    where there are several advices, that reading must not fit better.
    """
    shown = recommended >= 0
    if shown.all():
        return False
    columns = np.column_stack([np.ones(len(chance)), chance - chance.mean()])
    score = (shown - chance) @ columns
    variance = columns.T @ ((chance * (1 - chance))[:, None] * columns) + 1e-3 * np.eye(2)
    p_value = scipy.special.chdtrc(2, score @ np.linalg.solve(variance, score))
    rival = 0.0
    if len(np.unique(recommended[shown])) > 1 and chance.min() > 0:
        excess, error = _miscalibration(chance, recommended)
        rival = scipy.special.chdtrc(len(excess), ((excess / error.clip(1e-9)) ** 2).sum())
    return bool(p_value > max(thresholds.REFUSAL_LEVEL, rival))


def _miscalibration(own: np.ndarray, recommended: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each advice that occurs, Σ 1/chance less the rows of the log, and its standard error."""
    _, option = np.unique(recommended, return_inverse=True)
    excess = np.bincount(option, 1 / own) - len(own)
    return excess, np.sqrt(np.bincount(option, (1 - own) / own**2))


def _check_calibration(table: Table, own: np.ndarray, recommended: np.ndarray) -> None:
    """The inverse chances of one advice's rows add up to the rows that could have had it."""
    excess, error = _miscalibration(own, recommended)
    if (
        excess
        > -scipy.special.ndtri(thresholds.REFUSAL_LEVEL) * error
        + thresholds.UNMATCHED_SHARE * len(own)
    ).any():
        raise InputError(
            f"{table.source}: {table.title('propensity')} is neither the chance of each row's own "
            f"advice nor the chance that advice is shown, since some advice is commoner than "
            f"either allows{_WITHOUT}"
        )
