"""The paper's statements as properties of random problems, and the check that can fail."""

import itertools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import dense, policy_value, random_problem, sweep
from hypothesis import given, settings
from hypothesis import strategies as st
from mind_oracles import random_person

import aaq_jax as aaq
from aaq_jax.planning.pairs import draw_trials, searched_pair, steepest_pair
from aaq_jax.support.precision import float64

seeds, levels = st.integers(0, 2**31 - 1), st.floats(0, 1, allow_subnormal=False)
problems = st.builds(
    random_problem, seeds, discount=st.floats(0.05, 0.97), mixed=st.booleans(), ends=st.booleans()
)
OPERATORS = [jax.jit(aaq.adherence_operator), jax.jit(aaq.printed_operator)]
both_operators = pytest.mark.parametrize("operator", OPERATORS, ids=["T", "printed"])


def apply(operator, problem, q, level):
    with float64():
        return np.asarray(operator(problem, q, level))


def tables(seed, count):
    random = np.random.default_rng(seed)
    return 10 ** random.uniform(-2, 3) * random.normal(size=(count, 4, 3))


def distance(problem, first, second):
    return np.abs((first - second)[problem.mdp.available]).max()


@both_operators
@given(problems, levels, seeds)
def test_lemma_1_contraction(operator, problem, level, seed):
    first, second = tables(seed, 2)
    images = (apply(operator, problem, q, level) for q in (first, second))
    assert distance(problem, *images) <= problem.discount * distance(problem, first, second) + 1e-10


@both_operators
@given(problems, levels, seeds)
def test_monotonicity(operator, problem, level, seed):
    q, rise = tables(seed, 2)
    higher, lower = (apply(operator, problem, x, level) for x in (q + np.abs(rise), q))
    assert (higher >= lower - 1e-10).all()


@both_operators
@given(problems, levels, seeds)
def test_geometric_convergence_to_the_fixed_point(operator, problem, level, seed):
    plan, (q,) = aaq.solve(problem, level), tables(seed, 1)
    fixed = plan.q if operator is OPERATORS[0] else np.tile(plan.value[:, None], 3)
    initial = distance(problem, q, fixed)
    for count in range(1, 40):
        q = apply(operator, problem, q, level)
        assert distance(problem, q, fixed) <= problem.discount**count * initial + 1e-9


def test_the_printed_operator_is_definition_1():
    problem, (q,) = random_problem(0, mixed=False, masked=False), tables(0, 1)
    moves, rewards = dense(problem)
    for x, habit in enumerate(problem.baseline.argmax(axis=1)):
        gains = [rewards[x, u] + 0.9 * moves[x, u] @ q[:, u] for u in range(3)]
        expected = 0.7 * max(gains) + 0.3 * gains[habit]
        assert apply(OPERATORS[1], problem, q, 0.7)[x] == pytest.approx([expected] * 3)


@given(problems, seeds)
def test_with_minds_the_operator_is_a_monotone_contraction_to_the_optimum(problem, seed):
    human = random_person(seed, problem).human()
    is_used = np.column_stack([problem.mdp.available, [True] * 4])[:, None].repeat(3, axis=1)
    first, rise = np.random.default_rng(seed).normal(size=(2, 4, 3, 4))
    with warnings.catch_warnings(action="ignore", category=aaq.InputWarning):  # an idle threshold
        fixed = aaq.solve(problem, human).q
    image, moved, higher, of_fixed = (
        apply(OPERATORS[0], problem, q, human)[is_used]
        for q in (first, first + rise, first + np.abs(rise), fixed)
    )
    assert np.abs(moved - image).max() <= problem.discount * np.abs(rise[is_used]).max() + 1e-10
    assert (higher >= image - 1e-10).all()
    np.testing.assert_allclose(of_fixed, fixed[is_used], atol=1e-8)


@pytest.mark.slow
def test_the_check_reaches_the_bound_for_a_human_with_minds(machine):
    report = aaq.check_contraction(machine, aaq.humans.trust(), pairs=8)
    assert report.holds
    assert report.max_ratio == pytest.approx(0.9, abs=1e-9)


@given(problems, levels)
def test_lemma_2_the_fixed_point_is_the_best_of_all_laws(problem, level):
    laws = itertools.product(*map(np.flatnonzero, problem.mdp.available))
    best = np.max([policy_value(problem, law, level) for law in laws], axis=0)
    np.testing.assert_allclose(aaq.solve(problem, level).value, best, atol=1e-9)


