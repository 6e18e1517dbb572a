"""`fit` on simulated people who are not the paper's coin: `python -m experiments.people`.

All get uniformly random advice, and `fit` is told nothing about them. In the first table they
operate the machine. The second is of how often the interval of each person's θ holds it.
"""

import dataclasses
import warnings

import numpy as np

import aaq_jax as aaq
from experiments.common import estimate, options, table, two_workers
from experiments.logs import ADHERENCE, mixed, simulated_logs, true_value

ROUNDING = 1e-6
LEVELS, PEOPLE = (0.1, 0.3, 0.5, 0.7, 0.9, 0.95), 120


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
    ends = [(fit.improvement_low, fit.improvement_high) for fit in fits]
    (low, high), has_rule = np.transpose(ends), np.array([fit.advised_share > 0 for fit in fits])
    covered = (low - ROUNDING <= truth) & (truth <= high + ROUNDING)
    is_valued = has_rule.any() and fits[0].compared_with != "practice"
    return [
        kind,
        "a third" if unadvised else "none",
        assume or "nothing",
        f"{has_rule.mean():.1%}",
        f"{covered[has_rule].mean():.1%}" if is_valued else "-",
        f"{np.mean([fit.coin_p_value < 0.01 for fit in fits]):.1%}",
        estimate(truth / room) if room > ROUNDING else f"adds {truth.mean():z.2f}",
    ]


def crowd(levels, rows, seed):
    """Each person's interval, [person, 2]. People have habits of their own, and a third of their
    rows have no advice."""
    random = np.random.default_rng(seed)
    person = np.repeat(np.arange(len(levels)), rows)
    advice = random.integers(-1, 2, len(person))
    follows = (advice >= 0) & (random.random(len(person)) < levels[person])
    habit = random.random(len(person)) < random.beta(2, 4, len(levels))[person]
    log = {"state": random.integers(3, size=len(person)), "person": person}
    log |= {"recommended": advice, "action": np.where(follows, advice, habit)}
    with warnings.catch_warnings(action="ignore", category=aaq.InputWarning):
        fit = aaq.fit(log, randomised="advice", no_advice=-1)
    if not fit.people:  # a false alarm that advice went by person; it counts as a miss
        return np.full((len(levels), 2), np.nan)
    return np.array([(each.adherence_low, each.adherence_high) for each in fit.people])


def coverage_by_person(rows, are_alike, logs):
    """For each θ: with everyone at that θ, or with an equal number of people at each."""
    cells = []
    for level in LEVELS:
        levels = np.full(PEOPLE, level) if are_alike else np.resize(LEVELS, PEOPLE)
        ends = np.array([crowd(levels, rows, seed)[levels == level] for seed in range(logs)])
        covered = ((ends[..., 0] <= level) & (level <= ends[..., 1])).mean(axis=1)
        share, margin = estimate(100 * covered, 1).split(" ± ")
        cells.append(f"{share}% ± {margin} ({np.nanmean(np.diff(ends)):.2f})")
    return ["alike" if are_alike else "mixed", rows, *cells]


def main():
    quick = options(__doc__).quick
    logs, rows, people = (2, 500, ["informed"]) if quick else (50, 20_000, kinds())
    designs = (1 / 3, None), (1 / 3, "coin"), (0, None), (0, "informed")
    header = ["people", "unadvised", "assumed", "a rule", "covered", "coin rejected", "gain"]
    with two_workers() as pool:
        started = [pool.submit(row, k, rows, none, logs, x) for none, x in designs for k in people]
        crowds = [(rows, are_alike) for are_alike in (True, False) for rows in (10, 100)]
        by_person = [pool.submit(coverage_by_person, *case, logs) for case in crowds]
        table(header, [work.result() for work in started])
        header = ["people", "rows each", *(f"θ = {level}" for level in LEVELS)]
        table(header, [work.result() for work in by_person])


if __name__ == "__main__":
    main()
