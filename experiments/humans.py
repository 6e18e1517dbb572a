"""Learning to advise simulated people who change: `python -m experiments.humans`.

Fatigue and trust have their defaults. Gains are exact, and for a hidden mind they are shares of an
upper bound.
"""

from typing import NamedTuple

import numpy as np
from matplotlib.patches import Patch

import aaq_jax as aaq
from aaq_jax.figures.style import label_axes, learner_style, save_figure
from aaq_jax.sweeps.intervals import mean_interval
from experiments.common import estimate, options, some, table

LEARNERS = "aware", "blackbox", "pooled"
FIXED_LEVELS = np.linspace(0.1, 1, 10)


class Outcome(NamedTuple):
    """A sweep, and the gains of the two rules that take the human for the paper's."""

    result: aaq.SweepResult
    fixed: float
    quiet: float


def fixed_advice(problem, human):
    """The value of the best advice for a fixed θ, and of the same kept silent where it is the
    habit. Each knows the problem's table, and gets the θ that serves it best."""
    plans = np.array([aaq.solve(problem, level).recommendation for level in FIXED_LEVELS])
    quiet = np.where(plans == problem.baseline.argmax(axis=1), aaq.NO_ADVICE, plans)
    return [
        max(problem.mdp.start @ aaq.evaluate(problem, own, human) @ human.start for own in rules)
        for rules in (plans, quiet)
    ]


def run(problem, human, seeds, checkpoints):
    settings = {"seeds": seeds, "steps": checkpoints[-1], "checkpoints": checkpoints}
    result = aaq.sweep(problem, human, learners=LEARNERS, progress=False, **settings)
    baseline, (best,) = result.baseline_value, result.optimal_value
    return Outcome(
        result, *((x - baseline) / (best - baseline) for x in fixed_advice(problem, human))
    )


def rows(case, outcome, shown):
    result = outcome.result
    at = np.isin(result.checkpoints, shown)
    for name, gain in zip(result.learners, result.gain[:, 0], strict=True):
        yield [case, f"`{name}`", *(estimate(column, 2) for column in gain[:, at].T)]
        case = ""
    for name, gain in ("for a fixed θ", outcome.fixed), ("the same, silent", outcome.quiet):
        yield ["", name, *[f"{gain:.2f}"] * len(shown)]


def draw(ax, title, outcome):
    result = outcome.result
    for name, gain in zip(result.learners, result.gain[:, 0], strict=True):
        (mean, low, high), style = mean_interval(gain), learner_style(name)
        ax.plot(result.checkpoints, mean, label=name, **style)
        ax.fill_between(result.checkpoints, low, high, color=style["color"], alpha=0.2, linewidth=0)
    # One is wide and the other thin, since on inventory they coincide.
    ax.axhline(outcome.fixed, label="planned for a constant θ", color="0.8", linewidth=5, zorder=1)
    quiet = "the same, but silent where it equals the habit"
    ax.axhline(outcome.quiet, label=quiet, color="0.2", linestyle="-.", linewidth=1)
    band = Patch(color="0.9", label=f"95% interval of the mean of {len(result.seeds)} seeds")
    ax.set(xscale="log", ylim=(-0.25, 1.05))
    label_axes(ax, title, "decisions", "gain (0: no advice, 1: best advice)", [band])


def main():
    chosen = options(__doc__)
    # name: (problem, seeds, the powers of ten that the decisions run between)
    problems = {
        "machine replacement": (aaq.envs.machine_replacement(), 64, (2, 5)),
        "inventory": (aaq.envs.inventory(), 16, (3, 6)),
    }
    seen = {}
    for name, (problem, seeds, (first, last)) in some(problems.items(), chosen.quick):
        seeds, last = (2, first + 1) if chosen.quick else (seeds, last)
        checkpoints = [k * 10**power for power in range(first, last + 1) for k in (1, 3)][:-1]
        shown, lines = checkpoints[2:], []
        for hidden in some([False, True], chosen.quick):
            for kind in some([aaq.humans.fatigue, aaq.humans.trust], chosen.quick):
                human = kind(hidden=hidden)
                outcome = run(problem, human, seeds, checkpoints)
                lines += rows(f"{human.name}, {'hidden' if hidden else 'seen'}", outcome, shown)
                if not hidden:
                    seen[f"{name.capitalize()}, {human.name} seen"] = outcome
        table([name, "advice", *(f"{count:,}" for count in shown)], lines)

    def draw_all(axes):
        for ax, (title, outcome) in zip(axes, seen.items(), strict=True):
            draw(ax, title, outcome)

    save_figure(chosen.out / "humans.png", len(seen), draw_all)


if __name__ == "__main__":
    main()
