"""Figures of a sweep. Bands and bars are 95% intervals of the mean over seeds."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from matplotlib.ticker import EngFormatter, NullLocator

from aaq_jax.figures.style import (
    BASELINE,
    OPTIMUM,
    Panels,
    Style,
    as_plain_text,
    label_axes,
    learner_style,
    mark_off_scale,
    name_figure,
    new_panels,
    short_label,
)
from aaq_jax.humans.adherence import DEFAULT_ADHERENCE
from aaq_jax.support.checks import InputError, check_choice
from aaq_jax.sweeps.intervals import mean_interval, mean_of_known
from aaq_jax.sweeps.sweep_result import SweepResult

_CURVES = {
    "value": "true value of the learned advice",
    "estimated_value": "the learner's own estimate of the value",
    "gain": "gain (0: no advice, 1: best advice)",
    "adherence_estimate": "the learner's estimate of θ",
    "episode_return": "undiscounted return of an episode",
    "simple_regret": "simple regret (optimal value − value)",
    "regret": "cumulative regret",
}
_ESTIMAND_LABEL = "true θ, weighted as θ̂ is"
_NO_OPTIMUM = "regret needs the best advice, which is known only where solve can find it"
SWEEP_PANELS = 4


def _nearest_level(result: SweepResult, adherence: float | str | None) -> int:
    if result.humans:
        check_choice("the human", adherence or result.humans[0], result.humans)
        return result.humans.index(str(adherence or result.humans[0]))
    if isinstance(adherence, str):
        raise InputError(f"the sweep is over θ, and has no human {adherence!r}")
    distance = np.abs(result.levels - (DEFAULT_ADHERENCE if adherence is None else adherence))
    if adherence is not None and distance.min() > 1e-9:
        raise InputError(f"the sweep has no adherence {adherence}; it has {result.levels.tolist()}")
    return int(distance.argmin())


def _name_human(name: str) -> str:
    """A long name keeps its end, where the parameters of like humans differ."""
    return short_label(name if len(name) <= 24 else f"{name[:11]}…{name[-12:]}")


def _for_level(result: SweepResult, level: int) -> str:
    if result.humans:
        return f"with {_name_human(result.humans[level])}"
    return f"at {'mean ' * (result.adherence.ndim > 1)}θ = {result.levels[level]:g}"


def _at_level(reference: float | np.ndarray, result: SweepResult, level: int) -> float:
    return float(np.broadcast_to(reference, len(result.levels))[level])


def _optimum_style(is_bound: bool = False) -> Style:
    if is_bound:
        return OPTIMUM | {"label": "upper bound: if the mind were seen", "linestyle": "-."}
    return OPTIMUM | {"label": "best advice, exact"}


def _ends(result: SweepResult, curve: str) -> np.ndarray:
    """[learner, end, level, checkpoint]."""
    return np.stack(result.interval(curve), axis=1)


def _draw_means(
    ax: Axes, result: SweepResult, places: np.ndarray, curves: np.ndarray, joined: bool = True
) -> None:
    """For each learner a line, or marks side by side, from curves [learner, end, place].

    Their ends are the mean, and the two of its interval.
    """
    shifts = np.linspace(-0.35, 0.35, len(curves) + 2)[1:-1] * (not joined)
    for name, curve, shift in zip(result.learners, curves, shifts, strict=True):
        x = places + shift
        mean, low, high = curve
        if np.isnan(mean).all():  # as the θ̂ of a learner that has none
            continue
        style, label = learner_style(name, result.learners), as_plain_text(name)
        is_named = any(line.get_label() == label for line in ax.lines)
        style |= {"linewidth": 1.4 * joined, "markevery": max(len(x) // 12, 1)}
        ax.plot(x, mean, label=None if is_named else label, **style)
        if (is_lost := mean == -np.inf).any():  # at discount 1, some seed's advice never ends
            mark_off_scale(ax, x[is_lost], f"{label}: −∞ for some seed", style["color"])
        if len(x) > 1 and joined:
            shade = min(0.2, 1 / len(curves))
            ax.fill_between(x, low, high, color=style["color"], alpha=shade, linewidth=0)
        else:
            ax.vlines(x, low, high, color=style["color"])


def _draw_baseline(ax: Axes, value: float) -> None:
    label = "no advice" if np.isfinite(value) else "no advice: not finite"
    ax.axhline(value, label=label, **BASELINE)


def _new_named_panel(result: SweepResult) -> Axes:
    ax = new_panels(1)[0]
    name_figure(ax, result.settings["problem"])
    return ax


def _label(ax: Axes, result: SweepResult, title: str, xlabel: str, ylabel: str) -> Axes:
    seeds = len(result.seeds)
    if seeds == 1:
        return label_axes(ax, f"{title}, one seed", xlabel, ylabel)
    band = Patch(color="0.8", linewidth=0, label=f"95% interval of the\nmean of {seeds:,} seeds")
    return label_axes(ax, title, xlabel, ylabel, [band] if ax.collections else [])


def _count_decisions(ax: Axes, checkpoints: np.ndarray) -> None:
    """A logarithmic axis. Over many decades, minor ticks and exponents are half of the drawing."""
    ax.set_xscale("log")
    if checkpoints[-1] >= 100 * checkpoints[0]:
        ax.xaxis.set_minor_locator(NullLocator())
        ax.xaxis.set_major_formatter(EngFormatter(sep=""))


def _draw_true_adherence(ax: Axes, result: SweepResult, level: int) -> None:
    """Where θ is uneven, each learner estimates its mean over that learner's own decisions."""
    estimand = result.adherence_estimand
    if estimand is None or np.isnan(estimand[:, level]).all():
        if not result.humans:
            truth = "true θ" if result.adherence.ndim == 1 else "unweighted mean of the true θ"
            ax.axhline(result.levels[level], label=f"{truth}: {result.levels[level]:g}", **OPTIMUM)
        return
    for learner in range(len(result.learners)):
        if not np.isnan(result.adherence_estimate[learner, level]).all():
            curves = estimand[learner, level].reshape(*estimand.shape[2:4], -1)
            lines = ax.plot(result.checkpoints, mean_of_known(curves, axis=0), **OPTIMUM)
            if not any(line.get_label() == _ESTIMAND_LABEL for line in ax.lines):
                lines[0].set_label(_ESTIMAND_LABEL)


