"""Problems from the arrays of other MDP libraries."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TypeAlias

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from aaq_jax.model.laws import BaselineLike
from aaq_jax.model.mdp import OutcomeRows, PairError, from_outcomes
from aaq_jax.model.problem import Problem
from aaq_jax.model.setting import DEFAULT_DISCOUNT, check_spaces
from aaq_jax.support.checks import InputError, as_floats, as_indices, check_choice, check_shape
from aaq_jax.support.labels import Labels

LAYOUTS = ("pymdptoolbox", "quantecon")

Matrix: TypeAlias = ArrayLike | scipy.sparse.sparray | scipy.sparse.spmatrix
Matrices: TypeAlias = Matrix | Sequence[Matrix]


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
        terminal: bool [state]: arriving in such a state ends the episode.
        start: the distribution of the first state. Default: uniform.

    The other arguments are a Problem's.
    """
    check_choice("layout", layout, LAYOUTS)
    lists_pairs = state_indices is not None or action_indices is not None
    if layout == "pymdptoolbox":
        if lists_pairs:
            raise InputError("state_indices and action_indices belong to the quantecon layout")
        available, rows = _by_action(transitions, rewards)
    elif lists_pairs:
        available, rows = _by_pair(transitions, rewards, state_indices, action_indices)
    else:
        available, rows = _by_state(transitions, rewards)
    if terminal is not None:
        ends = np.asarray(terminal, bool)
        check_shape("terminal", ends, (len(available),))
        rows = rows._replace(terminal=ends[rows.next_state])
    states, actions, _ = check_spaces(states, actions, available)
    try:
        mdp = from_outcomes(available.shape, rows, available=available, start=start)
    except PairError as error:
        raise InputError(error.labelled(states, actions)) from None
    return Problem(mdp, baseline, discount, states, actions)


def _as_sparse(name: str, values: Matrix) -> scipy.sparse.coo_array:
    if not scipy.sparse.issparse(values):
        values = as_floats(name, values)
    if len(shape := np.shape(values)) != 2:
        raise InputError(f"{name}: expected a matrix, not an array of shape {shape}")
    return scipy.sparse.coo_array(values)


def _by_action(transitions: Matrices, rewards: Matrices) -> tuple[np.ndarray, OutcomeRows]:
    """pymdptoolbox's layout, as the available pairs and the outcomes."""
    if not isinstance(transitions, list | tuple | np.ndarray) or not len(transitions):
        raise InputError("transitions must hold one [state, next state] matrix for each action")
    matrices = [_as_sparse("transitions of one action", matrix) for matrix in transitions]
    states = matrices[0].shape[0]
    for action, moves in enumerate(matrices):
        check_shape(f"transitions[{action}]", moves, (states, states))
    rows = OutcomeRows(
        state=np.concatenate([moves.row for moves in matrices]),
        action=np.repeat(np.arange(len(matrices)), [moves.nnz for moves in matrices]),
        next_state=np.concatenate([moves.col for moves in matrices]),
        probability=np.concatenate([moves.data for moves in matrices]),
        reward=np.concatenate(_rewards_by_action(rewards, matrices)),
    )
    return np.ones((states, len(matrices)), bool), rows


def _rewards_by_action(
    rewards: Matrices, matrices: list[scipy.sparse.coo_array]
) -> list[np.ndarray]:
    """The reward of each stored entry of each action's transition matrix."""
    states, actions = matrices[0].shape[0], len(matrices)
    if scipy.sparse.issparse(rewards):
        rewards = scipy.sparse.coo_array(rewards).toarray()
    parts = list(rewards) if isinstance(rewards, Iterable) else []
    if parts and len(np.shape(parts[0])) == 2:
        return _rewards_by_outcome(parts, matrices)
    table = as_floats("rewards", rewards)
    if table.ndim == 1:
        table = np.repeat(table[:, None], actions, axis=1)
    check_shape("rewards", table, (states, actions))
    return [table[moves.row, action] for action, moves in enumerate(matrices)]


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


def _by_state(transitions: Matrices, rewards: Matrices) -> tuple[np.ndarray, OutcomeRows]:
    """QuantEcon's dense layout, as the available pairs and the outcomes."""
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
) -> tuple[np.ndarray, OutcomeRows]:
    """QuantEcon's layout of listed pairs, as the available pairs and the outcomes."""
    moves, reward = _as_sparse("transitions", transitions), as_floats("rewards", rewards)
    state = as_indices("state_indices", state_indices)
    action = as_indices("action_indices", action_indices)
    pairs, states = moves.shape
    for name, array in ("rewards", reward), ("state_indices", state), ("action_indices", action):
        check_shape(name, array, (pairs,))
    if min(state.min(), action.min()) < 0 or state.max() >= states:
        raise InputError(f"indices must not be negative, and states must be below {states}")
    available = np.zeros((states, action.max() + 1), bool)
    available[state, action] = reward != -np.inf
    pair = moves.row
    return available, OutcomeRows(state[pair], action[pair], moves.col, moves.data, reward[pair])