@settings(max_examples=6)
@given(seeds, levels)
def test_lemma_2_the_fixed_point_is_the_mean_simulated_return(seed, level):
    problem = random_problem(seed, discount=0.7, masked=False)
    plan = aaq.solve(problem, level)
    log = aaq.simulate(problem, level, steps=60_000, epsilon=0, episode_length=40, restart="start")
    age = np.arange(60_000) - np.searchsorted(log["episode"], log["episode"])
    returns = np.bincount(log["episode"], 0.7**age * log["reward"])[:-1]
    assert abs(returns.mean() - plan.start_value) < 4 * returns.std() / len(returns) ** 0.5


@jax.jit
def updated_entries(task, memory, transitions):
    update = aaq.learners.aware(step_size=1.0).update
    return jax.vmap(lambda t: update(task, memory, t).q[t.state, t.action])(transitions)


@pytest.mark.slow
@given(problems, levels, seeds)
def test_theorem_1_the_mean_update_is_the_operator(problem, level, seed):
    mdp, task = problem.mdp, aaq.make_task(problem)
    q = np.where(mdp.available, tables(seed, 1)[0], -np.inf).astype(np.float32)
    memory = aaq.learners.aware(initial_q=q).init(task, None)
    sure = memory.estimate._replace(
        agreement=memory.estimate.agreement.add(level * 1e9),
        opportunity=memory.estimate.opportunity.add(1e9),
    )
    memory = memory._replace(estimate=sure)
    state, action, _ = np.indices(mdp.reward.shape)
    parts = state, action, action, mdp.reward, mdp.next_state, mdp.terminal, 0 * state
    entries = updated_entries(task, memory, aaq.Transition(*map(np.ravel, parts)))
    mean = (np.reshape(entries, state.shape) * mdp.probability).sum(axis=2)
    scale = 1 + np.abs(q[mdp.available]).max()
    assert distance(problem, mean, apply(OPERATORS[0], problem, q, level)) < 1e-5 * scale


@pytest.mark.slow
@settings(max_examples=4)
@given(seeds, st.floats(0.3, 1))
def test_theorem_1_needs_its_decaying_step(seed, level):
    problem = random_problem(seed, discount=0.8, masked=False)
    learners = {"decaying": "aware", "constant": aaq.learners.aware(step_size=0.9)}
    errors = []
    for steps in 4000, 400_000:
        q = sweep(
            problem, level, learners=learners, seeds=8, steps=steps, episode_length=5, keep_q=True
        ).q
        errors.append(np.abs(q[:, 0] - aaq.solve(problem, level).q).max(axis=(2, 3)).mean(axis=1))
    (early, constant_early), (late, constant_late) = errors
    assert late < min(early / 3, 0.15)
    assert constant_late > max(constant_early / 2, 5 * late)


@given(problems, seeds)
def test_full_adherence_is_q_learning_and_none_evaluates_the_baseline(problem, seed):
    (q,), (moves, rewards) = tables(seed, 1), dense(problem)
    best = np.where(problem.mdp.available, q, -np.inf).max(axis=1)
    for level, value in (1.0, best), (0.0, (problem.baseline * q).sum(axis=1)):
        expected = rewards + problem.discount * moves @ value
        np.testing.assert_allclose(apply(OPERATORS[0], problem, q, level), expected, atol=1e-9)


@given(problems, levels, levels)
def test_more_adherence_never_hurts(problem, first, second):
    low, high = (aaq.solve(problem, level).value for level in sorted((first, second)))
    assert (high >= low - 1e-9).all()
    assert (low >= policy_value(problem, [0] * 4, 0) - 1e-9).all()


@given(problems, st.floats(0.05, 1))
def test_blackbox_has_the_same_optimal_advice(problem, level):
    (moves, rewards), q = dense(problem), np.zeros((4, 3))
    for _ in range(900):  # the mean of blackbox's update: Q-iteration with the human inside
        taken = rewards + problem.discount * moves @ np.where(
            problem.mdp.available, q, -np.inf
        ).max(1)
        q = level * taken + (1 - level) * (problem.baseline * taken).sum(axis=1, keepdims=True)
    advice = np.where(problem.mdp.available, q, -np.inf).argmax(axis=1)
    np.testing.assert_array_equal(advice, aaq.solve(problem, level).recommendation)


@jax.jit
def estimates(matched, chance):
    def one(*steps):
        start = aaq.AdherenceEstimate.init()
        return jax.lax.scan(lambda estimate, step: (estimate.update(*step), None), start, steps)[0]

    return jax.vmap(one)(matched, chance)


