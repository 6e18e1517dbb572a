"""The figures that introduce the README and the manual's pages: `python -m experiments.figures`."""

import itertools

import numpy as np
from matplotlib.ticker import MaxNLocator, PercentFormatter

import aaq_jax as aaq
from aaq_jax.figures.style import BASELINE, BLUE, RED, label_axes, save_figure
from aaq_jax.sweeps.intervals import mean_interval
from experiments.common import options

FOLLOWED = "how often the operator follows advice (θ)"
BLIND = "advice that expects to be followed"


def first_repair(problem, advice):
    """The least worn state in which a repair is advised."""
    return problem.states[np.argmax(advice == problem.actions.index("repair"))]


def draw_overview(axes, problem, exact, learned):
    """In words that need no manual."""
    when, worth = axes
    edges = [0, *exact.thresholds, 1]
    wear = [first_repair(problem, segment.recommendation) for segment in exact.segments]
    steps = list(itertools.chain(*itertools.pairwise(edges))), np.repeat(wear, 2)
    when.plot(*steps, color=BLUE, linewidth=2, label="the best advice")
    when.axhline(wear[-1], color=RED, linestyle="--", label=BLIND)
    when.axhline(first_repair(problem, problem.baseline.argmax(axis=1)), label="habit", **BASELINE)
    when.yaxis.set_major_locator(MaxNLocator(integer=True))
    title = "The less they listen, the sooner to say “repair”"
    label_axes(when, title, FOLLOWED, "wear at which to repair\n(1: new, 8: broken)")

    def added(value):
        return value - exact.baseline_value

    worth.plot(exact.adherence, added(exact.optimal_value), color=BLUE, label="the best advice")
    worth.plot(exact.adherence, added(exact.blind_value), "--", color=RED, label=BLIND)
    mean, _, high = mean_interval(added(learned.value[0, :, :, -1]), axis=1)
    margin = (high - mean).max()
    label = (
        f"learned by aaq-jax from {learned.checkpoints[-1]:,} simulated decisions,\n"
        f"θ unknown; mean of {len(learned.seeds)} runs (95% interval: ± {margin:.2f} at most)"
    )
    worth.plot(learned.levels, mean, "o", color="black", markersize=4, label=label)
    label_axes(worth, "What the advice is worth", FOLLOWED, "earnings beyond those of habit alone")
    for ax in axes:
        ax.xaxis.set_major_formatter(PercentFormatter(1))
    when.figure.suptitle("A machine wears out. By habit, its operator repairs it once it breaks.")


def main():
    arguments = options(__doc__)
    out, machine = arguments.out, aaq.envs.machine_replacement()
    seeds, steps = (2, 100) if arguments.quick else (64, 20_000)
    size = {"seeds": seeds, "steps": steps, "progress": False}
    exact = aaq.profile(machine)
    learned = aaq.sweep(machine, [0.1, 0.3, 0.5, 0.7, 0.9], **size)
    informed = aaq.envs.machine_replacement(signal=0.25)
    kept = aaq.cost_profile(informed.replace(advice_cost=0.5, name="The informed operator"), 0.7)
    save_figure(out / "overview.png", 2, lambda axes: draw_overview(axes, machine, exact, learned))
    save_figure(out / "profile.png", 2, lambda axes: aaq.plot.profile(exact, axes=axes))
    save_figure(out / "sweep.png", 4, lambda axes: aaq.plot.sweep(learned, axes=axes))
    save_figure(out / "cost-profile.png", 1, lambda axes: aaq.plot.cost_profile(kept, ax=axes[0]))


if __name__ == "__main__":
    main()