def _draw_estimates(ax: Axes, result: SweepResult, level: int) -> str:
    """θ̂, with a line for each mind that is seen. It returns the title."""
    by_mind = result.adherence_estimate_by_mind
    estimates = result.adherence_estimate[..., None] if by_mind is None else by_mind
    for mind, curves in enumerate(np.moveaxis(estimates[:, level], -1, 0)):
        _draw_means(ax, result, result.checkpoints, np.stack(mean_interval(curves, axis=1), axis=1))
        if by_mind is not None and np.isfinite(last := mean_of_known(curves[..., -1].ravel(), 0)):
            end = result.checkpoints[-1], float(last)
            ax.annotate(str(mind), end, (9, 0), textcoords="offset points", va="center")
    _draw_true_adherence(ax, result, level)
    if np.isnan(estimates).all():
        return "No learner here estimates θ"
    title = f"θ̂ {_for_level(result, level)}" if result.humans else "Estimated adherence θ̂"
    return title + ", by mind" * (by_mind is not None)


def _references(result: SweepResult, curve: str, level: int) -> tuple[float, float]:
    """Where the best advice and no advice lie on a curve's scale."""
    optimum, baseline = result.optimal_value[level], _at_level(result.baseline_value, result, level)
    if curve == "episode_return" and result.baseline_return is not None:
        return np.nan, _at_level(result.baseline_return, result, level)
    others = {"gain": (1, 0), "simple_regret": (0, optimum - baseline)}
    return others.get(curve, (optimum, baseline))


