"""Humans beyond the coin: θ by advice, private signals, silence and its cost."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import advice_mdp, advice_value, corridor, random_informed_problem, sweep
from hypothesis import given, settings
from hypothesis import strategies as st

import aaq_jax as aaq
from aaq_jax.planning import exact
from aaq_jax.support.precision import float64

BY_ADVICE = {"wait": 0.9, "repair": 0.25}
TALKATIVE = aaq.learners.blackbox(learn_silence=False)
QUIET = aaq.learners.blackbox(learn_silence=True)
seeds = st.integers(0, 2**31 - 1)
people = st.builds(
    random_informed_problem,
    seeds,
    signals=st.sampled_from([0, 2]),
    discount=st.floats(0.05, 0.95),
    cost=st.sampled_from([0.0, 0.05, 0.5]),
)
levels = st.builds(
    lambda seed, shape: np.random.default_rng(seed).random(shape),
    seeds,
    st.sampled_from([(), (4,), (4, 3)]),
)
operator = jax.jit(aaq.adherence_operator)


def every_rule(problem, silence=True):
    options = ([*np.flatnonzero(row), *[-1] * silence] for row in problem.mdp.available)
    return map(list, itertools.product(*options))


@pytest.mark.parametrize(
    ("flags", "value", "advice"),
    [
        ("", 196.4915, "wwwrrrr"),
        ("--advice-cost 0.5", 195.1535, "---rrrr"),
        ("--advice-cost 2", 192.3326, "----rrr"),
        ("--adherence-by-advice wait=0.9 repair=0.25", 192.5199, "rrrrrrr"),
        ("--adherence 0.9 --adherence-by-advice repair=0.25", 192.5199, "rrrrrrr"),
        ("--set signal=0.25 signal_breaks=0.5", 195.8105, "---rrrr"),
        ("--set signal=0.25 signal_breaks=0.5 --never-silent", 193.7293, "rrrrrrr"),
    ],
)
def test_reference_values(cli, flags, value, advice):
    data = cli("solve", "machine-replacement", *flags.split(), "--json")
    assert data["value"] == pytest.approx(value, abs=5e-5)
    assert data["baseline_value"] == pytest.approx(191.6408 if "signal" in flags else 183.1144)
    assert "".join((row["recommendation"] or "-")[0] for row in data["states"][:7]) == advice


@pytest.mark.slow
@given(people, levels, st.booleans())
def test_solve_finds_the_best_of_all_rules(problem, level, never_silent):
    moves, rewards = advice_mdp(problem, level)
    rules = np.array(list(every_rule(problem, not never_silent)))
    systems = np.eye(4) - problem.discount * moves[range(4), rules]
    best = np.linalg.solve(systems, rewards[range(4), rules][..., None])[..., 0].max(axis=0)
    plan = aaq.solve(problem, level, never_silent=never_silent)
    np.testing.assert_allclose(plan.value, best, atol=1e-9)
    np.testing.assert_allclose(advice_value(problem, plan.recommendation, level), best, atol=1e-9)


@pytest.mark.parametrize("method", ["policy_iteration", "value_iteration"])
def test_the_sparse_form_agrees_with_iterating_the_advice_mdp(monkeypatch, method):
    monkeypatch.setattr(exact, "is_small", lambda *_: False)
    problem = random_informed_problem(3, states=30, cost=0.02)
    level = np.random.default_rng(0).random((30, 3))
    (moves, rewards), value = advice_mdp(problem, level), np.zeros(30)
    allowed = np.pad(problem.mdp.available, ((0, 0), (0, 1)), constant_values=True)
    for _ in range(400):
        value = np.where(allowed, rewards + 0.9 * moves @ value, -np.inf).max(axis=1)
    plan = aaq.solve(problem, level, method=method)
    assert 0 < (plan.recommendation == aaq.NO_ADVICE).sum() < 30
    np.testing.assert_allclose(plan.value, value, atol=1e-6)
    np.testing.assert_allclose(aaq.evaluate(problem, plan.recommendation, level), value, atol=1e-6)


@given(people, levels, seeds)
def test_evaluate_takes_probabilities(problem, level, seed):
    weights = np.random.default_rng(seed).random((4, 3)) * problem.mdp.available
    law = weights / weights.sum(axis=1, keepdims=True) * [[1], [0], [1], [1]]
    with_silence = np.column_stack([law, 1 - law.sum(axis=1)])
    moves, rewards = (
        np.einsum("xa,xa...->x...", with_silence, t) for t in advice_mdp(problem, level)
    )
    expected = np.linalg.solve(np.eye(4) - problem.discount * moves, rewards)
    np.testing.assert_allclose(aaq.evaluate(problem, law, level), expected, atol=1e-9)


@given(people, levels, seeds)
def test_the_general_operator_is_a_monotone_contraction_onto_the_plan(problem, level, seed):
    plan, random = aaq.solve(problem, level), np.random.default_rng(seed)
    used = np.isfinite(plan.q)
    first, second = 10 ** random.uniform(-2, 3) * random.normal(size=(2, *used.shape))
    with float64():
        tables = first, second, np.maximum(first, second), plan.q
        one, other, upper, fixed = (np.asarray(operator(problem, q, level))[used] for q in tables)
    gap = np.abs(first - second)[used].max()
    assert np.abs(one - other).max() <= problem.discount * gap + 1e-10
    assert (upper >= np.maximum(one, other) - 1e-10).all()
    np.testing.assert_allclose(fixed, plan.q[used], atol=1e-9)


@settings(max_examples=10)
@given(people, levels, st.floats(0, 1))
def test_silence_bounds_the_loss_and_a_cost_never_helps(problem, level, extra):
    dearer = problem.replace(advice_cost=problem.advice_cost + extra)
    cheap, dear = (aaq.solve(each, level).value for each in (problem, dearer))
    assert (cheap >= dear - 1e-9).all()
    assert (dear >= advice_value(problem, [-1] * 4, level) - 1e-9).all()


@pytest.mark.slow
def test_the_check_covers_the_general_operator(informed):
    problem = informed.replace(advice_cost=0.5)
    report = aaq.check_contraction(problem, [BY_ADVICE, {"wait": 0, "repair": 1}], pairs=6)
    assert report.holds
    assert (report.max_ratio, report.witness[0].shape) == (pytest.approx(0.9), (10, 3))
    too_much = np.tile([0.5, 1.5], (2, 10, 1))
    assert not aaq.check_contraction(problem, too_much, pairs=6).holds


def test_a_signal_that_changes_nothing_is_the_papers_human(mixed_machine):
    idle = mixed_machine.replace(signals=aaq.Signal(0.4))
    np.testing.assert_allclose(aaq.solve(idle, 0.7).value, aaq.solve(mixed_machine, 0.7).value)
    deaf = mixed_machine.replace(signals=aaq.Signal(0.5, adherence_factor=0))
    np.testing.assert_allclose(aaq.solve(deaf, 0.8).value, aaq.solve(mixed_machine, 0.4).value)


@pytest.mark.slow
def test_the_cost_and_the_signal_may_be_traced(informed):
    def value(cost, chance):
        signal = aaq.Signal(chance * (jnp.arange(10) < 7), informed.signals[0].mdp, "always:repair")
        return aaq.solve(informed.replace(advice_cost=cost, signals=signal), 0.7).start_value

    plain = [value(cost, chance) for cost, chance in ((0.0, 0.25), (1.0, 0.1))]
    traced = jax.vmap(value)(jnp.array([0, 1.0]), jnp.array([0.25, 0.1]))
    np.testing.assert_allclose(traced, plain, rtol=1e-5)
    slope = (value(1.001, 0.1) - value(0.999, 0.1)) / 0.002
    assert jax.grad(value)(1.0, 0.1) == pytest.approx(slope, rel=1e-3)


@pytest.mark.slow
def test_discount_one_allows_for_an_ending_that_only_a_signal_brings():
    def loop(ends):
        return aaq.MDP([[[0]]], [[[1.0]]], [[[1.0]]], [[[ends]]])

    problem = aaq.Problem(loop(False), "first", 1, signals=aaq.Signal(0.25, loop(True)))
    assert aaq.solve(problem, 0.5).start_value == pytest.approx(4)
    endless = aaq.Problem(loop(True), "first", 1, signals=aaq.Signal(1, loop(False)))
    with pytest.raises(aaq.InputError, match="for ever"):
        aaq.solve(endless, 0.5)


def test_simulated_rows_follow_the_advice_mdp():
    problem = random_informed_problem(5, cost=3.0)
    level = np.random.default_rng(1).random((4, 3))
    log = pd.DataFrame(aaq.simulate(problem, level, steps=200_000, unadvised=0.3))
    moves, rewards = advice_mdp(problem.replace(advice_cost=0), level)
    log["recommended"] = pd.to_numeric(log.recommended).fillna(-1).astype(int)
    for (x, advice), rows in log.groupby(["state", "recommended"]):
        error = 4 / len(rows) ** 0.5
        assert rows.reward.mean() == pytest.approx(
            rewards[x, advice], abs=error * rows.reward.std()
        )
        reached = np.bincount(rows.next_state.astype(int), ~rows.terminal, 4) / len(rows)
        np.testing.assert_allclose(reached, moves[x, advice], atol=error / 2)


@pytest.mark.slow
def test_blackbox_learns_silence_and_aware_is_misled(informed):
    learners = {"quiet": "blackbox", "talkative": TALKATIVE, "aware": "aware"}
    result = sweep(informed, learners=learners, seeds=32, steps=50_000)
    quiet, talkative, aware = result.value[:, 0, :, -1].mean(axis=1)
    assert result.optimal_value == pytest.approx([195.8105], abs=1e-4)
    assert result.baseline_value == pytest.approx(191.6408)
    assert quiet > 195.7 > 193.73 > max(talkative, aware)
    assert result.estimated_value[0].mean() == pytest.approx(195.8, abs=0.5)


@pytest.mark.slow
@pytest.mark.parametrize("seeds", [1, 32])
def test_train_and_sweep_agree_on_such_a_human(seeds):
    problem = random_informed_problem(2, states=6, actions=5, signals=seeds == 1, cost=0.1)
    problem = problem.replace(baseline="first")
    level = np.random.default_rng(0).random((6, 5))
    result = sweep(problem, [level], learners={"q": QUIET}, seeds=seeds, steps=3000, keep_q=True)
    run = aaq.train(jax.random.key(0), problem, level, QUIET, steps=3000)
    np.testing.assert_allclose(run.q, result.q[0, 0, 0], atol=1e-4)
    np.testing.assert_array_equal(run.recommendation, result.recommendation[0, 0, 0])
    assert aaq.NO_ADVICE in run.recommendation
    exactly = advice_value(problem, np.asarray(run.recommendation), level) @ problem.mdp.start
    assert result.value[0, 0, 0, -1] == pytest.approx(exactly)


@pytest.mark.slow
def test_the_reward_earned_and_the_rollouts_are_net_of_the_cost(machine):
    at_random = aaq.learners.blackbox(epsilon=1, learn_silence=False)
    free, paid = (
        aaq.train(
            jax.random.key(0), machine.replace(advice_cost=cost), BY_ADVICE, at_random, steps=500
        )
        for cost in (0, 2)
    )
    assert free.average_reward - paid.average_reward == pytest.approx(2, abs=1e-4)
    dear = corridor(advice_cost=5, rollouts=64)
    result = sweep(
        dear, {0: 1, 1: 0.5}, learners={"q": QUIET, "talkative": TALKATIVE}, seeds=1, steps=5000
    )
    assert result.value[0].item() == result.baseline_value > result.value[1].item() + 5


def test_the_cost_profile_holds_the_best_rule_at_every_cost(informed):
    kept = aaq.cost_profile(informed, 0.7)
    assert (np.diff(kept.share_advised) < 0).all()
    assert (kept.gain[0], kept.gain[-1], kept.value[0]) == (1, 0, pytest.approx(195.8105))
    for cost in np.geomspace(0.01, 20, 15):
        rule = np.searchsorted(kept.advice_cost, cost) - 1
        best = aaq.solve(informed.replace(advice_cost=cost), 0.7).start_value
        decisions = 1 / (1 - 0.9)
        assert kept.value[rule] - cost * kept.share_advised[rule] * decisions == pytest.approx(best)
    assert np.isnan(aaq.cost_profile(informed, 0).gain).all()


def test_adherence_by_advice_in_every_form(machine):
    frame = pd.DataFrame([[0.25, 0.9]] * 10, machine.states, ["repair", "wait"])
    forms = [[[0.9, 0.25]], frame, pd.Series({"repair": 0.25, "wait": 0.9})]
    assert {round(aaq.solve(machine, form).start_value, 4) for form in forms} == {192.5199}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: aaq.solve(p, {"wait": 0.5}), "no θ for action 'repair'"),
        (lambda p: aaq.solve(p, {"wait": 0.5, "fly": 1}), "no action 'fly'"),
        (lambda p: aaq.solve(p, {"wait": 0.5, "repair": 2}), "adherence to 'repair' must lie"),
        (lambda p: p.replace(advice_cost=-1), "advice_cost must lie"),
        (lambda p: p.replace(signals=[aaq.Signal(0.6)] * 2), "state 1: the signals exclude"),
        (lambda p: p.replace(signals=aaq.Signal([0.1, 0.2])), "signal 'signal': probability"),
        (lambda p: p.replace(signals=aaq.Signal(0.1, p)), "must be an MDP"),
        (lambda p: p.replace(signals=aaq.Signal(0.1, aaq.envs.shortcut().mdp)), "shape"),
        (lambda p: p.replace(signals=0.25), "must be a Signal"),
        (aaq.profile, "profile cannot serve a human with a private signal"),
        (lambda p: aaq.profile(p.replace(signals=(), advice_cost=1)), "cannot weigh a cost"),
        (aaq.envs.environment, "cannot serve"),
        (lambda p: aaq.envs.to_gymnasium(p, 0.7), "cannot serve"),
        (lambda p: aaq.check_contraction(p, operator=aaq.printed_operator), "cannot serve"),
        (lambda p: sweep(aaq.envs.multi_item_inventory(2), BY_ADVICE), "several items"),
    ],
)
def test_what_cannot_be_served_is_said(informed, call, message):
    with pytest.raises(aaq.InputError, match=message):
        call(informed)
