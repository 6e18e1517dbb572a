"""With no flag, learners keep silent where that pays, and do not mistake a habit for adherence."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import one_hot, random_problem, sweep

import aaq_jax as aaq
from aaq_jax.humans import fatigue, finite

KEY = jax.random.key(0)


def test_aware_learns_the_q_and_the_silence_of_solve(optimised):
    problem = random_problem(3, discount=0.8).replace(advice_cost=0.1)
    plan = aaq.solve(problem, 0.6)
    assert 0 < (plan.recommendation == aaq.NO_ADVICE).sum() < 4
    run = aaq.train(KEY, problem, 0.6, steps=400_000)
    np.testing.assert_allclose(run.q, plan.q, atol=0.06)
    np.testing.assert_array_equal(run.recommendation, plan.recommendation)


@pytest.mark.slow
@pytest.mark.parametrize(("cost", "human"), [(2, 0.7), (0, fatigue(hidden=True))])
def test_every_learner_gains_where_advice_costs_or_tires(machine, cost, human, optimised):
    names = "aware", "blind", "blackbox", "fitted", "dqn"
    result = sweep(machine.replace(advice_cost=cost), human, learners=names, seeds=4, steps=30_000)
    assert (result.recommendation == aaq.NO_ADVICE).any(axis=-1).all()
    gains = dict(zip(names, result.gain.mean(axis=2).ravel(), strict=True))
    assert min(gains["aware"], gains["blind"], gains["fitted"]) > (0.9 if cost else 0.7)
    assert gains["blackbox"] > 0.55 < gains["dqn"]


def test_the_papers_human_is_always_advised(machine):
    result = sweep(machine, learners=["aware", "blind", "blackbox"], seeds=2, steps=500)
    assert (result.recommendation != aaq.NO_ADVICE).all()


def test_a_live_advisor_weighs_a_cost():
    advisor = aaq.Advisor(["x"], ["rest", "work"], baseline="always:rest", advice_cost=1.0)
    for _ in range(200):
        action = advisor.advise("x") or "rest"
        advisor.report(action, 0.5 * (action == "work"), "x")
    assert advisor.recommendation() == {"x": None}


def repairers(level):
    """Two forms of a human whose habit is to repair, where the problem's is mostly to wait."""
    repairs = np.tile([0.0, 1.0], (1, 10, 1))

    def act(key, mind, observation, advice, habit):
        return aaq.human_action(key, advice, 1, level)

    return [
        finite([level], [[1]], baseline=repairs),
        aaq.Human(lambda key: (), act, lambda key, mind, seen: mind),
    ]


@pytest.mark.parametrize(
    "name",
    ["aware", *(pytest.param(x, marks=pytest.mark.slow) for x in ("fitted", "pooled", "dqn"))],
)
@pytest.mark.parametrize("level", [0.0, 0.5])
def test_a_habit_of_their_own_is_not_taken_for_adherence(machine, name, level, optimised):
    for human in repairers(level):
        run = aaq.train(KEY, machine, human, name, steps=20_000, episode_length=10)
        assert run.adherence_estimate.item() == pytest.approx(level, abs=0.06)


@pytest.mark.slow
def test_a_habit_by_mind_is_learned_for_each(machine, optimised):
    habits = np.stack([machine.baseline, 1 - machine.baseline])
    human = finite([0.8, 0.2], np.full((2, 2), 0.5), baseline=habits)
    result = sweep(machine, human, seeds=8, steps=100_000)
    by_mind = result.adherence_estimate_by_mind[0, 0, :, -1].mean(axis=0)
    np.testing.assert_allclose(by_mind, [0.8, 0.2], atol=0.03)
    assert result.gain.mean() > 0.95


@pytest.mark.slow
def test_on_arrays_dqn_learns_the_habit_and_the_values_under_it(optimised):
    problem = random_problem(3, discount=0.8, masked=False, mixed=False)
    own = (problem.baseline.argmax(axis=1) + 1) % 3

    def act(key, mind, seen, advice, habit):
        return aaq.human_action(key, advice, jnp.asarray(own)[seen.argmax()], 0.3)

    human = aaq.Human(lambda key: (), act, lambda key, mind, seen: mind)
    run = aaq.train(KEY, one_hot(problem), human, "aware", steps=20_000, episode_length=10)
    assert run.adherence_estimate == pytest.approx(0.3, abs=0.04)
    true, told = (aaq.solve(x, 0.3).value for x in (problem.replace(baseline=own), problem))
    believed = run.q(np.eye(4)).max(axis=1)
    assert np.abs(believed - true).max() < 0.25 < 0.5 < np.abs(told - true).max()
