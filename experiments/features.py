"""`fit` with features, on simulated patients: `python -m experiments.features`.

It is told that advice depended on the features, the discount and the cost of advice. The rival for
one decision needs the extra `benchmarks`.
"""

import functools
import warnings

import numpy as np

import aaq_jax as aaq
from experiments.common import estimate, has_rival, options, table, two_workers
from experiments.feature_rivals import fitted_q_iteration, policy_forest
from experiments.patients import FEATURES, WORLDS

LOGS, RIVAL_LOGS = 30, 5
LEAF_ROWS = {policy_forest: (10, 30, 100), fitted_q_iteration: (8, 20, 50, 120)}
ROUNDING = 1e-4


@functools.lru_cache(1)
def world_named(name):
    return WORLDS[name]()


def gain(world, value):
    return (value - world.baseline_value) / (world.best_value - world.baseline_value)


def ours(name, rows, seed):
    """The gain, whether a rule was given, and whether its interval lies below, or above, the
    truth."""
    warnings.simplefilter("ignore", aaq.InputWarning)
    world = world_named(name)
    setting = {"discount": world.discount, "advice_cost": world.advice_cost}
    fit = aaq.fit(world.log(seed, rows), features=FEATURES, assume="advice", **setting)
    # A rule that reads the history after a false alarm counts as no advice.
    is_plain = list(fit.features) == FEATURES
    value = world.value(fit.advise(world.cases)) if is_plain else world.baseline_value
    improvement = value - world.baseline_value
    return (
        gain(world, value),
        fit.advised_share > 0,
        fit.improvement_high + ROUNDING < improvement,
        fit.improvement_low - ROUNDING > improvement,
    )


def rival_in(world):
    return policy_forest if world.drift is None else fitted_q_iteration


def rival(name, rows, leaf_rows, seed):
    world = world_named(name)
    return gain(world, world.value(rival_in(world)(world, world.log(seed, rows), leaf_rows)))


def row(pool, name, rows, logs, rival_logs, leaf_sizes=None):
    gains, *shares = np.array(list(pool.map(functools.partial(ours, name, rows), range(logs)))).T
    cells = [name, f"{rows:,}", estimate(gains, 2), *(f"{share.mean():.0%}" for share in shares)]
    learn = rival_in(WORLDS[name]())
    if not rival_logs or (learn is policy_forest and not has_rival("econml")):
        return [*cells, "", ""]
    by_leaf = {
        size: np.array(
            list(pool.map(functools.partial(rival, name, rows, size), range(rival_logs)))
        )
        for size in leaf_sizes or LEAF_ROWS[learn]
    }
    best = max(by_leaf, key=lambda size: by_leaf[size].mean())
    lead = estimate(gains[:rival_logs] - by_leaf[best], 2)
    return [*cells, f"{estimate(by_leaf[best], 2)} (leaves of {best})", lead]


def main():
    if options(__doc__).quick:
        cases = [("clinic", 300, 2, 2, [20])]
    else:
        cases = [(name, 20_000, LOGS, RIVAL_LOGS) for name in WORLDS]
        cases += [(name, 5000, LOGS // 3, 0) for name in WORLDS]
    header = ["world", "rows", "gain", "gives a rule", "claims too little", "claims too much"]
    with two_workers() as pool:
        table([*header, "rival's gain", "our lead"], (row(pool, *case) for case in cases))


if __name__ == "__main__":
    main()
