"""Adherence-aware Q-learning: the best advice for people who follow it only some of the time."""

import importlib
from typing import TYPE_CHECKING

from aaq_jax.version import __version__

if TYPE_CHECKING:
    from aaq_jax import plot
    from aaq_jax._public import *  # noqa: F403

__all__ = [  # noqa: F405
    "MDP",
    "NO_ADVICE",
    "AdherenceEstimate",
    "Advisor",
    "ContractionReport",
    "CostProfile",
    "Diagnostic",
    "Environment",
    "Fit",
    "Human",
    "InputError",
    "InputWarning",
    "Learner",
    "Plan",
    "Policy",
    "Problem",
    "Profile",
    "Rule",
    "Signal",
    "Simulator",
    "Situation",
    "SweepResult",
    "Task",
    "TrainResult",
    "Transition",
    "__version__",
    "adherence_operator",
    "check_contraction",
    "cost_profile",
    "envs",
    "evaluate",
    "fit",
    "from_arrays",
    "human_action",
    "humans",
    "learners",
    "load_sweep",
    "make_task",
    "plot",
    "printed_operator",
    "profile",
    "read_problem",
    "simulate",
    "solve",
    "state_value",
    "sweep",
    "td_error",
    "train",
]


def __getattr__(name: str) -> object:
    # Loaded on first use, so that `aaq --help` does not wait for JAX, nor `solve` for matplotlib.
    if name in ("envs", "humans", "learners", "plot"):
        return importlib.import_module(f"aaq_jax.{name}")
    if name in __all__:
        return getattr(importlib.import_module("aaq_jax._public"), name)
    raise AttributeError(f"module 'aaq_jax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
