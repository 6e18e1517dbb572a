"""Problems from the arrays of other MDP libraries."""

from typing import Any

import numpy as np
import scipy.sparse

from aaq_jax.model.mdp import PairError, from_outcomes
from aaq_jax.model.problem import DEFAULT_DISCOUNT, Problem
from aaq_jax.support.arrays import Array
from aaq_jax.support.checks import InputError, as_floats, as_indices, check_choice, check_shape
from aaq_jax.support.labels import Labels, check_labels

LAYOUTS = ("pymdptoolbox", "quantecon")


def from_arrays(
    transitions: Any,
    rewards: Any,
    *,
    layout: str,
    baseline: Array,
    discount: float = DEFAULT_DISCOUNT,
    state_indices: Array = None,
    action_indices: Array = None,
    terminal: Array = None,
    start: Array = None,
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
    paired = state_indices is not None or action_indices is not None
    if layout == "pymdptoolbox":
        if paired:
            raise InputError("state_indices and action_indices belong to the quantecon layout")
        available, outcomes = _by_action(transitions, rewards)
    elif paired:
        available, outcomes = _by_pair(transitions, rewards, state_indices, action_indices)
    else:
        dense, rewards = as_floats("transitions", transitions), as_floats("rewards", rewards)
        if dense.ndim != 3 or dense.shape[0] != dense.shape[2]:
            raise InputError(f"transitions must be [state, action, state], not {dense.shape}")
        check_shape("rewards", rewards, dense.shape[:2])
        pairs = np.indices(rewards.shape).reshape(2, -1)
        available, outcomes = _by_pair(dense.reshape(-1, len(dense)), rewards.ravel(), *pairs)
    size = len(available)
    ends = np.zeros(size, bool) if terminal is None else np.asarray(terminal, bool)
    check_shape("terminal", ends, (size,))
    states = check_labels("states", states, size)
    actions = check_labels("actions", actions, available.shape[1])
    try:
        mdp = from_outcomes(
            available.shape, [*outcomes, ends[outcomes[2]]], available=available, start=start
        )
    except PairError as error:
        raise InputError(error.labelled(states, actions)) from None
    return Problem(mdp, baseline, discount, states, actions)


def _matrix(name: str, values: Any) -> scipy.sparse.coo_array:
    values = values if scipy.sparse.issparse(values) else as_floats(name, values)
    if values.ndim != 2:
        raise InputError(f"{name}: expected a matrix, not an array of shape {values.shape}")
    return scipy.sparse.coo_array(values)


def _by_action(transitions: Any, rewards: Any) -> tuple[np.ndarray, list[np.ndarray]]:
    if not isinstance(transitions, list | tuple | np.ndarray) or not len(transitions):
        raise InputError("transitions must hold one [state, next state] matrix for each action")
    matrices = [_matrix("transitions of one action", matrix) for matrix in transitions]
    shape = matrices[0].shape[0], len(matrices)
    if scipy.sparse.issparse(rewards):
        rewards = rewards.toarray()
    by_outcome = hasattr(rewards, "__len__") and len(np.shape(rewards[0])) == 2
    if not by_outcome:
        rewards = as_floats("rewards", rewards)
        rewards = np.repeat(rewards[:, None], shape[1], axis=1) if rewards.ndim == 1 else rewards
        check_shape("rewards", rewards, shape)
    elif len(rewards) != shape[1]:
        raise InputError(f"rewards has {len(rewards)} matrices for {shape[1]} actions")
    outcomes = []
    for action, moves in enumerate(matrices):
        check_shape(f"transitions[{action}]", moves, (shape[0], shape[0]))
        if by_outcome:
            check_shape(f"rewards[{action}]", rewards[action], moves.shape)
            paid = _matrix("rewards", rewards[action]).tocsr()[moves.row, moves.col]
        else:
            paid = rewards[moves.row, action]
        outcomes.append((moves.row, np.full(moves.nnz, action), moves.col, moves.data, paid))
    return np.ones(shape, bool), [np.concatenate(part) for part in zip(*outcomes, strict=True)]


def _by_pair(
    transitions: Any, rewards: Any, state: Array, action: Array
) -> tuple[np.ndarray, list[np.ndarray]]:
    moves, rewards = _matrix("transitions", transitions), as_floats("rewards", rewards)
    state, action = as_indices("state_indices", state), as_indices("action_indices", action)
    for name, array in ("rewards", rewards), ("state_indices", state), ("action_indices", action):
        check_shape(name, array, moves.shape[:1])
    if min(state.min(), action.min()) < 0 or state.max() >= moves.shape[1]:
        raise InputError(f"indices must not be negative, and states must be below {moves.shape[1]}")
    available = np.zeros((moves.shape[1], action.max() + 1), bool)
    available[state, action] = rewards != -np.inf
    return available, [
        state[moves.row],
        action[moves.row],
        moves.col,
        moves.data,
        rewards[moves.row],
    ]
