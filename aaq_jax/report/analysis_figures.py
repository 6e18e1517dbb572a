"""Figures of a profile, a contraction check and a fitted log."""

import numpy as np
from matplotlib.axes import Axes

from aaq_jax.logs.fit_result import Fit
from aaq_jax.planning.costs import CostProfile
from aaq_jax.planning.profiles import Profile
from aaq_jax.report.style import (
    BASELINE,
    OPTIMUM,
    Panels,
    Style,
    as_plain_text,
    label_axes,
    learner_style,
    new_panels,
)
from aaq_jax.support.labels import Label, name_actions
from aaq_jax.theory.contraction import ContractionReport

_BLUE, _RED = learner_style("aware")["color"], learner_style("blind")["color"]
_MOST_BARS = 20
_LONGEST_LABEL = 24


def profile(result: Profile, *, axes: Panels | None = None) -> Panels:
    """Values against θ with the thresholds, and the worth of more adherence, on two axes."""
    if axes is None:
        axes = new_panels(2)
    order = np.argsort(result.adherence)
    levels = result.adherence[order]
    values, slopes = axes[0], axes[1]
    values.plot(levels, result.optimal_value[order], color=_BLUE, label="best advice")
    values.plot(levels, result.blind_value[order], "--", color=_RED, label="blind advice")
    values.axhline(result.baseline_value, label="baseline", **BASELINE)
    slopes.plot(levels, result.marginal_value[order] / 100, color=_BLUE)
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
    ax.plot(share, gain, "o-", color=_BLUE, markersize=4, label="the best advice at some cost")
    own = np.searchsorted(result.advice_cost, result.own_cost, side="right") - 1
    ring: Style = {"markersize": 11, "markerfacecolor": "none", "markeredgewidth": 1.5}
    label = f"at a cost of {result.own_cost:g}: {gain[own]:.0f}% from {share[own]:.0f}%"
    ax.plot(share[own], gain[own], "o", color=_RED, label=label, **ring)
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
        ax.scatter(x[~over], values[~over], s=12, color=_BLUE, alpha=0.6, linewidths=0)
        ax.scatter(x[over], values[over], s=22, color=_RED, marker="x")
    ax.axhline(report.discount, label=f"λ = {report.discount:g}", **OPTIMUM)
    ax.set_xticks(range(len(report.ratios)), list(report.ratios))
    ax.set_ylim(bottom=0, top=1.05 * ax.get_ylim()[1])
    title = (
        f"The bound {'holds' if report.holds else 'fails'}: largest ratio {report.max_ratio:.4f}"
    )
    return label_axes(
        ax, title, "kind of pair", r"$\|Fq_1 - Fq_2\|_\infty \,/\, \|q_1 - q_2\|_\infty$"
    )


def fit(result: Fit, *, axes: Panels | None = None) -> Panels:
    """Adherence beside raw agreement, the two values, and the advice by state, on three axes."""
    if axes is None:
        axes = new_panels(3)
    _draw_adherence(axes[0], result)
    _draw_values(axes[1], result)
    _draw_advice(axes[2], result)
    return axes


def _draw_adherence(ax: Axes, result: Fit) -> None:
    interval = result.adherence, result.adherence_low, result.adherence_high
    _point_beside_interval(ax, ("raw agreement", "adherence θ"), result.agreement, interval)
    ax.set_ylim(-0.02, 1.02)
    title = "Adherence: range only" if np.isnan(result.adherence) else "Adherence, 95% interval"
    label_axes(ax, title, "", "share of advised decisions", legend=False)


def _draw_values(ax: Axes, result: Fit) -> None:
    interval = result.value, result.value_low, result.value_high
    _point_beside_interval(ax, ("baseline", "advice"), result.baseline_value, interval)
    title = f"Held-out value at θ = {result.planned_adherence:.2f}, 95% interval"
    if np.isnan(result.value):
        title = "No values: the log has no outcomes"
    label_axes(ax, title, "", "value from the start", legend=False)


def _draw_advice(ax: Axes, result: Fit) -> None:
    """A bar for the rows of each of the most visited states, named with its advice."""
    shown = np.sort(np.argsort(-result.visits, kind="stable")[:_MOST_BARS])
    for kept, colour, label in (False, _BLUE, "new advice"), (True, "0.7", "baseline kept"):
        places = np.flatnonzero(result.keeps_baseline[shown] == kept)
        if len(places):
            ax.barh(places, result.visits[shown[places]], color=colour, label=label)
    advice = name_actions(result.actions, result.recommendation)
    names = [_bar_name(result.states[state], advice[state]) for state in shown]
    ax.set_yticks(range(len(shown)), names, fontsize="small")
    ax.set(ylim=(len(shown) - 0.5, -0.5), xlim=(0, 1.45 * result.visits.max()))
    title = "Advice"
    if len(shown) < len(result.states):
        title += f" in the {len(shown)} most visited states"
    label_axes(ax, title, "rows in the log", "")


def _bar_name(state: Label, advice: Label | None) -> str:
    parts = [state] if advice is None else [state, advice]
    return as_plain_text(": ".join(str(part)[:_LONGEST_LABEL] for part in parts))


def _point_beside_interval(
    ax: Axes, names: tuple[str, str], point: float, interval: tuple[float, float, float]
) -> None:
    estimate, low, high = interval
    ax.plot(0, point, "s", color="0.4")
    ax.plot([1, 1], [low, high], "_-", color=_BLUE, markersize=12)
    ax.plot(1, estimate, "o", color=_BLUE)
    ax.set_xticks([0, 1], names)
    ax.set_xlim(-0.6, 1.6)
