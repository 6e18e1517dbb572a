"""`solve`, `evaluate` and `profile` against references, QuantEcon and closed forms."""

import jax
import numpy as np
import pytest
from helpers import dense, from_rows, policy_value, public_file, random_problem, sweep
from quantecon.markov import DiscreteDP

import aaq_jax as aaq
from aaq_jax.support.precision import float64

METHODS = "policy_iteration", "value_iteration"


@pytest.mark.parametrize(
    ("name", "parameters", "expected", "within"),
    [
        (
            "machine_replacement",
            {},
            [183.1144, 192.8325, 190.7537, 196.4915, 195.9720, 197.7311],
            6e-5,
        ),
        (
            "machine_replacement",
            {"long_repair_reward": 10},
            [182.0100, 190.4019, 189.2011, 193.9552, 193.9447, 195.1955],
            6e-5,
        ),
        ("inventory", {}, [618.0650, 658.7669, 658.6079, 722.1960, 722.1657, 777.4612], 6e-5),
        (
            "inventory",
            {"holding": "leftover"},
            [586.0274, 595.9730, 595.9730, 610.0510, 610.0510, 621.2673],
            6e-5,
        ),
        ("icu_sepsis", {}, [0.78184, 0.80824, 0.80568, 0.84343, 0.84223, 0.87514], 6e-6),
    ],
)
def test_reference_values(name, parameters, expected, within):
    problem = getattr(aaq.envs, name)(**parameters)
    full = aaq.solve(problem, 1.0)
    values = [aaq.evaluate(problem, aaq.NO_ADVICE, 0.5)]
    for level in 0.3, 0.7:
        values += aaq.solve(problem, level).value, aaq.evaluate(problem, full.recommendation, level)
    assert np.array([*values, full.value]) @ problem.mdp.start == pytest.approx(
        expected, abs=within
    )


@pytest.mark.parametrize(
    ("name", "discount", "expected"),
    [
        ("craam_machine", 0.8, [-50.505427, -9.508101, -5.976245]),
        ("craam_riverswim", 0.9, [39.046583, 1070.350456, 4628.332794]),
        ("riskmdps_ruin", 0.9, [0.909091, 5.428439, 5.798811]),
        ("dra_inventory2", 0.9, [487.688700, 865.667585, 1013.079350]),
    ],
)
def test_public_tables(name, discount, expected):
    problem = aaq.read_problem(public_file(f"{name}.csv"), baseline="first", discount=discount)
    values = [aaq.solve(problem, level).start_value for level in (0, 0.7, 1)]
    assert values == pytest.approx(expected, abs=1e-6)


def test_a_public_table_of_many_models_is_refused():
    with pytest.raises(aaq.InputError, match=r"sum to 100.*idoutcome"):
        aaq.read_problem(public_file("mdpsjl_riverswim_outcomes.csv"), baseline="first")


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("seed", range(6))
def test_agrees_with_quantecon(seed, method):
    problem = random_problem(seed, 12, 4, 0.95, mixed=seed % 2, ends=False)
    level = np.random.default_rng(seed).random(12) if seed > 3 else np.full(12, seed / 3)
    moves, rewards = dense(problem)
    habitual = np.einsum("xu,xuy->xy", problem.baseline, moves)[:, None]
    moves = level[:, None, None] * moves + (1 - level[:, None, None]) * habitual
    rewards = (level * rewards.T + (1 - level) * (problem.baseline * rewards).sum(axis=1)).T
    theirs = DiscreteDP(np.where(problem.mdp.available, rewards, -np.inf), moves, 0.95).solve("pi")
    plan = aaq.solve(problem, level if seed > 3 else level[0], method=method)
    assert plan.converged
    assert plan.value.dtype == np.float64
    np.testing.assert_allclose(plan.value, theirs.v, atol=1e-8)
    np.testing.assert_allclose(
        policy_value(problem, plan.recommendation, level), theirs.v, atol=1e-8
    )


