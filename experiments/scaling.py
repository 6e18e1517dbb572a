"""Time and memory as the work grows: `python -m experiments.scaling` (Linux and macOS).

Each case runs in a process of its own, so that its peak memory is its own.
"""

import json
import multiprocessing
import os
import resource
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import aaq_jax as aaq
from aaq_jax.figures.style import save_figure
from aaq_jax.io.writing import write_csv
from experiments.common import options, seconds, table


def learning(name, parameters, seeds, steps, learner="aware"):
    return learning_seconds(getattr(aaq.envs, name)(**parameters), seeds, steps, learner)


def learning_seconds(problem, seeds, steps, learner):
    settings = {"learners": learner, "seeds": seeds, "steps": steps, "checkpoints": 1}
    return aaq.sweep(problem, 0.7, **settings, progress=False).timings["learning_seconds"]


def informed_garnet(states):
    """In a quarter of the steps the human knows that other dynamics hold, and acts otherwise."""
    usual, other = (aaq.envs.garnet(states=states, seed=seed, discount=0.95) for seed in (0, 1))
    return usual.replace(signals=aaq.Signal(0.25, mdp=other.mdp, baseline=other.baseline))


def garnet(states, is_informed):
    return informed_garnet(states) if is_informed else aaq.envs.garnet(states=states, discount=0.95)


def learning_on_garnet(states, is_informed, seeds, steps, learner):
    return learning_seconds(garnet(states, is_informed), seeds, steps, learner)


def solving(states, is_informed=False):
    problem = garnet(states, is_informed)
    assert aaq.solve(problem, 0.7).converged
    return seconds(lambda: aaq.solve(problem, 0.7))


def reading(kind, rows):
    if kind == "log":
        columns = aaq.simulate(aaq.envs.inventory(), 0.7, steps=rows)
    else:
        mdp = aaq.envs.garnet(states=rows // 20).mdp
        columns = dict(zip(("state", "action"), np.indices(mdp.reward.shape), strict=False))
        columns |= {name: getattr(mdp, name) for name in ("next_state", "probability", "reward")}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table.csv"
        write_csv(path, {name: column.ravel() for name, column in columns.items()})
        return seconds(
            lambda: aaq.fit(path) if kind == "log" else aaq.read_problem(path, baseline="first")
        )


def advising(decisions):
    advisor = aaq.Advisor(range(101), range(101))

    def decide():
        for step in range(decisions):
            advisor.report(advisor.advise(step % 101), 1.0, (step + 1) % 101)
        return advisor.recommendation()

    decide()
    return seconds(decide)


def with_memory(work, *arguments):
    taken, peak = work(*arguments), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return f"{taken:.2f}", f"{peak / (1e9 if sys.platform == 'darwin' else 1e6):.2f}"


def default_sweep(problem, *flags):
    """Where the time of one command goes, from a cold start."""
    with tempfile.TemporaryDirectory() as folder:
        command = [
            sys.executable,
            "-m",
            "aaq_jax",
            "sweep",
            problem,
            *flags,
            "--out",
            folder,
            "--json",
        ]
        done, cold = [], os.environ | {"AAQ_NO_CACHE": "1"}
        total = seconds(
            lambda: done.append(subprocess.run(command, capture_output=True, check=True, env=cold))
        )
        result = aaq.load_sweep(folder)
        drawing = seconds(
            lambda: save_figure(f"{folder}/again.png", 4, lambda a: aaq.plot.sweep(result, axes=a))
        )
    timings = json.loads(done[0].stdout)
    parts = [timings[f"{part}_seconds"] for part in ("compile", "learning", "scoring")]
    return [
        " ".join(["`aaq sweep", problem, *flags]) + "`",
        *(f"{x:.1f}" for x in (total, *parts, drawing)),
    ]


def main():
    quick = options(__doc__).quick
    cases = {}
    for name, sizes in (
        ("machine_replacement", [(10**3, 10**5), (10**4, 10**5), (10**5, 10**5), (10**3, 10**6)]),
        ("inventory", [(10**3, 10**4), (10**4, 10**4), (10**3, 10**5)]),
    ):
        for runs, steps in sizes:
            cases[f"{name}: {runs:,} runs of {steps:,} steps"] = learning, name, {}, runs, steps
    for states in 10**3, 10**4, 10**5:
        title = f"Garnet of {states:,} states: 64 runs of 1,000,000 steps"
        cases[title] = learning, "garnet", {"states": states}, 64, 10**6
    cases |= {
        f"solve, Garnet of {states:,} states": (solving, states) for states in (10**4, 10**5, 10**6)
    }
    for runs, steps in (16, 10**4), (160, 10**4), (16, 10**5):
        title = f"`pooled`, inventory: {runs} runs of {steps:,} steps"
        cases[title] = learning, "inventory", {}, runs, steps, "pooled"
    for states in 10**3, 10**4:
        title = f"`pooled`, Garnet of {states:,} states: 16 runs of 100,000 steps"
        cases[title] = learning_on_garnet, states, False, 16, 10**5, "pooled"
    for runs, steps in (10**3, 10**5), (10**4, 10**5), (10**3, 10**6):
        title = f"informed, machine_replacement: {runs:,} runs of {steps:,} steps"
        cases[title] = learning, "machine_replacement", {"signal": 0.25}, runs, steps, "blackbox"
    for states in 10**3, 10**4:
        title = f"informed, Garnet of {states:,} states: 64 runs of 1,000,000 steps"
        cases[title] = learning_on_garnet, states, True, 64, 10**6, "blackbox"
    for states in 10**4, 10**5:
        cases[f"informed, solve, Garnet of {states:,} states"] = solving, states, True
    cases["read a transition table of 1,000,000 rows"] = reading, "table", 10**6
    cases["read and fit a log of 1,000,000 rows"] = reading, "log", 10**6
    cases["10,000 live decisions, 101 states × 101 actions"] = advising, 10**4
    if quick:
        cases = {"a small informed Garnet": (learning_on_garnet, 20, True, 2, 100, "blackbox")}
    rows = []
    for title, case in cases.items():
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            rows.append([title, *pool.submit(with_memory, *case).result()])
    table(["work", "seconds", "peak GB"], rows)
    commands = [
        "machine-replacement",
        "inventory",
        "inventory --learners fitted --adherence 0.7 --seeds 16 --steps 10000",
        "inventory --set items=100 price=3:6 max_demand=40:100 "
        "--adherence 0.7 --seeds 4 --learners aware",
    ]
    if quick:
        commands = ["machine-replacement --learners aware --adherence 0.7 --seeds 2 --steps 100"]
    header = ["command", "in all, s", "compiling", "learning", "scoring", "drawing"]
    table(header, [default_sweep(*command.split()) for command in commands])


if __name__ == "__main__":
    main()
