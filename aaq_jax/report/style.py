"""Colours, axes and files that all figures share."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from aaq_jax.support.archive import replacing
from aaq_jax.support.display import cell

# Okabe and Ito's colours, which colour-blind readers can tell apart; markers differ as well.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_MARKERS = "os^Dv<"
_KNOWN = ("aware", "blind", "blackbox", "fitted")

OPTIMUM: dict[str, Any] = {"color": "black", "linestyle": "--", "linewidth": 1.2, "zorder": 3}
BASELINE: dict[str, Any] = {"color": "0.4", "linestyle": ":", "linewidth": 1.5}
PANEL = (5.0, 3.9)


def look(name: str, names: tuple[str, ...] = _KNOWN) -> dict[str, Any]:
    """A learner's colour and marker. A built-in one keeps its own in every figure."""
    free = [slot for slot in range(len(names) + 6) if slot > 3 or _KNOWN[slot] not in names]
    others = [other for other in names if other not in _KNOWN]
    slot = _KNOWN.index(name) if name in _KNOWN else free[others.index(name)]
    marker = _MARKERS[(slot + slot // 6) % 6]
    # The first is a large ring, so that it still shows where another curve lies on top of it.
    ring = {"markersize": 8, "markerfacecolor": "none"} if slot == 0 else {"markersize": 4}
    return {"color": _COLOURS[slot % 6], "marker": marker, **ring}


def plain(text: Any) -> str:
    """A user's text as matplotlib must get it to print it as it is."""
    text = cell(str(text)).replace("$", r"\$")
    return " " + text if text.startswith("_") else text  # a legend would drop it


def new_axes(count: int) -> Any:
    import matplotlib.pyplot as plt  # here, since it picks a display, which a script may not have

    return plt.subplots(1, count, figsize=(PANEL[0] * count, PANEL[1]), layout="constrained")[1]


def finish(ax: Axes, title: str, x: str, y: str, legend: bool = True) -> Axes:
    ax.set(title=title, xlabel=x, ylabel=y)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(alpha=0.25, linewidth=0.5)
    if legend:
        ax.legend(frameon=False, fontsize="small")
    return ax


def save(path: str | Path, panels: int, draw: Callable[[Any], Any]) -> None:
    """Write a figure of `panels` axes side by side, with no display."""
    figure = Figure(figsize=(PANEL[0] * panels, PANEL[1]), layout="constrained")
    draw(figure.subplots(1, panels))
    with replacing(path) as file:
        figure.savefig(file, format=Path(path).suffix[1:], dpi=110)
