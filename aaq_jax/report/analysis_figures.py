"""Figures of the two profiles, and of a contraction check."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from aaq_jax.report.style import (
    BASELINE,
    BLUE,
    OPTIMUM,
    RED,
    Panels,
    Style,
    as_plain_text,
    label_axes,
    new_panels,
)

if TYPE_CHECKING:
    from aaq_jax.planning.costs import CostProfile
    from aaq_jax.planning.profiles import Profile
    from aaq_jax.theory.contraction import ContractionReport


def profile(result: Profile, *, axes: Panels | None = None) -> Panels:
    """Values against θ with the thresholds, and the worth of more adherence, on two axes."""
    if axes is None:
        axes = new_panels(2)
    order = np.argsort(result.adherence)
    levels = result.adherence[order]
    values, slopes = axes[0], axes[1]
    values.plot(levels, result.optimal_value[order], color=BLUE, label="best advice")
    values.plot(levels, result.blind_value[order], "--", color=RED, label="blind advice")
    values.axhline(result.baseline_value, label="baseline", **BASELINE)
    slopes.plot(levels, result.marginal_value[order] / 100, color=BLUE)
    if len(result.thresholds):
        height = 1 if len(result.thresholds) <= 12 else 0.03
        ticks: Style = {
            "color": "0.7",
            "linewidth": 0.8,
            "zorder": 0,
            "label": "the advice changes",
        }
        values.vlines(result.thresholds, 0, height, transform=values.get_xaxis_transform(), **ticks)
    label_axes(values, as_plain_text(result.name), "adherence θ", "value from the start")
    title = "What one more point of adherence is worth"
    label_axes(slopes, title, "adherence θ", "value gained for 0.01 more θ", legend=False)
    return axes


def cost_profile(result: CostProfile, *, ax: Axes | None = None) -> Axes:
    """The gain that is kept against the share of decisions with advice."""
    ax = new_panels(1)[0] if ax is None else ax
    share, gain = 100 * result.share_advised, 100 * np.nan_to_num(result.gain)
    ax.plot(share, gain, "o-", color=BLUE, markersize=4, label="the best advice at some cost")
    own = np.searchsorted(result.advice_cost, result.own_cost, side="right") - 1
    ring: Style = {"markersize": 11, "markerfacecolor": "none", "markeredgewidth": 1.5}
    label = f"at a cost of {result.own_cost:g}: {gain[own]:.0f}% from {share[own]:.0f}%"
    ax.plot(share[own], gain[own], "o", color=RED, label=label, **ring)
    title = "What rarer advice keeps" if len(share) > 1 else "No advice adds anything"
    ax.set_ylim(-4, 106)
    return label_axes(
        ax,
        f"{as_plain_text(result.name)}\n{title}",
        "decisions with advice, discounted (%)",
        "gain kept, before the cost (%)",
    )


def contraction(report: ContractionReport, *, ax: Axes | None = None) -> Axes:
    """Every measured ratio, by the kind of pair, against λ."""
    ax = new_panels(1)[0] if ax is None else ax
    for position, ratios in enumerate(report.ratios.values()):
        values = ratios.ravel()
        x = position + np.linspace(-0.3, 0.3, len(values))
        within_bound = values <= report.discount + report.tolerance + 1e-6
        over = ~within_bound & (not report.holds)
        ax.scatter(x[~over], values[~over], s=12, color=BLUE, alpha=0.6, linewidths=0)
        ax.scatter(x[over], values[over], s=22, color=RED, marker="x")
    ax.axhline(report.discount, label=f"λ = {report.discount:g}", **OPTIMUM)
    ax.set_xticks(range(len(report.ratios)), list(report.ratios))
    ax.set_ylim(bottom=0, top=1.05 * ax.get_ylim()[1])
    title = (
        f"The bound {'holds' if report.holds else 'fails'}: largest ratio {report.max_ratio:.4f}"
    )
    return label_axes(
        ax, title, "kind of pair", r"$\|Fq_1 - Fq_2\|_\infty \,/\, \|q_1 - q_2\|_\infty$"
    )
