"""Problems from the arrays of other MDP libraries."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeAlias, TypeVar, cast

import jax
import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from aaq_jax.problems.adapters.terminal_states import ArrayModel, end_at
from aaq_jax.problems.mdp import OutcomeRows, PairError, from_outcomes
from aaq_jax.problems.policies import DEFAULT_DISCOUNT, BaselineLike, check_spaces
from aaq_jax.problems.problem import Problem
from aaq_jax.support.checks import InputError, as_floats, as_indices, check_choice, check_shape
from aaq_jax.support.labels import Labels, check_labels

LAYOUTS = ("pymdptoolbox", "quantecon")

Matrix: TypeAlias = ArrayLike | scipy.sparse.sparray | scipy.sparse.spmatrix
Matrices: TypeAlias = Matrix | Sequence[Matrix]
Given = TypeVar("Given")


def from_arrays(
    transitions: Matrices,
    rewards: Matrices,
    *,
    layout: str,
    baseline: BaselineLike,
    discount: float = DEFAULT_DISCOUNT,
    state_indices: ArrayLike | None = None,
    action_indices: ArrayLike | None = None,
    terminal: ArrayLike | None = None,
    start: ArrayLike | None = None,
    states: Labels = (),
    actions: Labels = (),
) -> Problem:
    """A Problem from dense or sparse arrays. The layout is named because shapes cannot tell it.

        layout           transitions                       rewards
        "pymdptoolbox"   [action, state, next state], or   [state, action], [state], or
                         one sparse matrix an action       shaped like the transitions
        "quantecon"      [state, action, next state]       [state, action]; −∞ if unavailable
        "quantecon"      [pair, next state], dense or      [pair], with `state_indices` and
                         sparse                            `action_indices`

    Args:
        terminal: bool [state]: such a state ends the episode, and needs no transitions. Its own
            reward is earned once; rewards shaped like the transitions pay on arrival instead.
        start: the distribution of the first state. Default: uniform.

    The other arguments are a Problem's.

    >>> import aaq_jax as aaq
    >>> stay, move = [[1, 0], [0, 1]], [[0, 1], [1, 0]]
    >>> rewards = [[0, 0], [1, 0]]  # staying in state 1 pays
    >>> problem = aaq.from_arrays([stay, move], rewards, layout="pymdptoolbox", baseline="first")
    >>> aaq.solve(problem, 0.7).recommendation.tolist()
    [1, 0]
    """
    check_choice("layout", layout, LAYOUTS)
    lists_pairs = state_indices is not None or action_indices is not None
    if layout == "pymdptoolbox":
        if lists_pairs:
            raise InputError("state_indices and action_indices belong to the quantecon layout")
        model = _by_action(transitions, rewards)
    elif lists_pairs:
        model = _by_pair(transitions, rewards, state_indices, action_indices)
    else:
        model = _by_state(transitions, rewards)
    shape = model.available.shape
    states, actions = _without_matrix(states), _without_matrix(actions)
    start = None if start is None else _by_state_vector("start", start, shape[0])
    if terminal is not None:
        ends = _by_state_vector("terminal", terminal, shape[0]) != 0
        model = end_at(model, ends, start, check_labels("states", states, shape[0]))
    states, actions, _ = check_spaces(states, actions, model.available)
    try:
        mdp = from_outcomes(shape, model.rows, available=model.available, start=start)
    except PairError as error:
        raise InputError(error.labelled(states, actions)) from None
    baseline, discount = _without_matrix(baseline, shape), _without_matrix(discount, ())
    return Problem(mdp, baseline, discount, states, actions)


def _without_matrix(values: Given, shape: tuple[int, ...] | None = None) -> Given:
    """An `np.matrix` as an array. It has no vectors, so one row or column stands for one.

    Args:
        shape: another shape that the argument may have.
    """
    if not isinstance(values, np.matrix):
        return values
    array = np.asarray(values)
    if shape == () and array.size == 1:
        return cast(Given, array.item())
    return cast(Given, array.ravel() if 1 in array.shape and array.shape != shape else array)


def _by_state_vector(name: str, values: ArrayLike, states: int) -> np.ndarray:
    vector = as_floats(name, _without_matrix(values))
    check_shape(name, vector, (states,))
    return vector


def _as_sparse(name: str, values: Matrix) -> scipy.sparse.coo_array:
    if not scipy.sparse.issparse(values):
        values = as_floats(name, values)
    if len(shape := np.shape(values)) != 2:
        raise InputError(f"{name}: expected a matrix, not an array of shape {shape}")
    return scipy.sparse.coo_array(values)


def _by_action(transitions: Matrices, rewards: Matrices) -> ArrayModel:
    """pymdptoolbox's layout."""
    if isinstance(transitions, jax.Array):
        transitions = as_floats("transitions", transitions)
    if isinstance(transitions, np.ndarray) and transitions.dtype != object and transitions.ndim < 3:
        transitions = []
    if not isinstance(transitions, list | tuple | np.ndarray) or not len(transitions):
        raise InputError("transitions must hold one [state, next state] matrix for each action")
    matrices = [_as_sparse("transitions of one action", matrix) for matrix in transitions]
    states = matrices[0].shape[0]
    for action, moves in enumerate(matrices):
        check_shape(f"transitions[{action}]", moves, (states, states))
    shape = states, len(matrices)
    state = np.concatenate([moves.row for moves in matrices])
    actions = np.repeat(np.arange(len(matrices)), [moves.nnz for moves in matrices])
    rewards = _without_matrix(rewards, shape)
    if scipy.sparse.issparse(rewards):
        rewards = scipy.sparse.coo_array(rewards).toarray()
    elif isinstance(rewards, jax.Array):
        rewards = as_floats("rewards", rewards)
    parts = list(rewards) if np.iterable(rewards) else []
    table, is_by_state = None, False
    if parts and len(np.shape(parts[0])) == 2:
        paid = np.concatenate(_rewards_by_outcome(parts, matrices))
    else:
        table = as_floats("rewards", rewards)
        if is_by_state := table.ndim == 1:
            table = np.repeat(table[:, None], len(matrices), axis=1)
        check_shape("rewards", table, shape)
        paid = table[state, actions]
    next_state = np.concatenate([moves.col for moves in matrices])
    probability = np.concatenate([moves.data for moves in matrices])
    rows = OutcomeRows(state, actions, next_state, probability, paid)
    return ArrayModel(np.ones(shape, bool), rows, table, is_by_state)