def convergence(
    result: SweepResult,
    adherence: float | str | None = None,
    *,
    curve: str = "value",
    ax: Axes | None = None,
) -> Axes:
    """A curve of a sweep against the number of decisions.

    Args:
        adherence: one of the swept θ, or a Human's name. Default: the θ nearest to 0.7, or the
            first Human.
        curve: "value", "estimated_value", "gain", "simple_regret", "regret" or
            "adherence_estimate"; or "episode_return", where observations are arrays.

    >>> import aaq_jax as aaq
    >>> result = aaq.sweep(aaq.envs.shortcut(), [0.7, 1], learners="aware", seeds=4, steps=500)
    >>> aaq.plot.convergence(result, 0.7, curve="adherence_estimate").get_ylabel()
    "the learner's estimate of θ"
    """
    check_choice("curve", curve, _CURVES)
    if curve == "regret":
        return regret(result, adherence, ax=ax)
    level = _nearest_level(result, adherence)
    if curve == "episode_return" and result.episode_return is None:
        raise InputError("only a sweep whose observations are arrays has an episode_return")
    if curve == "simple_regret" and np.isnan(result.optimal_value[level]):
        raise InputError(_NO_OPTIMUM)
    ax = _new_named_panel(result) if ax is None else ax
    if curve == "adherence_estimate":
        title = _draw_estimates(ax, result, level)
    else:
        what = "Return" if curve == "episode_return" else "Learning"
        title = f"{what} {_for_level(result, level)}"
        _draw_means(ax, result, result.checkpoints, _ends(result, curve)[:, :, level])
        optimum, baseline = _references(result, curve, level)
        if np.isfinite(optimum):
            ax.axhline(optimum, **_optimum_style(any(result.upper_bound[level : level + 1])))
        _draw_baseline(ax, baseline)
    _count_decisions(ax, result.checkpoints)
    return _label(ax, result, title, "decisions", _CURVES[curve])


def reward(
    result: SweepResult, adherence: float | str | None = None, *, ax: Axes | None = None
) -> Axes:
    """The reward a step that each learner really earned, exploration included, at one level.

    >>> import aaq_jax as aaq
    >>> result = aaq.sweep(aaq.envs.shortcut(), [0.7, 1], learners="aware", seeds=4, steps=500)
    >>> aaq.plot.reward(result, adherence=1).get_title()
    'Actual reward at θ = 1'
    """
    level = _nearest_level(result, adherence)
    ax = _new_named_panel(result) if ax is None else ax
    _draw_means(ax, result, result.checkpoints, _ends(result, "average_reward")[:, :, level])
    baseline = _at_level(result.baseline_reward, result, level)
    ax.axhline(baseline, label="no advice, in the long run", **BASELINE)
    _count_decisions(ax, result.checkpoints)
    title = f"Actual reward {_for_level(result, level)}"
    return _label(ax, result, title, "decisions", "average reward a step so far")


def regret(
    result: SweepResult, adherence: float | str | None = None, *, ax: Axes | None = None
) -> Axes:
    """Each learner's cumulative regret against the best advice, at one level.

    >>> import aaq_jax as aaq
    >>> result = aaq.sweep(aaq.envs.shortcut(), [0.7, 1], learners="aware", seeds=4, steps=500)
    >>> aaq.plot.regret(result, adherence=1).get_title()
    'Regret at θ = 1'
    """
    level = _nearest_level(result, adherence)
    if result.optimal_reward is None:
        raise InputError("this sweep was stored without its regret; run it again in a new folder")
    if np.isnan(best := result.optimal_reward[level]).all():
        raise InputError(_NO_OPTIMUM)
    ax = _new_named_panel(result) if ax is None else ax
    steps = result.checkpoints
    _draw_means(ax, result, steps, _ends(result, "regret")[:, :, level])
    ax.axhline(0, **_optimum_style(any(result.upper_bound[level : level + 1])))
    if result.episodes is None:  # or else regret is by episode, and this rate is by step
        # That of no advice soon dwarfs the others, so it does not set the scale.
        ax.set_ylim(ax.get_ylim())
        unadvised = (best - _at_level(result.baseline_reward, result, level)) * steps
        ax.plot(steps, unadvised, label="no advice, at its long-run reward", **BASELINE)
    ax.xaxis.set_major_formatter(EngFormatter(sep=""))
    return _label(ax, result, f"Regret {_for_level(result, level)}", "decisions", _CURVES["regret"])


