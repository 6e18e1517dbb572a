"""The types, their checks, and the built-in problems."""

import jax
import numpy as np
import pytest
import scipy.stats
from jax.extend.random import threefry_2x32

import aaq_jax as aaq
from aaq_jax.problems.alias import alias_table
from aaq_jax.support.random_words import next_word, threefry, to_index


def two_states(**changes):
    fields = {
        "next_state": [[[0, 1], [1, 1]]] * 2,
        "probability": np.full((2, 2, 2), 0.5),
        "reward": np.zeros((2, 2, 2)),
    }
    return aaq.MDP(**fields | changes)


def changed(value, fill=0.5):
    array = np.full((2, 2, 2), fill)
    array[1, 0, 1] = value
    return array


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"probability": changed(0.4)}, "state 1, action 0: the probabilities sum to 0.9,"),
        ({"probability": changed(np.nan)}, "state 1, action 0: a probability is nan"),
        ({"probability": changed(-0.5)}, "a probability is -0.5"),
        ({"reward": changed(np.inf)}, "state 1, action 0: a reward is inf"),
        ({"next_state": changed(2, 0)}, "next state 2 is not in 0 to 1"),
        ({"next_state": changed(0.5)}, "next_state must hold integer"),
        ({"available": [[True, True], [False, False]]}, "state 1: no action"),
        ({"reward": np.zeros((2, 2))}, r"reward must have shape \(2, 2, 2\)"),
        ({"start": [0.5, 0.6]}, "start must be a distribution"),
    ],
)
def test_a_bad_mdp_is_named(changes, message):
    with pytest.raises(aaq.InputError, match=message):
        two_states(**changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"baseline": [0, 2]}, "state 'b': action index 2 is not in 0 to 1"),
        ({"baseline": [0, 1]}, "state 'b': action 'y' is not available"),
        ({"baseline": "always:y"}, "state 'b': action 'y' is not available"),
        ({"baseline": "always:z"}, "no action 'z'"),
        ({"baseline": [[0.5, 0.4], [1, 0]]}, "state 'a': the probabilities sum to 0.9,"),
        ({"baseline": [[0.5, 0.5], [0.5, 0.5]]}, "state 'b': action 'y' is not available"),
        ({"discount": 1.1}, r"discount must lie in \[0, 1\]"),
        ({"discount": np.nan}, "discount must be one finite"),
        ({"states": "aa"}, "label 'a' twice"),
        ({"state_coordinates": [1, 2, 3]}, "state_coordinates"),
    ],
)
def test_a_bad_problem_is_named(changes, message):
    problem = aaq.Problem(two_states(available=[[1, 1], [1, 0]]), "first", 0.9, "ab", "xy")
    with pytest.raises(aaq.InputError, match=message):
        problem.replace(**changes)


def test_a_model_cannot_be_changed_after_its_checks():
    reward = np.zeros((2, 2, 2))
    mdp = two_states(reward=reward)
    reward[:] = np.nan
    assert not mdp.reward.any()
    with pytest.raises(ValueError, match="read-only"):
        mdp.reward[0] = 1


def test_inventory_follows_its_formula():
    def outcome(problem, *index):
        return problem.mdp.next_state[index], problem.mdp.reward[index]

    printed, leftover = aaq.envs.inventory(), aaq.envs.inventory(holding="leftover")
    assert printed.mdp.reward.shape == (101, 101, 101)
    assert outcome(printed, 30, 10, 15) == (25, 4 * 15 - 2 * 10 - 20)
    assert outcome(printed, 5, 10, 90) == (0, 4 * 15 - 2 * 10)
    assert outcome(leftover, 90, 80, 10) == (100, 4 * 10 - 2 * 80 - 100)
    assert printed.baseline.argmax(axis=1)[[0, 19, 20]].tolist() == [60, 41, 0]


def test_the_generator_is_jaxs_own():
    key, counts = np.uint32([123, 2**32 - 5]), np.uint32([0, 1, 2**31, 7, 8, 2**32 - 1])
    ours = threefry(jax.numpy.asarray(key), counts[:3], counts[3:])
    np.testing.assert_array_equal(np.concatenate(ours), threefry_2x32(key, counts))


@pytest.mark.parametrize("count", [1, 3, 101, 65_535, 65_536, 1_000_003, 2**31 - 1])
def test_an_index_from_a_word_is_exact(count):
    words = np.append(np.random.default_rng(0).integers(2**32, size=5000), [0, 2**32 - 1])
    ours = to_index(jax.numpy.asarray(words, np.uint32), count)
    np.testing.assert_array_equal(ours, words * count >> 32)


def test_draws_from_one_word_pass_as_independent():
    word = threefry(jax.numpy.uint32([1, 2]), np.arange(2_000_000), 0)[0]
    draws = [to_index(w, 20) for w in (word, next_word(word), next_word(next_word(word)))]
    cells = np.bincount(np.ravel_multi_index(draws, (20, 20, 20)), minlength=8000)
    assert scipy.stats.chisquare(cells).pvalue > 0.001


@pytest.mark.parametrize("columns", [1, 2, 7, 200])
def test_alias_tables_hold_their_distributions(columns):
    random = np.random.default_rng(columns)
    weights = random.random((50, columns)) ** 6 * (random.random((50, columns)) < 0.6)
    weights[:, 0] += 1e-3
    weights[0] = 1
    probability = weights / weights.sum(axis=1, keepdims=True)
    for row, cells in zip(
        probability, np.asarray(alias_table(probability).cells.entries), strict=True
    ):
        own = cells[:, 0] / 2**32
        mass = np.bincount(cells[:, 1], own, columns) + np.bincount(cells[:, 2], 1 - own, columns)
        np.testing.assert_allclose(mass / columns, row, atol=1e-9)
        assert not mass[row == 0].any()


def test_the_environment_samples_the_table(machine):
    reset, step = aaq.envs.environment(machine)
    keys = jax.random.split(jax.random.key(0), 50_000)
    assert not jax.vmap(reset)(keys).any()
    state, reward, terminal = jax.jit(jax.vmap(lambda key: step(key, 2, 1)))(keys)
    np.testing.assert_allclose(
        np.bincount(state)[[3, 8, 9]] / len(keys), [0.3, 0.6, 0.1], atol=0.008
    )
    assert set(reward.tolist()) == {20.0}
    assert not terminal.any()
