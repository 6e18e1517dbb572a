"""What the learners learn in a sweep."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import from_rows, papers_human, policy_value, random_problem, sweep

import aaq_jax as aaq
from aaq_jax.training.step import begin_run, step_words, take_step
from aaq_jax.training.testbed import make_testbed


def trajectory(problem, learner, adherence, steps):
    """The decisions of seed 0, one step at a time, outside every tuned layout."""
    testbed = make_testbed(problem)
    human = papers_human(adherence)
    key, times = jnp.zeros(2, jnp.uint32), jnp.arange(steps, dtype=jnp.int32)

    def step(run, inputs):
        return take_step(testbed, learner, human, run, *inputs)

    inputs = times, step_words(testbed, key, times)
    return jax.device_get(jax.lax.scan(step, begin_run(testbed, learner, human, key), inputs)[1])


def replay(problem, name, seen, centres):
    """The paper's update in NumPy. Returns Q, θ̂ and the share of advice that was greedy."""
    q, b = np.where(problem.mdp.available, 0.0, -np.inf), problem.baseline
    visits, agreement, opportunity, greedy = np.zeros(q.shape), 0.5, 1.0, 0
    rewards, shares, endings, centre = [], [], [], 0.0
    for x, advice, u, reward, y, terminal, *_ in zip(*seen, strict=True):
        share = 1 if terminal else 1 - problem.discount
        if centres:
            if sum(shares) < 100:
                rewards, shares = [*rewards, reward], [*shares, share]
            endings += [reward] * bool(terminal and len(endings) < 100)
            centre = max(sum(rewards) / sum(shares), np.mean(endings or 0))
        reward -= centre * share
        greedy += advice == q[x].argmax()
        agreement += (u == advice) - b[x, advice]
        opportunity += 1 - b[x, advice]
        level = np.clip(agreement / opportunity, 0, 1) if name == "aware" else 1
        u, future = advice if name == "blackbox" else u, problem.discount * (not terminal)
        alpha = (1 + 3 * (1 - problem.discount) * visits[x, u]) ** -0.75
        visits[x, u] += 1
        habitual = b[y, b[y] > 0] @ q[y, b[y] > 0]
        target = level * (reward + future * q[y].max()) + (1 - level) * (reward + future * habitual)
        q[x, u] += alpha * (target - q[x, u])
    return q + centre, level, greedy / len(seen.state)


@pytest.mark.parametrize(
    ("name", "actions", "mixed", "seeds"),
    [
        ("aware", 3, False, 64),
        ("aware", 40, False, 16),
        ("aware", 40, True, 1),
        ("blind", 3, True, 1),
        ("blackbox", 3, True, 1),
    ],
)
@pytest.mark.parametrize("initial_q", [0, None])
def test_the_swept_q_is_the_papers_update_on_the_same_trajectory(
    name, actions, mixed, seeds, initial_q
):
    problem = random_problem(
        2, 6, actions, discount=0.875, mixed=mixed
    )  # its shares add up exactly
    learner = getattr(aaq.learners, name)(initial_q=initial_q)
    seen = trajectory(problem, learner, 0.7, 5000)
    q, level, greedy = replay(problem, name, seen, centres=initial_q is None)
    result = sweep(
        problem, learners={name: learner}, seeds=seeds, steps=5000, keep_q=True, workers=1
    )
    np.testing.assert_allclose(result.q[0, 0, 0], q, atol=1e-4)
    assert problem.mdp.available[seen.state, seen.recommended].all()
    explored_the_best = 0.2 * np.mean(1 / problem.mdp.available.sum(axis=1)[seen.state])
    assert greedy == pytest.approx(0.8 + explored_the_best, abs=0.02)
    assert result.average_reward[0, 0, 0, 0] == pytest.approx(seen.reward.mean(), abs=1e-6)
    exact = policy_value(problem, q.argmax(axis=1), 0.7).mean()
    assert result.value[0, 0, 0, 0] == pytest.approx(exact, abs=1e-8)
    if name == "aware":
        assert result.adherence_estimate[0, 0, 0, 0] == pytest.approx(level, abs=1e-5)


def test_each_learner_reaches_its_limit_on_machine_replacement(machine, optimised):
    result = sweep(machine, [0, 0.7], learners=["aware", "blind", "blackbox"])
    aware, blind, blackbox = result.rows()[3:]
    assert min(aware["gain"], blackbox["gain"]) >= 0.99
    assert aware["adherence_estimate"] == pytest.approx(0.7, abs=0.01)
    assert aware["value_low"] > blind["value_high"]
    assert blind["value"] == pytest.approx(195.9720, abs=0.06)
    assert result.average_reward[0, 0].mean() == pytest.approx(result.baseline_reward, abs=0.01)


@pytest.mark.slow
def test_aware_learns_the_inventory(optimised):
    assert sweep(aaq.envs.inventory(), seeds=32, steps=10**6).gain.mean() >= 0.8


def test_a_time_limit_is_no_termination():
    result = sweep(
        from_rows([(0, 0, 0, 1, 1)]), seeds=1, steps=20_000, episode_length=5, keep_q=True
    )
    assert result.q.item() == pytest.approx(10, abs=1e-5)


@pytest.mark.slow
def test_a_missing_action_is_never_tried_and_never_free():
    problem = from_rows([(0, 0, 0, 1, -1), (1, 0, 0, 1, 0), (1, 1, 1, 1, 0)], discount=0.95)
    result = sweep(problem, seeds=1, steps=100_000, keep_q=True)
    assert result.q[0, 0, 0, 0].tolist() == pytest.approx([-20, -np.inf], abs=0.01)


