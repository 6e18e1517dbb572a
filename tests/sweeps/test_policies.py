"""Sweeps whose observations are arrays."""

import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import ROOT, assert_same_runs, by_release, one_hot, sweep
from stored_sweeps import stored_deep_sweep

import aaq_jax as aaq

pytestmark = pytest.mark.slow

SAMPLES = ROOT / "tests" / "samples" / "unfinished-3"
LEARNER = aaq.learners.dqn(hidden=(8,), warmup=100)


def test_a_sweep_scores_the_policies_that_it_returns_against_any_human(tmp_path):
    simulator = one_hot(aaq.envs.shortcut(), rollouts=64)

    def act(key, mind, observation, advice, habit):
        return aaq.human_action(key, advice, habit, 0.5 + 0.4 * observation[0])

    own = aaq.Human(lambda key: (), act, lambda key, mind, seen: mind)
    humans = [0.7, aaq.humans.fatigue().replace(observe=None), own]
    settings = {"learners": {"dqn": LEARNER}, "seeds": 2, "steps": 300, "out": tmp_path}
    result = sweep(simulator, humans, **settings)
    for level, human in enumerate(humans):
        policy = result.policy("dqn", level, 1)
        for curve, problem in [
            (result.value, simulator),
            (result.episode_return, simulator.replace(discount=1, horizon=10_000)),
        ]:
            assert curve[0, level, 1, -1] == pytest.approx(aaq.evaluate(problem, policy, human))
    alone = aaq.train(jax.random.key(1), simulator, own, LEARNER, steps=300)
    np.testing.assert_allclose(alone.q(np.eye(3)), policy.q(np.eye(3)), atol=1e-3)

    with pytest.raises(aaq.InputError, match="not its code"):
        aaq.load_sweep(tmp_path).policy()
    again = sweep(simulator, humans, **settings)
    np.testing.assert_array_equal(again.policy(0, 2, 1).q(np.eye(3)), policy.q(np.eye(3)))
    assert aaq.plot.sweep(again)[1].get_ylabel() == "undiscounted return of an episode"


def test_the_replay_counts_toward_the_budget_and_the_batch_changes_no_run():
    wide = one_hot(aaq.envs.shortcut(), observe=lambda x: jnp.arange(500) % 3 == x, rollouts=4)
    settings = {"learners": {"dqn": LEARNER}, "seeds": 3, "steps": 200}
    with pytest.raises(aaq.InputError, match="a sweep of 'dqn' needs"):
        sweep(wide, **settings, memory_budget=5e6, workers=1)
    one_by_one = sweep(wide, **settings, memory_budget=12e6, workers=1)
    together = sweep(wide, **settings, workers=1)
    assert_same_runs(one_by_one, together)
    np.testing.assert_array_equal(one_by_one.policies, together.policies)


def test_a_stored_unfinished_sweep_of_dqn_resumes(tmp_path, optimised):
    shutil.copytree(SAMPLES / "deep", tmp_path, dirs_exist_ok=True)
    with by_release("0.2.0"):
        resumed = sweep(**stored_deep_sweep(), out=tmp_path)
    steps_run = resumed.timings["steps_per_second"] * resumed.timings["learning_seconds"]
    assert steps_run == pytest.approx(2 * 2 * 300)
    unbroken = aaq.load_sweep(SAMPLES / "deep-result.npz")
    np.testing.assert_array_equal(resumed.value[..., 0], unbroken.value[..., 0])
    # The unit of its rewards now follows their root mean square, so the runs only come close.
    np.testing.assert_allclose(resumed.estimated_value, unbroken.estimated_value, atol=0.4)
    assert unbroken.hyperparameters[1] == {"learner": "blackbox", "hidden": "(4,)", "warmup": 100}
    assert resumed.policy(1)([0.0, 0.0], 0) in (aaq.NO_ADVICE, 0, 1)
