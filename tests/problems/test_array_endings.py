"""Terminal states in arrays, and arrays of other types."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import policy_value

import aaq_jax as aaq

MOVES = np.array([[[0, 0.25, 0.75], [0, 1, 0], [0, 0, 1]], [[0, 0.75, 0.25], [0, 1, 0], [0, 0, 1]]])
ENDS = np.array([False, True, True])
PRIZES = np.array([-0.5, 4, -2])
PAIRS = np.indices((3, 2)).reshape(2, -1)


def build(moves, rewards, layout="pymdptoolbox", **more):
    options = {"baseline": "uniform", "discount": 0.5, "terminal": ENDS} | more
    return aaq.from_arrays(moves, rewards, layout=layout, **options)


def values(problem):
    return policy_value(problem, [1, 1, 1], 1).tolist()


def arrays_of(problem):
    return [x.tobytes() for x in (*vars(problem.mdp).values(), problem.baseline)]


@pytest.mark.parametrize("filler", [None, 0, np.nan])
def test_a_terminal_state_pays_once_and_needs_no_row(filler):
    moves = MOVES if filler is None else np.where(ENDS[:, None], filler, MOVES)
    tiled, expected = np.tile(PRIZES[:, None], 2), [-0.5 + 0.5 * (3 - 0.5), 4, -2]
    assert values(build(moves, PRIZES)) == expected
    assert values(build(moves, tiled)) == expected
    assert values(build(moves.swapaxes(0, 1), tiled, "quantecon")) == expected


def test_rewards_by_outcome_are_not_paid_twice():
    assert values(build(MOVES, np.broadcast_to(PRIZES, MOVES.shape))) == [2.5, 0, 0]


def test_a_terminal_state_needs_no_pair():
    pairs = {"state_indices": [0, 0], "action_indices": [0, 1]}
    assert values(build(MOVES[:, 0], [1, 2], "quantecon", **pairs)) == [2, 0, 0]
    rewards = np.where(ENDS[:, None], -np.inf, [1, 2])
    assert values(build(MOVES.swapaxes(0, 1), rewards, "quantecon")) == [2, 0, 0]


def test_arriving_where_nothing_is_paid_is_the_end():
    mdp = build(MOVES, [1, 0, 0]).mdp
    assert (mdp.terminal == (mdp.probability > 0)).all()
    assert mdp.next_state[:, 0].tolist() == [[1, 2], [1, 0], [2, 0]]


def test_doubts_about_a_terminal_state_are_said():
    with pytest.warns(aaq.InputWarning, match=r"state 1 has a reward.*\(2 such states\)"):
        assert values(build(MOVES, -np.ones((3, 2)))) == [-1.5, -1, -1]
    back = np.where(ENDS[:, None], [1, 0, 0], MOVES)
    with pytest.warns(aaq.InputWarning, match="where its row leads is not used"):
        assert values(build(back, [1, 0, 0])) == [1, 0, 0]
    with pytest.warns(aaq.InputWarning, match="is a start too"):
        assert values(build(back, [1, 3, 3], start=[0, 0.5, 0.5])) == [1, 3.5, 3.5]
    with pytest.raises(aaq.InputError, match="state 2, action 0: the probabilities sum to 0"):
        build(np.where(ENDS[:, None], 0, MOVES), PRIZES, terminal=[0, 1, 0])


def as_matrices(values):
    return list(map(np.matrix, values)) if np.ndim(values) == 3 else np.matrix(values)


def as_columns(values):
    return np.matrix(values).T if np.ndim(values) == 1 else as_matrices(values)


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize("convert", [as_matrices, as_columns, jnp.asarray])
def test_matrices_and_jax_arrays_serve_in_every_argument(convert):
    table, by_state = np.tile(PRIZES[:, None], 2), MOVES.swapaxes(0, 1)
    shared = {"terminal": ENDS, "start": [1, 0, 0], "discount": 0.5, "states": [4, 5, 6]}
    listed = {"state_indices": PAIRS[0], "action_indices": PAIRS[1]}
    for layout, moves, rewards, more in [
        ("pymdptoolbox", MOVES, PRIZES, {"baseline": [0, 1, 0]}),
        ("pymdptoolbox", MOVES, table, {"baseline": np.full((3, 2), 0.5)}),
        ("pymdptoolbox", MOVES, MOVES * 2, {"actions": [7, 8]}),
        ("quantecon", by_state, table, {}),
        ("quantecon", by_state.reshape(6, 3), table.ravel(), listed),
    ]:
        expected = build(moves, rewards, layout, **shared | more)
        converted = {name: convert(value) for name, value in (shared | more).items()}
        found = build(convert(moves), convert(rewards), layout, **converted)
        assert arrays_of(found) == arrays_of(expected)
        assert (found.states, found.actions, found.discount) == ((4, 5, 6), expected.actions, 0.5)
