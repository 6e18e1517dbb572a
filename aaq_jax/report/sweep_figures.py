"""Figures of a sweep. Bands and bars are 95% intervals of the mean over seeds."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter, NullLocator

from aaq_jax.humans.adherence import DEFAULT_ADHERENCE
from aaq_jax.report.style import (
    BASELINE,
    OPTIMUM,
    Panels,
    as_plain_text,
    label_axes,
    learner_style,
    new_panels,
)
from aaq_jax.support.checks import InputError, check_choice
from aaq_jax.sweeps.sweep_result import SweepResult, mean_interval

_CURVES = {
    "value": "true value of the learned advice",
    "estimated_value": "the learner's own estimate of the value",
    "gain": "gain (0: baseline, 1: optimum)",
}


def _nearest_level(result: SweepResult, adherence: float | None) -> int:
    distance = np.abs(result.levels - (DEFAULT_ADHERENCE if adherence is None else adherence))
    if adherence is not None and distance.min() > 1e-9:
        raise InputError(f"the sweep has no adherence {adherence}; it has {result.levels.tolist()}")
    return int(distance.argmin())


def _draw_means(ax: Axes, result: SweepResult, x: np.ndarray, curves: np.ndarray) -> None:
    """One line for each learner, from curves of shape [learner, seed, x]."""
    for name, curve in zip(result.learners, curves, strict=True):
        mean, low, high = mean_interval(curve)
        style = learner_style(name, result.learners)
        ax.plot(
            x,
            mean,
            label=as_plain_text(name),
            linewidth=1.4,
            markevery=max(len(x) // 12, 1),
            **style,
        )
        if (is_lost := mean == -np.inf).any():  # at discount 1, some seed's advice never ends
            ax.plot(
                x[is_lost],
                np.zeros(is_lost.sum()),
                transform=ax.get_xaxis_transform(),
                label=f"{as_plain_text(name)}: −∞ for some seed",
                linestyle="none",
                marker="v",
                color=style["color"],
                clip_on=False,
            )
        if len(x) > 1:
            ax.fill_between(x, low, high, color=style["color"], alpha=0.2, linewidth=0)
        else:
            ax.vlines(x, low, high, color=style["color"])


def _draw_baseline(ax: Axes, value: float) -> None:
    label = "baseline" if np.isfinite(value) else "baseline: not finite"
    ax.axhline(value, label=label, **BASELINE)


def _count_decisions(ax: Axes, checkpoints: np.ndarray) -> None:
    """A logarithmic axis. Over many decades, minor ticks and exponents are half of the drawing."""
    ax.set_xscale("log")
    if checkpoints[-1] >= 100 * checkpoints[0]:
        ax.xaxis.set_minor_locator(NullLocator())
        ax.xaxis.set_major_formatter(EngFormatter(sep=""))


def convergence(
    result: SweepResult,
    adherence: float | None = None,
    *,
    curve: str = "value",
    ax: Axes | None = None,
) -> Axes:
    """A `curve` ("value", "estimated_value" or "gain") against decisions, at one swept θ.

    The default θ is the one nearest to 0.7.
    """
    check_choice("curve", curve, _CURVES)
    level = _nearest_level(result, adherence)
    ax = new_panels(1)[0] if ax is None else ax
    _draw_means(ax, result, result.checkpoints, getattr(result, curve)[:, level])
    optimum = 1 if curve == "gain" else result.optimal_value[level]
    baseline = 0 if curve == "gain" else result.baseline_value
    if np.isfinite(optimum):
        ax.axhline(optimum, label="exact optimum", **OPTIMUM)
    _draw_baseline(ax, baseline)
    _count_decisions(ax, result.checkpoints)
    return label_axes(
        ax, f"Convergence at θ = {result.levels[level]:g}", "decisions", _CURVES[curve]
    )


def reward(result: SweepResult, adherence: float | None = None, *, ax: Axes | None = None) -> Axes:
    """The reward a step that each learner really earned, exploration included, at one swept θ."""
    level = _nearest_level(result, adherence)
    ax = new_panels(1)[0] if ax is None else ax
    _draw_means(ax, result, result.checkpoints, result.average_reward[:, level])
    ax.axhline(result.baseline_reward, label="baseline, in the long run", **BASELINE)
    _count_decisions(ax, result.checkpoints)
    title = f"Actual reward at θ = {result.levels[level]:g}"
    return label_axes(ax, title, "decisions", "average reward a step so far")


def influence(result: SweepResult, *, ax: Axes | None = None) -> Axes:
    """The final value of each learner's advice against θ."""
    ax = new_panels(1)[0] if ax is None else ax
    order = np.argsort(result.levels)
    levels = result.levels[order]
    _draw_means(ax, result, levels, result.value[..., -1][:, order].swapaxes(1, 2))
    if np.isfinite(result.optimal_value).any():
        span = levels if len(levels) > 1 else levels + np.array([-0.1, 0.1])
        best = np.broadcast_to(result.optimal_value[order], len(span))
        ax.plot(span, best, label="exact optimum", **OPTIMUM)
    _draw_baseline(ax, result.baseline_value)
    ax.set_xlim(-0.03, 1.03)
    title = f"After {result.checkpoints[-1]:,} decisions"
    return label_axes(ax, title, "adherence θ", _CURVES["value"])


def sweep(
    result: SweepResult, adherence: float | None = None, *, axes: Panels | None = None
) -> Panels:
    """`convergence`, `reward` and `influence`, on three axes."""
    if axes is None:
        axes = new_panels(3)
    convergence(result, adherence, ax=axes[0])
    reward(result, adherence, ax=axes[1])
    influence(result, ax=axes[2])
    return axes
