"""Regret, against the expected reward of the best advice by a plain forward recursion."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import advice_mdp, corridor, from_rows, random_informed_problem, random_problem, sweep

import aaq_jax as aaq
from aaq_jax.planning import earnings


def expected_rewards(problem, adherence, length, steps):
    """Step by step, over the pairs of an episode's age and a state."""
    advice = aaq.solve(problem, adherence).recommendation
    moves, rewards = (t[range(len(advice)), advice] for t in advice_mdp(problem, adherence))
    where, found = np.zeros((length, len(advice))), []
    for _ in range(steps):
        where[0] = (1 - where.sum()) * problem.mdp.start
        found.append((where @ rewards).sum())
        where = np.vstack([0 * where[:1], where[:-1] @ moves])
    return np.cumsum(found)


@pytest.mark.parametrize(
    "problem",
    [
        random_problem(1, ends=False),
        pytest.param(aaq.envs.machine_replacement(signal=0.25), marks=pytest.mark.slow),
        pytest.param(aaq.envs.garnet(states=1100, actions=2), marks=pytest.mark.slow, id="sparse"),
    ],
)
def test_regret_is_what_the_best_advice_would_have_earned_less_what_was(problem, monkeypatch):
    monkeypatch.setattr(earnings, "_MOST_OPERATIONS", 700)  # so that the last is extrapolated
    steps = np.array([1, 5, 7, 30, 400])
    settings = {"steps": 400, "checkpoints": steps, "episode_length": 7, "restart": "start"}
    result = sweep(problem, [0.3, 0.8], seeds=2, **settings)
    for level, adherence in enumerate([0.3, 0.8]):
        best = expected_rewards(problem, adherence, 7, 400)[steps - 1]
        earned = result.average_reward[0, level] * steps
        np.testing.assert_allclose(result.regret[0, level], best - earned, atol=0.02)
        np.testing.assert_allclose(result.optimal_reward[level, :4] * steps[:4], best[:4], 1e-7)
    columns = result.curves()
    np.testing.assert_array_equal(columns["regret"], result.regret.ravel())
    np.testing.assert_allclose(
        columns["simple_regret"], columns["optimal_value"] - columns["value"]
    )


@pytest.mark.parametrize(
    "problem",
    [
        random_problem(0),
        random_informed_problem(2, cost=0.05),
    ],
)
@pytest.mark.slow
def test_where_episodes_end_the_best_advice_earns_its_discounted_return_in_each(problem):
    best = aaq.solve(problem, 0.8).recommendation
    exact = aaq.learners.blind()._replace(
        recommend=lambda task, memory, now: jnp.array(best)[now.state]
    )
    settings = {"seeds": 64, "steps": 4000, "episode_length": 7, "restart": "start"}
    result = sweep(problem, 0.8, learners={"exact": exact, "blind": "blind"}, **settings)
    moves, rewards = (t[range(len(best)), best] for t in advice_mdp(problem, 0.8))
    ahead = [np.linalg.matrix_power(problem.discount * moves, age) @ rewards for age in range(7)]
    assert result.optimal_return == pytest.approx([problem.mdp.start @ sum(ahead)])
    exact, blind = result.rows()
    assert abs(exact["regret"]) < exact["regret_high"] - exact["regret_low"] < blind["regret_low"]


@pytest.mark.parametrize(("discount", "loss"), [(1.0, 1.0), (0.9, 0.62)])
def test_quitting_at_once_has_the_regret_of_each_episode(discount, loss):
    """Quitting pays 1, and going on pays 2 two steps later."""
    rows = [(0, "quit", 0, 1, 1, True), (0, "stay", 1, 1, 0, False), (1, "stay", 2, 1, 0, False)]
    problem = from_rows([*rows, (2, "stay", 0, 1, 2, True)], discount=discount)
    problem = problem.replace(mdp=dataclasses.replace(problem.mdp, start=[1, 0, 0]))
    quits = aaq.learners.aware()._replace(recommend=lambda task, memory, situation: 0)
    result = sweep(problem, 1.0, learners={"quits": quits}, seeds=1, steps=300, restart="start")
    assert (result.episodes.item(), result.regret.item()) == pytest.approx((300, 300 * loss))
    assert not any("no advice" in line.get_label() for line in aaq.plot.regret(result).lines)


@pytest.mark.slow
def test_the_best_advice_for_a_human_who_tires_has_no_regret(machine):
    tired = aaq.humans.fatigue()
    best = np.ravel(aaq.solve(machine, tired).recommendation)
    exact = aaq.learners.blind()._replace(
        recommend=lambda task, memory, situation: (
            aaq.NO_ADVICE + task.indexer.read(best + 1, situation.state)
        )
    )
    result = sweep(
        machine, tired, learners={"exact": exact, "blind": "blind"}, seeds=64, steps=2_050
    )
    exact, blind = result.rows()
    assert exact["regret_low"] < 0 < exact["regret_high"] < blind["regret_low"] / 5


@pytest.mark.slow
def test_without_an_optimum_there_is_no_regret():
    result = sweep(corridor(rollouts=4), seeds=2, steps=10)
    assert np.isnan([result.regret, result.simple_regret]).all()
    with pytest.raises(aaq.InputError, match="needs the best advice"):
        aaq.plot.regret(result)
