"""How adherence and the effect of advice move with what people went through before."""

import numpy as np
from matplotlib.axes import Axes

from aaq_jax.figures.style import BASELINE, BLUE, RED, Panels, label_axes, new_panels
from aaq_jax.logs.changes import ADHERENCE, EFFECT, LEVEL, Change
from aaq_jax.logs.diagnostics import number_text
from aaq_jax.logs.history import RECENT_ADVICE
from aaq_jax.logs.result import Fit
from aaq_jax.logs.summary import MODERATOR_WORDS, QUANTITY_WORDS
from aaq_jax.support.checks import InputError

_MOST_PANELS = 3
_AXES = {
    ADHERENCE: "θ",
    EFFECT: "effect of showing advice, on that row",
    LEVEL: "outcome, for like cases and advice",
}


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
    return [each for each in result.changes if each.is_clear][:_MOST_PANELS] or list(
        result.changes[:1]
    )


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
