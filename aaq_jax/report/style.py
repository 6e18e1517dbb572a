"""Colours, axes and files that all figures share."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeAlias, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from aaq_jax.report.fonts import add_fallback_fonts, drawable
from aaq_jax.support.archive import replacing
from aaq_jax.support.display import format_cell

# Okabe and Ito's colours, which colour-blind readers can tell apart; markers differ as well.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
BLUE, RED = COLOURS[:2]
MARKERS = "os^Dv<"
_BUILT_IN = ("aware", "blind", "blackbox", "fitted")

Style: TypeAlias = dict[str, Any]
"""Keywords for matplotlib."""

Panels: TypeAlias = Sequence[Axes]
"""Axes side by side, as a list or as the array that `subplots` returns."""

OPTIMUM: Style = {"color": "black", "linestyle": "--", "linewidth": 1.2, "zorder": 3}
BASELINE: Style = {"color": "0.4", "linestyle": ":", "linewidth": 1.5}
_LONGEST_LABEL = 24
_JOINERS = {0x200C: " ", 0x200D: None, 0xFE0E: None, 0xFE0F: None}
"""Invisible characters in emoji, and in Persian and Indic words, which would show as escapes."""

PANEL_SIZE = (5.0, 3.9)


def learner_style(name: str, names: tuple[str, ...] = _BUILT_IN) -> Style:
    """The colour and marker of one of `names`. A built-in learner keeps its own in every figure."""
    slot = _slot(name, names)
    laps = slot // len(COLOURS)  # when the colours repeat, the markers shift
    style: Style = {
        "color": COLOURS[slot % len(COLOURS)],
        "marker": MARKERS[(slot + laps) % len(MARKERS)],
        "markersize": 4,
    }
    if slot == 0:  # a large ring, so that it still shows where another curve lies on top of it
        style |= {"markersize": 8, "markerfacecolor": "none"}
    return style


def _slot(name: str, names: tuple[str, ...]) -> int:
    """Users' own learners take, in order, the slots that the built-in ones leave free."""
    if name in _BUILT_IN:
        return _BUILT_IN.index(name)
    taken = {_BUILT_IN.index(other) for other in names if other in _BUILT_IN}
    free = [slot for slot in range(len(names) + len(_BUILT_IN)) if slot not in taken]
    own = [other for other in names if other not in _BUILT_IN]
    return free[own.index(name)]


def as_plain_text(text: object) -> str:
    """A user's text as matplotlib must get it to print it as it is."""
    return _escaped(_legible(text))


def _legible(text: object) -> str:
    return drawable(format_cell(str(text).translate(_JOINERS)))


def _escaped(text: str) -> str:
    text = text.replace("$", r"\$")
    return " " + text if text.startswith("_") else text  # a legend would drop it


def short_label(label: object) -> str:
    text = _legible(label)
    return _escaped(text if len(text) <= _LONGEST_LABEL else f"{text[: _LONGEST_LABEL - 1]}…")


def new_panels(count: int, shown: int | None = None) -> Panels:
    """Axes side by side. Those after the first `shown` are hidden, and take no room."""
    import matplotlib.pyplot as plt  # here, since it picks a display, which a script may not have

    shown = count if shown is None else shown
    size = PANEL_SIZE[0] * shown, PANEL_SIZE[1]
    figure, axes = plt.subplots(1, shown, figsize=size, layout="constrained", squeeze=False)
    hidden = [figure.add_axes((0, 0, 1, 1), visible=False) for _ in range(count - shown)]
    return cast(Panels, np.array([*axes[0], *hidden], object))


def label_axes(ax: Axes, title: str, xlabel: str, ylabel: str, legend: bool = True) -> Axes:
    ax.set(title=title, xlabel=xlabel, ylabel=ylabel)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(alpha=0.25, linewidth=0.5)
    if legend:
        ax.legend(frameon=False, fontsize="small")
    add_fallback_fonts(ax)
    return ax


def save_figure(path: str | Path, panels: int, draw: Callable[[Panels], object]) -> None:
    """Write a figure of `panels` axes side by side, with no display."""
    figure = Figure(figsize=(PANEL_SIZE[0] * panels, PANEL_SIZE[1]), layout="constrained")
    draw(figure.subplots(1, panels, squeeze=False)[0])
    with replacing(path) as file:
        figure.savefig(file, format=Path(path).suffix[1:], dpi=110)
