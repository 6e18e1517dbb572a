"""A finite MDP as padded lists of outcomes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from aaq_jax.support.checks import (
    SUM_TOLERANCE,
    InputError,
    as_floats,
    as_indices,
    check_shape,
    first_true,
    frozen,
)
from aaq_jax.support.labels import Labels
from aaq_jax.support.pytrees import pytree
from aaq_jax.support.resources import check_fits
from aaq_jax.support.types import Shape

BYTES_PER_OUTCOME = 64
"""Peak memory while a model is built and checked: its arrays, their copies and the masks."""

_SOON, _FAIR_CHANCE = 100, 1e-3
"""Steps, and a chance. An episode that takes far longer can add up ties of rounding to a loss."""


class PairError(InputError):
    """A fault in one (state, action) pair, which a caller with labels can restate."""

    def __init__(self, state: int, action: int | None, fault: str) -> None:
        self.state, self.action, self.fault = state, action, fault
        super().__init__(self.labelled(range(state + 1), range((action or 0) + 1)))

    def labelled(self, states: Labels, actions: Labels) -> str:
        action = "" if self.action is None else f", action {actions[self.action]!r}"
        return f"state {states[self.state]!r}{action}: {self.fault}"


@pytree()
@dataclass(frozen=True, eq=False, repr=False, init=False)
class MDP:
    """A finite Markov decision process, checked when it is built. Its arrays are read-only.

    Attributes:
        next_state: int [state, action, outcome].
        probability: [state, action, outcome]; pad a short list with zeros.
        reward: [state, action, outcome], paid with that outcome.
        terminal: bool [state, action, outcome]; nothing is earned after it. Default: none.
        available: bool [state, action]; the other pairs' entries are ignored. Default: all.
        start: the distribution of the first state, [state]. Default: uniform.

    >>> import aaq_jax as aaq
    >>> next_state = [[[0, 1]], [[1, 1]]]  # two states, one action, two outcomes
    >>> mdp = aaq.MDP(next_state, [[[0.5, 0.5]], [[1, 0]]], reward=[[[1, 0]], [[0, 0]]])
    >>> mdp.num_states, mdp.num_actions
    (2, 1)
    """

    next_state: np.ndarray
    probability: np.ndarray
    reward: np.ndarray
    terminal: np.ndarray
    available: np.ndarray
    start: np.ndarray

    def __init__(
        self,
        next_state: ArrayLike,
        probability: ArrayLike,
        reward: ArrayLike,
        terminal: ArrayLike | None = None,
        available: ArrayLike | None = None,
        start: ArrayLike | None = None,
    ) -> None:
        probability = as_floats("probability", probability)
        shape = probability.shape
        if len(shape) != 3 or 0 in shape:
            raise InputError(f"probability must have shape [state, action, outcome], not {shape}")
        next_state = as_indices("next_state", next_state)
        reward = as_floats("reward", reward)
        terminal = np.zeros(shape, bool) if terminal is None else np.asarray(terminal, bool)
        check_shape("next_state", next_state, shape)
        check_shape("reward", reward, shape)
        check_shape("terminal", terminal, shape)
        available = check_available(available, shape[:2])

        probability = _check_probabilities(probability, available)
        possible = probability > 0
        _refuse(possible & ~np.isfinite(reward), reward, "a reward is {:g}")
        outside = (next_state < 0) | (next_state >= shape[0])
        _refuse(possible & outside, next_state, f"next state {{}} is not in 0 to {shape[0] - 1}")
        vars(self).update(
            next_state=frozen(np.where(possible, next_state, 0), np.int32),
            probability=frozen(probability, np.float64),
            reward=frozen(np.where(possible, reward, 0.0), np.float64),
            terminal=frozen(possible & terminal, bool),
            available=available,
            start=_check_start(start, shape[0]),
        )

    @property
    def num_states(self) -> int:
        return self.next_state.shape[0]

    @property
    def num_actions(self) -> int:
        return self.next_state.shape[1]

    def __repr__(self) -> str:
        return f"MDP(states, actions, outcomes = {np.shape(self.next_state)})"


def _refuse(wrong: np.ndarray, values: np.ndarray, fault: str) -> None:
    """Fail at the first wrong entry, with its value in the place that `fault` leaves for it."""
    if wrong.any():
        index = first_true(wrong)
        raise PairError(index[0], index[1], fault.format(values[index]))


def _check_probabilities(probability: np.ndarray, available: np.ndarray) -> np.ndarray:
    """Each available pair's probabilities rescaled to sum to 1, and zeros for the other pairs."""
    probability = np.where(available[..., None], probability, 0.0)
    _refuse(~(probability >= 0), probability, "a probability is {:g}")
    total = probability.sum(axis=2)
    misses_one = available & (np.abs(total - 1) > SUM_TOLERANCE)
    _refuse(misses_one, total, "the probabilities sum to {:.9g}, not 1")
    probability /= np.where(available, total, 1.0)[..., None]
    return probability


