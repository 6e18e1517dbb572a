"""Simulators that show arrays: their habits, their rollouts, and the policies learned on them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import one_hot, random_problem

import aaq_jax as aaq

KEY = jax.random.key(0)
PROBLEM = random_problem(3, discount=0.8, masked=False)
LINE = aaq.Environment(lambda key: jnp.zeros(2), lambda key, place, action: (place + 1, 1.0, False))


@pytest.fixture(scope="module")
def simulator():
    return one_hot(PROBLEM, rollouts=4000)


@pytest.mark.slow
def test_rollouts_of_a_function_agree_with_the_exact_value(simulator):
    tired = aaq.humans.fatigue(adherence=[0.9, 0.1])
    table, by_mind = jnp.array([2, -1, 0, 1]), jnp.array([[2, -1], [1, 1], [-1, 0], [0, -1]])
    chances = jnp.array([[0.5, 0, 0.5], [0, 0, 0], [0, 1, 0], [0.2, 0.3, 0.5]])
    for human, function, advice in [
        (0.6, aaq.NO_ADVICE, aaq.NO_ADVICE),
        (0.6, lambda seen: table[seen.argmax()], table),
        (0.6, lambda seen: seen @ chances, np.asarray(chances)),
        (tired, lambda seen, mind: by_mind[seen.argmax(), mind], by_mind),
        (tired, lambda seen, scale=1: scale * table[seen.argmax()], table),
    ]:
        value, error = aaq.evaluate(simulator, function, human, return_error=True)
        exact = aaq.evaluate(PROBLEM, advice, human).reshape(4, -1)[:, 0].mean()
        assert abs(value - exact) < 4 * error < 0.15


class Linear(NamedTuple):
    weights: jax.Array
    estimate: aaq.AdherenceEstimate
    unread: jax.Array

    def q(self, state):
        return state @ self.weights


def linear_learner():
    def init(task, key):
        shape = *task.observation.shape, task.available.shape[1]
        return Linear(jnp.zeros(shape), aaq.AdherenceEstimate.init(), jnp.zeros(10_000))

    def update(task, memory, seen):
        estimate, ahead = memory.estimate.update(*task.evidence(seen)), memory.q(seen.next_state)
        value = aaq.state_value(
            ahead.max(), task.habitual_value(ahead, seen.next_state), estimate.value
        )
        error = task.target(seen, value) - memory.q(seen.state)[seen.action]
        weights = memory.weights.at[:, seen.action].add(0.01 * error * seen.state)
        return memory._replace(weights=weights, estimate=estimate)

    return aaq.Learner(
        init, lambda task, memory, situation: task.explore(situation, 0, 1.0), update
    )


@pytest.fixture(scope="module")
def run(simulator):
    return aaq.train(KEY, simulator, 0.4, linear_learner(), steps=60_000, checkpoints=[100])


def test_a_learner_of_ones_own_learns_on_arrays(run):
    np.testing.assert_allclose(run.q(np.eye(4)), aaq.solve(PROBLEM, 0.4).q, atol=0.3)
    assert run.adherence_estimate == pytest.approx(0.4, abs=0.02)


def test_a_policy_takes_batches_and_holds_only_what_it_reads(run):
    policy, codes = run.recommendation, np.eye(4)
    np.testing.assert_array_equal(policy(codes), np.argmax(run.memory.weights, axis=1))
    assert policy(codes[0]).shape == ()
    assert run.curves.recommendation(codes.reshape(2, 2, 4)).shape == (2, 2, 2)
    assert max(leaf.size for leaf in jax.tree.leaves(policy)) == 12


def test_bad_observations_and_bad_advice_are_named(simulator, run):
    tired, line = aaq.humans.fatigue(), aaq.Simulator(LINE, num_actions=2, baseline="uniform")
    for message, call in {
        r"has shape \(4,\).*not \(3,\)": lambda: run.recommendation(np.zeros(3)),
        "must be finite": lambda: run.recommendation([0, 0, 0, np.nan]),
        "several runs": lambda: aaq.evaluate(simulator, run.curves.recommendation, 0.5),
        "was learned for": lambda: aaq.evaluate(line, run.recommendation, 0.5),
        "must be a function": lambda: aaq.evaluate(line, [0], 0.5),
        "only where": lambda: aaq.evaluate(PROBLEM, run.recommendation, 0.5),
        "whose mind is seen": lambda: aaq.evaluate(line, lambda seen, mind: 0, 0.5),
        "not one float32": lambda: aaq.evaluate(line, lambda seen: seen[0], 0.5),
        "cannot use if": lambda: aaq.evaluate(line, lambda seen: int(seen[0] > 0), 0.5),
        "step 2 the recommendation gave 2": lambda: aaq.evaluate(
            line, lambda x: x[0].astype(int), 0.5
        ),
        "numbered states": lambda: aaq.train(KEY, line, 0.5, "pooled", steps=1),
        "needs numbered": lambda: aaq.train(KEY, line, tired, aaq.learners.aware(), steps=1),
    }.items():
        with pytest.raises(aaq.InputError, match=message):
            call()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"baseline": lambda seen: seen[0]}, "not one float32"),
        ({"baseline": lambda seen: 1 if seen[0] > 0 else 0}, "cannot use if"),
        ({"baseline": lambda seen: seen[0].astype(int)}, r"at the observation \[2. 2.\]"),
        ({"baseline": lambda seen: jnp.array([0.5, 0.6])}, "sum to 1"),
        ({"observe": lambda place: {"place": place}}, "must be one array"),
        ({"observe": lambda place: 1 / place}, "must be finite"),
        ({"num_states": 3}, "leave num_states out"),
    ],
)
def test_a_bad_simulator_is_refused(changes, message):
    with pytest.raises(aaq.InputError, match=message):
        aaq.Simulator(LINE, **{"num_actions": 2, "baseline": "uniform"} | changes)


@pytest.mark.slow
def test_a_fault_that_the_trial_cannot_reach_is_found_in_a_run():
    for message, changes in {
        "step 1,500 the baseline gave no available action": {
            "baseline": lambda seen: 2 * (seen[0] >= 1500)
        },
        "step 1,499 the simulator's observation": {"observe": lambda place: 1 / (place - 1500)},
    }.items():
        line = aaq.Simulator(LINE, **{"num_actions": 2, "baseline": "uniform"} | changes)
        with pytest.raises(aaq.InputError, match=message):
            aaq.train(KEY, line, 0.5, linear_learner(), steps=2_000, episode_length=2_000)


def test_a_function_is_a_baseline_for_numbered_states_too():
    ring = aaq.Environment(lambda key: 0, lambda key, state, action: ((state + 1) % 3, 0.0, False))
    assert aaq.Simulator(ring, 3, 2, lambda state: state == 1).baseline[:, 1].tolist() == [0, 1, 0]
