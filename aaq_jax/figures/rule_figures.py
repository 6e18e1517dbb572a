"""Where a rule over features speaks, and what it says."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import MaxNLocator

from aaq_jax.figures.style import COLOURS, MARKERS, label_axes, short_label
from aaq_jax.logs.models.encoding import Feature
from aaq_jax.logs.models.surrogate import RuleMap
from aaq_jax.logs.result import Fit

_MOST_TICKS = 12
_FEW_VALUES = 12
_LONGEST_NAME = 36


def draw_rule_map(ax: Axes, result: Fit, cases: RuleMap) -> None:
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
    if (
        not feature.knots
        or len(np.unique(values[~is_missing])) <= len(feature.knots) <= _FEW_VALUES
    ):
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
