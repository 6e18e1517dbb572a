"""Discount 1 and finite horizons, against brute force and closed forms."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import quantecon
from helpers import advice_mdp, from_rows, random_informed_problem, sweep
from matplotlib.figure import Figure

import aaq_jax as aaq


def looping_problem(seed, informed):
    """Mostly sure moves that pay nothing, so that there are loops of every kind."""
    random = np.random.default_rng(seed)

    def dynamics():
        shape = 4, 2, 2
        first = random.choice([1, 1, 0.5], (4, 2, 1))
        reward = random.choice([0, 0, 0, 0, -1, -2, 1], (4, 2, 1)).repeat(2, axis=2)
        moves = random.integers(4, size=shape), np.dstack([first, 1 - first])
        return aaq.MDP(*moves, reward, random.random(shape) < 0.15)

    problem = aaq.Problem(dynamics(), random.integers(2, size=4), 1)
    if not informed:
        return problem
    signal = aaq.Signal(random.choice([0, 0.5, 1], 4), dynamics(), random.integers(2, size=4))
    return problem.replace(signals=signal, advice_cost=random.choice([0, 0.25]))


def total_reward(moves, rewards):
    """Of a Markov chain: NaN where it may collect rewards for ever; and its reward a step."""
    limit = (np.eye(len(moves)) + moves) / 2
    for _ in range(20):
        limit = limit @ limit
    limit[limit < 1e-9] = 0
    passing = np.diag(limit) == 0
    total = np.linalg.solve(np.eye(len(moves)) - moves * passing[:, None], rewards * passing)
    return np.where(limit @ np.abs(rewards) > 1e-9, np.nan, total), limit @ rewards


def check_against_brute_force(seed, informed):
    problem, level = looping_problem(seed, informed), [1, 1, 0.5, 0][seed % 4]
    moves, rewards = advice_mdp(problem, level)
    rules = list(itertools.product(range(-informed, 2), repeat=4))
    chains = [total_reward(moves[range(4), rule], rewards[range(4), rule]) for rule in rules]
    totals, gains = np.array(chains).swapaxes(0, 1)
    tried = seed % len(rules)
    if np.isnan(totals[tried]).any():
        with pytest.raises(aaq.InputError, match="this advice has no finite value"):
            aaq.evaluate(problem, np.array(rules[tried]), level)
    else:
        value = aaq.evaluate(problem, np.array(rules[tried]), level)
        np.testing.assert_allclose(value, totals[tried], atol=1e-9)
    if (gains > 1e-9).any() or np.isnan(totals).all(axis=0).any():
        with pytest.raises(aaq.InputError, match=r"state \d has no finite value"):
            aaq.solve(problem, level)
        return False
    plan, best = aaq.solve(problem, level), np.nanmax(totals, axis=0)
    assert plan.converged
    np.testing.assert_allclose(plan.value, best, atol=1e-9, err_msg=str(seed))
    earned = totals[rules.index(tuple(plan.recommendation))]
    np.testing.assert_allclose(earned, best, atol=1e-9, err_msg=str(seed))
    return True


@pytest.mark.slow
@pytest.mark.parametrize("informed", [False, True], ids=["direct", "sparse, with a signal"])
def test_discount_one_gives_the_best_finite_total_or_an_error(informed, monkeypatch):
    monkeypatch.setattr("aaq_jax.planning.exact.is_small", lambda *_: not informed)
    is_finite = [check_against_brute_force(seed, informed) for seed in range(150)]
    assert 30 < sum(is_finite) < 120


@pytest.mark.slow
def test_frozen_lake_has_its_closed_form_also_when_traced():
    lake = aaq.envs.from_gymnasium("FrozenLake-v1", discount=1)
    plan = aaq.solve(lake, 1)
    assert plan.start_value == pytest.approx(14 / 17)
    assert aaq.evaluate(lake, plan.recommendation, 1)[0] == pytest.approx(14 / 17)
    start_value = jax.value_and_grad(lambda level: aaq.solve(lake, level).start_value)
    values, slopes = jax.vmap(start_value)(jnp.array([0.7, 1]))
    assert values == pytest.approx([0.159032, 14 / 17], abs=1e-4)
    rise = aaq.solve(lake, 0.7001).start_value - aaq.solve(lake, 0.6999).start_value
    assert slopes[0] == pytest.approx(rise / 0.0002, rel=1e-3)


CORRIDOR = [
    ("a", "left", "a", 1, -1, 0),
    ("a", "right", "b", 1, -1, 0),
    ("b", "left", "a", 1, -1, 0),
    ("b", "right", "b", 1, -1, 1),
]


@pytest.mark.slow
def test_a_habit_that_never_ends_leaves_advice_its_finite_value(cli, tmp_path):
    """With p the chance of a step right, two in a row take (1 + p) / p² steps."""
    lines = ["state,action,next_state,probability,reward,terminal"]
    (tmp_path / "t.csv").write_text("\n".join(lines + [",".join(map(str, r)) for r in CORRIDOR]))
    flags = "t.csv", "--discount", 1, "--baseline", "always:left", "--start", "a"
    solved = cli("solve", *flags, "--json")
    assert (solved["value"], solved["baseline_value"]) == (pytest.approx(-1.7 / 0.49), None)
    assert "θ = 0, state 'a' has no finite value" in cli(
        "solve", *flags, "--adherence", 0, status=2
    )
    assert "needs a baseline that ends" in cli("profile", *flags, status=2)


@pytest.mark.slow
def test_sweeps_and_profiles_take_discount_one():
    corridor = from_rows(CORRIDOR, "uniform", discount=1, start="a")
    with pytest.warns(aaq.InputWarning, match="as long as the states"):
        result = sweep(corridor, [0.4, 1], seeds=2, steps=2000, checkpoints=[1])
    np.testing.assert_allclose(result.value[0, ..., -1].T, [[-1.7 / 0.49, -2]] * 2)
    assert (result.value[0, 1, :, 0] == -np.inf).all()
    legend = aaq.plot.convergence(result, 1, ax=Figure().subplots()).get_legend()
    assert "aware: −∞ for some seed" in [text.get_text() for text in legend.get_texts()]
    assert aaq.profile(corridor, [0, 0.4]).optimal_value == pytest.approx([-6, -1.7 / 0.49])


@pytest.mark.slow
def test_an_infinite_value_is_refused_before_any_learning(tmp_path):
    endless = from_rows([(*row[:5], 0) for row in CORRIDOR], "uniform", discount=1)
    with pytest.raises(aaq.InputError, match="for ever"):
        sweep(endless, out=tmp_path / "out")
    assert not list(tmp_path.iterdir())
    with pytest.raises(aaq.InputError, match="for ever"):
        jax.jit(lambda level: aaq.train(jax.random.key(0), endless, level, steps=1))(0.7)


def test_a_state_that_is_never_left_and_pays_nothing_is_an_end():
    """Bold play, from half of the goal, wins as often as one bet."""
    bets = [
        (cash, stake, cash + sign * stake, chance, float(cash + sign * stake == 4))
        for cash, stake in [(1, 1), (2, 1), (2, 2), (3, 1)]
        for sign, chance in [(1, 0.4), (-1, 0.6)]
    ]
    gambler = from_rows([*bets, (0, 1, 0, 1, 0), (4, 1, 4, 1, 0)], discount=1)
    assert aaq.solve(gambler, 1).value == pytest.approx([0, 0.16, 0.4, 0.64, 0])
    assert aaq.cost_profile(gambler, 1).gain[[0, -1]].tolist() == [1, 0]


def test_fit_does_not_advise_marking_time_and_takes_an_absorbing_state_for_an_end():
    moves = {
        "wait": lambda x: x,
        "fall": lambda x: "out",
        "go": lambda x: x + 1 if x < 3 else "out",
    }
    rows = [(x, u, to(x), 1, (x, u) == (3, "go")) for x in range(4) for u, to in moves.items()]
    rows = [(*row[:4], float(row[4])) for row in rows] + [("out", "wait", "out", 1, 0.0)]
    ledge = from_rows(rows, "uniform")
    log = aaq.simulate(ledge, 1, steps=9000, unadvised=0.3, episode_length=3)
    fit = aaq.fit(log, discount=1, start=0)
    assert [row["recommendation"] for row in fit.rows()[:4]] == ["go"] * 4
    assert fit.value == pytest.approx(1, abs=0.01)


@pytest.mark.filterwarnings("ignore:infinite horizon")
@pytest.mark.parametrize("discount", [0.9, 1])
def test_a_horizon_agrees_with_quantecon(discount):
    problem = random_informed_problem(3, discount=discount, cost=0.1)
    moves, rewards = advice_mdp(problem, 0.7)
    rewards[:, :-1][~problem.mdp.available] = -np.inf
    model = quantecon.markov.DiscreteDP(rewards, moves, discount)
    values, choices = quantecon.markov.backward_induction(model, 6)
    plan = aaq.solve(problem, 0.7, horizon=6)
    np.testing.assert_allclose(plan.value, values[0])
    np.testing.assert_array_equal(plan.recommendation % 4, choices)
    assert len(np.unique(choices, axis=0)) > 1
    labels = [[None if a < 0 else a for a in step] for step in plan.recommendation.tolist()]
    mappings = [dict(enumerate(step)) for step in labels]
    one_hot = np.eye(4)[plan.recommendation][..., :3]
    for advice in plan.recommendation, labels, mappings, one_hot:
        np.testing.assert_allclose(aaq.evaluate(problem, advice, 0.7, horizon=6), values[0])
    with pytest.raises(aaq.InputError, match="has 6 steps, but the horizon is 5"):
        aaq.evaluate(problem, plan.recommendation, 0.7, horizon=5)


def test_the_command_advises_by_step(cli, machine):
    solved = cli("solve", "machine-replacement", "--discount", 1, "--horizon", 2, "--json")
    # Waiting in state 7 breaks the machine with chance 0.8; a repair with 0.3, and costs 0.6 × 2.
    assert solved["states"][6]["by_step"] == ["repair", "wait"]
    assert solved["states"][6]["value"] == pytest.approx(20 + 0.7 * 12.8 + 0.3 * 4)
    assert solved["baseline_value"] == pytest.approx(40)
