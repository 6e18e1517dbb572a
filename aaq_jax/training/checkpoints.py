"""The steps at which a run is looked at."""

from collections.abc import Sequence

import numpy as np

from aaq_jax.support.checks import check_count


def check_checkpoints(checkpoints: int | Sequence[int], steps: int) -> np.ndarray:
    """Sorted steps that end with the last one.

    A number asks for that many, evenly spaced in log(steps) over the last three powers of ten.
    """
    if np.ndim(checkpoints):
        chosen = [
            check_count("a checkpoint", step, high=steps)
            for step in np.asarray(checkpoints).tolist()
        ]
    else:
        count = check_count("checkpoints", checkpoints, high=10**6)
        chosen = np.rint(np.geomspace(steps, max(steps / 1000, 1), count)).tolist()
    return np.unique([*chosen, steps]).astype(np.int64)