def _rewards_by_outcome(
    rewards: Sequence[Matrix], matrices: list[scipy.sparse.coo_array]
) -> list[np.ndarray]:
    if len(rewards) != len(matrices):
        raise InputError(f"rewards has {len(rewards)} matrices for {len(matrices)} actions")
    paid = []
    for action, moves in enumerate(matrices):
        check_shape(f"rewards[{action}]", rewards[action], moves.shape)
        paid.append(_as_sparse("rewards", rewards[action]).tocsr()[moves.row, moves.col])
    return paid


def _by_state(transitions: Matrices, rewards: Matrices) -> ArrayModel:
    """QuantEcon's dense layout."""
    moves, table = as_floats("transitions", transitions), as_floats("rewards", rewards)
    if moves.ndim != 3 or moves.shape[0] != moves.shape[2]:
        raise InputError(f"transitions must be [state, action, state], not {moves.shape}")
    check_shape("rewards", table, moves.shape[:2])
    state, action = np.indices(table.shape).reshape(2, -1)
    return _by_pair(moves.reshape(-1, len(moves)), table.ravel(), state, action)


def _by_pair(
    transitions: Matrices,
    rewards: Matrices,
    state_indices: ArrayLike | None,
    action_indices: ArrayLike | None,
) -> ArrayModel:
    """QuantEcon's layout of listed pairs."""
    moves = _as_sparse("transitions", transitions)
    reward = as_floats("rewards", _without_matrix(rewards))
    state = as_indices("state_indices", _without_matrix(state_indices))
    action = as_indices("action_indices", _without_matrix(action_indices))
    pairs, states = moves.shape
    for name, array in ("rewards", reward), ("state_indices", state), ("action_indices", action):
        check_shape(name, array, (pairs,))
    if min(state.min(), action.min()) < 0 or state.max() >= states:
        raise InputError(f"indices must not be negative, and states must be below {states}")
    available = np.zeros((states, action.max() + 1), bool)
    available[state, action] = reward != -np.inf
    table, pair = np.zeros(available.shape), moves.row
    table[state, action] = reward
    rows = OutcomeRows(state[pair], action[pair], moves.col, moves.data, reward[pair])
    return ArrayModel(available, rows, table)
