"""The learner `pooled`: its estimators against NumPy, and its advice against exact answers."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import advice_mdp, advice_value, random_informed_problem, random_problem, sweep

import aaq_jax as aaq
from aaq_jax.learners import pooled
from aaq_jax.learners.model_based.action_values import MixedModel, Variances
from aaq_jax.learners.model_based.experience import Targets
from aaq_jax.learners.model_based.smooth_bases import Bases
from aaq_jax.support.shrinkage import dispersion

CAPACITY = 2**15


def gains(problem, adherence=0.7, seeds=4, steps=1000, **options):
    learners = {"pooled": pooled(capacity=CAPACITY, **options)}
    return sweep(problem, adherence, learners=learners, seeds=seeds, steps=steps).gain.ravel()


@pytest.mark.parametrize("ratio", [0, 0.02, 0.5])
def test_the_dispersion_of_simulated_cells_is_recovered(ratio):
    random = np.random.default_rng(0)
    rows = random.integers(5, 100, 20_000).astype(float)
    means = random.normal(0, np.sqrt(ratio + 1 / rows))
    found = dispersion(rows * means**2 - 1, rows, np.ones(len(rows)))
    assert found.value == pytest.approx(ratio, rel=0.05, abs=3 * found.error)
    assert found.error == pytest.approx((2 / len(rows)) ** 0.5 / rows.mean())


@pytest.mark.slow
def test_the_mixed_model_is_the_gaussian_posterior():
    """The oracle inverts the covariance of all the pairs' means at once."""
    random = np.random.default_rng(1)
    task = aaq.make_task(aaq.envs.inventory(capacity=5))
    rows = random.integers(0, 6, (6, 6)).astype(np.float32)
    mean = random.normal(3, 1, (6, 6)).astype(np.float32)
    targets = Targets(*map(jnp.asarray, (rows, mean, (rows - 1).clip(0))))
    variances = Variances(jnp.linspace(0.05, 0.3, 7), jnp.float32(0.2), jnp.array([0.7, 0.4]))
    bases = Bases.of(task)
    q = jax.jit(lambda: MixedModel(bases, variances, targets, task.baseline).q(targets.mean))()

    features = np.kron(*(np.array(basis, float) for basis in bases))
    prior = features * np.where(bases.group, 0.4, 0.7) @ features.T
    own = np.kron(np.eye(6), np.full((6, 6), 0.2))
    own += np.diag(np.where(np.array(task.baseline).ravel() > 0, 0.05, 0.3))
    seen = rows.ravel() > 0
    among, noise = np.ix_(seen, seen), np.diag(float(targets.noise_share) / rows.ravel()[seen])
    weights = np.linalg.solve(own[among] + noise, np.ones(seen.sum()))
    level = weights @ mean.ravel()[seen] / weights.sum()
    solved = np.linalg.solve((prior + own)[among] + noise, mean.ravel()[seen] - level)
    np.testing.assert_allclose(q.ravel(), level + (prior + own)[:, seen] @ solved, atol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("learn_baseline", [False, True])
def test_it_finds_the_values_of_advice_for_people_who_are_no_coin(learn_baseline, optimised):
    learner = pooled(capacity=2**17, learn_baseline=learn_baseline)
    by_advice = np.tile([0.9, 0.3, 0.6], (4, 1))
    for seed in range(3):
        problem = random_informed_problem(seed, discount=0.7, cost=0.05)
        run = aaq.train(jax.random.key(seed), problem, by_advice, learner, steps=2**17)
        best = aaq.solve(problem, by_advice)
        reached = advice_value(problem, np.array(run.recommendation), by_advice)
        np.testing.assert_allclose(reached, best.value, atol=0.02)
        moves, rewards = advice_mdp(problem, by_advice)
        silence = rewards[:, -1] + 0.7 * moves[:, -1] @ best.value
        np.testing.assert_allclose(run.memory.silence_value, silence, atol=0.12)
        np.testing.assert_allclose(run.memory.believed_value, best.value, atol=0.06)


@pytest.mark.slow
def test_it_is_quick_on_the_coin_and_keeps_silent_where_advice_costs_or_overrides(
    machine, informed
):
    assert gains(machine).mean() > 0.95
    assert gains(machine.replace(advice_cost=2), steps=10_000).min() > 0.9
    assert gains(informed, steps=20_000).min() > 0.95


@pytest.mark.slow
def test_it_uses_coordinates_and_is_not_held_back_by_false_ones(optimised):
    assert gains(aaq.envs.inventory(capacity=40), steps=3000).mean() > 0.85
    rough = aaq.envs.garnet(states=41, actions=41, seed=1)
    rough = rough.replace(state_coordinates=np.arange(41), action_coordinates=np.arange(41))
    assert gains(rough, steps=30_000).min() > 0.95


@pytest.mark.slow
def test_exploring_fades_and_its_chances_are_the_stated_ones(machine):
    learner, task = pooled(capacity=CAPACITY), aaq.make_task(machine)
    run = aaq.train(jax.random.key(0), machine, 0.7, learner, steps=20_000)
    chances = np.array(run.memory.propensity)
    noise = (jnp.arange(10_000) + 0.5) / 10_000
    for state in 0, 7:
        situations = aaq.Situation(state, 20_000, noise)
        advice = jax.vmap(learner.recommend, (None, None, aaq.Situation(None, None, 0)))(
            task, run.memory, situations
        )
        np.testing.assert_allclose(np.bincount(advice % 3) / 10_000, chances[state], atol=2e-4)
    assert chances.min() > 0.005
    assert chances[7, 0] < 0.01  # waiting with a broken machine is plainly bad
    aware = aaq.train(jax.random.key(0), machine, 0.7, "aware", steps=20_000)
    assert run.average_reward > aware.average_reward


@pytest.mark.slow
def test_a_schedule_can_end_the_exploring(machine):
    learner = pooled(capacity=2048, epsilon=optax.linear_schedule(0.5, 0, 100))
    run = aaq.train(jax.random.key(0), machine, 0.7, learner, steps=200)
    chosen = run.memory.propensity[np.arange(10), run.recommendation]
    np.testing.assert_allclose(chosen, 1, atol=1e-6)


@pytest.mark.slow
def test_its_advice_is_available_and_does_not_go_by_the_scale_of_rewards():
    problem, learner = random_problem(5), pooled(capacity=2048)
    mdp, advices = problem.mdp, []
    for scale in 1, 2.0**80, 2.0**-60, 0:
        rewards = scale * mdp.reward
        scaled = aaq.MDP(mdp.next_state, mdp.probability, rewards, mdp.terminal, mdp.available)
        # More steps than it has room for.
        run = aaq.train(jax.random.key(0), problem.replace(mdp=scaled), 0.7, learner, steps=5000)
        assert not run.diverged
        assert (np.array(run.memory.propensity)[:, :-1][~mdp.available] < 1e-6).all()
        advices.append(run.recommendation.tolist())
    assert advices[0] == advices[1] == advices[2] != advices[3] == [aaq.NO_ADVICE] * 4
    best = aaq.solve(problem, 0.7).value
    np.testing.assert_allclose(advice_value(problem, advices[0], 0.7), best, atol=0.1)


@pytest.mark.slow
def test_a_sweep_makes_the_run_of_train_and_reports_the_learners_own_value(informed):
    learner = pooled(capacity=CAPACITY)
    result = sweep(informed, learners={"pooled": learner}, seeds=4, steps=20_000, keep_q=True)
    run = aaq.train(jax.random.key(3), informed, 0.7, learner, steps=20_000)
    believed = float(run.memory.believed_value[0])
    np.testing.assert_allclose(result.q[0, 0, 3], run.q, rtol=1e-3)
    assert result.estimated_value[0, 0, 3, 0] == pytest.approx(believed, rel=1e-3)
    assert result.estimated_value.mean() == pytest.approx(195.8105, abs=0.3)


@pytest.mark.slow
def test_chances_are_evened_out_only_where_they_are_even():
    """Each action pays 0 or 1, and ends. A fair coin is then known better than its rows tell."""

    def errors(chance):
        shape = 60, 1, 2
        probability = np.broadcast_to([1 - chance, chance], shape)
        reward = np.arange(2) + 10 * np.arange(60)[:, None, None] % 70
        problem = aaq.Problem(aaq.MDP(np.zeros(shape, int), probability, reward), "first", 0)
        run = aaq.train(
            jax.random.key(0), problem, 1, pooled(capacity=2048), steps=2048, episode_length=1
        )
        return np.array(run.q[:, 0]) - (probability * reward).sum(axis=2)[:, 0]

    plain_error = 0.5 / (2048 / 60) ** 0.5
    assert errors(0.5).std() < plain_error / 2
    assert abs(errors(0.1).mean()) < 0.02


@pytest.mark.slow
def test_its_values_are_right_at_a_discount_near_1(machine):
    patient = machine.replace(discount=0.999)
    run = aaq.train(jax.random.key(0), patient, 0.7, pooled(capacity=CAPACITY), steps=20_000)
    np.testing.assert_allclose(run.memory.believed_value, aaq.solve(patient, 0.7).value, rtol=3e-3)


@pytest.mark.slow
def test_among_items_no_call_of_lapack_is_batched():
    """On a CPU, two batched ones at once can wait for each other for ever."""
    items = aaq.envs.multi_item_inventory(3, capacity=4)
    for learner in pooled(capacity=2048), aaq.learners.fitted(capacity=2048):
        run = jax.jit(lambda key, learner=learner: aaq.train(key, items, 0.7, learner, steps=32).q)
        program = run.lower(jax.random.key(0)).as_text()
        assert set(re.findall(r'lapack.*num_batch_dims = "(\d+)"', program)) == {"0"}


@pytest.mark.slow
def test_the_command_line_takes_it_with_its_flags(cli):
    flags = "--learners pooled --learn-baseline --epsilon 0.3 --seeds 2 --steps 500 --adherence 0.7"
    (row,) = cli("sweep", "machine-replacement", *flags.split(), "--json")["results"]
    assert row["learner"] == "pooled"
    assert row["gain"] > 0.7
    assert row["adherence_estimate"] == pytest.approx(0.7, abs=0.15)
