"""Over many simulated logs: useless advice seldom gets a rule, and intervals hold."""

import numpy as np
import pytest
from helpers import fit_trial, trial

from experiments.confirmation import KINDS, judge, useless_states

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::aaq_jax.InputWarning")]


@pytest.mark.parametrize("name", [name for name in KINDS if name != "sequences of features"])
def test_a_rule_is_rare_without_a_gain_and_a_fixed_rule_is_covered(name):
    kind = KINDS[name]
    seeds = range(1000, 1025 if kind.has_features else 1100)
    useless, harmful, covered = np.mean([judge(kind, seed) for seed in seeds], axis=0)
    assert max(useless, harmful) <= 0.08
    assert covered >= 0.88


def test_where_one_state_gains_few_of_the_advised_states_are_useless():
    useless, advised = np.sum([useless_states(seed) for seed in range(1000, 1100)], axis=0)
    assert advised - useless == 100
    assert useless < advised / 4


def test_the_held_out_improvement_does_not_claim_what_luck_added():
    """On the rows that chose it, a rule over many small effects looks too good."""
    errors = []
    for seed in range(40):
        random, shown, noise = trial(6000, seed)
        effect, state = 0.4 * random.normal(size=60), random.integers(60, size=6000)
        log = {"state": state, "recommended": shown, "reward": shown * effect[state] + noise}
        if (found := fit_trial(log)).advised_share:
            rule = {row["state"]: row["recommendation"] for row in found.rows()}
            truth = np.mean([effect[x] * (advice is not None) for x, advice in rule.items()])
            errors.append(
                [found.improvement - truth, fit_trial(log, evaluate=rule).improvement - truth]
            )
    held_out, on_the_same_rows = np.mean(errors, axis=0)
    assert held_out < 0 < on_the_same_rows
