"""Figures. Each function draws on the given matplotlib axes, or on new ones, and returns them."""

from aaq_jax.report.analysis_figures import contraction, fit, profile
from aaq_jax.report.sweep_figures import convergence, influence, reward, sweep

__all__ = ["contraction", "convergence", "fit", "influence", "profile", "reward", "sweep"]
