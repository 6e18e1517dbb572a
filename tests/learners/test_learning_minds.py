"""The learners, for a human whose mind the adviser sees."""

import jax
import numpy as np
import pytest
from helpers import assert_same_runs, random_problem, sweep
from mind_oracles import as_own_code, random_person

import aaq_jax as aaq
from aaq_jax.humans import fatigue, finite, trust
from aaq_jax.learners import aware, blackbox
from aaq_jax.sweeps import layouts

KEY = jax.random.key(0)


def learn_in_numpy(problem, person, decisions, alpha):
    """What each advice is worth, [state, mind, option], with an entry of Q for every advice."""
    (states, actions), minds = problem.baseline.shape, len(person.start)
    q = np.zeros((states, actions, actions + 1, minds))
    moves = np.zeros(person.transitions.shape)
    agreement, opportunity = np.full(minds, 0.5), np.ones(minds)

    def worth(x):
        level, table = np.clip(agreement / opportunity, 0, 1), np.empty((minds, actions + 1))
        for m, option in np.ndindex(table.shape):
            follows = level[m] * (option < actions)
            law = follows * np.eye(actions + 1)[option, :-1] + (1 - follows) * problem.baseline[x]
            table[m, option] = law @ q[x, :, option, m] - problem.advice_cost * (option < actions)
        return np.where(np.append(problem.mdp.available[x], True), table, -np.inf)

    for x, m, advice, u, reward, reached, next_mind, terminal in decisions:
        if advice >= 0:
            agreement[m] += (u == advice) - problem.baseline[x, advice]
            opportunity[m] += 1 - problem.baseline[x, advice]
        moves[person.event(x, advice, u, reward, reached), m, next_mind] += 1
        value = worth(reached).max(axis=1) * (not terminal)
        for other, mind in np.ndindex(actions + 1, minds):
            counts = moves[person.event(x, other if other < actions else -1, u, reward, reached)]
            future = (
                counts[mind] @ value / counts[mind].sum() if counts[mind].any() else value[mind]
            )
            q[x, u, other, mind] += alpha * (
                reward + problem.discount * future - q[x, u, other, mind]
            )
    return np.array([worth(x) for x in range(states)])


@pytest.mark.parametrize(
    ("events", "mixed", "actions"),
    [
        (4, True, 3),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [(1, True, 3), (2, False, 3), (3, False, 3), (4, True, 11)]
        ),
    ],
)
def test_aware_makes_the_update_of_a_plain_numpy_version(events, mixed, actions):
    problem = random_problem(5, actions=actions, mixed=mixed).replace(advice_cost=0.1)
    person, random = random_person(5, problem, events), np.random.default_rng(0)

    def decision():
        x, reached, (m, next_mind) = *random.integers(4, size=2), random.integers(3, size=2)
        allowed = np.flatnonzero(problem.mdp.available[x])
        advice, u = random.choice([-1, *allowed]), random.choice(allowed)
        return x, m, advice, u, random.normal(), reached, next_mind, random.random() < 0.1

    decisions = [decision() for _ in range(300)]
    x, m, advice, u, reward, reached, next_mind, terminal = map(
        np.array, zip(*decisions, strict=True)
    )
    seen = aaq.Transition(3 * x + m, advice, u, reward, 3 * reached + next_mind, terminal, 0 * x)
    learner, task = (
        aware(step_size=0.3, epsilon=0, initial_q=0),
        aaq.make_task(problem, person.human()),
    )
    memory, _ = jax.lax.scan(
        lambda memory, one: (learner.update(task, memory, one), None), learner.init(task, KEY), seen
    )
    expected = learn_in_numpy(problem, person, decisions, 0.3).reshape(12, -1)
    q, silence, _ = memory.centred_values(task)
    np.testing.assert_allclose(np.column_stack([q, silence]), expected, atol=1e-5)
    situations = aaq.Situation(np.arange(12), np.zeros(12, int), np.ones(12) / 2)
    advised = jax.jit(jax.vmap(learner.recommend, (None, None, 0)))(task, memory, situations)
    np.testing.assert_allclose(expected[range(12), advised], expected.max(axis=1), atol=1e-5)


