"""What a learner is, and what it gets to see."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Generic, NamedTuple, Protocol, TypeAlias, TypeVar

import jax

from aaq_jax.humans.estimate import AdherenceEstimate
from aaq_jax.learners.task import Situation, Task, Transition
from aaq_jax.support.types import Numeric


class Memory(Protocol):
    """All that a learner keeps: any pytree with an attribute `q`."""

    @property
    def q(self) -> jax.Array:
        """[state, action]."""


MemoryT = TypeVar("MemoryT")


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
