"""Figures of a fitted log: its effects and its rule, how people change, and each one's θ."""

import textwrap
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import MaxNLocator

from aaq_jax.figures.style import (
    BASELINE,
    BLUE,
    COLOURS,
    MARKERS,
    RED,
    Panels,
    add_caption,
    as_plain_text,
    label_axes,
    new_panels,
    short_label,
)
from aaq_jax.logs.changes import ADHERENCE, EFFECT, LEVEL, Change
from aaq_jax.logs.diagnostics import interval_text, number_text
from aaq_jax.logs.history import RECENT_ADVICE
from aaq_jax.logs.intervals import Interval
from aaq_jax.logs.models.features import Feature
from aaq_jax.logs.models.surrogate import RuleMap
from aaq_jax.logs.result import Fit
from aaq_jax.logs.summary import (
    MODERATOR_WORDS,
    QUANTITY_WORDS,
    adherence_text,
    arm_name,
    groups_verdict,
    interval_of,
    leading_groups,
    span_text,
)
from aaq_jax.support.checks import InputError
from aaq_jax.support.labels import name_actions

_MOST_BARS = 20
_LONGEST_GROUP = 28

_MOST_TICKS = 12
_FEW_VALUES = 12
_LONGEST_NAME = 36

_MOST_PANELS = 3
_AXES = {
    ADHERENCE: "θ",
    EFFECT: "effect of showing advice, on that row",
    LEVEL: "outcome, for like cases and advice",
}

_MOST_NAMED, _MOST_DRAWN = 25, 300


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
        _draw_rule_map(axes[2], result, result.rule_map)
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
    across = f"effect on the same row's outcome,\nagainst {_arm(result, 0)}"
    label_axes(ax, "Intention to treat", across, "")


def _draw_means(ax: Axes, result: Fit) -> None:
    arms = enumerate(result.arms)
    _forest(ax, [(f"{_arm(result, k)}\n{arm.rows:,} rows", arm.mean_interval) for k, arm in arms])
    label_axes(ax, "The arms", "mean outcome", "")


def _draw_groups(ax: Axes, result: Fit) -> None:
    groups = leading_groups(result)
    _forest(ax, [(short_label(x.group, _LONGEST_GROUP), x.effect_interval) for x in groups])
    ax.axvline(0, label="no effect", **BASELINE)
    across = f"{_arm(result, 1)} against {_arm(result, 0)}"
    if len(groups) < len(result.groups):
        across += f"\n({len(groups)} of {len(result.groups):,} groups)"
    label_axes(ax, f"The effect by group\n{groups_verdict(result)}", across, "")


def _draw_adherence(ax: Axes, result: Fit) -> None:
    if np.isnan(result.adherence_low):
        _draw_words(ax, "Adherence", "not estimated")
        return
    adherence = interval_of(result, "adherence")
    intervals = [("raw agreement", Interval(result.agreement)), ("adherence θ", adherence)]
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
    names = [": ".join(map(short_label, own)) for own in parts]
    ax.set_yticks(range(len(shown)), names, fontsize="small")
    ax.set_ylim(max(len(shown), 4) - 0.5, -0.5)
    title = "The given rule" if result.evaluated else "The rule"
    if len(shown) < len(result.states):
        title += f" in the {len(shown)} most visited states"
    ax.locator_params(axis="x", nbins=5)
    label_axes(ax, title, "rows in the log", "")


