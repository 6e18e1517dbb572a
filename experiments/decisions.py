"""Gain against the number of decisions, for every learner: `python -m experiments.decisions`.

`fitted`'s defaults were chosen on the two inventories of the figure, with another family of seeds;
`pooled`'s on the figure's problems but the second inventory, and on those of `experiments.pooled`.
"""

import numpy as np
import optax

import aaq_jax as aaq
from aaq_jax.figures.style import save_figure
from experiments.common import estimate, options, some, table

ADHERENCE = 0.7
LEARNERS = "aware", "blind", "blackbox", "fitted", "pooled"
UNTUNED = [
    {"price": 7, "order_cost": 3, "holding_cost": 0.5},
    {"capacity": 40, "price": 10, "order_cost": 4, "holding_cost": 2},
    {"capacity": 150, "price": 3, "order_cost": 1},
    {"max_demand": 50, "price": 500, "order_cost": 300, "holding_cost": 40},
    {"capacity": 60, "price": 6, "holding_cost": 0.5, "holding": "leftover"},
]


def gains(title, result, marks):
    for steps in marks:
        column = list(result.checkpoints).index(steps)
        cells = [estimate(gain[0, :, column]) for gain in result.gain]
        yield [title, f"{steps:,}", *cells, result.diverged[:, 0, :, column].sum()]


def rewards(results):
    for title, result in results.items():
        cells = [estimate(runs[0, :, -1], 4) for runs in result.average_reward]
        yield [title, f"{result.baseline_reward:.4f}", *cells]


def main():
    arguments = options(__doc__)
    quick = arguments.quick
    small, medium, large = (32, 64, 128) if quick else (10**4, 10**5, 10**6)

    def sweep(problem, steps, learners=LEARNERS, marks=(small, medium)):
        checkpoints = [mark for mark in marks if mark <= steps]
        settings = {"seeds": 2 if quick else 32, "checkpoints": checkpoints, "progress": False}
        return aaq.sweep(problem, ADHERENCE, learners=learners, steps=steps, **settings)

    problems = {
        "machine replacement": aaq.envs.machine_replacement(),
        "inventory": aaq.envs.inventory(),
        'inventory, holding="leftover"': aaq.envs.inventory(holding="leftover"),
        "ICU-Sepsis": aaq.envs.icu_sepsis(),
    }
    marks = [*np.rint(np.logspace(3, 6, 7)), small, medium]
    results = {
        title: sweep(problem, large, marks=marks)
        for title, problem in some(problems.items(), quick)
    }

    def draw(axes):
        for ax, (title, result) in zip(axes, results.items(), strict=True):
            aaq.plot.convergence(result, curve="gain", ax=ax).set_title(title)

    save_figure(arguments.out / "decisions.png", len(results), draw)
    header = ["problem", "decisions", *LEARNERS, "diverged"]
    table(
        header, [r for title, x in results.items() for r in gains(title, x, (small, medium, large))]
    )
    table(["reward a step while learning", "no advice", *LEARNERS], rewards(results))
    if quick:
        return
    rows = []
    for parameters in UNTUNED:
        title = " ".join(f"{name}={value}" for name, value in parameters.items())
        rows += gains(title, sweep(aaq.envs.inventory(**parameters), medium), (small, medium))
    table(header, rows)
    variants = {
        "least squares": "fitted",
        "linear, Adam": aaq.learners.fitted(optimizer=optax.adam(3e-3)),
        "network, Adam": aaq.learners.fitted(q_function=aaq.learners.network()),
    }
    result = sweep(problems["inventory"], small, variants)
    table(["problem", "decisions", *variants, "diverged"], gains("inventory", result, [small]))


if __name__ == "__main__":
    main()
