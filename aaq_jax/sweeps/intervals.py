"""Means over seeds, and their intervals."""

import numpy as np
import scipy.special


@np.errstate(invalid="ignore")  # at discount 1, advice that never ends is worth −∞
def mean_interval(
    values: np.ndarray, axis: int = 0, margins: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mean over seeds with its 95% Student interval; from one seed there is no interval.

    Args:
        margins: of each value's own interval, if it is a mean of rollouts. All runs meet the same
            rollouts, so that error does not average out.
    """
    count, mean = values.shape[axis], values.mean(axis=axis)
    if count < 2:
        return mean, mean * np.nan, mean * np.nan
    quantile = scipy.special.stdtrit(count - 1, 0.975)
    half_width = quantile * values.std(axis=axis, ddof=1) / count**0.5
    if margins is not None:
        half_width = np.hypot(half_width, margins.mean(axis=axis))
    return mean, mean - half_width, mean + half_width


def mean_of_known(values: np.ndarray, axis: int) -> np.ndarray:
    """`nanmean`, without its warning."""
    with np.errstate(invalid="ignore"):
        return np.nansum(values, axis) / (~np.isnan(values)).sum(axis)
