"""The rules of `fit`, from logs of the paper's human: `python -m experiments.logs`.

The baseline is never given to `fit`. It plays the habit 80% of the time and a uniformly drawn
action otherwise. Advice is uniformly random.
"""

import warnings

import numpy as np
import scipy.stats

import aaq_jax as aaq
from experiments.common import estimate, options, table, two_workers

ADHERENCE = 0.7


def mixed(problem):
    return problem.replace(baseline=0.8 * problem.baseline + 0.2 / len(problem.actions))


def share(events):
    interval = scipy.stats.binomtest(int(np.sum(events)), len(events)).proportion_ci(
        method="wilson"
    )
    return f"{np.mean(events):.1%} ({interval.low:.1%} to {interval.high:.1%})"


def simulated_logs(problem, rows, logs, settings, adherence=ADHERENCE):
    """Independent logs, cut from longer ones at the ends of episodes, which is faster."""
    batch = min(logs, 50)
    for seed in range(logs // batch):
        long = aaq.simulate(problem, adherence, steps=rows * batch, seed=seed, **settings)
        for first in range(0, rows * batch, rows):
            yield {name: column[first : first + rows] for name, column in long.items()}


def true_value(problem, fit, adherence=ADHERENCE):
    """A rule that reads the history after a false alarm counts as no advice."""
    advice = {row["state"]: row["recommendation"] for row in fit.rows()}
    advice = aaq.NO_ADVICE if fit.features else advice
    return aaq.evaluate(problem, advice, adherence) @ problem.mdp.start


def row(problem, rows, logs, unadvised, learner="aware"):
    warnings.simplefilter("ignore", aaq.InputWarning)
    made = simulated_logs(problem, rows, logs, {"unadvised": unadvised})
    fits = [aaq.fit(log, learner=learner) for log in made]
    baseline = aaq.evaluate(problem, aaq.NO_ADVICE, 0) @ problem.mdp.start
    values = np.array([true_value(problem, fit) for fit in fits])
    gain = (values - baseline) / (aaq.solve(problem, ADHERENCE).start_value - baseline)
    covered = [fit.adherence_low <= ADHERENCE <= fit.adherence_high for fit in fits]
    has_rule = [fit.advised_share > 0 for fit in fits]
    shares = share(covered), share(has_rule), estimate(gain), share(gain < -1e-9)
    return [problem.name, learner, f"{rows:,}", "a third" if unadvised else "none", *shares]


def main():
    quick = options(__doc__).quick
    machine, shop = aaq.envs.machine_replacement(), aaq.envs.inventory()
    logs, laws = (4, ["mixed"]) if quick else (100, ["deterministic", "mixed"])
    sizes = (500,) if quick else (200, 500, 2000, 20_000)
    cases = [(mixed(machine), rows, logs, none) for rows in sizes for none in (0, 1 / 3)]
    if not quick:
        cases += [(mixed(shop), 2000, 25, 0)]
        cases += [(mixed(shop), rows, 25, x, "fitted") for rows in sizes[2:] for x in (0, 1 / 3)]
    header = ["problem", "learner", "rows", "unadvised", "θ covered", "a rule", "gain"]
    with two_workers() as pool:
        started = [pool.submit(row, *case) for case in cases]
        table([*header, "worse than the baseline"], [work.result() for work in started])
    rows = []
    for law in laws:
        learners = {"known": "aware", "learned": aaq.learners.aware(learn_baseline=True)}
        problem = mixed(machine) if law == "mixed" else machine
        size = {"seeds": 2, "steps": 1000} if quick else {"seeds": 200, "steps": 100_000}
        result = aaq.sweep(problem, ADHERENCE, learners=learners, progress=False, **size)
        for name, gain, level in zip(learners, result.gain, result.adherence_estimate, strict=True):
            rows.append([law, name, estimate(gain[0, :, -1], 4), estimate(level[0, :, -1], 4)])
    table(["online, baseline", "to the learner", "gain", "θ̂"], rows)


if __name__ == "__main__":
    main()
