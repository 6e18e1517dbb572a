"""The forms of advice that `evaluate` takes, and the policy gradient through it."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from helpers import dense, from_rows, policy_value, random_problem

import aaq_jax as aaq
from aaq_jax.support.precision import float64

INDICES = np.array([0, 0, 0, 1, 1, 1, 1, 1, aaq.NO_ADVICE, 0])
LABELS = ["wait"] * 3 + ["Repair"] * 5 + [None, "wait"]


def test_every_form_of_one_advice_has_one_value(machine):
    by_state = dict(zip(machine.states, LABELS, strict=True))
    one_hot = np.eye(2)[INDICES] * (INDICES >= 0)[:, None]
    frame = pd.DataFrame(one_hot, machine.states, machine.actions)
    forms = [
        LABELS,
        np.array(LABELS),
        [label or aaq.NO_ADVICE for label in LABELS],
        by_state,
        {str(state): {label: 1} for state, label in by_state.items() if label},
        pd.Series(LABELS),
        pd.Series(LABELS).tolist(),
        pd.Series(INDICES, machine.states)[::-1],
        pd.Series(by_state)[::-1],
        one_hot,
        one_hot.astype(int).tolist(),
        frame.iloc[::-1, ::-1],
    ]
    expected = policy_value(machine, INDICES, 0.7 * (INDICES >= 0))
    for form in forms:
        np.testing.assert_allclose(aaq.evaluate(machine, form, 0.7), expected, atol=1e-9)
    traced = jax.jit(lambda problem: aaq.evaluate(problem, LABELS, 0.7))(machine)
    np.testing.assert_allclose(traced, expected, rtol=1e-4)


def test_a_baseline_and_adherence_are_read_by_label_too(machine, mixed_machine):
    frame = pd.DataFrame(mixed_machine.baseline, machine.states, machine.actions)
    shuffled = frame.sample(frac=1, random_state=0).iloc[:, ::-1]
    for form in shuffled, shuffled.to_dict("index"), pd.DataFrame(mixed_machine.baseline):
        np.testing.assert_allclose(machine.replace(baseline=form).baseline, mixed_machine.baseline)
    for form in frame.idxmax(axis=1).tolist(), shuffled.idxmax(axis=1):
        np.testing.assert_array_equal(machine.replace(baseline=form).baseline, machine.baseline)
    with pytest.warns(aaq.InputWarning, match="but not 'repair', so it is read in order"):
        machine.replace(baseline=frame.rename(columns={"repair": "mend"}))
    adherence = pd.Series(np.linspace(0, 1, 10), machine.states)
    value = aaq.evaluate(machine, [1] * 10, adherence.sample(frac=1, random_state=1))
    np.testing.assert_allclose(value, policy_value(machine, [1] * 10, adherence.to_numpy()))


def test_simulate_takes_labels(machine):
    log = aaq.simulate(machine, 0.7, steps=500, epsilon=0, recommendation={"L": "repair"})
    assert set(log["recommended"][log["state"] == "L"]) == {"repair"}
    assert set(log["recommended"][log["state"] != "L"]) == {None}
    with pytest.raises(aaq.InputError, match="not probabilities"):
        aaq.simulate(machine, 0.7, recommendation=machine.baseline)


def test_whole_numbers_are_labels_only_where_that_is_plain():
    problem = from_rows([(x, u, 1 - x, 1, u) for x in (0, 1) for u in (1, 2)], discount=0)
    assert aaq.evaluate(problem, {0: 1, 1: 2}, 1).tolist() == [1, 2]
    assert aaq.evaluate(problem, [2, None], 1).tolist() == [2, 1]
    assert aaq.evaluate(problem, np.array([1, 1]), 1).tolist() == [2, 2]
    with pytest.warns(aaq.InputWarning, match="read as positions"):
        assert aaq.evaluate(problem, [1, 1], 1).tolist() == [2, 2]
    with pytest.raises(aaq.InputError, match="may be labels or positions"):
        aaq.evaluate(problem, [1, None], 1)
    with pytest.raises(aaq.InputError, match="positions, not labels"):
        aaq.evaluate(problem, [1, 2], 1)


@pytest.mark.parametrize(
    ("advice", "message"),
    [
        (["wait"] * 9 + ["sell"], "recommendation: there is no action 'sell'"),
        (["wait"] * 9, "9 labels for 10 states"),
        ({"X": "wait"}, "there is no state 'X'"),
        ("wait", "advice for each state, not be a str"),
        ([0] * 9 + [None], "among indices, use NO_ADVICE"),
        (pd.Series(["wait", "repair"], ["S", "S"]), "names the state S twice"),
        ([0.0] * 10, "integer indices"),
        (np.full((2, 10), 0.1), r"\(10, 2\), their probabilities"),
        (np.full((10, 2), 0.4), "state 1: the probabilities sum to 0.8"),
        ([[1.5, -0.5]] * 10, "state 1: action 'repair' has probability -0.5"),
        ([[np.nan, 1]] * 10, "has probability nan"),
        ([[1, 0]] * 9 + [[1]], "equally long"),
    ],
)
def test_bad_advice_is_named(machine, advice, message):
    with pytest.raises(aaq.InputError, match=message):
        aaq.evaluate(machine, advice, 0.7)


def value_and_gradient(problem, advice, adherence):
    """The policy gradient theorem: visits × θ × the advice's advantage over the habit."""
    moves, rewards = dense(problem)
    level = np.reshape(adherence, (-1, 1))
    law = level * advice + (1 - level * advice.sum(axis=1, keepdims=True)) * problem.baseline
    system = np.eye(len(law)) - problem.discount * np.einsum("xu,xuy->xy", law, moves)
    value = np.linalg.solve(system, (law * rewards).sum(axis=1))
    q = rewards + problem.discount * moves @ value
    advantage = q - (problem.baseline * q).sum(axis=1, keepdims=True)
    visits = np.linalg.solve(system.T, problem.mdp.start)
    return value, visits[:, None] * level * advantage * problem.mdp.available


