"""The paper's six figures, and the figures behind its claims: `python -m experiments.paper`.

Each figure has the paper's settings on the left and ours on the right. The paper gives neither ε
nor the episodes, so both sides use our defaults and differ in α, Q's start and length.
"""

import functools

import numpy as np

import aaq_jax as aaq
from aaq_jax.figures.style import save_figure
from experiments.common import estimate, options, some, table

ADHERENCE, LEVEL = 0.7, 7
NAMES = "aware", "blind", "blackbox"
CONSTANT = {name: getattr(aaq.learners, name)(step_size=0.9, initial_q=0) for name in NAMES}


def save(path, results, panel, rows=1):
    """`panel(result, axes)` draws a column: the paper's α on the left, and ours on the right."""

    def draw(axes):
        for column, (title, result) in zip(axes.reshape(rows, 2).T, results.items(), strict=True):
            panel(result, column)
            column[0].set_title(f"{title}\n{column[0].get_title()}")
        axes[0].figure.suptitle(path.name.rpartition("-")[0].replace("-", " ").capitalize())

    for suffix in ".png", ".pdf":
        save_figure(path.with_suffix(suffix), 2 * rows, draw)


def convergence_panels(result, axes, papers_steps):
    """Run on past the paper's last step, where an estimate may only be passing the optimum."""
    titles = {"estimated_value": "What the learner believes", "value": "What its advice is worth"}
    for ax, (curve, title) in zip(axes, titles.items(), strict=True):
        ax.axvline(papers_steps, color="0.6", linewidth=1, label="the paper stops here")
        aaq.plot.convergence(result, curve=curve, ax=ax).set_title(f"{title}, at θ = {ADHERENCE}")


def figures(out, name, paper, longer, ours):
    titles = "The paper's α = 0.9", "Decaying α"
    panel = functools.partial(convergence_panels, papers_steps=paper.checkpoints[-1])
    save(out / f"{name}-convergence", dict(zip(titles, (longer, ours), strict=True)), panel, rows=2)
    results = dict(zip(titles, (paper, ours), strict=True))
    save(out / f"{name}-reward", results, lambda r, axes: aaq.plot.reward(r, ax=axes[0]))
    save(out / f"{name}-influence", results, lambda r, axes: aaq.plot.influence(r, ax=axes[0]))


def convergence_row(label, result, level, optimal_q):
    error = np.abs(result.q[0, level] - optimal_q).max(axis=(1, 2))
    final = (0, level, slice(None), -1)
    return [
        label,
        estimate(result.estimated_value[final], 1),
        f"{result.optimal_value[level]:.1f}",
        estimate(error, 2),
        estimate(result.gain[final]),
        estimate(result.adherence_estimate[final]),
    ]


def reward_row(label, result):
    """Differences are paired: all learners of a seed meet the same random numbers."""
    aware, blind, blackbox = result.average_reward[:, LEVEL, :, -1]
    rivals = result.average_reward[0, 0, :, -1], blind, blackbox  # at θ = 0 the baseline is played
    return [label, *(estimate(aware - rival) for rival in rivals)]


def influence_rows(label, result):
    for level in 1, 3, 5, 7, 9:
        aware, blind, blackbox = result.value[:, level, :, -1]
        room = result.optimal_value[level] - np.array(
            [result.baseline_value, result.blind_value[level]]
        )
        differences = (
            estimate(aware - rival, 2) for rival in (result.baseline_value, blind, blackbox)
        )
        yield [label, result.levels[level], *differences, "{:.2f} / {:.2f}".format(*room)]


def raw_agreement(problem):
    """The estimate of θ if a step on which advice equals habit counted as followed."""
    log = aaq.simulate(problem, ADHERENCE, steps=100_000, epsilon=0.2)
    return estimate((log["action"] == log["recommended"]).reshape(100, -1).mean(axis=1))


