"""What a learner is, and what it gets to see."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Generic, NamedTuple, Protocol, TypeAlias, TypeVar, runtime_checkable

import jax
import jax.numpy as jnp

from aaq_jax.humans.estimate import AdherenceEstimate
from aaq_jax.learning.task import Situation, Task, Transition, greedy_advice
from aaq_jax.support.types import Numeric


class Memory(Protocol):
    """All that a learner keeps: any pytree with an attribute `q`."""

    @property
    def q(self) -> jax.Array:
        """[state, action]."""


MemoryT = TypeVar("MemoryT", bound="Memory | ValuesAdvice")


class Learner(NamedTuple, Generic[MemoryT]):
    """Three pure functions over an immutable `memory`.

        init(task, key) -> memory
        recommend(task, memory, situation) -> action index, or NO_ADVICE
        update(task, memory, transition) -> memory

    `memory` is any pytree with an attribute `q`, [state, action]: a run is scored by the advice
    that is greedy in it. If it has an attribute `estimate`, an AdherenceEstimate, θ̂ is reported.
    If it has `silence_value`, [state], it is silent wherever that is higher than every Q.
    If it has `believed_value`, [state], a sweep reports that as its own estimate of V.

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


@runtime_checkable
class ValuesAdvice(Protocol):
    """A built-in memory that needs the task to say what each advice is worth."""

    def advice_values(self, task: Task) -> jax.Array:
        """[state, advice], with silence last."""


class Knowledge(NamedTuple):
    """What a memory holds for scoring. The last three are None if it has none."""

    advice: jax.Array
    diverged: jax.Array
    q: jax.Array
    silence: jax.Array | None
    believed_value: jax.Array | None
    estimate: AdherenceEstimate | None


def read_memory(task: Task, memory: Memory | ValuesAdvice) -> Knowledge:
    silence: jax.Array | None
    believed: jax.Array | None
    if isinstance(memory, ValuesAdvice):
        values = memory.advice_values(task)
        q, silence, believed = values[:, :-1], winning_ties(values[:, -1]), values.max(axis=1)
    else:
        q, silence = memory.q, getattr(memory, "silence_value", None)
        believed = getattr(memory, "believed_value", None)
    return Knowledge(*greedy_advice(task, q, silence), q, silence, believed, estimate_in(memory))


def winning_ties(silence: jax.Array) -> jax.Array:
    """Raised by the least amount, so that silence wins a tie: it overrides nobody."""
    return silence + jnp.maximum(jnp.abs(silence) * 2**-23, 1e-37)
