"""The three targets of `dqn` on gymnax's tasks: `python -m experiments.deep`.

Needs the extra `gymnax`. The defaults of `dqn` were chosen on CartPole and Acrobot, with the family
of seeds 1. These runs are of the family 0, and the other two tasks were added afterwards.
"""

import jax.numpy as jnp
import numpy as np

import aaq_jax as aaq
from aaq_jax.figures.style import save_figure
from experiments.common import estimate, options, some, table

LEVELS = 0.3, 0.6
HABITS = {
    "CartPole-v1": lambda seen: seen[2] > 0,  # push the way that the pole leans
    "Acrobot-v1": lambda seen: jnp.where(seen[3] > 0, 2, 0),  # bend the elbow further
    "Catch-bsuite": "always:1",  # leave the paddle where it is
    "MountainCar-v0": "always:2",  # drive toward the goal
}


def rows_of(title, result):
    names = result.humans or [f"θ = {level:g}" for level in result.levels]
    baselines = np.broadcast_to(result.baseline_return, len(names))
    digits = 2 if np.abs(result.episode_return).max() < 10 else 0
    for level, name in enumerate(names):
        returns = result.episode_return[:, level, :, -1]
        scores = [estimate(own, digits) for own in [*returns, returns[0] - returns[2]]]
        yield [title, name, f"{baselines[level]:.{digits}f}", *scores]


def main():
    chosen = options(__doc__)
    steps, seeds = (100, 2) if chosen.quick else (25_000, 16)
    size = {"steps": steps, "seeds": seeds, "progress": False}
    tasks = {
        name: aaq.envs.from_gymnax(name, baseline=habit)
        for name, habit in some(HABITS.items(), chosen.quick)
    }
    checkpoints = np.linspace(0, steps, 11, dtype=int)[1:]
    results = {
        name: aaq.sweep(task, LEVELS, checkpoints=checkpoints, **size)
        for name, task in tasks.items()
    }
    rows = [row for name, result in results.items() for row in rows_of(name, result)]
    if not chosen.quick:
        cart, seen = tasks["CartPole-v1"], aaq.humans.fatigue().replace(name="fatigue, seen")
        cases = [
            ("CartPole-v1, where advice costs 0.5", (cart.replace(advice_cost=0.5), 0.9)),
            ("CartPole-v1", (cart, seen)),
            ("CartPole-v1", (cart, seen.replace(observe=None, name="fatigue, hidden"))),
        ]
        for title, case in cases:
            rows += rows_of(title, aaq.sweep(*case, checkpoints=1, **size))
    table(["task", "human", "no advice", "aware", "blind", "blackbox", "aware − blackbox"], rows)

    def draw(axes):
        for ax, (name, result) in zip(axes, results.items(), strict=True):
            aaq.plot.convergence(result, LEVELS[-1], curve="episode_return", ax=ax)
            ax.set(title=f"{name} at θ = {LEVELS[-1]}", xscale="linear")

    save_figure(chosen.out / "deep.png", len(results), draw)


if __name__ == "__main__":
    main()
