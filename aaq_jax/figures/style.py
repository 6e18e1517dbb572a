"""Colours, axes, legends and files that all figures share."""

import contextlib
import functools
import io
import itertools
import textwrap
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeAlias, cast

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import hsv_to_rgb, to_hex, to_rgb
from matplotlib.figure import Figure
from matplotlib.transforms import offset_copy

from aaq_jax.figures.fonts import add_fallback_fonts, drawable
from aaq_jax.io.replacing import write_whole
from aaq_jax.support.display import format_cell

# Okabe and Ito's colours, which colour-blind readers can tell apart; markers differ as well.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
BLUE, RED = COLOURS[:2]
_SENSITIVITY = 2, 4, 3
"""The eye's, roughly, to squared differences in red, green and blue."""

MARKERS = "os^Dv<"
_BUILT_IN = ("aware", "blind", "blackbox", "fitted", "pooled", "dqn")
_OFTEN_COVERED = _BUILT_IN.index("aware"), _BUILT_IN.index("fitted")

Style: TypeAlias = dict[str, Any]
"""Keywords for matplotlib."""

Panels: TypeAlias = Sequence[Axes]
"""Axes, as a list or as the array that `subplots` returns."""

OPTIMUM: Style = {"color": "black", "linestyle": "--", "linewidth": 1.2, "zorder": 3}
BASELINE: Style = {"color": "0.4", "linestyle": ":", "linewidth": 1.5}
_LONGEST_LABEL, _LONGEST_TITLE = 24, 48
_JOINERS = {0x200C: " ", 0x200D: None, 0xFE0E: None, 0xFE0F: None}
"""Invisible characters in emoji, and in Persian and Indic words, which would show as escapes."""

PANEL_SIZE = (5.0, 4.6)
_LEGEND_WIDTH, _LEGEND_LINES, _LINE_INCHES = 64, 5, 0.17
"""The characters and the lines of small type that fit under a panel. A mark is as wide as 7."""

_OWN_FIGURE = "aaq-figure"


def learner_style(name: str, names: tuple[str, ...] = _BUILT_IN) -> Style:
    """The colour and marker of one of `names`. A built-in learner keeps its own in every figure."""
    slot = _slot(name, names)
    laps = slot // len(COLOURS)  # the markers shift when they repeat
    marker = MARKERS[(slot + laps) % len(MARKERS)]
    style: Style = {"color": _colour(slot), "marker": marker, "markersize": 4}
    if slot in _OFTEN_COVERED:  # a large outline still shows where another curve lies on top
        style |= {"markersize": 8, "markerfacecolor": "none"}
    return style


@functools.cache
def _colour(slot: int) -> str:
    """After the first six, each is the colour that lies farthest from all before it.

    The candidates are neither pale nor grey, since black and grey mark the references.
    """
    if slot < len(COLOURS):
        return COLOURS[slot]
    hues = itertools.product(np.arange(72) / 72, (0.55, 0.75, 1), (0.45, 0.65, 0.85))
    candidates = hsv_to_rgb(list(hues))
    taken = np.array([to_rgb(_colour(earlier)) for earlier in range(slot)])
    distances = np.square(candidates[:, None] - taken) @ _SENSITIVITY
    return to_hex(candidates[distances.min(axis=1).argmax()])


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


def short_label(label: object, longest: int = _LONGEST_LABEL) -> str:
    """A long one loses its middle, since similar labels often differ at the end."""
    text, tail = _legible(label), longest // 3
    if len(text) > longest:
        text = f"{text[: longest - tail - 1]}…{text[-tail:]}"
    return _escaped(text)


def _add_panels(figure: Figure, count: int) -> Panels:
    """Side by side, or four in a square. This sets the figure's size."""
    rows, columns = (2, 2) if count == 4 else (1, count)
    figure.set_size_inches(PANEL_SIZE[0] * columns, PANEL_SIZE[1] * rows)
    figure.set_gid(_OWN_FIGURE)
    return cast(Panels, figure.subplots(rows, columns, squeeze=False).ravel())


def new_panels(count: int) -> Panels:
    """Axes on a new figure."""
    import matplotlib.pyplot as plt  # here, since it picks a display, which a script may not have

    return _add_panels(plt.figure(layout="constrained"), count)


def name_figure(ax: Axes, name: str) -> None:
    """Put a problem's name above the figure, unless the figure is the user's."""
    figure = ax.figure.figure
    if figure.get_gid() == _OWN_FIGURE:
        add_fallback_fonts(figure.suptitle(short_label(name, _LONGEST_TITLE), fontweight="bold"))


