"""The score interval for θ, which the learners and `fit` share."""

import numpy as np

NORMAL_95 = 1.959964
"""Half the width of a 95% interval, in standard errors."""


def score_interval(
    agreement: np.ndarray,
    opportunity: np.ndarray,
    overlap: np.ndarray | float,
    z: float | np.ndarray = NORMAL_95,
) -> tuple[np.ndarray, np.ndarray]:
    """The θ within z standard errors of the data: Wilson's interval when b is deterministic.

    With n the opportunity and m = 1 − θ, the agreement has the variance m·n − m²·(n − overlap). The
    ends solve (agreement − θ·n)² = z²·variance, which is the quadratic a·m² − 2·h·m + misses² = 0.
    """
    n = np.maximum(opportunity, 1e-12)
    misses = n - np.maximum(agreement, 0)  # less agreement than by chance counts as none
    a = n**2 + z**2 * (n - overlap)
    h = n * misses + z**2 * n / 2
    root = np.sqrt(np.maximum(h**2 - a * misses**2, 0))
    low = np.clip(1 - (h + root) / a, 0, 1)
    high = np.clip(1 - (h - root) / a, 0, 1)
    has_evidence = opportunity > 0
    return np.where(has_evidence, low, 0.0)[()], np.where(has_evidence, high, 1.0)[()]
