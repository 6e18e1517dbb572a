"""The learner with function approximation."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import random_problem, sweep

import aaq_jax as aaq
from aaq_jax.learners import QFunction, fitted, linear, network


@pytest.fixture(scope="module")
def shop():
    return aaq.envs.inventory(capacity=30)


@pytest.mark.slow
def test_it_needs_far_fewer_decisions_than_the_table(optimised):
    result = sweep(aaq.envs.inventory(), learners=["fitted", "aware"], seeds=8, steps=10_000)
    smooth, table = result.gain.mean(axis=(1, 2, 3))
    assert smooth >= 0.92 > 0.7 > table
    assert result.adherence_estimate[0].mean() == pytest.approx(0.7, abs=0.01)


@pytest.mark.slow
def test_without_coordinates_it_is_a_table_that_reaches_the_exact_q():
    problem = random_problem(5)
    wrapping = {"x": fitted(capacity=20_000)}
    result = sweep(problem, learners=wrapping, seeds=4, steps=60_000, episode_length=3, keep_q=True)
    np.testing.assert_allclose(result.q[0, 0].mean(axis=0), aaq.solve(problem, 0.7).q, atol=0.15)


@pytest.mark.slow
def test_a_whole_update_that_reads_every_row_in_every_round_gives_the_same_q(monkeypatch):
    """Wrapped, the update makes its own refits, where the loop otherwise makes them."""
    problem, learner, key = random_problem(5), fitted(capacity=2048), jax.random.key(0)
    quick = aaq.train(key, problem, 0.7, learner=learner, steps=2500)
    monkeypatch.setattr("aaq_jax.learners.fitted_q._MOST_MOVES", 0)
    wrapped = learner._replace(update=lambda *arguments: learner.update(*arguments))
    plain = aaq.train(key, problem, 0.7, learner=wrapped, steps=2500)
    np.testing.assert_allclose(quick.q, plain.q, atol=1e-4)


def quadratic():
    def apply(task, weights, state, action):
        x, u = (
            task.state_coordinates[state, 0] / 15 - 1,
            task.action_coordinates[action, 0] / 15 - 1,
        )
        return weights @ jnp.array([1, x, u, x * x, x * u, u * u])

    return QFunction(lambda task, key: jnp.zeros(6, jnp.float32), apply)


def waves():
    x, u = np.indices((31, 31)) * np.pi / 30
    products = [np.cos(i * x) * np.cos(j * u) for i in range(4) for j in range(4)]
    return linear(features=np.stack(products, axis=-1))


@pytest.mark.slow
@pytest.mark.parametrize(
    "learner",
    [
        fitted(q_function=network()),
        fitted(q_function=quadratic(), optimizer=optax.sgd(0.1)),
        fitted(q_function=waves()),
        fitted(optimizer=optax.adamw(3e-3)),
    ],
    ids=["network", "own function", "own features", "linear by optax"],
)
def test_any_function_and_any_optimiser(shop, learner, optimised):
    assert sweep(shop, learners={"x": learner}, seeds=2, steps=8192).gain.mean() > 0.6


@pytest.mark.slow
def test_divergence_is_reported_and_never_advised(shop):
    reckless = fitted(q_function=quadratic(), optimizer=optax.sgd(50.0))
    with pytest.warns(aaq.InputWarning, match="2 of 2 runs of 'x' diverged"):
        result = sweep(shop, learners={"x": reckless}, seeds=2, steps=500)
    assert (result.recommendation == aaq.NO_ADVICE).all()
    assert result.value == pytest.approx(result.baseline_value)
    assert result.rows()[0]["diverged"] == 2
