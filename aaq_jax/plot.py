"""Figures. Each function draws on the given matplotlib axes, or on new ones, and returns them."""

from aaq_jax.figures.analysis_figures import contraction, cost_profile, profile
from aaq_jax.figures.fit_figures import changes, fit, people
from aaq_jax.figures.sweep_figures import convergence, influence, regret, reward, sweep

__all__ = [
    "changes",
    "contraction",
    "convergence",
    "cost_profile",
    "fit",
    "influence",
    "people",
    "profile",
    "regret",
    "reward",
    "sweep",
]
