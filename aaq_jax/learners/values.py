"""Reading a learner's memory: its values, and the best advice by them, which may be to give none.

Silence wins a tie, since advice that is the habit can only tire people.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple, Protocol, runtime_checkable

import chex
import jax
import jax.numpy as jnp

from aaq_jax.humans.acting import baseline_mean
from aaq_jax.humans.coin import NO_ADVICE, state_value
from aaq_jax.humans.estimate import AdherenceEstimate
from aaq_jax.learners.centre import Centre
from aaq_jax.learners.equations import best_value, break_even
from aaq_jax.learners.interface import Memory, estimate_in
from aaq_jax.learners.task import Task, row_of
from aaq_jax.support.checks import InputError, check_shape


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


def greedy_advice(
    task: Task, q: jax.Array, silence: jax.Array | None = None
) -> tuple[jax.Array, jax.Array]:
    """The best advice in each state, and whether Q has diverged; then there is no advice.

    Args:
        silence: what no advice is worth, [state], if the learner weighs it.
    """
    chex.assert_shape(q, task.available.shape)
    diverged = ~jnp.all(jnp.isfinite(q) | ~task.available)
    if silence is not None:
        diverged |= ~jnp.isfinite(silence).all()
    best = best_advice(jnp.where(task.available, q, -jnp.inf), silence)
    return jnp.where(diverged, NO_ADVICE, best), diverged


def best_advice(q: jax.Array, silence: jax.Array | None) -> jax.Array:
    """Greedy in the last axis of Q, or `NO_ADVICE` where silence is worth more."""
    best = jnp.argmax(q, axis=-1).astype(jnp.int32)
    return best if silence is None else jnp.where(silence > q.max(axis=-1), NO_ADVICE, best)


WORTHLESS = -1e38
"""What silence counts for where it is not tried. An infinity would pass for a divergence."""


def silence_value(task: Task, habitual: jax.Array, adherence: jax.Array) -> jax.Array:
    """The Q below which silence is the best advice."""
    even = winning_ties(break_even(habitual, adherence, task.advice_cost))
    return jnp.where(task.tries_silence, even, WORTHLESS)


def first_silence(task: Task, by_advice: jax.Array) -> jax.Array:
    """What silence is worth to the paper's human, from each advice's net value; [state]."""
    return baseline_mean(by_advice, task.baseline) + task.advice_cost


def values_of(task: Task, q: jax.Array, baseline: jax.Array, adherence: jax.Array) -> StateValues:
    """For all states, from Q and b, [state, action], and θ, one number or [state]."""
    value = best_value(q, baseline, adherence, task.cost_if_silence_is_weighed)
    check_shape("best_value's result", value, q.shape[:-1])
    if not task.weighs_silence:
        return StateValues(q, None, value)
    return StateValues(q, silence_value(task, baseline_mean(q, baseline), adherence), value)