@pytest.mark.parametrize("ends", [False, True])
def test_large_problems_take_the_sparse_path_to_the_same_values(ends):
    problem = random_problem(0, 1100, 2, ends=ends)
    plans = [aaq.solve(problem, 0.6, method=method) for method in METHODS]
    exact = policy_value(problem, plans[0].recommendation, 0.6)
    for value in (
        plans[0].value,
        plans[1].value,
        aaq.evaluate(problem, plans[1].recommendation, 0.6),
    ):
        np.testing.assert_allclose(value, exact, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("states", [6, 1100])
def test_the_gradient_is_the_slope_of_the_optimum(states):
    problem = random_problem(1, states, 2)
    high, low = (aaq.solve(problem, 0.6 + h, tolerance=1e-13).start_value for h in (1e-6, -1e-6))
    with float64():
        slope = jax.grad(lambda level: aaq.solve(problem, level).start_value)(0.6)
    assert slope == pytest.approx((high - low) / 2e-6, rel=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_solve_and_evaluate_under_jit_and_vmap(machine, method):
    @jax.jit
    def both(problem, levels):
        plans = jax.vmap(lambda level: aaq.solve(problem, level, method=method))(levels)
        return plans, jax.vmap(aaq.evaluate, (None, 0, 0))(problem, plans.recommendation, levels)

    plans, values = both(machine, np.array([0.3, 0.7]))
    assert plans.converged.all()
    np.testing.assert_allclose(
        [plans.start_value, values[:, 0]], [[192.8325, 196.4915]] * 2, rtol=3e-5
    )
    constant = jax.jit(lambda: aaq.solve(machine, 0.7, method=method).start_value)()
    assert constant == pytest.approx(196.4915, rel=3e-5)
    assert not jax.config.jax_enable_x64


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("rows", "discount", "expected"),
    [
        ([(0, 0, 0, 1, 1)], 0.99, [100]),
        ([(0, 0, 0, 1, 0)], 0.9, [0]),
        ([(0, 0, 0, 1, 3)], 0.0, [3]),
        ([(0, 0, 0, 1, -1), (1, 0, 0, 1, 0), (1, 1, 1, 1, 0)], 0.95, [-20, 0]),
        ([(0, 0, 0, 0.5, 0), (0, 0, 0, 0.5, 2)], 0.9, [10]),
        ([(0, 0, 0, 0.1, 1)] * 10, 0.9, [10]),
        ([(0, 0, 0, 0.5, 1, False), (0, 0, 0, 0.5, 1, True)], 1.0, [2]),
    ],
    ids=["one state", "no reward", "myopic", "missing action", "repeats", "tenths", "undiscounted"],
)
def test_closed_forms(rows, discount, expected, method):
    problem = from_rows(rows, discount=discount)
    plan = aaq.solve(problem, 1.0, method=method)
    assert plan.converged
    assert plan.value == pytest.approx(expected, abs=1e-8)
    assert aaq.evaluate(problem, plan.recommendation, 1.0) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("method", METHODS)
def test_identical_actions_give_a_stable_choice(method):
    mdp = random_problem(3, 12, 2, masked=False).mdp
    twins = aaq.MDP(*(np.tile(x, (1, 2, 1)) for x in (mdp.next_state, mdp.probability, mdp.reward)))
    plan = aaq.solve(aaq.Problem(twins, "uniform"), 0.7, method=method)
    assert plan.converged
    assert plan.recommendation.max() == 1


@pytest.mark.parametrize("method", METHODS)
def test_an_iteration_cap_is_honoured_and_flagged(method):
    rows = [(x, u, min(x + u, 9), 1, float(x == 9)) for x in range(10) for u in (0, 1)]
    plan = aaq.solve(from_rows(rows), 1.0, method=method, max_iterations=3)
    assert (plan.iterations, plan.converged) == (3, False)
    assert plan.residual > 0.01


@pytest.mark.parametrize("adherence", [-0.1, 1.5, np.nan, [0.5, 0.5], "high"])
def test_bad_adherence(machine, adherence):
    with pytest.raises(aaq.InputError, match="adherence"):
        aaq.solve(machine, adherence)


@pytest.mark.slow
def test_float64_answers_after_a_jitted_function_has_closed_over_the_problem():
    problem, levels = aaq.envs.machine_replacement(), np.full(10, 0.7)
    arrays = [*jax.tree.leaves(problem), levels]
    holds_them = jax.jit(lambda x: [x * array for array in arrays])
    holds_them(1.0)
    plan = aaq.solve(problem, levels)
    values = [
        plan.start_value,
        aaq.evaluate(problem, plan.recommendation, levels)[0],
        aaq.profile(problem, levels).optimal_value[0],
        sweep(problem, levels[None], seeds=1, steps=10).optimal_value[0],
    ]
    assert values == pytest.approx([policy_value(problem, plan.recommendation, 0.7)[0]] * 4, 1e-12)
    assert aaq.check_contraction(problem, levels, pairs=1).max_ratio == pytest.approx(0.9, 1e-9)


def test_bad_advice_is_not_clamped(machine):
    with pytest.raises(aaq.InputError, match="state 'L': action index 2"):
        aaq.evaluate(machine, [0] * 9 + [2], 0.5)


def test_blind_advice_can_be_worse_than_none():
    profile = aaq.profile(aaq.envs.shortcut(), [0.5])
    assert profile.blind_value[0] == pytest.approx(0.5 + 0.5 * 0.9 * (0.5 * 2 - 0.5 * 10))
    assert profile.baseline_value == profile.optimal_value[0] == 1
    assert profile.thresholds == pytest.approx([(1 / 0.9 + 10) / 12], abs=1e-9)


def test_the_thresholds_of_machine_replacement(machine):
    profile = aaq.profile(machine)
    assert profile.thresholds == pytest.approx([0.186, 0.397, 0.629, 0.934], abs=5e-4)
    assert [part.recommendation.argmax() + 1 for part in profile.segments] == [1, 2, 3, 4, 5]
    high, low = (aaq.solve(machine, 0.7 + h).start_value for h in (1e-5, -1e-5))
    assert profile.marginal_value[70] == pytest.approx((high - low) / 2e-5, rel=1e-6)


@pytest.mark.parametrize("discount", [0.9, 0.9999])
def test_a_profiles_values_are_exact_and_a_copy_of_an_action_changes_nothing(discount):
    problem, levels = random_problem(1, 12, 4, discount), np.linspace(1, 0, 9)
    profile = aaq.profile(problem, levels)
    blind = aaq.solve(problem, 1.0).recommendation
    for level, optimal_value, blind_value in zip(
        levels, profile.optimal_value, profile.blind_value, strict=True
    ):
        assert optimal_value == pytest.approx(aaq.solve(problem, level).start_value, rel=1e-10)
        expected = policy_value(problem, blind, level) @ problem.mdp.start
        assert blind_value == pytest.approx(expected, rel=1e-10)

    mdp = problem.mdp
    tables = mdp.next_state, mdp.probability, mdp.reward, mdp.terminal, mdp.available
    doubled = aaq.MDP(*(table.repeat(2, axis=1) for table in tables), start=mdp.start)
    twice = aaq.profile(aaq.Problem(doubled, problem.baseline.repeat(2, 1) / 2, discount), levels)
    assert twice.thresholds == pytest.approx(profile.thresholds, abs=1e-8)
    for part, of_twice in zip(profile.segments, twice.segments, strict=True):
        np.testing.assert_array_equal(of_twice.recommendation, 2 * part.recommendation)


@pytest.mark.parametrize("seed", range(4))
def test_every_segment_is_optimal_up_to_its_ends(seed):
    problem = random_problem(seed, 12, 4, 0.97, mixed=seed % 2)
    profile = aaq.profile(problem, [0.5])
    assert (profile.segments[0].low, profile.segments[-1].high) == (0, 1)
    for low, high, advice in profile.segments:
        for level in np.linspace(low, high, 7):
            best = aaq.solve(problem, level).value
            np.testing.assert_allclose(policy_value(problem, advice, level), best, atol=1e-7)


def test_robust_advice_has_the_best_worst_case(machine):
    profile = aaq.profile(machine)

    def worst(advice):
        return min(policy_value(machine, advice, x)[0] for x in np.linspace(0.3, 0.8, 11))

    robust = worst(profile.robust_recommendation(0.3, 0.8))
    assert robust == pytest.approx(aaq.solve(machine, 0.3).start_value)
    assert sum(worst(part.recommendation) < robust for part in profile.segments) == 4
