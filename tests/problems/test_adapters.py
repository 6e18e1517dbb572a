"""Arrays in other libraries' layouts, and Gymnasium in both directions."""

import copy
import pickle
import sys
import warnings

import gymnasium
import numpy as np
import pytest
import scipy.sparse
from gymnasium.utils.env_checker import check_env
from helpers import dense, policy_value, random_problem

import aaq_jax as aaq

# As many actions as states, so that no layout could be told from the shapes.
PROBLEM = random_problem(0, 3, 3, ends=False, masked=False)
MOVES, REWARDS = dense(PROBLEM)
BY_ACTION = MOVES.swapaxes(0, 1)
BY_OUTCOME = np.broadcast_to(REWARDS.T[..., None], (3, 3, 3))
PAIRS = dict(
    zip(("state_indices", "action_indices"), np.indices((3, 3)).reshape(2, -1), strict=True)
)


def sparse(matrices):
    return [scipy.sparse.csr_matrix(matrix) for matrix in matrices]


@pytest.mark.parametrize(
    ("layout", "transitions", "rewards", "more"),
    [
        ("pymdptoolbox", BY_ACTION, REWARDS, {}),
        ("pymdptoolbox", BY_ACTION, BY_OUTCOME, {}),
        ("pymdptoolbox", sparse(BY_ACTION), sparse(BY_OUTCOME), {}),
        ("quantecon", MOVES, REWARDS, {}),
        ("quantecon", scipy.sparse.csr_matrix(MOVES.reshape(9, 3)), REWARDS.ravel(), PAIRS),
    ],
)
def test_layouts(layout, transitions, rewards, more):
    problem = aaq.from_arrays(
        transitions, rewards, layout=layout, baseline=PROBLEM.baseline, **more
    )
    np.testing.assert_allclose(aaq.solve(problem, 0.7).q, aaq.solve(PROBLEM, 0.7).q)


def test_minus_infinity_marks_an_unavailable_action():
    rewards = np.where(np.eye(3), -np.inf, REWARDS)
    problem = aaq.from_arrays(MOVES, rewards, layout="quantecon", baseline="first")
    np.testing.assert_array_equal(problem.mdp.available, np.eye(3) == 0)


def test_npz_files_must_name_their_layout_and_hold_no_pickle(tmp_path):
    path = tmp_path / "model.npz"
    np.savez(path, P=BY_ACTION, R=REWARDS, baseline=PROBLEM.baseline, discount=0.5)
    with pytest.raises(aaq.InputError, match="name the layout"):
        aaq.read_problem(path)
    value = aaq.solve(aaq.read_problem(path, layout="pymdptoolbox"), 0.7).value
    np.testing.assert_allclose(value, aaq.solve(PROBLEM.replace(discount=0.5), 0.7).value)
    np.savez(path, transitions=np.array([{}]), rewards=REWARDS, layout="quantecon")
    with pytest.raises(aaq.InputError, match="plain arrays"):
        aaq.read_problem(path)


def test_cliff_walking_has_its_closed_form():
    problem = aaq.envs.from_gymnasium("CliffWalking-v1")
    assert aaq.solve(problem, 1).start_value == pytest.approx(-(1 - 0.9**13) / 0.1)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["FrozenLake-v1", "Taxi-v4"])
def test_values_are_those_earned_in_the_real_environment(name):
    env = gymnasium.make(name, max_episode_steps=300)
    plan = aaq.solve(aaq.envs.from_gymnasium(env, discount=0.95), 1)
    returns = np.zeros(1500)
    for episode in range(len(returns)):
        state, _ = env.reset(seed=episode)
        for time in range(300):
            state, reward, ended, _, _ = env.step(int(plan.recommendation[state]))
            returns[episode] += 0.95**time * reward
            if ended:
                break
    assert abs(returns.mean() - plan.start_value) < 4 * returns.std() / len(returns) ** 0.5


def test_what_the_table_cannot_show_is_said():
    doubled = gymnasium.wrappers.TransformReward(gymnasium.make("FrozenLake-v1"), lambda r: 2 * r)
    with pytest.warns(aaq.InputWarning, match="TransformReward"):
        aaq.envs.from_gymnasium(doubled)
    with pytest.raises(aaq.InputError, match="no transition table"):
        aaq.envs.from_gymnasium("CartPole-v1")


def test_a_problem_with_its_human_is_a_gymnasium_environment(machine):
    check_env(aaq.envs.to_gymnasium(machine, 0.3), skip_render_check=True)
    env = aaq.envs.to_gymnasium(machine, 0.3, episode_length=1)
    env.reset(seed=0)
    steps = [(env.reset(), env.step(1))[1] for _ in range(2000)]
    assert np.mean([info["action"] for *_, info in steps]) == pytest.approx(0.3, abs=0.035)
    assert {step[1:4] for step in steps} == {(20.0, False, True)}