def beyond_the_coin(arguments):
    """The same learners on people whom the paper does not model."""
    machine = aaq.envs.machine_replacement
    people = {
        "the informed operator": (machine(signal=0.25, signal_breaks=0.5), ADHERENCE),
        "θ of 0.9 for wait, 0.25 for repair": (machine(), {"wait": 0.9, "repair": 0.25}),
        "a cost of 0.5": (machine().replace(advice_cost=0.5), ADHERENCE),
    }
    learners = {name: name for name in NAMES}
    learners["blackbox, never silent"] = aaq.learners.blackbox(learn_silence=False)
    checkpoints = [10, 100] if arguments.quick else [10**power for power in range(2, 7)]
    size = {"steps": checkpoints[-1], "checkpoints": checkpoints, "progress": False}
    rows = []
    for title, (problem, adherence) in some(people.items(), arguments.quick):
        seeds = 2 if arguments.quick else 256
        result = aaq.sweep(problem, adherence, learners=learners, seeds=seeds, **size)
        for column in range(len(checkpoints))[-3::2]:
            gains = (estimate(gain[0, :, column]) for gain in result.gain)
            rows.append([title, f"{checkpoints[column]:,}", *gains])
        if problem.signals:

            def draw(axes, result=result):
                aaq.plot.convergence(result, curve="gain", ax=axes[0])
                axes[0].set_title(f"The informed operator, at θ = {ADHERENCE}")

            save_figure(arguments.out / "informed-operator.png", 1, draw)
            believed = map(estimate, result.estimated_value[:, 0, :, -1])
            true = map(estimate, result.value[:, 0, :, -1])
            table(["learner", "believes", "is worth"], zip(learners, believed, true, strict=True))
    table(["people", "decisions", *learners], rows)


def main():
    arguments = options(__doc__)
    cases = [
        (aaq.envs.machine_replacement(), 100, 100_000, 256),
        (aaq.envs.inventory(), 10_000, 1_000_000, 64),
    ]
    rows = {"convergence": [], "reward": [], "influence": [], "operators": []}
    if arguments.quick:
        cases = [(cases[0][0], 100, 200, 2)]
    for problem, short, long, seeds in cases:
        common = {"seeds": seeds, "keep_q": True, "progress": False}
        paper = aaq.sweep(problem, learners=CONSTANT, steps=short, **common)
        common |= {"steps": long, "checkpoints": np.rint(np.geomspace(short / 10, long, 13))}
        ours = aaq.sweep(problem, **common)
        longer = aaq.sweep(problem, ADHERENCE, learners=CONSTANT, **common)
        figures(arguments.out, problem.name, paper, longer, ours)
        print(f"{problem.name}: raw agreement at θ = {ADHERENCE} is {raw_agreement(problem)}\n")
        plan = aaq.solve(problem, ADHERENCE)
        for label, result, level in (
            (f"{problem.name}, α = 0.9, {short:,} steps", paper, LEVEL),
            (f"{problem.name}, α = 0.9, {long:,} steps", longer, 0),
            (f"{problem.name}, decaying α, {long:,} steps", ours, LEVEL),
        ):
            rows["convergence"].append(convergence_row(label, result, level, plan.q))
            if level:
                rows["reward"].append(reward_row(label, result))
                rows["influence"].extend(influence_rows(label, result))
        operators = aaq.adherence_operator, aaq.printed_operator
        reports = [
            aaq.check_contraction(problem, operator=f) for f in operators if not arguments.quick
        ]
        ratios = " / ".join(f"{report.max_ratio:.9f}" for report in reports)
        rows["operators"].append(
            [problem.name, ratios, f"{np.abs(plan.q - plan.value[:, None]).max():.1f}"]
        )
    table(
        ["setting", "estimate of V(start)", "exact", "largest error in Q", "gain", "θ̂"],
        rows["convergence"],
    )
    table(["reward a step: aware minus", "baseline", "blind", "blackbox"], rows["reward"])
    exact = "exact optimum minus baseline / blind"
    table(["value: aware minus", "θ", "baseline", "blind", "blackbox", exact], rows["influence"])
    table(["problem", "largest ratio: T / 𝒥", "gap between their fixed points"], rows["operators"])
    beyond_the_coin(arguments)


if __name__ == "__main__":
    main()
