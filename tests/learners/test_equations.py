"""`td_error`, and that the built-in learner runs on it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import random_problem, sweep

import aaq_jax as aaq
from aaq_jax.learners import equations, minds, values
from aaq_jax.xla.indexing import PLAIN_INDEXER
from aaq_jax.xla.tables import Row

Q, NEXT_Q = jnp.array([1.0, 3.0, 0.0]), jnp.array([6.0, 10.0, -jnp.inf])
HABIT = jnp.array([0.75, 0.25, 0.0])  # which is worth 7


@pytest.mark.parametrize(
    ("adherence", "cost", "value"),
    [(1, None, 10), (0, None, 7), (0.5, None, 8.5), (0.5, 1, 7.5), (0.5, 2, 7)],
)
def test_the_error_by_hand(adherence, cost, value):
    error = aaq.td_error(Q, 1, 2.0, 0.5, NEXT_Q, HABIT, adherence, advice_cost=cost)
    assert error == 2 + 0.5 * value - 3


def test_nothing_counts_after_an_ending():
    assert aaq.td_error(Q, 0, 2.0, 0, jnp.full(3, jnp.nan), HABIT, 0.5) == 1


def test_a_batch_of_numpy_arrays():
    random = np.random.default_rng(0)
    (q, ahead), (reward, level) = random.normal(size=(2, 50, 12)), random.random((2, 50))
    habit, action = random.dirichlet(np.ones(12), 50), random.integers(12, size=50)
    value = level * ahead.max(axis=1) + (1 - level) * (habit * ahead).sum(axis=1)
    expected = reward + 0.9 * value - q[np.arange(50), action]
    arguments = q, action, reward, np.full(50, 0.9), ahead, habit, level
    np.testing.assert_allclose(jax.vmap(aaq.td_error)(*arguments), expected, atol=1e-5)
    assert aaq.td_error(*(x[7] for x in arguments)) == pytest.approx(expected[7], abs=1e-5)
    with pytest.raises(aaq.InputError, match="vmap"):
        aaq.td_error(*arguments)


STEP = {"q": Q, "action": 1, "reward": 2.0, "discount": 0.5, "next_q": NEXT_Q}
STEP |= {"next_baseline": HABIT, "adherence": 0.5}


@pytest.mark.parametrize("form", [np.ndarray.tolist, np.asarray])
def test_rows_of_any_form_with_a_traced_action(form):
    rows = {name: form(np.asarray(STEP[name])) for name in ("q", "next_q", "next_baseline")}
    errors = jax.vmap(lambda u: aaq.td_error(**STEP | rows | {"action": u}))(jnp.arange(2))
    assert errors.tolist() == [2 + 0.5 * 8.5 - 1, 2 + 0.5 * 8.5 - 3]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"action": aaq.NO_ADVICE}, "what the human did"),
        ({"action": 3}, "from 0 to 2"),
        ({"action": True}, "integer index"),
        ({"action": 1.0}, "integer index"),
        ({"adherence": 70}, "adherence must lie"),
        ({"adherence": jnp.ones(3)}, "adherence must be one number"),
        ({"discount": -0.1}, "discount must lie"),
        ({"advice_cost": -1}, "advice_cost must lie"),
        ({"next_baseline": 0.5 * HABIT}, "sum to 1"),
        ({"q": Q[:2]}, "one entry for each action"),
    ],
)
def test_a_bad_step_is_refused(change, cause):
    with pytest.raises(aaq.InputError, match=cause):
        aaq.td_error(**STEP | change)


def test_the_gradient_is_that_of_q_alone():
    def error(q, next_q):
        return aaq.td_error(q, 1, 2.0, 0.5, next_q, HABIT, 0.5)

    assert np.array(jax.grad(error, (0, 1))(Q, NEXT_Q)).tolist() == [[0, -1, 0], [0, 0, 0]]


@pytest.mark.parametrize(
    "use",
    [
        lambda q: q.mean() + q.sum(axis=-1) + q.argmax() + q.shape[-1] + len(q),
        lambda q: jnp.max(q, axis=-1) + jnp.mean(q) + jnp.argmax(q),
        lambda q: q.max(axis=-1, keepdims=True),
        lambda q: jnp.where(jnp.isfinite(q), q, 0) + jnp.ones_like(q),
        lambda q: (0.5 * q - q / 3 + (q > 1)) @ jnp.arange(6.0),
        lambda q: jnp.arange(6.0) @ q + jnp.dot(q, jnp.ones(6)),
        lambda q: jax.nn.softmax(q) * q,
        lambda q: q[..., None][1:] + q[-1] + q[jnp.array([1])],
    ],
)
def test_a_tables_row_stands_for_its_array(use):
    table = jnp.array([[9.0] * 6, [0, 3, 1, 4, 1, 2]])
    np.testing.assert_allclose(use(Row(table, jnp.int32(1), PLAIN_INDEXER)), use(table[1]))


@pytest.mark.parametrize("actions", [2, 9])
def test_an_edit_of_the_equations_shows_in_the_next_sweep(actions, monkeypatch):
    """With the mean in place of the maximum, Q goes to that of uniformly random advice."""
    problem = random_problem(1, 4, actions, discount=0.5)
    settings = {"learners": {"it": aaq.learners.aware(epsilon=1)}, "seeds": 2, "steps": 40_000}
    before = sweep(problem, **settings)

    def expected_sarsa(q, baseline, adherence, advice_cost):
        advised = jnp.where(jnp.isfinite(q), q, 0).sum() / jnp.isfinite(q).sum()
        return aaq.state_value(advised, equations.baseline_mean(q, baseline), adherence)

    monkeypatch.setattr(equations, "best_value", expected_sarsa)
    learned = sweep(problem, **settings, keep_q=True).q.mean(axis=(0, 1, 2))
    mdp = problem.mdp
    value = aaq.evaluate(problem, mdp.available / mdp.available.sum(1, keepdims=True), 0.7)
    q = (mdp.probability * (mdp.reward + 0.5 * ~mdp.terminal * value[mdp.next_state])).sum(axis=2)
    optimal = aaq.solve(problem, 0.7).q
    gap = (optimal - q)[mdp.available].mean()
    assert np.abs(learned - q)[mdp.available].mean() < gap / 3
    assert before.estimated_value[..., -1].mean() == pytest.approx(before.optimal_value[0], abs=0.1)


def test_an_edit_for_seen_minds_shows_in_the_next_sweep(monkeypatch):
    """With V = 0, an advice is worth its first reward alone."""
    monkeypatch.setattr(minds, "best_value_by_mind", lambda advised, silent: 0 * silent)
    problem, learner = random_problem(1, 3, 2), aaq.learners.aware(epsilon=1, initial_q=0)
    human = aaq.humans.fatigue(adherence=[1, 1], tires=0.5, recovers=0.5)
    settings = {"learners": {"it": learner}, "seeds": 2, "steps": 20_000, "keep_q": True}
    learned = aaq.sweep(problem, human, **settings).q.mean(axis=(0, 1, 2)).reshape(3, 2, 2)
    mdp = problem.mdp
    reward = (mdp.probability * mdp.reward).sum(axis=2)
    np.testing.assert_allclose(learned[:, 0][mdp.available], reward[mdp.available], atol=0.1)


def test_an_edit_that_reduces_the_wrong_axis_is_named(monkeypatch):
    monkeypatch.setattr(values, "best_value", lambda q, *_: q.max())
    with pytest.raises(aaq.InputError, match=r"best_value's result must have shape \(5,\)"):
        aaq.train(jax.random.key(0), random_problem(1, 5, 7), 0.7, steps=13)


@pytest.mark.parametrize("name", ["aware", "blind", "blackbox"])
def test_a_boolean_action_teaches_its_own_entry(name):
    task = aaq.make_task(aaq.envs.machine_replacement())
    learner = getattr(aaq.learners, name)(initial_q=0, step_size=0.5)
    seen = aaq.Transition(jnp.int32(0), 1, True, 2.0, jnp.int32(1), False, 0)
    memory = learner.update(task, learner.init(task, jax.random.key(0)), seen)
    assert memory.q[0].tolist() == pytest.approx([0, 1])
