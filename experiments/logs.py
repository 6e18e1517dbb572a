"""How far `fit` can be trusted, on simulated logs: `python -m experiments.logs`.

The baseline is never given to `fit`. The mixed one plays the habit 80% of the time and a uniformly
drawn action otherwise. Logs are exploratory (uniform advice) unless a row says otherwise.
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
    advice = {row["state"]: row["recommendation"] for row in fit.rows()}
    return aaq.evaluate(problem, advice, adherence) @ problem.mdp.start


def trial(problem, log, learner):
    """(θ covered, value covered, true value of the advice from the problem's start)."""
    start = problem.states[problem.mdp.start.argmax()]
    seen = start in set(log["state"]) | set(log["next_state"])
    fit = aaq.fit(log, learner=learner, start=start if seen else None)
    value = true_value(problem, fit)
    covered = fit.value_low <= value <= fit.value_high if seen else np.nan
    return fit.adherence_low <= ADHERENCE <= fit.adherence_high, covered, value


def row(problem, law, rows, logs, learner="aware", **settings):
    warnings.simplefilter("ignore", aaq.InputWarning)  # small logs draw many cautions
    problem = mixed(problem) if law == "mixed" else problem
    made = simulated_logs(problem, rows, logs, settings)
    adherence, covered, value = np.array([trial(problem, log, learner) for log in made]).T
    baseline = aaq.evaluate(problem, aaq.NO_ADVICE, 0) @ problem.mdp.start
    gain = (value - baseline) / (aaq.solve(problem, ADHERENCE).start_value - baseline)
    title = ", ".join([problem.name, *(f"{key} {value}" for key, value in settings.items())])
    shares = share(adherence), f"{np.nanmean(covered):.1%}", estimate(gain), share(gain < -1e-9)
    return [title, learner, law, f"{rows:,}", *shares]


def main():
    quick = options(__doc__).quick
    machine, shop = aaq.envs.machine_replacement(), aaq.envs.inventory()
    logs, laws = (4, ["mixed"]) if quick else (400, ["deterministic", "mixed"])
    cases = [(machine, rows, "aware", {}) for rows in (200, 500, 2000, 20_000)]
    cases += [(machine, 2000, "aware", {"epsilon": 0.2, "unadvised": 0.3})]
    cases += [(shop, rows, learner, {}) for learner in ("aware", "fitted") for rows in (200, 2000)]
    cases += [(shop, 20_000, "fitted", {})]
    if quick:
        cases = [(machine, 200, "aware", {"epsilon": 0.2, "unadvised": 0.3})]
    header = ["problem", "learner", "baseline", "rows", "θ covered", "value covered", "gain"]
    with two_workers() as pool:
        started = [
            pool.submit(row, p, law, n, logs // 2 if p is shop else logs, learner, **more)
            for p, n, learner, more in cases
            for law in laws
        ]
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