def test_with_one_mind_aware_is_the_papers_learner_to_the_bit(mixed_machine):
    paper = aaq.train(KEY, mixed_machine, 0.7, steps=500)
    one_mind = aaq.train(KEY, mixed_machine, finite([0.7], [[1]]), steps=500)
    rounding = 1e-6 if jax.__version_info__ < (0, 8) else 0  # that compiler rounds the two apart
    np.testing.assert_allclose(one_mind.q[:, 0], paper.q, rtol=rounding)
    np.testing.assert_array_equal(one_mind.adherence_estimate, [paper.adherence_estimate])


@pytest.mark.slow
def test_aware_learns_fatigue_from_few_decisions(machine, optimised):
    learners = {"aware": "aware", "quiet": blackbox(learn_silence=True)}
    result = sweep(machine, fatigue(), learners=learners, seeds=128, steps=3000)
    ours, theirs = result.gain[:, 0, :, -1].mean(axis=1)
    assert ours > 0.95
    assert theirs < 0.75


@pytest.mark.slow
@pytest.mark.parametrize("learn_baseline", [False, True])
def test_aware_finds_the_adherence_the_moves_and_the_optimum(learn_baseline, optimised):
    problem = random_problem(4, masked=False)
    person = random_person(4, problem, even=True)
    learner = aware(epsilon=0.5, learn_baseline=learn_baseline)
    run = aaq.train(KEY, problem, person.human(), learner, steps=400_000)
    np.testing.assert_allclose(run.adherence_estimate, person.adherence.ravel(), atol=0.02)
    np.testing.assert_allclose(run.memory.transitions, person.transitions, atol=0.02)
    best = aaq.solve(problem, person.human())
    np.testing.assert_allclose(run.q, best.q[..., :-1], atol=0.1)
    found = aaq.evaluate(problem, run.recommendation, person.human())
    np.testing.assert_allclose(found, best.value, atol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("human", [fatigue(), trust()], ids=lambda human: human.name)
def test_pooled_and_blackbox_serve_such_people_too(machine, human, optimised):
    learners = {"pooled": "pooled", "quiet": blackbox(learn_silence=True)}
    result = sweep(machine, human, learners=learners, seeds=4, steps=100_000)
    assert result.recommendation.shape == (2, 1, 4, 10, 5)
    assert (result.gain[:, 0, :, -1].mean(axis=1) > 0.9).all()


@pytest.mark.slow
def test_a_human_of_your_own_is_learned_as_its_tables_are(machine, optimised):
    result = sweep(machine, [fatigue(), as_own_code(fatigue())], seeds=8, steps=20_000)
    assert result.humans == ("fatigue 1", "fatigue 2")
    assert np.isnan(result.optimal_value).tolist() == [False, True]
    for advice in result.recommendation[0, 1]:
        assert aaq.evaluate(machine, advice, fatigue())[0, 0] > 195.5
    estimates = result.adherence_estimate_by_mind[0, :, :, -1].mean(axis=1)
    np.testing.assert_allclose(estimates, [[0.9, 0.7, 0.5, 0.3, 0.1]] * 2, atol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["certain habit", "many actions", "unknown baseline"])
def test_no_layout_changes_a_run(case, machine, monkeypatch, optimised):

    problem = random_problem(0, actions=11) if case == "many actions" else machine
    human = random_person(0, problem, 2 if case == "certain habit" else 4).human()
    learners = {"aware": aware(learn_baseline=case == "unknown baseline")}
    results = []
    for name in "PLAIN", "SERIAL", "VMAP", "ACCELERATOR", *["LANES"] * (case != "unknown baseline"):
        monkeypatch.setattr(layouts, "_fastest_layout", lambda *_, own=name: layouts.Layout[own])
        results.append(sweep(problem, human, learners=learners, seeds=3, steps=600, keep_q=True))
        assert_same_runs(results[0], results[-1])
        np.testing.assert_array_equal(results[0].q, results[-1].q, err_msg=name)