def _draw_by_human(ax: Axes, result: SweepResult) -> None:
    places = np.arange(len(result.humans))
    _draw_means(ax, result, places, _ends(result, "value")[..., -1], joined=False)
    ends = places - 0.35, places + 0.35
    for is_bound in False, True:
        among = (np.array(result.upper_bound) == is_bound) & np.isfinite(result.optimal_value)
        if among.any():
            optimum = result.optimal_value[among]
            ax.hlines(optimum, ends[0][among], ends[1][among], **_optimum_style(is_bound))
    baseline = np.broadcast_to(result.baseline_value, len(places))
    ax.hlines(baseline, *ends, label="no advice", **BASELINE)
    ax.set_xticks(places, [_name_human(name) for name in result.humans])
    if sum(map(len, result.humans)) > 36:
        for name in ax.get_xticklabels():
            name.set(rotation=30, horizontalalignment="right")


def influence(result: SweepResult, *, ax: Axes | None = None) -> Axes:
    """The final value of each learner's advice against θ, or for each Human.

    >>> import aaq_jax as aaq
    >>> result = aaq.sweep(aaq.envs.shortcut(), [0.7, 1], learners="aware", seeds=4, steps=500)
    >>> aaq.plot.influence(result).get_title()
    'After 500 decisions'
    """
    ax = _new_named_panel(result) if ax is None else ax
    title = f"After {result.checkpoints[-1]:,} decisions"
    if result.humans:
        _draw_by_human(ax, result)
        return _label(ax, result, title, "", _CURVES["value"])
    order = np.argsort(result.levels)
    levels = result.levels[order]
    _draw_means(ax, result, levels, _ends(result, "value")[..., order, -1])
    if np.isfinite(result.optimal_value).any():
        span = levels if len(levels) > 1 else levels + np.array([-0.1, 0.1])
        best = np.broadcast_to(result.optimal_value[order], len(span))
        ax.plot(span, best, **_optimum_style())
    _draw_baseline(ax, float(result.baseline_value))
    ax.set_xlim(-0.03, 1.03)
    xlabel = "mean " * (result.adherence.ndim > 1) + "adherence θ"
    return _label(ax, result, title, xlabel, _CURVES["value"])


def sweep(
    result: SweepResult, adherence: float | str | None = None, *, axes: Panels | None = None
) -> Panels:
    """`convergence`, `reward` and `influence` on three axes, and θ̂ on a fourth if there is one.

    Where observations are arrays, the second panel has the return of an episode.
    With no `axes` it draws all four and returns the first three; `axes[0].figure.axes` has all.

    >>> import aaq_jax as aaq
    >>> result = aaq.sweep(aaq.envs.shortcut(), [0.7, 1], learners="aware", seeds=4, steps=500)
    >>> axes = aaq.plot.sweep(result)
    >>> axes[0].figure.savefig("sweep.pdf")
    """
    if axes is None:
        return sweep(result, adherence, axes=new_panels(SWEEP_PANELS))[:3]
    name_figure(axes[0], result.settings["problem"])
    convergence(result, adherence, ax=axes[0])
    if result.episode_return is None:
        reward(result, adherence, ax=axes[1])
    else:
        convergence(result, adherence, curve="episode_return", ax=axes[1])
    influence(result, ax=axes[2])
    if len(axes) > 3:
        convergence(result, adherence, curve="adherence_estimate", ax=axes[3])
    return axes