def _draw_rule_map(ax: Axes, result: Fit, cases: RuleMap) -> None:
    random = np.random.default_rng(0)
    x = _places(ax.xaxis, cases.features[0], cases.values[:, 0], random)
    if len(cases.features) > 1:
        y = _places(ax.yaxis, cases.features[1], cases.values[:, 1], random)
    else:
        y = random.random(len(x))
        ax.set_yticks([])
    silent = cases.advice < 0
    kinds = [
        ("no advice", silent & cases.is_covered, "0.75", "."),
        ("no advice: the log cannot tell", silent & ~cases.is_covered, "0.25", "x"),
    ]
    for number, action in enumerate(np.unique(cases.advice[~silent])):
        colour, marker = COLOURS[number % len(COLOURS)], MARKERS[number // len(COLOURS)]
        name = "show it" if result.passes_on else f'"{short_label(result.actions[action])}"'
        kinds.append((name, cases.advice == action, colour, marker))
    for label, marked, colour, marker in kinds:
        if marked.any():
            ax.plot(
                x[marked], y[marked], marker, color=colour, markersize=2.5, alpha=0.7, label=label
            )
    names = [short_label(feature.name, _LONGEST_NAME) for feature in cases.features]
    title = "The given rule" if result.evaluated else "The rule"
    title += f", on {len(x):,} of the log's cases"
    upward = names[1] if len(names) > 1 else "spread out at random"
    label_axes(ax, title, names[0], upward, marker_scale=2)


def _places(
    axis: Axis, feature: Feature, values: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """Where the values lie on an axis, which this labels. Equal values are shaken apart."""
    is_missing, shake = np.isnan(values), random.uniform(-0.3, 0.3, len(values))
    has_few_values = len(np.unique(values[~is_missing])) <= len(feature.knots) <= _FEW_VALUES
    if has_few_values or not feature.knots:
        names = [*feature.categories, *(f"{knot:g}" for knot in feature.knots), "missing"]
        level = np.searchsorted(feature.knots, values) if feature.knots else values
        seen, place = np.unique(np.where(is_missing, len(names) - 1, level), return_inverse=True)
        ticks = np.arange(len(seen))[:: len(seen) // _MOST_TICKS + 1]
        labels = [short_label(names[int(seen[tick])]) for tick in ticks]
        is_crowded = axis.axis_name == "x" and sum(map(len, labels)) > 45  # type: ignore[attr-defined]
        axis.set_ticks(ticks, labels, fontsize="small", rotation=20 if is_crowded else 0)
        return place + shake
    least, most = np.nanmin(values), np.nanmax(values)
    axis.set_major_locator(MaxNLocator(5))
    values = values + shake * np.diff(np.unique(values[~is_missing])).min(initial=most - least)
    if not is_missing.any():
        return values
    apart = least - 0.2 * (most - least)
    rounded = axis.get_major_locator().tick_values(least, most)
    inside = [tick for tick in rounded if least <= tick <= most]
    axis.set_ticks([apart, *inside], ["missing", *(f"{tick:g}" for tick in inside)])
    return np.where(is_missing, apart + 0.1 * shake * (most - least), values)


def changes(result: Fit, *, axes: Panels | None = None) -> Panels:
    """The clear changes in people, on up to three axes; or else the one that came closest.

    >>> import aaq_jax as aaq
    >>> found = aaq.fit(aaq.simulate(aaq.envs.machine_replacement(), 0.7, unadvised=0.3))
    >>> aaq.plot.changes(found)[0].get_title().startswith("No clear change")
    True
    """
    if not result.changes:
        raise InputError(
            "this fit has no test of change, which needs an episode, or a person and a step, and "
            "either a θ or rows with and without advice"
        )
    shown = drawn_changes(result)
    axes = new_panels(len(shown)) if axes is None else axes
    for ax, change in zip(axes, shown, strict=False):
        _draw_change(ax, change)
    for ax in axes[len(shown) :]:
        ax.set_visible(False)
    return axes


def drawn_changes(result: Fit) -> list[Change]:
    clear = [each for each in result.changes if each.is_clear]
    return clear[:_MOST_PANELS] or list(result.changes[:1])


def _draw_change(ax: Axes, change: Change) -> None:
    if change.bins:
        at, estimate, low, high = np.array(change.bins).T
        ax.vlines(at, low, high, color=BLUE, linewidth=1)
        ax.plot(at, estimate, "o", color=BLUE, label="groups of rows, with 95% intervals")
    ends, colour = (change.start, change.end), RED if change.is_clear else "0.4"
    ax.plot(ends, (change.at_start, change.at_end), color=colour, label="the line that was tested")
    if change.quantity == ADHERENCE:
        ax.set_ylim(-0.02, 1.02)
    elif change.quantity == EFFECT:
        ax.axhline(0, label="no effect", **BASELINE)
    quantity, moderator = QUANTITY_WORDS[change.quantity], MODERATOR_WORDS[change.moderator]
    verdict = f"{quantity.capitalize()} {'falls' if change.slope < 0 else 'rises'}"
    verdict = verdict if change.is_clear else f"No clear change of {quantity}"
    size, least, most = map(number_text, change.size)
    breaks = "\n" if len(verdict + moderator) > 40 else " "
    title = f"{verdict}{breaks}with {moderator}\n{size} in all (95% interval {least} to {most})"
    across = change.moderator + ", as a share of the rows" * (change.moderator == RECENT_ADVICE)
    label_axes(ax, title, across, _AXES[change.quantity])


def people(result: Fit, *, ax: Axes | None = None) -> Axes:
    """Each person's θ with its interval, in order, over the band of the θ of all.

    >>> import aaq_jax as aaq
    >>> log = aaq.simulate(aaq.envs.machine_replacement(), 0.7, unadvised=0.3)
    >>> found = aaq.fit(log | {"person": log["episode"] % 5})
    >>> aaq.plot.people(found).get_title().splitlines()[0]
    'Adherence of 5 people'
    """
    advised = [each for each in result.people if each.advised]
    ordered = sorted(advised, key=lambda each: each.adherence)
    if not ordered:
        raise InputError(
            "this fit has no θ by person, which needs a person column, a θ for the log, and two "
            "or more people who were advised"
        )
    ax = new_panels(1)[0] if ax is None else ax
    ranks = np.unique(np.linspace(0, len(ordered) - 1, _MOST_DRAWN).round().astype(int))
    level, low, high = np.array([ordered[rank][2:] for rank in ranks]).T
    is_few = len(ordered) <= _MOST_NAMED
    pooled = result.adherence_low, result.adherence_high
    ax.axvspan(*pooled, color="0.85", label="95% interval of the θ of all")
    ax.plot(level, ranks + 1, "o", color=BLUE, markersize=4 if is_few else 2, label="a person's θ")
    shade = 0.8 if is_few else 0.3
    ax.hlines(
        ranks + 1, low, high, color=BLUE, alpha=shade, linewidth=1, label="a person's 95% interval"
    )
    if is_few:
        ax.set_yticks(ranks + 1, [short_label(each.person) for each in ordered], fontsize="x-small")
    ax.set_xlim(-0.02, 1.02)
    title = (
        f"Adherence of {len(ordered):,} people\nstandard deviation {result.adherence_spread:.2f} "
        f"({result.adherence_spread_low:.2f} to {result.adherence_spread_high:.2f})"
    )
    drawn = f" ({len(ranks)} are drawn)" if len(ranks) < len(ordered) else ""
    order = "" if is_few else f"people, in order{drawn}"
    return label_axes(ax, title, "θ, shrunk toward the others'", order)
