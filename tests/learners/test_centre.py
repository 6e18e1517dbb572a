"""No learner depends on the rewards' zero, and a table starts where its user says."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import from_rows, random_problem, shifted, sweep

import aaq_jax as aaq
from aaq_jax.learners import aware, blackbox, blind, dqn, fitted, pooled
from aaq_jax.learners.q_table import stepped
from aaq_jax.learners.values import read_memory

KEY = jax.random.key(0)
LEARNERS = {
    "aware": aware(),
    "blind": blind(),
    "blackbox": blackbox(),
    "fitted": fitted(capacity=2048),
    "pooled": pooled(capacity=2048),
    "dqn": dqn(hidden=8, capacity=2048),
}
EACH = [pytest.param(name, marks=[] if name == "aware" else pytest.mark.slow) for name in LEARNERS]


def learned_from(problem, learner, human, rewards):
    """Q and the advice after the same decisions, whatever the learner would have advised."""
    task, random = aaq.make_task(problem, human), np.random.default_rng(0)
    (states, actions), steps = task.available.shape, len(rewards)
    state, reached = random.integers(states, size=(2, steps))
    advice, habit = random.integers(actions, size=(2, steps))
    action = np.where(random.random(steps) < 0.7, advice, habit)
    seen = aaq.Transition(
        state, advice, action, rewards + action, reached, np.zeros(steps, bool), np.arange(steps)
    )
    memory, _ = jax.lax.scan(
        lambda memory, one: (learner.update(task, memory, one), None), learner.init(task, KEY), seen
    )
    return read_memory(task, memory).q


@pytest.mark.parametrize("human", [None, aaq.humans.fatigue([0.9, 0.4])], ids=["θ", "fatigue"])
@pytest.mark.parametrize("name", EACH)
def test_a_constant_in_every_reward_only_raises_q(name, human):
    problem = random_problem(0, ends=False, masked=False)
    rewards = np.random.default_rng(1).normal(size=256)
    plain = learned_from(problem, LEARNERS[name], human, rewards)
    assert np.ptp(plain) > 0.5
    for offset in -1000, 100:
        q = learned_from(problem, LEARNERS[name], human, rewards + offset)
        np.testing.assert_allclose(q - offset / (1 - problem.discount), plain, atol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("discount", [0.9, 0.99])
@pytest.mark.parametrize("offset", [-1000, 0, 10_000])
def test_the_gain_is_the_same_at_any_offset(machine, discount, offset, optimised):
    problem = shifted(machine.replace(discount=discount), offset / (1 - discount))
    result = sweep(problem, learners=["aware", "blackbox"], seeds=16, steps=20_000)
    assert result.gain.mean(axis=2).min() > 0.98


@pytest.mark.parametrize("rise", [-10_000, 0, 10_000])
def test_where_episodes_end_q_is_that_of_the_problem(rise, optimised):
    problem = shifted(random_problem(3, masked=False), rise)
    result = sweep(problem, seeds=8, steps=50_000, keep_q=True)
    np.testing.assert_allclose(result.q[0, 0].mean(axis=0), aaq.solve(problem, 0.7).q, atol=0.15)


def test_where_steps_cost_a_learner_still_looks_for_the_goal():
    """Nothing but untried actions leads along the row, and every step seems alike."""
    rows = [(x, "back", 0, 1, -1, False) for x in range(12)]
    rows += [(x, "on", min(x + 1, 11), 1, -1, x == 11) for x in range(12)]
    problem = from_rows(rows, discount=0.99, start=0)
    run = aaq.train(KEY, problem, 1.0, steps=5_000, restart="start")
    assert run.recommendation.tolist() == [1] * 12


@pytest.mark.parametrize("make", [aware, blind, blackbox])
def test_a_table_starts_at_initial_q(make):
    problem = random_problem(0, actions=7)
    table = aaq.solve(problem, 0.7).q
    for given in 3.0, table:
        run = aaq.train(KEY, problem, 0.7, make(initial_q=given, step_size=0), steps=50)
        np.testing.assert_allclose(run.q, np.where(problem.mdp.available, given, -np.inf), 1e-6)
    np.testing.assert_array_equal(run.recommendation, table.argmax(axis=1))


@pytest.mark.slow
def test_initial_q_serves_minds_items_and_vmap(machine):
    def still(q):
        return blind(initial_q=q, step_size=0)

    by_mind = np.random.default_rng(0).normal(size=(10, 5, 2))
    for given, expected in (by_mind, by_mind), (by_mind[:, 0], by_mind[:, :1].repeat(5, axis=1)):
        run = aaq.train(KEY, machine, aaq.humans.fatigue(), still(given), steps=5)
        np.testing.assert_allclose(run.q, expected, 1e-6)
    shop, by_item = aaq.envs.multi_item_inventory(2, capacity=5), np.arange(72.0).reshape(2, 6, 6)
    np.testing.assert_array_equal(aaq.train(KEY, shop, 0.7, still(by_item), steps=5).q, by_item)
    q = jax.vmap(lambda q: aaq.train(KEY, machine, 0.7, still(q), steps=5).q)(jnp.array([1.0, 2.0]))
    assert q[:, 0, 0].tolist() == [1, 2]


@pytest.mark.slow
@pytest.mark.parametrize("make", [aware, blackbox])
def test_a_table_by_advice_brings_its_silence(machine, make):
    costly, tired = machine.replace(advice_cost=0.5), aaq.humans.fatigue()
    plan = aaq.solve(costly, tired)
    net = plan.q - [0.5, 0.5, 0]
    run = aaq.train(KEY, costly, tired, make(initial_q=net), steps=1, checkpoints=[1])
    task = aaq.make_task(costly, tired)
    start = read_memory(task, make(initial_q=net).init(task, KEY))
    np.testing.assert_allclose(start.q.reshape(10, 5, 2), net[..., :2], atol=1e-3)
    np.testing.assert_array_equal(start.advice.reshape(10, 5), plan.recommendation)
    assert not run.diverged


@pytest.mark.slow
def test_an_ending_that_never_comes_does_not_bring_the_zero_back(machine, optimised):
    reset, step = aaq.envs.environment(machine)

    def costly_step(key, state, action):
        reached, reward, _ = step(key, state, action)
        return reached, reward - 1000, reached > 99

    simulator = aaq.Simulator(
        aaq.Environment(reset, costly_step), 10, 2, machine.baseline, rollouts=2
    )
    advice = sweep(simulator, seeds=8, steps=20_000).recommendation[0, 0]
    assert np.mean([aaq.evaluate(machine, own, 0.7)[0] for own in advice]) > 196.3


@pytest.mark.parametrize(
    ("given", "message"),
    [(np.nan, "finite"), (-np.inf, "finite"), ("high", "numeric"), ([0, 0], r"shape \(10, 2\)")],
)
def test_a_bad_initial_q_is_refused(machine, given, message):
    with pytest.raises(aaq.InputError, match=message):
        aaq.train(KEY, machine, 0.7, aware(initial_q=given), steps=1)


def test_the_advice_follows_a_q_that_is_put_into_the_memory():
    problem, learner = random_problem(0, actions=9, masked=False), aware(epsilon=0)
    memory = aaq.train(KEY, problem, 0.7, learner, steps=500).memory
    new = -memory.table.q
    edited = memory._replace(table=memory.table._replace(q=new))
    task, situations = (
        aaq.make_task(problem),
        aaq.Situation(jnp.arange(4), jnp.zeros(4), jnp.ones(4)),
    )
    advice = jax.vmap(learner.recommend, (None, None, 0))(task, edited, situations)
    np.testing.assert_array_equal(advice, new.argmax(axis=1))
    np.testing.assert_array_equal(advice, edited.q.argmax(axis=1))


def test_steps_below_the_last_digit_add_up():
    def step(value, visits):
        return stepped(value, jnp.float32(1e-6), 200.5 - value, visits), None

    last, _ = jax.lax.scan(step, jnp.float32(200), 10**6 + jnp.arange(10**5))
    assert last == pytest.approx(200.5 - 0.5 * np.exp(-0.1), abs=1e-3)


@pytest.mark.slow
def test_a_long_run_does_not_drift(machine, optimised):
    learners = {"centred": "aware", "from 0": aware(initial_q=0)}
    result = sweep(machine, learners=learners, seeds=1, steps=10**8)
    np.testing.assert_allclose(result.estimated_value, 196.4915, atol=0.05)