@pytest.mark.slow
def test_advice_to_take_a_missing_action_is_not_followed():
    problem = from_rows([(0, 0, 0, 1, -1), (1, 0, 0, 1, -1), (1, 1, 0, 1, -1)])
    stubborn = aaq.learners.aware()._replace(recommend=lambda *_: 1)
    assert sweep(problem, 1, learners={"x": stubborn}, seeds=1, steps=50).average_reward == -1


@pytest.mark.slow
def test_counters_stay_right_past_two_to_the_24(optimised):
    problem = from_rows([(0, 0, 0, 1, 0.1), (0, 1, 0, 1, 1.1)], discount=0.5)
    steps, counted = 2**25, aaq.learners.aware(epsilon=0.1, step_size=lambda n: (n < 2**24 + 9) / 2)
    result = sweep(problem, 0.9, learners={"x": counted}, seeds=1, steps=steps)
    assert result.adherence_estimate.item() == pytest.approx(0.9, abs=3e-4)
    assert result.average_reward.item() == pytest.approx(0.1 + 0.9 * 0.95, abs=3e-4)


@pytest.mark.slow
def test_rates_take_optax_schedules(machine):
    learners = {
        "number": aaq.learners.aware(step_size=0.25, epsilon=0.5),
        "stops": aaq.learners.aware(
            step_size=optax.constant_schedule(0.25),
            epsilon=optax.piecewise_constant_schedule(0.5, {500: 0.0}),
        ),
    }
    result = sweep(machine, learners=learners, seeds=2, steps=1000, checkpoints=[500])
    number, stops = result.estimated_value[:, 0]
    np.testing.assert_allclose(number[:, 0], stops[:, 0], rtol=1e-5)
    assert (number[:, 1] != stops[:, 1]).all()
    with pytest.raises(aaq.InputError, match="epsilon"):
        aaq.learners.aware(epsilon=1.5)


@pytest.mark.slow
def test_adherence_may_differ_by_state(machine):
    levels = np.linspace(0, 1, 10)
    result = sweep(machine, levels[None], learners="blackbox", seeds=4, steps=300_000)
    assert result.optimal_value[0] == pytest.approx(aaq.solve(machine, levels).start_value)
    assert result.gain.mean() > 0.97


@pytest.mark.slow
@pytest.mark.parametrize("name", ["machine", "mixed_machine"])
def test_aware_learns_an_unknown_baseline(name, request):
    problem, learner = request.getfixturevalue(name), aaq.learners.aware(learn_baseline=True)

    def blindfolded(function):
        def call(task, *rest):
            return function(type(task)(**vars(task) | {"baseline": None, "habit": None}), *rest)

        return call

    result = sweep(problem, learners={"x": aaq.Learner(*map(blindfolded, learner))}, seeds=16)
    assert result.gain.mean() >= 0.98
    assert result.adherence_estimate.mean() == pytest.approx(0.7, abs=0.01)


def two_items():
    return aaq.envs.multi_item_inventory(
        2, capacity=3, price=[4, 7], order_cost=[2, 3], reorder_point=[1, 2], order_up_to=[2, 3],
        demand=[[0.1, 0.2, 0.3, 0.4], [0.5, 0.3, 0.2, 0]], holding="leftover", discount=0.8,
    )  # fmt: skip


def joint_problem(first, second):
    (p, r), (q, s) = ((item.mdp.probability, item.mdp.reward) for item in (first, second))
    moves, rewards = np.zeros((16, 16, 16)), np.zeros((16, 16))
    for one, two in itertools.product(np.ndindex(p.shape), np.ndindex(q.shape)):
        pair = 4 * one[0] + two[0], 4 * one[1] + two[1]
        moves[pair][4 * first.mdp.next_state[one] + second.mdp.next_state[two]] += p[one] * q[two]
        rewards[pair] += p[one] * q[two] * (r[one] + s[two])
    baseline = np.kron(first.baseline, second.baseline)
    return aaq.from_arrays(moves, rewards, layout="quantecon", baseline=baseline, discount=0.8)


@pytest.mark.slow
def test_items_add_up_to_the_joint_problem():
    shop = two_items()
    joint = aaq.solve(joint_problem(*shop), 0.6)
    first, second = (aaq.solve(item, 0.6).q for item in shop)
    total = first[:, None, :, None] + second[None, :, None, :]
    np.testing.assert_allclose(total.reshape(16, 16), joint.q, atol=1e-9)
    result = sweep(shop, 0.6, seeds=4, steps=100_000, episode_length=3, keep_q=True)
    assert result.optimal_value[0] == pytest.approx(joint.value[0])
    assert np.abs(result.q[0, 0].mean(axis=0) - [first, second]).mean() < 0.15
    assert result.adherence_estimate.mean() == pytest.approx(0.6, abs=0.005)


def test_one_coin_decides_for_all_items():
    shop = two_items()
    seen = trajectory(shop, aaq.learners.aware(epsilon=1.0), 0.5, 2000)
    followed = (seen.action == seen.recommended).all(axis=1)
    habitual = (seen.action == shop.baseline[[0, 1], seen.state]).all(axis=1)
    assert (followed | habitual).all()
    assert 0.45 < followed.mean() < 0.6