def check_available(available: ArrayLike | None, shape: Shape) -> np.ndarray:
    available = frozen(np.ones(shape) if available is None else available, bool)
    check_shape("available", available, shape)
    stuck = ~available.any(axis=1)
    if stuck.any():
        raise PairError(first_true(stuck)[0], None, "no action is available")
    return available


def _check_start(start: ArrayLike | None, num_states: int) -> np.ndarray:
    if start is None:
        return frozen(np.full(num_states, 1 / num_states), np.float64)
    start = as_floats("start", start)
    check_shape("start", start, (num_states,))
    if not (start >= 0).all() or abs(start.sum() - 1) > SUM_TOLERANCE:
        raise InputError(
            f"start must be a distribution, but its least entry is {start.min():g} "
            f"and its sum {start.sum():.9g}"
        )
    return frozen(start / start.sum(), np.float64)


class OutcomeRows(NamedTuple):
    """One row for each outcome, in any order. A single value stands for all rows."""

    state: np.ndarray
    action: np.ndarray
    next_state: np.ndarray
    probability: np.ndarray | float
    reward: np.ndarray
    terminal: np.ndarray | bool = False


def from_outcomes(
    shape: Shape,
    rows: OutcomeRows,
    *,
    available: ArrayLike | None = None,
    start: ArrayLike | None = None,
) -> MDP:
    """An MDP of `shape` (states, actions). By default, the pairs that have a row are available."""
    states, actions = shape
    pair = rows.state.astype(np.int64) * actions + rows.action
    most_outcomes = int(np.unique(pair, return_counts=True)[1].max(initial=1))
    check_fits(
        f"a model of {states:,} states × {actions:,} actions × {most_outcomes:,} outcomes",
        BYTES_PER_OUTCOME * states * actions * most_outcomes,
    )
    # A row's slot is its rank among the rows of its pair.
    rows_of_pair = np.bincount(pair, minlength=states * actions)
    rows_before_pair = np.cumsum(rows_of_pair) - rows_of_pair
    order = np.argsort(pair, kind="stable")
    slot = np.empty_like(pair)
    slot[order] = np.arange(len(pair)) - rows_before_pair[pair[order]]

    def padded(column: np.ndarray | float) -> np.ndarray:
        table = np.zeros((states, actions, most_outcomes), np.asarray(column).dtype)
        table[rows.state, rows.action, slot] = column
        return table

    return MDP(
        next_state=padded(rows.next_state),
        probability=padded(rows.probability),
        reward=padded(rows.reward),
        terminal=padded(rows.terminal),
        available=rows_of_pair.reshape(shape) > 0 if available is None else available,
        start=start,
    )


def continuation_matrix(mdp: MDP) -> scipy.sparse.csr_array:
    """P(x', not terminal | x, u) as a sparse [state · action, state] matrix."""
    weight = np.where(mdp.terminal, 0.0, mdp.probability)
    continuing = np.nonzero(weight)
    state, action, _ = continuing
    return scipy.sparse.csr_array(
        (weight[continuing], (state * mdp.num_actions + action, mdp.next_state[continuing])),
        shape=(mdp.num_states * mdp.num_actions, mdp.num_states),
    )


def final_states(mdp: MDP, loops_end: bool = False) -> np.ndarray:
    """States with nothing to decide: each action ends the episode in place, for no reward.

    With `loops_end`, staying in place counts as ending there.
    """
    stays = mdp.next_state == np.arange(mdp.num_states, dtype=np.int32)[:, None, None]
    idle = (mdp.terminal | loops_end) & (mdp.reward == 0) & stays
    return (idle | (mdp.probability == 0)).all(axis=(1, 2))


def every_policy_ends_soon(mdp: MDP, chance_of_case: np.ndarray) -> bool:
    """Whether, from any state and under any policy, the episode has a fair chance to end soon.

    Args:
        chance_of_case: [state, case]. The actions come in one block for each case.
    """
    moves, shape = continuation_matrix(mdp), (*chance_of_case.shape, -1)
    ends = np.where(mdp.available, (mdp.probability * mdp.terminal).sum(axis=2), np.inf).ravel()
    least = np.zeros(mdp.num_states)  # the least chance to have ended within so many steps
    for _ in range(_SOON):
        sure_of_none = (least == 0).sum()
        least = (chance_of_case * (ends + moves @ least).reshape(shape).min(axis=2)).sum(axis=1)
        if least.min() >= _FAIR_CHANCE or 0 < sure_of_none == (least == 0).sum():
            break
    return bool(least.min() >= _FAIR_CHANCE)
