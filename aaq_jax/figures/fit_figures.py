"""The figure of a fitted log: the effects of advice, a forest plot of its groups, and the rule."""

import textwrap
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from aaq_jax.figures.rule_figures import draw_rule_map
from aaq_jax.figures.style import (
    BASELINE,
    BLUE,
    Panels,
    add_caption,
    as_plain_text,
    label_axes,
    new_panels,
    short_label,
)
from aaq_jax.logs.diagnostics import interval_text
from aaq_jax.logs.intervals import Interval
from aaq_jax.logs.result import Fit
from aaq_jax.logs.summary import (
    adherence_text,
    arm_name,
    groups_verdict,
    interval_of,
    leading_groups,
    span_text,
)
from aaq_jax.support.labels import name_actions

_MOST_BARS = 20
_LONGEST_GROUP = 28


def fit(result: Fit, *, axes: Panels | None = None) -> Panels:
    """The effect of each arm, the effect in each group, and the rule, on three axes.

    With no groups, the second has the arms' means; and with no arms, θ. A caption gives θ and the
    identifying assumption.

    >>> import aaq_jax as aaq
    >>> found = aaq.fit(aaq.simulate(aaq.envs.machine_replacement(), 0.7, unadvised=0.3))
    >>> effect, groups, rule = aaq.plot.fit(found)
    >>> effect.get_title()
    'Intention to treat'
    """
    axes = new_panels(3) if axes is None else axes
    if result.arms:
        _draw_effects(axes[0], result)
        (_draw_groups if result.groups else _draw_means)(axes[1], result)
    else:
        _draw_words(axes[0], "Intention to treat", "not estimated")
        _draw_adherence(axes[1], result)
    if result.caveat:
        _draw_words(axes[2], "No rule", result.caveat)
    elif result.rule_map is None:
        _draw_advice(axes[2], result)
    else:
        draw_rule_map(axes[2], result, result.rule_map)
    add_caption(axes[0], _caption(result))
    return axes


def _caption(result: Fit) -> list[str]:
    """A figure is often passed on alone, so it carries what it rests on."""
    lines = [] if np.isnan(result.adherence_low) else [f"{adherence_text(result)}."]
    if (improvement := interval_of(result, "improvement")).is_known:
        over = "the log's practice" if result.compared_with == "practice" else "no advice"
        lines.append(
            f"The rule's improvement over {over}, {span_text(result)}: "
            f"{interval_text(*improvement)}."
        )
    return [" ".join(lines), result.assumption]


def _forest(
    ax: Axes, intervals: Sequence[tuple[str, Interval]], ends: str = "95% interval"
) -> None:
    value, low, high = np.transpose([interval for _, interval in intervals])
    ax.hlines(range(len(value)), low, high, color=BLUE, label=ends)
    ax.plot(value, range(len(value)), "o", color=BLUE, markersize=5, label="estimate")
    ax.set_yticks(range(len(value)), [name for name, _ in intervals], fontsize="small")
    ax.set_ylim(len(value) - 0.4, -0.6)
    ax.xaxis.set_major_locator(MaxNLocator(4))


def _arm(result: Fit, number: int) -> str:
    return short_label(arm_name(result, result.arms[number].recommendation))


def _draw_effects(ax: Axes, result: Fit) -> None:
    effects = [arm.effect_interval for arm in result.arms[1:]]
    _forest(ax, [(f"{_arm(result, k)}\n{interval_text(*x)}", x) for k, x in enumerate(effects, 1)])
    ax.axvline(0, label="no effect", **BASELINE)
    label_axes(
        ax,
        "Intention to treat",
        f"effect on the same row's outcome,\nagainst {_arm(result, 0)}",
        "",
    )


def _draw_means(ax: Axes, result: Fit) -> None:
    _forest(
        ax,
        [
            (f"{_arm(result, k)}\n{x.rows:,} rows", x.mean_interval)
            for k, x in enumerate(result.arms)
        ],
    )
    label_axes(ax, "The arms", "mean outcome", "")


def _draw_groups(ax: Axes, result: Fit) -> None:
    groups = leading_groups(result)
    _forest(ax, [(short_label(x.group, _LONGEST_GROUP), x.effect_interval) for x in groups])
    ax.axvline(0, label="no effect", **BASELINE)
    some = f"\n({len(groups)} of {len(result.groups):,} groups)" * (
        len(groups) < len(result.groups)
    )
    label_axes(
        ax,
        f"The effect by group\n{groups_verdict(result)}",
        f"{_arm(result, 1)} against {_arm(result, 0)}{some}",
        "",
    )


def _draw_adherence(ax: Axes, result: Fit) -> None:
    if np.isnan(result.adherence_low):
        _draw_words(ax, "Adherence", "not estimated")
        return
    intervals = [
        ("raw agreement", Interval(result.agreement)),
        ("adherence θ", interval_of(result, "adherence")),
    ]
    _forest(ax, intervals, "95% interval" if result.identified else "the range that the data allow")
    ax.set_xlim(-0.02, 1.02)
    label_axes(ax, "Adherence", "probability", "")


def _draw_words(ax: Axes, title: str, words: str) -> None:
    ax.set_title(title)
    ax.set_axis_off()
    text = textwrap.fill(as_plain_text(words), 36, max_lines=12, placeholder=" …")
    ax.text(0.5, 0.5, text, ha="center", va="center", transform=ax.transAxes)


def _draw_advice(ax: Axes, result: Fit) -> None:
    """A bar for the rows of each of the most visited states, named with its advice."""
    shown = np.sort(np.argsort(-result.visits, kind="stable")[:_MOST_BARS])
    kept = result.keeps_baseline[shown]
    for label, marked, colour in ("advice", ~kept, BLUE), ("no advice", kept, "0.7"):
        if marked.any():
            ax.barh(np.flatnonzero(marked), result.visits[shown[marked]], color=colour, label=label)
    advice = name_actions(result.actions, result.recommendation)
    advice = ["show it" if result.passes_on and each is not None else each for each in advice]
    parts = ([result.states[k], *[advice[k]] * (advice[k] is not None)] for k in shown)
    ax.set_yticks(
        range(len(shown)), [": ".join(map(short_label, x)) for x in parts], fontsize="small"
    )
    ax.set_ylim(max(len(shown), 4) - 0.5, -0.5)
    title = "The given rule" if result.evaluated else "The rule"
    if len(shown) < len(result.states):
        title += f" in the {len(shown)} most visited states"
    ax.locator_params(axis="x", nbins=5)
    label_axes(ax, title, "rows in the log", "")
