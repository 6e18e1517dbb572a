"""A test that the features hold all that carries over: given them, past advice predicts nothing."""

import numpy as np

from aaq_jax.logs.features.decisions import Chances
from aaq_jax.logs.features.material import Material

_CLEAR_SCORE = 2.8
_LEAST_CORRELATION = 0.02
"""In a very long log, the values' own small errors would pass the test of significance."""


def past_advice_tells(material: Material, chances: Chances, errors: np.ndarray) -> bool:
    """Whether an episode's earlier luck in advice goes with `errors`, those of no advice; [row]."""
    log = material.log
    if log.episode is None or material.begins.all():
        return False
    weighted = material.importance.weights[:, -1] * material.known * errors
    for action in np.flatnonzero(material.allowed.any(axis=0)):
        luck = chances.weight * ((log.recommended == action) - chances.advised[:, action])
        past = log.since_start(luck)
        totals = np.bincount(material.unit, past * weighted)
        scale = np.linalg.norm(past) * np.linalg.norm(weighted)
        if abs(totals.sum()) > max(
            _CLEAR_SCORE * np.linalg.norm(totals), _LEAST_CORRELATION * scale
        ):
            return True
    return False
