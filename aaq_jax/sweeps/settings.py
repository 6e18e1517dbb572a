"""The record of what a sweep was asked to do, by which a folder knows its own sweep."""

import importlib.metadata
import platform

import jax
import numpy as np

from aaq_jax.learning.interface import AnyLearner
from aaq_jax.model.problem import Problem
from aaq_jax.support.archive import Header
from aaq_jax.support.digests import describe, digest
from aaq_jax.sweeps.grid import Grid
from aaq_jax.training.worlds import Learnable
from aaq_jax.version import __version__


class SettingsRecipe:
    """Gives the settings when it is called. A sweep with no folder may never need them.

    The costly part, hashing a Problem's tables, waits until then, since they cannot change. What
    a user can still edit, such as a constant that their learner reads, is noted at once.
    """

    def __init__(
        self,
        problem: Learnable,
        learners: dict[str, AnyLearner],
        grid: Grid,
        episode_length: int,
        restart: str,
        note: str,
    ) -> None:
        self._unhashed = problem if isinstance(problem, Problem) else None
        self._note = str(note)
        seeds_count_up = np.array_equal(grid.seeds, np.arange(len(grid.seeds)))
        self._identity: Header = {
            "problem": problem.name,
            "problem_digest": digest(problem) if self._unhashed is None else None,
            "discount": problem.discount,
            "learners": [[name, describe(learner)] for name, learner in learners.items()],
            "adherence": grid.levels.tolist(),
            "seeds": len(grid.seeds) if seeds_count_up else grid.seeds.tolist(),
            "seed": grid.seed,
            "steps": grid.steps,
            "checkpoints": grid.checkpoints.tolist(),
            "episode_length": episode_length,
            "restart": restart,
            "keep_q": bool(grid.keep_q),
        }

    def __call__(self) -> Header:
        identity = dict(self._identity)
        if self._unhashed is not None:
            identity["problem_digest"] = digest(self._unhashed)
        fingerprint = digest(identity)
        return identity | {"fingerprint": fingerprint, "versions": _versions(), "note": self._note}


def _versions() -> dict[str, str]:
    return {
        **{name: importlib.metadata.version(name) for name in ("jax", "jaxlib", "optax")},
        "aaq-jax": __version__,
        "numpy": np.__version__,
        "python": platform.python_version(),
        "backend": jax.default_backend(),
    }