@pytest.mark.slow
@settings(max_examples=8)
@given(seeds, st.floats(0.1, 0.9), st.booleans())
def test_the_estimator_is_consistent_and_its_interval_covers(seed, level, mixed):
    random = np.random.default_rng(seed)
    chance = random.random((2000, 1600))
    chance = chance if mixed else chance < 0.6
    matched = (random.random(chance.shape) < level) | (random.random(chance.shape) < chance)
    short, long = estimates(matched[:, :100], chance[:, :100]), estimates(matched, chance)
    assert np.abs(long.value - level).mean() < np.abs(short.value - level).mean() / 3
    assert long.value.mean() == pytest.approx(level, abs=0.003)
    for low, high in short.interval(), long.interval():
        assert 0.93 < np.mean((low <= level) & (level <= high)) < 0.972


@pytest.mark.parametrize(
    ("operator", "precision"),
    [
        (aaq.adherence_operator, "float32"),
        (aaq.adherence_operator, "float64"),
        (aaq.printed_operator, "float64"),
    ],
)
def test_the_check_finds_the_discount(machine, operator, precision):
    report = aaq.check_contraction(machine, [0, 0.7, 1], operator=operator, precision=precision)
    assert report.holds
    assert report.max_ratio == pytest.approx(0.9, abs=report.tolerance)
    assert report.tolerance < (1e-9 if precision == "float64" else 1e-3)


def test_the_checks_pairs_depend_on_the_seed_and_not_on_their_batches(machine, monkeypatch):
    monkeypatch.setattr("aaq_jax.planning.contraction._SEARCHES", {})
    first, other = (aaq.check_contraction(machine, [0.2, 1], pairs=7, seed=x) for x in (0, 1))
    monkeypatch.setattr("aaq_jax.planning.contraction._WIDEST_BATCH", 4)
    again = aaq.check_contraction(machine, [0.2, 1], pairs=7)
    for kind, ratios in first.ratios.items():
        assert ratios.shape == (2, 7)
        np.testing.assert_allclose(again.ratios[kind], ratios, rtol=1e-9)
    assert not np.allclose(other.ratios["random"], first.ratios["random"])


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("find_pair", [steepest_pair, searched_pair])
def test_the_checks_searches_work_under_strict_promotion(find_pair, dtype):
    (trials,) = draw_trials(0, 1, 1, (3, 2), dtype)
    trial = jax.tree.map(lambda field: field[0], trials)
    with float64(), jax.numpy_dtype_promotion("strict"):
        pair = jax.eval_shape(lambda trial: find_pair(jnp.tanh, trial, 1), trial)
    assert [table.dtype for table in pair] == [dtype, dtype]


def forgets_the_discount(problem, q, level):
    return aaq.adherence_operator(problem.replace(discount=1.0), q, level)


def boltzmann(problem, q, level):
    soft = (jax.nn.softmax(q) * q).sum(axis=1)
    value = aaq.state_value(soft, (problem.baseline * q).sum(axis=1), level)
    mdp = problem.mdp
    return (mdp.probability * (mdp.reward + problem.discount * value[mdp.next_state])).sum(axis=2)


def one_bad_entry(problem, q, level):
    """Its weights on 400 entries have mixed signs, so random pairs and shifts cancel out."""
    signs = np.random.default_rng(0).choice([-1, 1], 400)
    hidden = 1.05 * problem.discount * jnp.mean(signs * q[:400, 0])
    return aaq.adherence_operator(problem, q, level).at[1234, 2].set(hidden)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("operator", "level", "states"),
    [
        (aaq.adherence_operator, 1.5, 0),
        (forgets_the_discount, 0.7, 0),
        (boltzmann, 1.0, 0),
        (one_bad_entry, 0.7, 2500),
    ],
)
@pytest.mark.usefixtures("optimised")
def test_the_check_catches_a_broken_operator_with_a_witness(machine, operator, level, states):
    problem = aaq.envs.garnet(states=states) if states else machine
    report = aaq.check_contraction(problem, level, operator=operator)
    assert not report.holds
    images = (apply(jax.jit(operator), problem, q, level) for q in report.witness)
    ratio = distance(problem, *images) / distance(problem, *report.witness)
    assert ratio == pytest.approx(report.max_ratio)
    assert ratio > 0.92


def test_an_operator_that_gives_nan_fails_and_one_of_the_wrong_shape_is_refused(machine):
    assert not aaq.check_contraction(machine, operator=lambda p, q, level: jnp.sqrt(q)).holds
    with pytest.raises(aaq.InputError, match="shape"):
        aaq.check_contraction(machine, operator=lambda p, q, level: q.max(axis=1))
