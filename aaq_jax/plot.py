"""Figures. Each function draws on the given matplotlib axes, or on new ones, and returns them."""

from aaq_jax.report.analysis_figures import contraction, cost_profile, profile
from aaq_jax.report.fit_figures import changes, fit, people
from aaq_jax.report.sweep_figures import convergence, influence, regret, reward, sweep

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
