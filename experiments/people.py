"""`fit` on simulated people who are not the paper's coin: `python -m experiments.people`.

All are operators of the machine, and get uniformly random advice. `fit` is told nothing about them.
"""

import dataclasses
import warnings
from collections import Counter

import numpy as np

import aaq_jax as aaq
from experiments.common import estimate, options, table, two_workers
from experiments.logs import ADHERENCE, mixed, simulated_logs, true_value

ROUNDING = 1e-6


def kinds():
    """{name: (problem, θ)}."""
    machine = aaq.envs.machine_replacement
    informed = machine(signal=0.25, signal_breaks=0.5)
    alarm = dataclasses.replace(informed.signals[0], adherence_factor=0.3)
    expert_habit = ["wait"] * 3 + ["repair"] * 5 + ["wait", "wait"]
    return {
        "the coin": (mixed(machine()), ADHERENCE),
        "θ by advice": (mixed(machine()), {"wait": 0.9, "repair": 0.25}),
        "informed": (informed, ADHERENCE),
        "informed, alarmed": (informed.replace(signals=alarm), ADHERENCE),
        "weakly informed": (machine(signal=0.1, signal_breaks=0.05), ADHERENCE),
        "expert": (informed.replace(baseline=expert_habit), ADHERENCE),
    }


def row(kind, rows, unadvised, logs, assume=None):
    warnings.simplefilter("ignore", aaq.InputWarning)
    problem, adherence = kinds()[kind]
    baseline = aaq.evaluate(problem, aaq.NO_ADVICE, adherence) @ problem.mdp.start
    room = aaq.solve(problem, adherence).start_value - baseline
    made = simulated_logs(problem, rows, logs, {"unadvised": unadvised}, adherence)
    fits = [aaq.fit(log, start=1, assume=assume) for log in made]
    truth = np.array([true_value(problem, fit, adherence) for fit in fits]) - baseline
    low, high, p_value = np.array(
        [(fit.improvement_low, fit.improvement_high, fit.coin_p_value) for fit in fits]
    ).T
    bases = Counter(fit.basis for fit in fits).most_common()
    shares = (
        (low - ROUNDING <= truth) & (truth <= high + ROUNDING),
        (low > ROUNDING) & (truth <= ROUNDING),
        p_value < 0.01,
    )
    return [
        kind,
        "a third" if unadvised else "none",
        f"{rows:,}",
        ", ".join(name if count == logs else f"{name} {count / logs:.0%}" for name, count in bases),
        *(f"{np.mean(events):.1%}" for events in shares),
        estimate(truth / room) if room > ROUNDING else "-",
    ]


def main():
    quick = options(__doc__).quick
    logs, sizes, people = (2, [500], ["informed"]) if quick else (200, [2000, 20_000], kinds())
    cases = [(kind, rows, share) for kind in people for share in (1 / 3, 0) for rows in sizes]
    header = ["people", "unadvised", "rows", "basis", "covered", "false claim", "coin rejected"]
    with two_workers() as pool:
        default = [pool.submit(row, *case, logs) for case in cases]
        by_coin = [pool.submit(row, kind, sizes[-1], 1 / 3, logs, "coin") for kind in people]
        for started in default, by_coin:
            table([*header, "gain"], [work.result() for work in started])


if __name__ == "__main__":
    main()
