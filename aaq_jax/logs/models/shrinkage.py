"""Sparse Bayesian regression on groups of columns, after Tipping and Faul (2003).

Each term's coefficients have a Gaussian prior. Its variance v is fitted by the marginal likelihood,
so a useless term gets 0.
"""

import itertools
from collections.abc import Sequence

import numpy as np
from scipy.linalg.blas import dgemm

_SWEEPS = 2
_SIGNAL_TO_NOISE = np.logspace(-1.5, 5, 27)
_LEAST_NOISE = 1e-3
"""As a share of the target's variance. With less of it, or more signal, the updates lose digits."""


def shrink(
    gram: np.ndarray,
    rows: int,
    sizes: Sequence[int],
    penalties: Sequence[float],
    order: Sequence[int],
) -> tuple[np.ndarray, float]:
    """The posterior mean of the coefficients, and the log-likelihood less the terms' penalties.

    With the target's covariance σ²·C, where C = I + Σ v·ΦΦᵀ, `left` is the Gram matrix under C⁻¹.
    Each term's v in turn gets its likeliest value given the others.

    Args:
        gram: of the centred columns, term after term, with the target last.
        sizes, penalties: each term's columns, and the log-likelihood that it must add.
        order: in which the terms are tried.
    """
    left, variances, log_determinant = gram.copy("F"), np.zeros(len(sizes)), 0.0
    spans = list(itertools.starmap(slice, itertools.pairwise(np.cumsum([0, *sizes]))))
    left[-1, -1] *= 1 + _LEAST_NOISE
    scale = gram.diagonal()[:-1].max()
    for term in [*order] * _SWEEPS:
        span, old = spans[term], variances[term]
        precision, vectors = np.linalg.eigh(left[span, span])
        without = (1 - old * precision).clip(1e-12)
        information, score = precision.clip(0) / without, vectors.T @ left[span, -1] / without
        if information[-1] <= 1e-9 * scale + 1e-9:
            continue
        noise = left[-1, -1] / max(rows - 1, 1)
        tried = _SIGNAL_TO_NOISE[:, None] / information[-1]
        spread = 1 + tried * information
        gain = (tried * score**2 / (noise * spread) - np.log(spread)).sum(axis=1) / 2
        new = tried[gain.argmax(), 0] if gain.max() > penalties[term] else 0.0
        if new != old:
            ratio, through = (
                (1 + old * information) / (1 + new * information),
                left[:, span] @ vectors,
            )
            # left −= through·D·throughᵀ, in place, since a temporary would take most of the time.
            left = dgemm(old - new, through * ratio, through, 1, left, trans_b=1, overwrite_c=1)
            variances[term] = new
            log_determinant -= np.log(ratio).sum()
    misfit = (rows - 1) * np.log(left[-1, -1]) + log_determinant
    return np.repeat(variances, sizes) * left[:-1, -1], -misfit / 2 - (variances > 0) @ penalties
