"""Each person's adherence."""

import numpy as np
from matplotlib.axes import Axes

from aaq_jax.figures.style import BLUE, label_axes, new_panels, short_label
from aaq_jax.logs.result import Fit
from aaq_jax.support.checks import InputError

_MOST_NAMED, _MOST_DRAWN = 25, 300


def people(result: Fit, *, ax: Axes | None = None) -> Axes:
    """Each person's θ with its interval, in order, over the band of the θ of all.

    >>> import aaq_jax as aaq
    >>> log = aaq.simulate(aaq.envs.machine_replacement(), 0.7, unadvised=0.3)
    >>> found = aaq.fit(log | {"person": log["episode"] % 5})
    >>> aaq.plot.people(found).get_title().splitlines()[0]
    'Adherence of 5 people'
    """
    ordered = sorted(
        (each for each in result.people if each.advised), key=lambda each: each.adherence
    )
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