def add_caption(ax: Axes, paragraphs: Sequence[str]) -> None:
    """Small print across the foot of the figure; or, if that is the user's, under `ax`'s legend."""
    figure = ax.figure.figure
    is_own = figure.get_gid() == _OWN_FIGURE
    width = round(_LEGEND_WIDTH * (figure.get_figwidth() / PANEL_SIZE[0] if is_own else 1))
    text = "\n".join(textwrap.fill(as_plain_text(paragraph), width) for paragraph in paragraphs)
    if is_own:
        caption = figure.supxlabel(text, x=0.01, ha="left", fontsize="medium")
        figure.set_figheight(figure.get_figheight() + _LINE_INCHES * len(text.splitlines()))
    else:
        below = ax.get_legend() or ax.xaxis.label
        place: Style = {"xycoords": below, "textcoords": "offset points", "ha": "center"}
        caption = ax.annotate(text, (0.5, 0), (0, -4), va="top", fontsize="small", **place)
    add_fallback_fonts(caption)


def mark_off_scale(ax: Axes, x: np.ndarray, label: str, colour: str, above: bool = False) -> None:
    """Arrows on the edge of the axes, for values that no scale can hold."""
    marker, along = "^" if above else "v", ax.get_xaxis_transform()
    y = np.full(len(x), float(above))
    ax.plot(x, y, marker, color=colour, label=label, transform=along, clip_on=False)


def label_axes(
    ax: Axes,
    title: str,
    xlabel: str,
    ylabel: str,
    more_entries: Sequence[Artist] = (),
    marker_scale: float = 1,
) -> Axes:
    """Its legend names every labelled mark, then `more_entries`, and lies below the axes."""
    ax.set(title=title, xlabel=xlabel, ylabel=ylabel)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(alpha=0.25, linewidth=0.5)
    if entries := [*ax.get_legend_handles_labels()[0], *more_entries]:
        _add_legend(ax, entries, marker_scale)
    add_fallback_fonts(ax)
    return ax


def _add_legend(ax: Axes, entries: Sequence[Artist], marker_scale: float) -> None:
    texts = [str(entry.get_label()).split("\n") for entry in entries]
    widths = [7 + max(map(len, lines)) for lines in texts]
    fitting = (
        columns
        for columns in range(min(len(entries), 3), 1, -1)
        if sum(map(max, np.array_split(widths, columns))) <= _LEGEND_WIDTH
    )
    columns, figure = next(fitting, 1), ax.figure.figure
    if figure.get_gid() == _OWN_FIGURE:  # a long legend makes it taller, and not the axes flatter
        more_lines = sum(map(len, texts)) / columns - _LEGEND_LINES
        rows = ax.get_gridspec().nrows  # type: ignore[union-attr]
        height = rows * (PANEL_SIZE[1] + _LINE_INCHES * more_lines)
        figure.set_figheight(max(figure.get_figheight(), height))
    slanted = [tick for tick in ax.xaxis.majorTicks[:1] if tick.label1.get_rotation()]
    # In points, so that it clears the ticks and the label on axes of any height.
    tick_breaks = max((tick.get_text().count("\n") for tick in ax.get_xticklabels()), default=0)
    drop = 34 + 12 * (ax.get_xlabel().count("\n") + tick_breaks) + 40 * len(slanted)
    below = offset_copy(ax.transAxes, figure, y=-drop, units="points")
    ax.legend(
        handles=entries,
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        bbox_transform=below,
        ncols=columns,
        frameon=False,
        fontsize="small",
        columnspacing=1.2,
        markerscale=marker_scale,
    )


def figure_bytes(panels: int, draw: Callable[[Panels], object], kind: str = "png") -> bytes:
    """A figure of `panels` axes, drawn with no display."""
    figure = Figure(layout="constrained")
    draw(_add_panels(figure, panels))
    metadata = {"Source": "aaq-jax"} if kind == "png" else None
    figure.savefig(file := io.BytesIO(), format=kind, dpi=110, metadata=metadata)
    return file.getvalue()


def is_our_figure(path: Path) -> bool:
    """Whether `figure_bytes` made this PNG file."""
    with contextlib.suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                return b"Source\0aaq-jax" in file.read(1000)
    return False


def save_figure(path: str | Path, panels: int, draw: Callable[[Panels], object]) -> None:
    write_whole(path, figure_bytes(panels, draw, Path(path).suffix[1:]))
