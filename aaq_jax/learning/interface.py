"""What a learner is, and what it gets to see."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, Generic, NamedTuple, Protocol, TypeAlias, TypeVar, runtime_checkable

import jax
import jax.numpy as jnp

from aaq_jax.humans.coin import state_value
from aaq_jax.humans.estimate import AdherenceEstimate
from aaq_jax.learning.centre import Centre
from aaq_jax.learning.greedy import best_advice, greedy_advice
from aaq_jax.learning.task import Situation, Task, Transition, row_of
from aaq_jax.support.checks import InputError
from aaq_jax.support.types import Numeric


class Memory(Protocol):
    """All that a learner keeps: any pytree with an attribute `q`."""

    @property
    def q(self) -> jax.Array:
        """[state, action]."""


MemoryT = TypeVar("MemoryT", bound="Memory | ValuesTables | ValuesStates")


class Learner(NamedTuple, Generic[MemoryT]):
    """Three pure functions over an immutable `memory`.

        init(task, key) -> memory
        recommend(task, memory, situation) -> action index, or NO_ADVICE
        update(task, memory, transition) -> memory

    `memory` is any pytree with an attribute `q`, [state, action]: a run is scored by the advice
    that is greedy in it. If it has an attribute `estimate`, an AdherenceEstimate, θ̂ is reported.
    If it has `silence_value`, [state], it is silent wherever that is higher than every Q.
    If it has `believed_value`, [state], a sweep reports that as its own estimate of V.

    Where observations are arrays, these three are methods of one state: `memory.q(state)` is
    [action], and the other two give one number.

    >>> import jax
    >>> import aaq_jax as aaq
    >>> mute = aaq.learners.aware()._replace(recommend=lambda task, memory, _: aaq.NO_ADVICE)
    >>> run = aaq.train(jax.random.key(0), aaq.envs.shortcut(), 0.7, mute, steps=500)
    >>> float(run.adherence_estimate)  # with no advice, the prior stands
    0.5
    """

    init: Callable[[Task, jax.Array], MemoryT]
    recommend: Callable[[Task, MemoryT, Situation], Numeric]
    update: Callable[[Task, MemoryT, Transition], MemoryT]


AnyLearner: TypeAlias = Learner[Any]
"""A learner whose kind of memory does not matter, as among several in one sweep."""


def estimate_in(memory: object) -> AdherenceEstimate | None:
    return getattr(memory, "estimate", None)


class StateValues(NamedTuple):
    """In a state: Q, [action]; the Q below which silence wins, if it is weighed; and V."""

    q: jax.Array
    silence_value: jax.Array | None
    believed_value: jax.Array

    @staticmethod
    def of_advice(values: jax.Array) -> StateValues:
        """From what each advice is worth, [..., advice], with silence last."""
        return StateValues(values[..., :-1], winning_ties(values[..., -1]), values.max(axis=-1))


@runtime_checkable
class ValuesTables(Protocol):
    """A built-in memory that holds its values less a centre, where float32 keeps their digits."""

    @property
    def centre(self) -> Centre: ...

    def centred_values(self, task: Task) -> StateValues:
        """With an axis of states first."""


@runtime_checkable
class ValuesStates(Protocol):
    """A built-in memory that values one state at a time, whether or not states are numbered."""

    @property
    def centre(self) -> Centre: ...

    def centred_values_at(self, task: Task, state: jax.Array) -> StateValues:
        """Q is −∞ for unavailable actions."""


class Reading(NamedTuple):
    advice: jax.Array
    values: StateValues


def read_at(task: Task, memory: object, state: jax.Array) -> Reading:
    """The best advice in one state, of a memory with no table."""
    if not isinstance(memory, ValuesStates):
        values = _own_values_at(task, memory, state)
        return Reading(best_advice(values.q, values.silence_value), values)
    centred = memory.centred_values_at(task, state)
    values = jax.tree.map(memory.centre.added_to, centred)
    return Reading(best_advice(centred.q, centred.silence_value), values)


def _own_values_at(task: Task, memory: object, state: jax.Array) -> StateValues:
    """Without an estimate of θ, a learner takes its advice to be followed."""

    def read(name: str) -> jax.Array | None:
        method = getattr(memory, name, None)
        return jnp.asarray(method(state), jnp.float32) if callable(method) else None

    q, silence, believed = map(read, ("q", "silence_value", "believed_value"))
    if q is None or q.shape != task.available.shape[1:]:
        raise InputError(
            "where observations are arrays, a learner's memory needs a method q(state) that "
            f"returns {task.available.shape[1]} values, one for each action"
        )
    row = row_of(task, state)
    q = jnp.where(task.available_at(state), q, -jnp.inf)
    if believed is None:
        believed = q.max() if silence is None else jnp.maximum(q.max(), silence)
        if (estimate := estimate_in(memory)) is not None:
            adherence = estimate.value[row] if estimate.value.ndim else estimate.value
            believed = state_value(believed, task.habitual_value(q, state), adherence)
    return StateValues(q, silence, believed)


class Knowledge(NamedTuple):
    """What a memory holds for scoring. The last three are None if it has none."""

    advice: jax.Array
    diverged: jax.Array
    q: jax.Array
    silence_value: jax.Array | None
    believed_value: jax.Array | None
    estimate: AdherenceEstimate | None


def read_memory(task: Task, memory: Memory | ValuesTables | ValuesStates) -> Knowledge:
    """Where states are numbered."""
    if isinstance(memory, ValuesTables):
        centred = memory.centred_values(task)
    elif isinstance(memory, ValuesStates):
        states = jnp.arange(len(task.available), dtype=jnp.int32)
        centred = jax.vmap(partial(memory.centred_values_at, task))(states)
    else:
        silence = getattr(memory, "silence_value", None)
        believed = getattr(memory, "believed_value", None)
        advice, diverged = greedy_advice(task, memory.q, silence)
        return Knowledge(advice, diverged, memory.q, silence, believed, estimate_in(memory))
    advice, diverged = greedy_advice(task, centred.q, centred.silence_value)
    q, silence, believed = jax.tree.map(memory.centre.added_to, centred)
    return Knowledge(advice, diverged, q, silence, believed, estimate_in(memory))


def winning_ties(silence: jax.Array) -> jax.Array:
    """Raised by the least amount, so that silence wins a tie: it overrides nobody."""
    return silence + jnp.maximum(jnp.abs(silence) * 2**-23, 1e-37)
