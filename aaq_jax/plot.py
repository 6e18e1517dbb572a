"""Figures. Each function draws on the given matplotlib axes, or on new ones, and returns them."""

from aaq_jax.report.analyses import contraction, fit, profile
from aaq_jax.report.sweeps import convergence, influence, reward, sweep

__all__ = ["contraction", "convergence", "fit", "influence", "profile", "reward", "sweep"]
