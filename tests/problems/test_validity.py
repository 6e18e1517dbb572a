"""Traced input that a plain call would refuse gives NaN."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import corridor

import aaq_jax as aaq
from aaq_jax.humans import fatigue, finite

MACHINE = aaq.envs.machine_replacement()
CASES = {
    "θ": (lambda x: (MACHINE, x), 1.0, [70, -0.1, np.nan]),
    "tires": (lambda x: (MACHINE, fatigue(tires=x)), 1.0, [5, -1]),
    "θ by advice": (lambda x: (MACHINE, {"wait": 0.5, "repair": x}), 0.0, [1.5]),
    "moves": (lambda x: (MACHINE, finite([0.9, 0.1], jnp.full((2, 2), x))), 0.5, [0.4]),
    "discount": (lambda x: (MACHINE.replace(discount=x), 0.7), 0.5, [1.5, -0.5]),
    "cost": (lambda x: (MACHINE.replace(advice_cost=x), 0.7), 0.0, [-1]),
    "baseline": (lambda x: (MACHINE.replace(baseline=jnp.full((10, 2), x)), 0.7), 0.5, [0.7]),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_it_shows_in_solve_evaluate_and_train(name):
    make, good, bad = CASES[name]

    def everything(x):
        problem, human = make(x)
        run = aaq.train(jax.random.key(0), problem, human, steps=20)
        return aaq.solve(problem, human), aaq.evaluate(problem, [1] * 10, human), run

    plan, value, run = jax.jit(jax.vmap(everything))(jnp.array([good, *bad], float))
    assert plan.converged.tolist() == (~run.diverged).tolist() == [True] + [False] * len(bad)
    for numbers in plan.value, plan.start_value, value, run.q, run.adherence_estimate:
        assert np.isfinite(numbers[0]).all()
        assert np.isnan(numbers[1:]).all()
    assert (plan.recommendation[1:] == aaq.NO_ADVICE).all()


@pytest.mark.slow
def test_it_shows_in_a_gradient_in_rollouts_and_for_a_learners_rate():
    assert np.isnan(jax.grad(lambda level: aaq.solve(MACHINE, level).start_value)(70.0))
    walk, levels = corridor(rollouts=4), jnp.array([0.5, 70])
    values = jax.vmap(lambda level: aaq.evaluate(walk, [1] * 5, level))(levels)
    assert np.isnan(values).tolist() == [False, True]

    def diverges(epsilon):
        learner = aaq.learners.aware(epsilon=epsilon)
        return aaq.train(jax.random.key(0), MACHINE, 0.7, learner, steps=5).diverged

    assert jax.vmap(diverges)(levels).tolist() == [False, True]


def test_it_shows_for_probabilities_of_advice_and_in_an_own_human():
    values = jax.vmap(lambda x: aaq.evaluate(MACHINE, jnp.full((10, 2), x), 0.7)[0])
    assert np.isnan(values(jnp.array([0.4, 0.75, -0.1]))).tolist() == [False, True, True]

    def act(key, level, observation, advice, habit):
        return aaq.human_action(key, advice, habit, level)

    keen = aaq.Human(lambda key: 70.0, act, lambda key, level, seen: level)
    with pytest.raises(aaq.InputError, match=r"a θ outside \[0, 1\]"):
        aaq.train(jax.random.key(0), MACHINE, keen, steps=5)


def test_a_plan_says_when_a_list_was_read_by_state():
    assert "θ by state" in str(aaq.solve(MACHINE, list(np.linspace(0, 1, 10))))
    for human in 0.7, {"wait": 0.5, "repair": 0.7}, fatigue():
        assert "θ by state" not in str(aaq.solve(MACHINE, human))