@pytest.mark.parametrize(("states", "mixed"), [(6, True), (6, False), (1100, True)])
def test_probabilities_and_their_gradient(states, mixed):
    problem, random = random_problem(1, states, mixed=mixed), np.random.default_rng(0)
    advice = random.random((states, 3)) * problem.mdp.available
    advice /= advice.sum(axis=1, keepdims=True)
    advice[0], advice[1] = 0, advice[1] == advice[1].max()
    adherence = random.random(states)
    value, gradient = value_and_gradient(problem, advice, adherence)
    np.testing.assert_allclose(aaq.evaluate(problem, advice, adherence), value, atol=1e-7)
    with float64():
        ours = jax.grad(lambda p: aaq.evaluate(problem, p, adherence) @ problem.mdp.start)(advice)
    np.testing.assert_allclose(ours, gradient, atol=1e-8)


def test_gradient_ascent_finds_the_best_advice(machine):
    optimizer = optax.adam(0.1)

    def ascend(carry, _):
        logits, state = carry
        gradient = jax.grad(lambda x: -aaq.evaluate(machine, jax.nn.softmax(x), 0.7).sum())(logits)
        updates, state = optimizer.update(gradient, state)
        return (logits + updates, state), None

    start = jnp.zeros((10, 2))
    (logits, _), _ = jax.lax.scan(ascend, (start, optimizer.init(start)), length=1000)
    np.testing.assert_array_equal(logits.argmax(axis=1), aaq.solve(machine, 0.7).recommendation)
    assert aaq.evaluate(machine, jax.nn.softmax(logits), 0.7)[0] == pytest.approx(196.49, abs=0.02)


def test_traced_advice_that_cannot_be_taken_counts_as_none():
    problem = from_rows([(0, 0, 0, 1, -1), (1, 0, 1, 1, 0), (1, 1, 1, 1, 1)], discount=0)
    evaluate = jax.jit(lambda advice: aaq.evaluate(problem, advice, 1))
    assert evaluate(np.array([1, 1])).tolist() == [-1, 1]
    assert evaluate(np.array([7, 7])).tolist() == [-1, 0]
    assert evaluate(np.full((2, 2), 0.5)).tolist() == [-1, 0.5]
    with pytest.raises(aaq.InputError, match="state 0: action 1 is not available"):
        aaq.evaluate(problem, np.full((2, 2), 0.5), 1)
