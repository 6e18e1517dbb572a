"""The public parts of a run, from which users build loops of their own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import corridor, random_problem

import aaq_jax as aaq

KEY = jax.random.key(0)


def test_the_human_follows_with_probability_theta():
    keys = jax.random.split(KEY, 40_000)
    one_by_one = jax.jit(jax.vmap(lambda key: aaq.human_action(key, 2, 5, 0.3)))(keys)
    as_a_batch = aaq.human_action(KEY, jnp.full(40_000, 2), 5, 0.3)
    for actions in one_by_one, as_a_batch:
        assert set(actions.tolist()) == {2, 5}
        assert (actions == 2).mean() == pytest.approx(0.3, abs=0.01)


def test_the_human_at_the_extremes():
    advice, habit = np.array([0, 1, aaq.NO_ADVICE]), np.array([2, 2, 2])
    assert aaq.human_action(KEY, advice, habit, 1).tolist() == [0, 1, 2]
    assert aaq.human_action(KEY, advice, habit, 0).tolist() == [2, 2, 2]
    assert aaq.human_action(KEY, advice, habit, np.array([0, 1, 1])).tolist() == [2, 1, 2]


def test_the_human_refuses_what_is_surely_a_slip():
    with pytest.raises(aaq.InputError, match="adherence must lie in"):
        aaq.human_action(KEY, 0, 1, 70)
    with pytest.raises(aaq.InputError, match="advice must be an action index"):
        aaq.human_action(KEY, 0.5, 1, 0.7)
    with pytest.raises(AssertionError, match="shape"):
        aaq.human_action(KEY, np.zeros((4, 1), int), np.zeros(4, int), 0.7)


def test_a_task_holds_what_a_learner_may_know():
    problem = random_problem(0)
    task = aaq.make_task(problem)
    np.testing.assert_array_equal(task.available, problem.mdp.available)
    np.testing.assert_allclose(jax.jit(lambda x: task.baseline[x])(2), problem.baseline[2], 1e-6)
    assert task.discount == np.float32(0.9)
    assert aaq.make_task(corridor()).baseline.shape == (5, 2)
    with pytest.raises(aaq.InputError, match="one Problem or one Simulator"):
        aaq.make_task(aaq.envs.multi_item_inventory(2, capacity=3))
    with pytest.raises(AssertionError, match="shape"):
        task.habitual_value(task.initial_q().T, 0)


@pytest.mark.slow
def test_a_loop_of_ones_own_reaches_the_exact_q():
    problem = random_problem(5, discount=0.6, ends=False)
    task, learner = aaq.make_task(problem), aaq.learners.aware(epsilon=0.8)
    reset, move = aaq.envs.environment(problem)

    def step(memory, inputs):
        number, (start, noise, habit, coin, chance) = inputs
        state = reset(start)
        situation = aaq.Situation(state, number, jax.random.uniform(noise))
        advice = learner.recommend(task, memory, situation)
        habitual = jax.random.categorical(habit, jnp.log(task.baseline[state]))
        action = aaq.human_action(coin, advice, habitual, 0.6)
        next_state, reward, terminal = move(chance, state, action)
        seen = aaq.Transition(state, advice, action, reward, next_state, terminal, number)
        return learner.update(task, memory, seen), None

    inputs = jnp.arange(60_000), jax.random.split(KEY, (60_000, 5))
    memory, _ = jax.lax.scan(step, learner.init(task, KEY), inputs)
    np.testing.assert_allclose(memory.q, aaq.solve(problem, 0.6).q, atol=0.12)
    assert memory.estimate.value == pytest.approx(0.6, abs=0.015)


def test_a_simulators_default_horizon_follows_its_discount():
    assert corridor().replace(discount=0.99).horizon == corridor(discount=0.99).horizon == 917
    assert corridor(horizon=5).replace(discount=0.99).horizon == 5
    with pytest.raises(aaq.InputError, match="discount must lie in"):
        corridor().replace(discount=2)


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (lambda key, state, action: (state, False, 1.0 + action), "its terminal was 2"),
        (lambda key, state, action: (state, state, 0.0, False, {}), "not 5 values"),
        (lambda key, state, action: (state, jnp.ones(2), False), "one number"),
    ],
)
def test_a_simulator_whose_step_returns_something_else_is_refused(step, message):
    with pytest.raises(aaq.InputError, match=message):
        aaq.Simulator(aaq.Environment(lambda key: 0, step), 1, 2, "first")
