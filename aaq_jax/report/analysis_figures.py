"""Figures of a profile, a contraction check and a fitted log."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from aaq_jax.logs.fit_result import Fit
from aaq_jax.planning.profiles import Profile
from aaq_jax.report.style import BASELINE, OPTIMUM, finish, look, new_axes, plain
from aaq_jax.theory.contraction import ContractionReport

_BLUE, _RED = look("aware")["color"], look("blind")["color"]
_MOST_BARS = 20


def profile(result: Profile, *, axes: Any = None) -> Any:
    """Values against θ with the thresholds, and the worth of more adherence, on two axes."""
    if axes is None:
        axes = new_axes(2)
    order = np.argsort(result.adherence)
    levels, values, slopes = result.adherence[order], axes[0], axes[1]
    values.plot(levels, result.optimal_value[order], color=_BLUE, label="best advice")
    values.plot(levels, result.blind_value[order], "--", color=_RED, label="blind advice")
    values.axhline(result.baseline_value, label="baseline", **BASELINE)
    slopes.plot(levels, result.marginal_value[order] / 100, color=_BLUE)
    if len(result.thresholds):
        height = 1 if len(result.thresholds) <= 12 else 0.03
        ticks = {"color": "0.7", "linewidth": 0.8, "zorder": 0, "label": "the advice changes"}
        values.vlines(result.thresholds, 0, height, transform=values.get_xaxis_transform(), **ticks)
    finish(values, plain(result.name), "adherence θ", "value from the start")
    title = "What one more point of adherence is worth"
    finish(slopes, title, "adherence θ", "value gained for 0.01 more θ", legend=False)
    return axes


def contraction(report: ContractionReport, *, ax: Any = None) -> Axes:
    """Every measured ratio, by the kind of pair, against λ."""
    ax = new_axes(1) if ax is None else ax
    for position, ratios in enumerate(report.ratios.values()):
        values = ratios.ravel()
        x = position + np.linspace(-0.3, 0.3, len(values))
        over = ~(values <= report.discount + report.tolerance + 1e-6) & (not report.holds)
        ax.scatter(x[~over], values[~over], s=12, color=_BLUE, alpha=0.6, linewidths=0)
        ax.scatter(x[over], values[over], s=22, color=_RED, marker="x")
    ax.axhline(report.discount, label=f"λ = {report.discount:g}", **OPTIMUM)
    ax.set_xticks(range(len(report.ratios)), list(report.ratios))
    ax.set_ylim(bottom=0, top=1.05 * ax.get_ylim()[1])
    title = (
        f"The bound {'holds' if report.holds else 'fails'}: largest ratio {report.max_ratio:.4f}"
    )
    return finish(ax, title, "kind of pair", r"$\|Fq_1 - Fq_2\|_\infty \,/\, \|q_1 - q_2\|_\infty$")


def fit(result: Fit, *, axes: Any = None) -> Any:
    """Adherence beside raw agreement, the two values, and the advice by state, on three axes."""
    if axes is None:
        axes = new_axes(3)
    adherence = result.adherence, result.adherence_low, result.adherence_high
    _two_estimates(axes[0], ("raw agreement", "adherence θ"), result.agreement, *adherence)
    axes[0].set_ylim(-0.02, 1.02)
    title = "Adherence: range only" if np.isnan(result.adherence) else "Adherence, 95% interval"
    finish(axes[0], title, "", "share of advised decisions", legend=False)
    value = result.value, result.value_low, result.value_high
    _two_estimates(axes[1], ("baseline", "advice"), result.baseline_value, *value)
    title = f"Held-out value at θ = {result.planned_adherence:.2f}, 95% interval"
    title = "No values: the log has no outcomes" if np.isnan(result.value) else title
    finish(axes[1], title, "", "value from the start", legend=False)

    shown, rows = np.sort(np.argsort(-result.visits, kind="stable")[:_MOST_BARS]), result.rows()
    for kept, colour, label in (False, _BLUE, "new advice"), (True, "0.7", "baseline kept"):
        places = np.flatnonzero(result.keeps_baseline[shown] == kept)
        if len(places):
            axes[2].barh(places, result.visits[shown[places]], color=colour, label=label)
    names = [(str(rows[x]["state"])[:24], rows[x]["recommendation"]) for x in shown]
    names = [plain(x if u is None else f"{x}: {str(u)[:24]}") for x, u in names]  # type: ignore[misc]
    axes[2].set_yticks(range(len(shown)), names, fontsize="small")
    axes[2].set(ylim=(len(shown) - 0.5, -0.5), xlim=(0, 1.45 * result.visits.max()))
    title = (
        "Advice" if len(shown) == len(rows) else f"Advice in the {len(shown)} most visited states"
    )
    finish(axes[2], title, "rows in the log", "")
    return axes


def _two_estimates(
    ax: Axes, names: tuple[str, str], other: float, value: float, low: float, high: float
) -> None:
    ax.plot(0, other, "s", color="0.4")
    ax.plot([1, 1], [low, high], "_-", color=_BLUE, markersize=12)
    ax.plot(1, value, "o", color=_BLUE)
    ax.set_xticks([0, 1], names)
    ax.set_xlim(-0.6, 1.6)
