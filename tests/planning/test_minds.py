"""Exact answers for humans with finitely many minds."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import random_informed_problem, random_problem
from mind_oracles import backed_up, best_value, product_mdp, random_person, value_of

import aaq_jax as aaq
from aaq_jax.humans import fatigue, finite, trust

KINDS = [
    {"events": 4},
    *(
        pytest.param(kind, marks=pytest.mark.slow)
        for kind in (
            {"events": 1},
            {"events": 2, "minds": 1},
            {"events": 3, "own_baseline": True},
            {"events": 5, "own_event": True, "minds": 2},
        )
    ),
]


@pytest.mark.parametrize(
    ("chances", "values"),
    [
        ((0.5, 0.25), [183.1144, 190.0732, 195.8842, 196.1960]),
        ((1, 1), [183.1144, 187.1200, 195.4298, 196.2289]),
    ],
)
def test_the_reference_values_of_fatigue(machine, chances, values):
    tired = fatigue([0.9, 0.7, 0.5, 0.3, 0.1], *chances)
    fixed = aaq.solve(machine, 0.9).recommendation
    quiet = np.where(fixed == machine.baseline.argmax(axis=1), aaq.NO_ADVICE, fixed)
    found = [aaq.evaluate(machine, own, tired)[0, 0] for own in (aaq.NO_ADVICE, fixed, quiet)]
    assert [*found, aaq.solve(machine, tired).start_value] == pytest.approx(values, abs=5e-5)


@pytest.mark.parametrize("kind", KINDS, ids=str)
@pytest.mark.parametrize("signals", [0, pytest.param(2, marks=pytest.mark.slow)])
def test_solve_and_evaluate_agree_with_the_product_mdp(kind, signals):
    for seed in range(4):
        problem = random_informed_problem(seed, signals=signals, cost=0.05 * (seed % 2))
        person = random_person(seed, problem, **kind)
        plan, best = aaq.solve(problem, person.human()), best_value(problem, person)
        np.testing.assert_allclose(plan.value, best, atol=1e-7)
        np.testing.assert_allclose(value_of(problem, person, plan.recommendation), best, atol=1e-7)
        assert plan.start_value == pytest.approx(problem.mdp.start @ best @ person.start)

        blind_to_mind = np.where(np.arange(4) == seed, -1, problem.mdp.available.argmax(axis=1))
        in_all_minds = blind_to_mind[:, None].repeat(len(person.start), axis=1)
        mixed = np.where(np.arange(len(person.start)) % 2, plan.recommendation, in_all_minds)
        for given, table in (blind_to_mind, in_all_minds), (mixed, mixed):
            found = aaq.evaluate(problem, given, person.human())
            np.testing.assert_allclose(found, value_of(problem, person, table), atol=1e-7)


@pytest.mark.slow
def test_a_problem_too_large_for_a_dense_model_has_the_same_answers(monkeypatch):
    monkeypatch.setattr("aaq_jax.planning.bellman.is_small", lambda *_: False)
    monkeypatch.setattr("aaq_jax.planning.exact.is_small", lambda *_: False)
    problem = random_problem(3)
    person = random_person(3, problem)
    plan = aaq.solve(problem, person.human())
    np.testing.assert_allclose(plan.value, best_value(problem, person), atol=1e-6)
    found = aaq.evaluate(problem, plan.recommendation, person.human())
    np.testing.assert_allclose(found, plan.value, atol=1e-6)


@pytest.mark.slow
def test_a_horizon_and_episodes_without_discount_agree_with_the_product_mdp():
    problem = random_problem(1)
    person = random_person(1, problem)
    plan = aaq.solve(problem, person.human(), horizon=3)
    assert plan.recommendation.shape == (3, 4, 3)
    found = aaq.evaluate(problem, plan.recommendation, person.human(), horizon=3)
    np.testing.assert_allclose(found, best_value(problem, person, sweeps=3), atol=1e-9)

    ending = np.broadcast_to(np.arange(3) == 0, problem.mdp.terminal.shape)
    episodic = problem.replace(mdp=dataclasses.replace(problem.mdp, terminal=ending), discount=1)
    found = aaq.solve(episodic, person.human()).value
    np.testing.assert_allclose(found, best_value(episodic, person, sweeps=3000), atol=1e-6)


def test_a_human_who_never_changes_is_the_papers(machine):
    steady = fatigue([0.7, 0.1, 0.1, 0.1, 0.1], tires=0)
    np.testing.assert_allclose(
        aaq.solve(machine, steady).value[:, 0], aaq.solve(machine, 0.7).value
    )


def test_trust_rises_after_good_advice_that_was_taken_and_falls_after_bad(machine):
    rises, falls = np.eye(3), np.eye(3)
    rises[:2] += 0.2 * (np.eye(3, k=1) - np.eye(3))[:2]
    falls[1:] += 0.6 * (np.eye(3, k=-1) - np.eye(3))[1:]
    tables = finite([0.2, 0.5, 0.8], [np.eye(3), np.eye(3), rises, falls], start=1, threshold=1)
    built_in = trust([0.2, 0.5, 0.8], rises=0.2, falls=0.6, threshold=1)
    assert aaq.solve(machine, built_in).start_value == pytest.approx(
        aaq.solve(machine, tables).start_value
    )


def test_the_optimum_for_a_hidden_mind_is_called_a_bound(machine):
    seen, hidden = (aaq.solve(machine, fatigue(hidden=hidden)) for hidden in (False, True))
    assert (seen.upper_bound, hidden.upper_bound) == (False, True)
    assert hidden.start_value == seen.start_value
    assert "upper bound" in str(hidden)
    assert "upper bound" not in str(seen)


@pytest.mark.slow
def test_a_humans_parameters_can_be_vmapped_and_differentiated(machine):
    def value(tires):
        return aaq.solve(machine, fatigue(tires=tires)).start_value

    rates = np.array([0.1, 0.5, 0.9], np.float32)
    np.testing.assert_allclose(jax.vmap(value)(rates), [value(float(x)) for x in rates], rtol=1e-5)
    advice = aaq.solve(machine, 0.9).recommendation

    def worth(tires):
        return aaq.evaluate(machine, advice, fatigue(tires=tires))[0, 0]

    slope = (worth(0.5001) - worth(0.4999)) / 0.0002
    assert jax.grad(worth)(jnp.float32(0.5)) == pytest.approx(slope, rel=1e-2)


def test_the_operator_is_that_of_the_product_mdp():
    problem = random_problem(0, masked=False)
    person = random_person(0, problem)
    q = np.random.default_rng(0).normal(size=(4, 3, 4))
    expected = backed_up(problem, product_mdp(problem, person), q.max(axis=-1))
    found = aaq.adherence_operator(problem, q, person.human())
    np.testing.assert_allclose(found, expected, atol=1e-5)


@pytest.mark.slow
def test_the_memory_to_plan_for_a_mind_is_linear_in_the_actions():
    def bytes_for(actions):
        problem = aaq.envs.garnet(states=10, actions=actions)
        solve = jax.jit(lambda tires: aaq.solve(problem, aaq.humans.fatigue(tires=tires)).value)
        return solve.lower(0.5).compile().memory_analysis().temp_size_in_bytes

    assert bytes_for(800) < 6 * bytes_for(200)
