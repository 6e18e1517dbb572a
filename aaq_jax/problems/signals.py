"""Private signals: what a human notices and no log holds."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from aaq_jax.problems.mdp import MDP
from aaq_jax.problems.policies import BaselineLike, Spaces, check_baseline
from aaq_jax.support.checks import (
    SUM_TOLERANCE,
    InputError,
    check_fractions,
    check_shape,
    first_true,
    frozen,
    is_traced,
)
from aaq_jax.support.labels import in_label_order
from aaq_jax.support.pytrees import pytree
from aaq_jax.support.types import Array


@pytree("name")
@dataclass(frozen=True, eq=False, repr=False)
class Signal:
    """Something that the human may notice at a step, and that the advice cannot depend on.

    It is drawn afresh at each step, given the state. The Problem that takes it checks it, and its
    own `mdp` and `baseline` then hold for the steps on which no signal is noticed.

    Attributes:
        probability: that it is noticed; one number, or one for each state.
        mdp: the dynamics when it is. Its `start` is not used. Default: the problem's.
        baseline: the habit when it is, in any form that a Problem takes. Default: the problem's.
        adherence_factor: θ is multiplied by this when it is; from 0 to 1, one number or one for
            each state.
        name: shown in messages.

    >>> import aaq_jax as aaq
    >>> machine, worse = aaq.envs.machine_replacement(), aaq.envs.machine_replacement(wear=1)
    >>> rattle = aaq.Signal(0.2, worse.mdp, baseline="always:repair", name="rattle")
    >>> machine.replace(signals=[rattle]).signals
    (Signal('rattle'),)
    """

    probability: ArrayLike
    mdp: MDP | None = None
    baseline: BaselineLike | None = None
    adherence_factor: ArrayLike = 1.0
    name: str = "signal"

    def __repr__(self) -> str:
        return f"Signal({self.name!r})"


def check_signals(signals: Signal | Sequence[Signal], spaces: Spaces) -> tuple[Signal, ...]:
    """Signals whose numbers are [state], and whose baseline is None or [state, action]."""
    listed = [signals] if isinstance(signals, Signal) else signals
    if not isinstance(listed, Sequence) or not all(isinstance(each, Signal) for each in listed):
        raise InputError(f"signals must be a Signal or a list of them, not {signals!r}")
    checked = []
    for signal in listed:
        try:
            checked.append(_check_signal(signal, spaces))
        except InputError as error:
            raise InputError(f"signal {signal.name!r}: {error}") from None
    if checked and not is_traced([signal.probability for signal in checked]):
        total = np.sum([np.asarray(signal.probability) for signal in checked], axis=0)
        if (total > 1 + SUM_TOLERANCE).any():
            (state,) = first_true(total > 1 + SUM_TOLERANCE)
            raise InputError(
                f"state {spaces.states[state]!r}: the signals exclude one another, but their "
                f"probabilities sum to {total[state]:.9g}"
            )
    return tuple(checked)


def _check_signal(signal: Signal, spaces: Spaces) -> Signal:
    baseline = signal.baseline
    if baseline is not None and is_traced(baseline, spaces.available):
        check_shape("baseline", cast(ArrayLike, baseline), spaces.available.shape)
    elif baseline is not None:
        baseline = check_baseline(baseline, spaces)
    if signal.mdp is not None:
        _check_same_pairs(signal.mdp, spaces)
    return dataclasses.replace(
        signal,
        probability=_by_state("probability", signal.probability, spaces),
        baseline=baseline,
        adherence_factor=_by_state("adherence_factor", signal.adherence_factor, spaces),
    )


def _check_same_pairs(mdp: object, spaces: Spaces) -> None:
    if not isinstance(mdp, MDP):
        raise InputError(f"mdp must be an MDP, such as a Problem's .mdp, not {type(mdp).__name__}")
    check_shape("its table of states and actions", mdp.available, spaces.available.shape)
    if not is_traced(mdp, spaces.available) and (mdp.available != spaces.available).any():
        state, action = first_true(mdp.available != spaces.available)
        raise InputError(
            f"action {spaces.actions[action]!r} must be available in state "
            f"{spaces.states[state]!r} either with and without the signal, or with neither"
        )


def _by_state(name: str, values: ArrayLike, spaces: Spaces) -> Array:
    states = len(spaces.states)
    array: Array
    if is_traced(values):
        array = jnp.asarray(values)
    else:
        array = check_fractions(name, in_label_order(values, spaces.states))
    if array.shape not in ((), (states,)):
        raise InputError(
            f"{name} must be one number, or one for each of the {states} states; "
            f"its shape is {array.shape}"
        )
    if is_traced(array):
        return jnp.broadcast_to(array, (states,))
    return frozen(np.broadcast_to(array, states), np.float64)


class Cases(NamedTuple):
    """What the human may notice at a step, on an axis z: nothing, and then each signal.

    Attributes:
        probability: p(z|x), [state, case].
        adherence_factor: [state, case].
        baseline: b(u|x,z), [state, case, action].
    """

    probability: Array
    adherence_factor: Array
    baseline: Array

    @staticmethod
    def of(baseline: Array, signals: Sequence[Signal]) -> Cases:
        """From a problem's own baseline and its checked signals."""
        numbers = [(signal.probability, signal.adherence_factor) for signal in signals]
        policies = [baseline, *(baseline if s.baseline is None else s.baseline for s in signals)]
        arrays = jnp if is_traced(numbers, policies) else np
        noticed, factor = (
            arrays.asarray(numbers).reshape(len(signals), 2, len(baseline)).transpose(1, 2, 0)
        )
        nothing = (1 - noticed.sum(axis=1, keepdims=True)).clip(0)
        return Cases(
            probability=arrays.concatenate([nothing, noticed], axis=1),
            adherence_factor=arrays.concatenate([arrays.ones_like(nothing), factor], axis=1),
            baseline=arrays.stack(policies, axis=1),
        )

    def habits(self) -> Array:
        """p(z|x)·b(u|x,z), [state, case, action]."""
        return self.probability[..., None] * self.baseline


def joint_mdp(mdp: MDP, signals: Sequence[Signal]) -> MDP:
    """The dynamics of all cases side by side: action u in case z is column z·actions + u."""
    if not signals:
        return mdp
    parts = [mdp, *(mdp if signal.mdp is None else signal.mdp for signal in signals)]
    arrays = jnp if is_traced(parts) else np
    outcomes = max(part.reward.shape[-1] for part in parts)

    def padded(table: np.ndarray) -> Array:
        return arrays.pad(table, ((0, 0), (0, 0), (0, outcomes - table.shape[-1])))

    joint = object.__new__(MDP)  # the parts were checked, and may be traced
    for name in "next_state", "probability", "reward", "terminal":
        vars(joint)[name] = arrays.concatenate([padded(getattr(p, name)) for p in parts], axis=1)
    vars(joint).update(available=arrays.tile(mdp.available, len(parts)), start=mdp.start)
    return joint
