"""Figures of a sweep. Bands and bars are 95% intervals of the mean over seeds."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from matplotlib.ticker import EngFormatter, NullLocator

from aaq_jax.humans.adherence import DEFAULT_ADHERENCE
from aaq_jax.report.style import (
    BASELINE,
    OPTIMUM,
    Panels,
    as_plain_text,
    label_axes,
    learner_style,
    mark_off_scale,
    name_figure,
    new_panels,
)
from aaq_jax.support.checks import InputError, check_choice
from aaq_jax.sweeps.sweep_result import SweepResult, mean_interval

_CURVES = {
    "value": "true value of the learned advice",
    "estimated_value": "the learner's own estimate of the value",
    "gain": "gain (0: no advice, 1: best advice)",
    "adherence_estimate": "the learner's estimate of θ",
}
_OPTIMUM_LABEL = "best advice, exact"
SWEEP_PANELS = 4


def _nearest_level(result: SweepResult, adherence: float | None) -> int:
    distance = np.abs(result.levels - (DEFAULT_ADHERENCE if adherence is None else adherence))
    if adherence is not None and distance.min() > 1e-9:
        raise InputError(f"the sweep has no adherence {adherence}; it has {result.levels.tolist()}")
    return int(distance.argmin())


def _draw_means(ax: Axes, result: SweepResult, x: np.ndarray, curves: np.ndarray) -> None:
    """One line for each learner, from curves of shape [learner, seed, x]."""
    for name, curve in zip(result.learners, curves, strict=True):
        if np.isnan(curve).all():  # as the θ̂ of a learner that has none
            continue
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
            label = f"{as_plain_text(name)}: −∞ for some seed"
            mark_off_scale(ax, x[is_lost], label, style["color"])
        if len(x) > 1:
            ax.fill_between(x, low, high, color=style["color"], alpha=0.2, linewidth=0)
        else:
            ax.vlines(x, low, high, color=style["color"])


def _draw_baseline(ax: Axes, value: float) -> None:
    label = "no advice" if np.isfinite(value) else "no advice: not finite"
    ax.axhline(value, label=label, **BASELINE)


def _new_named_panel(result: SweepResult) -> Axes:
    ax = new_panels(1)[0]
    name_figure(ax, result.settings["problem"])
    return ax


def _label(ax: Axes, result: SweepResult, title: str, xlabel: str, ylabel: str) -> Axes:
    seeds = len(result.seeds)
    if seeds == 1:
        return label_axes(ax, f"{title}, one seed", xlabel, ylabel)
    band = Patch(color="0.8", linewidth=0, label=f"95% interval of the\nmean of {seeds:,} seeds")
    return label_axes(ax, title, xlabel, ylabel, [band] if ax.collections else [])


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
    """A curve of a sweep against the number of decisions.

    Args:
        adherence: one of the swept θ. Default: the one nearest to 0.7.
        curve: "value", "estimated_value", "gain" or "adherence_estimate".

    >>> import aaq_jax as aaq
    >>> result = aaq.sweep(aaq.envs.shortcut(), [0.7, 1], learners="aware", seeds=4, steps=500)
    >>> aaq.plot.convergence(result, 0.7, curve="adherence_estimate").get_ylabel()
    "the learner's estimate of θ"
    """
    check_choice("curve", curve, _CURVES)
    level = _nearest_level(result, adherence)
    ax = _new_named_panel(result) if ax is None else ax
    _draw_means(ax, result, result.checkpoints, getattr(result, curve)[:, level])
    title = f"Learning at θ = {result.levels[level]:g}"
    if curve == "adherence_estimate":
        is_estimated = not np.isnan(result.adherence_estimate).all()
        title = "Estimated adherence θ̂" if is_estimated else "No learner here estimates θ"
        truth = "true θ" if result.adherence.ndim == 1 else "mean of the true θ"
        ax.axhline(result.levels[level], label=f"{truth}: {result.levels[level]:g}", **OPTIMUM)
    else:
        optimum = 1 if curve == "gain" else result.optimal_value[level]
        if np.isfinite(optimum):
            ax.axhline(optimum, label=_OPTIMUM_LABEL, **OPTIMUM)
        _draw_baseline(ax, 0 if curve == "gain" else result.baseline_value)
    _count_decisions(ax, result.checkpoints)
    return _label(ax, result, title, "decisions", _CURVES[curve])


def reward(result: SweepResult, adherence: float | None = None, *, ax: Axes | None = None) -> Axes:
    """The reward a step that each learner really earned, exploration included, at one swept θ.

    >>> import aaq_jax as aaq
    >>> result = aaq.sweep(aaq.envs.shortcut(), [0.7, 1], learners="aware", seeds=4, steps=500)
    >>> aaq.plot.reward(result, adherence=1).get_title()
    'Actual reward at θ = 1'
    """
    level = _nearest_level(result, adherence)
    ax = _new_named_panel(result) if ax is None else ax
    _draw_means(ax, result, result.checkpoints, result.average_reward[:, level])
    ax.axhline(result.baseline_reward, label="no advice, in the long run", **BASELINE)
    _count_decisions(ax, result.checkpoints)
    title = f"Actual reward at θ = {result.levels[level]:g}"
    return _label(ax, result, title, "decisions", "average reward a step so far")


def influence(result: SweepResult, *, ax: Axes | None = None) -> Axes:
    """The final value of each learner's advice against θ.

    >>> import aaq_jax as aaq
    >>> result = aaq.sweep(aaq.envs.shortcut(), [0.7, 1], learners="aware", seeds=4, steps=500)
    >>> aaq.plot.influence(result).get_title()
    'After 500 decisions'
    """
    ax = _new_named_panel(result) if ax is None else ax
    order = np.argsort(result.levels)
    levels = result.levels[order]
    _draw_means(ax, result, levels, result.value[..., -1][:, order].swapaxes(1, 2))
    if np.isfinite(result.optimal_value).any():
        span = levels if len(levels) > 1 else levels + np.array([-0.1, 0.1])
        best = np.broadcast_to(result.optimal_value[order], len(span))
        ax.plot(span, best, label=_OPTIMUM_LABEL, **OPTIMUM)
    _draw_baseline(ax, result.baseline_value)
    ax.set_xlim(-0.03, 1.03)
    title = f"After {result.checkpoints[-1]:,} decisions"
    return _label(ax, result, title, "adherence θ", _CURVES["value"])


def sweep(
    result: SweepResult, adherence: float | None = None, *, axes: Panels | None = None
) -> Panels:
    """`convergence`, `reward` and `influence` on three axes, and θ̂ on a fourth if there is one.

    With no `axes` it draws all four and returns the first three; `axes[0].figure.axes` has all.

    >>> import aaq_jax as aaq
    >>> result = aaq.sweep(aaq.envs.shortcut(), [0.7, 1], learners="aware", seeds=4, steps=500)
    >>> axes = aaq.plot.sweep(result)
    >>> axes[0].figure.savefig("sweep.pdf")
    """
    if axes is None:
        return sweep(result, adherence, axes=new_panels(SWEEP_PANELS))[:3]
    name_figure(axes[0], result.settings["problem"])
    convergence(result, adherence, ax=axes[0])
    reward(result, adherence, ax=axes[1])
    influence(result, ax=axes[2])
    if len(axes) > 3:
        convergence(result, adherence, curve="adherence_estimate", ax=axes[3])
    return axes
