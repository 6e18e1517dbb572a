"""Figures of the two profiles, and of a contraction check."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from aaq_jax.figures.style import (
    BASELINE,
    BLUE,
    OPTIMUM,
    RED,
    Panels,
    Style,
    as_plain_text,
    label_axes,
    mark_off_scale,
    new_panels,
    short_label,
)

if TYPE_CHECKING:
    from aaq_jax.planning.contraction import ContractionReport
    from aaq_jax.planning.costs import CostProfile
    from aaq_jax.planning.profiles import Profile

_MOST_NUMBERED, _MOST_STATES_NAMED, _MOST_CHANGES_NAMED = 8, 4, 2
_THRESHOLD: Style = {"color": "0.6", "linewidth": 0.8, "zorder": 0}


def profile(result: Profile, *, axes: Panels | None = None) -> Panels:
    """Values against θ, and the worth of more adherence, on two axes.

    The legend says what changes at each threshold. Of more than eight, it names those at which
    the most states change; `print(result)` lists them all.

    >>> import aaq_jax as aaq
    >>> values, slopes = aaq.plot.profile(aaq.profile(aaq.envs.shortcut()))
    >>> print(slopes.get_legend().get_texts()[-1].get_text())
    from θ = 0.926, "turn", not "straight", in state fork
    """
    if axes is None:
        axes = new_panels(2)
    order = np.argsort(result.adherence)
    levels = result.adherence[order]
    values, slopes = axes[0], axes[1]
    values.plot(levels, result.optimal_value[order], color=BLUE, label="best advice")
    blind = "blind advice: the best if always followed"
    values.plot(levels, result.blind_value[order], "--", color=RED, label=blind)
    if (is_lost := ~np.isfinite(result.blind_value[order])).any():
        mark_off_scale(values, levels[is_lost], "blind advice: not finite", RED)
    values.axhline(result.baseline_value, label="no advice", **BASELINE)
    slope = "slope of the best advice's value"
    slopes.plot(levels, result.marginal_value[order] / 100, color=BLUE, label=slope)
    changes = _draw_thresholds((values, slopes), result)
    label_axes(values, as_plain_text(result.name), "adherence θ", "value from the start")
    title = "What one more point of adherence is worth"
    label_axes(slopes, title, "adherence θ", "value gained for 0.01 more θ", changes)
    return axes


def _draw_thresholds(axes: Panels, result: Profile) -> list[Line2D]:
    """Numbered lines, and a tick for each of the rest. Returns a legend entry for each number."""
    thresholds = result.thresholds
    if not len(thresholds):
        return [Line2D([], [], linestyle="none", label="the best advice is the same at every θ")]
    advice = np.array([segment.recommendation for segment in result.segments])
    changed_states = (advice[1:] != advice[:-1]).sum(axis=1)
    numbered = _choose_thresholds(thresholds, changed_states)
    others = np.delete(thresholds, numbered)
    for ax in axes:
        along = ax.get_xaxis_transform()
        label = "the best advice changes"
        ax.vlines(thresholds[numbered], 0, 1, transform=along, label=label, **_THRESHOLD)
        if len(others):
            label = f"{len(others):,} more changes; the printed profile lists them"
            ax.vlines(others, 0, 0.03, transform=along, color="0.2", linewidth=0.8, label=label)
        numbers = ax.secondary_xaxis("top")
        numbers.set_ticks(thresholds[numbered], map(str, range(1, len(numbered) + 1)))
        numbers.tick_params(length=0, labelsize="small")
        numbers.spines["top"].set_visible(False)
    style: Style = {"color": "black", "linestyle": "none", "markeredgewidth": 0, "markersize": 7}
    return [
        Line2D([], [], marker=rf"$\mathrm{{{number}}}$", label=_change_text(result, k), **style)
        for number, k in enumerate(numbered, 1)
    ]


def _choose_thresholds(thresholds: np.ndarray, changed_states: np.ndarray) -> list[int]:
    """All of a few. Of many, those that change most, far enough apart to read their numbers."""
    if len(thresholds) <= _MOST_NUMBERED:
        return list(range(len(thresholds)))
    chosen: list[int] = []
    for index in np.argsort(-changed_states, kind="stable"):
        if (np.abs(thresholds[chosen] - thresholds[index]) > 0.1).all():
            chosen.append(index)
    return sorted(chosen[:_MOST_NUMBERED])


def _change_text(result: Profile, threshold: int) -> str:
    """Such as: from θ = 0.186, "wait", not "repair", in states 1, 2."""
    (_, _, before), (level, _, after) = result.segments[threshold : threshold + 2]
    changed = np.flatnonzero(before != after).tolist()
    states_by_change: dict[tuple[int, int], list[str]] = {}
    for state in changed:
        change = after[state], before[state]
        states_by_change.setdefault(change, []).append(short_label(result.states[state]))
    lines, named = [], 0
    for change, states in list(states_by_change.items())[:_MOST_CHANGES_NAMED]:
        new, old = (short_label(result.actions[action]) for action in change)
        shown = states[:_MOST_STATES_NAMED]
        where = f"state{'s' * (len(shown) > 1)} {', '.join(shown)}"
        lines.append(f'"{new}", not "{old}", in {where}')
        named += len(shown)
    if named < len(changed):
        lines.append(f"{len(changed):,} states change in all")
    return textwrap.fill(f"from θ = {level:.3f}, {'; '.join(lines)}", 58, break_long_words=False)


def cost_profile(result: CostProfile, *, ax: Axes | None = None) -> Axes:
    """The gain that is kept against the share of decisions with advice.

    >>> import aaq_jax as aaq
    >>> ax = aaq.plot.cost_profile(aaq.cost_profile(aaq.envs.machine_replacement(), 0.7))
    >>> ax.get_xlabel()
    'decisions with advice, discounted (%)'
    """
    ax = new_panels(1)[0] if ax is None else ax
    share, gain = 100 * result.share_advised, 100 * np.nan_to_num(result.gain)
    ax.plot(share, gain, "o-", color=BLUE, markersize=4, label="the best advice at some cost")
    own = np.searchsorted(result.advice_cost, result.own_cost, side="right") - 1
    ring: Style = {"markersize": 11, "markerfacecolor": "none", "markeredgewidth": 1.5}
    label = (
        f"at a cost of {result.own_cost:g}: {gain[own]:.0f}% of the gain, "
        f"from advice in {share[own]:.0f}%"
    )
    ax.plot(share[own], gain[own], "o", color=RED, label=label, **ring)
    ax.set_ylim(-4, 106)
    what = "Gain against how often advice is given" if len(share) > 1 else "No advice adds anything"
    labels = "decisions with advice, discounted (%)", "gain kept, before the cost (%)"
    return label_axes(ax, f"{as_plain_text(result.name)}\n{what}", *labels)


def contraction(report: ContractionReport, *, ax: Axes | None = None) -> Axes:
    """Every measured ratio, by the kind of pair, against λ.

    >>> import aaq_jax as aaq
    >>> report = aaq.check_contraction(aaq.envs.shortcut(), adherence=0.7, pairs=4)
    >>> aaq.plot.contraction(report).get_title()
    'The bound holds: largest ratio 0.9000'
    """
    ax = new_panels(1)[0] if ax is None else ax
    kinds = [ratios.ravel() for ratios in report.ratios.values()]
    x = np.concatenate([k + np.linspace(-0.3, 0.3, len(kind)) for k, kind in enumerate(kinds)])
    values = np.concatenate(kinds)
    is_finite = np.isfinite(values)
    over = (values > report.discount + report.tolerance + 1e-6) & (not report.holds)
    dots: Style = {"s": 12, "color": BLUE, "alpha": 0.6, "linewidths": 0}
    crosses: Style = {"s": 22, "color": RED, "marker": "x"}
    for label, marked, style in (
        ("a pair within the bound", is_finite & ~over, dots),
        ("a pair that breaks it", is_finite & over, crosses),
    ):
        if marked.any():
            ax.scatter(x[marked], values[marked], label=label, **style)
    if not is_finite.all():
        mark_off_scale(ax, x[~is_finite], "a ratio that is not finite", RED, above=True)
    ax.axhline(report.discount, label=f"the bound, λ = {report.discount:g}", **OPTIMUM)
    ax.set_xticks(range(len(report.ratios)), list(report.ratios))
    ax.set_ylim(bottom=0, top=1.05 * ax.get_ylim()[1])
    verdict = "holds" if report.holds else "fails"
    title = f"The bound {verdict}: largest ratio {report.max_ratio:.4f}"
    ratio = r"$\|Fq_1 - Fq_2\|_\infty \,/\, \|q_1 - q_2\|_\infty$"
    return label_axes(ax, title, "kind of pair", ratio)