def test_an_environment_can_be_copied_and_run_in_vectors(machine):
    def play(env, advice):
        return np.array([env.step(advice)[0] for _ in range(20)])

    env = aaq.envs.to_gymnasium(machine, 0.3)
    env.reset(seed=0)
    copies = pickle.loads(pickle.dumps(env)), copy.deepcopy(env)
    expected = play(env, 1).tolist()
    assert [play(each, 1).tolist() for each in copies] == [expected] * 2
    for vector in gymnasium.vector.SyncVectorEnv, gymnasium.vector.AsyncVectorEnv:
        with warnings.catch_warnings(action="ignore"):  # JAX's, of the fork
            both = vector([lambda: aaq.envs.to_gymnasium(machine, 0.3)] * 2)
        both.reset(seed=0)
        assert play(both, np.array([1, 1]))[:, 0].tolist() == expected
        both.close()


class Ladder(gymnasium.Env):
    observation_space = gymnasium.spaces.Discrete(2, start=1)
    action_space = gymnasium.spaces.Discrete(1, start=-1)

    def __init__(self, table, start=(1, 0)):
        self.P, self.initial_state_distrib = table, start


UP, OFF = [(1, 2, 3, False)], [(1, 2, 5, True)]


@pytest.mark.parametrize(
    "table",
    [
        {1: {-1: UP}, 2: {-1: OFF}},
        [[UP], [OFF]],
        [None, {-1: UP}, {-1: OFF}],
        np.array([[UP], [OFF]], float),
        {0: {0: [(1, 1, 3, False)]}, 1: {0: [(1, 1, 5, True)]}},
    ],
)
def test_spaces_keep_their_numbers_and_the_table_may_be_a_list(table):
    problem = aaq.envs.from_gymnasium(Ladder(table), discount=0.5)
    assert (problem.states, problem.actions) == ((1, 2), (-1,))
    assert policy_value(problem, [0, 0], 1).tolist() == [5.5, 5]
    with pytest.warns(aaq.InputWarning, match="no initial_state_distrib.*uniform"):
        assert aaq.envs.from_gymnasium(Ladder(table, None)).mdp.start.tolist() == [0.5, 0.5]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (None, "P must be a dict or a list by state"),
        ({}, "P holds no outcome"),
        ([[UP]], "P has 1 entries for 2 states"),
        ({1: {-1: UP}}, "state 2: no action is available"),
        ({1: {4: UP}}, r"P\[1\]: action 4 is not in -1 to -1"),
        ([[UP], [[(1, 3, 0, True)]]], r"P\[2\]\[-1\]: next state 3 is not in 1 to 2"),
        ([[UP], [[(1, 2, 0)]]], r"P\[2\]\[-1\] must be a list of .* holds \(1, 2, 0\)"),
        ([[UP], [OFF * 2]], "state 2, action -1: the probabilities sum to 2"),
    ],
)
def test_a_malformed_table_is_refused_at_its_entry(table, message):
    with pytest.raises(aaq.InputError, match=f"Ladder: .*{message}"):
        aaq.envs.from_gymnasium(Ladder(table))


@pytest.mark.slow
def test_sepsis_offers_its_admissible_doses_alone_or_first():
    whole, narrow = aaq.envs.icu_sepsis(), aaq.envs.icu_sepsis(admissible_only=True)
    admissible = narrow.mdp.available
    assert (admissible[:713].sum(), admissible[:713].size) == (2238, 17_825)
    np.testing.assert_allclose(*(aaq.evaluate(x, aaq.NO_ADVICE, 0) for x in (whole, narrow)))
    plan = aaq.solve(whole, 0.7)
    np.testing.assert_allclose(plan.value, aaq.solve(narrow, 0.7).value, atol=1e-8)
    assert admissible[range(716), plan.recommendation].all()
    with pytest.raises(aaq.InputError, match="admissible_only must be true or false"):
        aaq.envs.icu_sepsis(admissible_only="no")


def test_a_missing_extra_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "gymnasium", None)
    monkeypatch.setitem(sys.modules, "icu_sepsis", None)
    with pytest.raises(aaq.InputError, match="pip install gymnasium"):
        aaq.envs.from_gymnasium("Taxi-v4")
    with pytest.raises(aaq.InputError, match="pip install icu-sepsis"):
        aaq.envs.icu_sepsis()
