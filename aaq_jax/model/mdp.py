"""The one model type: a finite MDP as padded lists of outcomes."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from aaq_jax.support.arrays import Array, frozen, pytree
from aaq_jax.support.checks import (
    SUM_TOLERANCE,
    InputError,
    as_floats,
    as_indices,
    check_fits,
    check_shape,
    first,
)
from aaq_jax.support.labels import Labels

BYTES_PER_OUTCOME = 64
"""Peak memory while a model is built and checked: its arrays, their copies and the masks."""


class PairError(InputError):
    """A fault in one (state, action) pair, which a caller with labels can restate."""

    def __init__(self, state: int, action: int | None, fault: str) -> None:
        self.state, self.action, self.fault = state, action, fault
        super().__init__(self.labelled(range(state + 1), range((action or 0) + 1)))

    def labelled(self, states: Labels, actions: Labels) -> str:
        action = "" if self.action is None else f", action {actions[self.action]!r}"
        return f"state {states[self.state]!r}{action}: {self.fault}"


@pytree()
@dataclass(frozen=True, eq=False, repr=False)
class MDP:
    """A finite Markov decision process, checked when it is built.

    Attributes:
        next_state: int [state, action, outcome].
        probability: [state, action, outcome]; pad a short list with zeros.
        reward: [state, action, outcome], paid with that outcome.
        terminal: bool [state, action, outcome]; nothing is earned after it. Default: none.
        available: bool [state, action]; the other pairs' entries are ignored. Default: all.
        start: the distribution of the first state, [state]. Default: uniform.
    """

    next_state: Array
    probability: Array
    reward: Array
    terminal: Array = None
    available: Array = None
    start: Array = None

    def __post_init__(self) -> None:
        probability = as_floats("probability", self.probability)
        shape = probability.shape
        if len(shape) != 3 or 0 in shape:
            raise InputError(f"probability must have shape [state, action, outcome], not {shape}")
        next_state = as_indices("next_state", self.next_state)
        reward = as_floats("reward", self.reward)
        terminal = np.zeros(shape, bool) if self.terminal is None else self.terminal
        check_shape("next_state", next_state, shape)
        check_shape("reward", reward, shape)
        check_shape("terminal", terminal, shape)
        available = check_available(self.available, shape[:2])

        def refuse(wrong: np.ndarray, values: np.ndarray, fault: str) -> None:
            if wrong.any():
                index = first(wrong)
                raise PairError(index[0], index[1], fault.format(values[index]))

        probability = np.where(available[..., None], probability, 0.0)
        refuse(~(probability >= 0), probability, "a probability is {:g}")
        total = probability.sum(axis=2)
        off = available & (np.abs(total - 1) > SUM_TOLERANCE)
        refuse(off, total, "the probabilities sum to {:.9g}, not 1")
        possible = probability > 0
        refuse(possible & ~np.isfinite(reward), reward, "a reward is {:g}")
        outside = (next_state < 0) | (next_state >= shape[0])
        refuse(possible & outside, next_state, f"next state {{}} is not in 0 to {shape[0] - 1}")
        probability /= np.where(available, total, 1.0)[..., None]
        vars(self).update(
            next_state=frozen(np.where(possible, next_state, 0), np.int32),
            probability=frozen(probability, np.float64),
            reward=frozen(np.where(possible, reward, 0.0), np.float64),
            terminal=frozen(possible & np.asarray(terminal, bool), bool),
            available=available,
            start=check_start(self.start, shape[0]),
        )

    @property
    def num_states(self) -> int:
        return self.next_state.shape[0]

    @property
    def num_actions(self) -> int:
        return self.next_state.shape[1]

    def __repr__(self) -> str:
        return f"MDP(states, actions, outcomes = {np.shape(self.next_state)})"


def check_available(available: Array, shape: tuple[int, ...]) -> np.ndarray:
    available = frozen(np.ones(shape) if available is None else available, bool)
    check_shape("available", available, shape)
    if not available.any(axis=1).all():
        raise PairError(first(~available.any(axis=1))[0], None, "no action is available")
    return available


def check_start(start: Array, num_states: int) -> np.ndarray:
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


def from_outcomes(
    shape: tuple[int, ...],
    columns: Iterable[Array],
    *,
    available: Array = None,
    start: Array = None,
) -> MDP:
    """An MDP from one row for each outcome, in any order.

    Args:
        columns: state, action, next state, probability, reward and terminal.
        available: by default, the pairs that have a row.
    """
    state, action, *outcomes = columns
    pair = state.astype(np.int64) * shape[1] + action
    width = int(np.unique(pair, return_counts=True)[1].max(initial=1))
    check_fits(
        f"a model of {shape[0]:,} states × {shape[1]:,} actions × {width:,} outcomes",
        BYTES_PER_OUTCOME * shape[0] * shape[1] * width,
    )
    counts = np.bincount(pair, minlength=shape[0] * shape[1])
    order = np.argsort(pair, kind="stable")
    slot = np.empty_like(pair)
    slot[order] = np.arange(len(pair)) - (np.cumsum(counts) - counts)[pair[order]]

    def padded(values: Array) -> np.ndarray:
        table = np.zeros((*shape, width), np.asarray(values).dtype)
        table[state, action, slot] = values
        return table

    if available is None:
        available = counts.reshape(shape) > 0
    next_state, probability, reward, terminal = map(padded, outcomes)
    return MDP(next_state, probability, reward, terminal, available, start)


def continuation_matrix(mdp: MDP) -> scipy.sparse.csr_array:
    """P(x', not terminal | x, u) as a sparse [state · action, state] matrix."""
    weight = np.where(mdp.terminal, 0.0, mdp.probability)
    state, action, _ = used = np.nonzero(weight)
    return scipy.sparse.csr_array(
        (weight[used], (state * mdp.num_actions + action, mdp.next_state[used])),
        shape=(mdp.num_states * mdp.num_actions, mdp.num_states),
    )


def final_states(mdp: MDP) -> np.ndarray:
    """States with nothing to decide: each action ends the episode in place, for no reward."""
    here = np.arange(mdp.num_states)[:, None, None]
    idle = mdp.terminal & (mdp.reward == 0) & (mdp.next_state == here)
    return np.all(idle | (mdp.probability == 0), axis=(1, 2))


def endless_pair(mdp: MDP) -> tuple[int, ...] | None:
    """A (state, action) from which some law never reaches a terminal outcome, if there is one.

    States from which every action may end are peeled off, then those that every action may lead
    to them, and so on. What remains is a set in which some law stays for ever.
    """
    stays = mdp.available & ~mdp.terminal.any(axis=2)
    sources = continuation_matrix(mdp).tocsc()
    peeled = np.flatnonzero(~stays.any(axis=1))
    while len(peeled):
        pairs = np.concatenate(
            [sources.indices[sources.indptr[x] : sources.indptr[x + 1]] for x in peeled]
        )
        pairs = pairs[stays.flat[pairs]]
        stays.flat[pairs] = False
        touched = np.unique(pairs // mdp.num_actions)
        peeled = touched[~stays[touched].any(axis=1)]
    return first(stays) if stays.any() else None
