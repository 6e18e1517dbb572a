"""Learners that only record most decisions, and now and then fit all of them again."""

from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from aaq_jax.learners.interface import MemoryT
from aaq_jax.learners.task import Task, Transition, one_step
from aaq_jax.xla.portable import update_rarely

SHORTEST_PERIOD = 16
"""Decisions between two refits at first. Every later period is a multiple of it."""


class Refitting(NamedTuple, Generic[MemoryT]):
    """An update in two parts, so that a loop can take the steps between refits without asking.

    record(task, memory, transition) -> memory
    refit(task, memory, decisions so far) -> memory

    A refit is due `per_doubling` times in each doubling of the data. With `in_bulk`, it goes
    through the indexer's `compute_in_bulk`.
    """

    record: Callable[[Task, MemoryT, Transition], MemoryT]
    refit: Callable[[Task, MemoryT, jax.Array], MemoryT]
    per_doubling: int
    in_bulk: bool = False

    def steps_to_refit(self, step: jax.Array) -> jax.Array:
        """The steps up to the next refit, counting this one."""
        done = step.astype(jnp.uint32)
        power_of_two_below = jnp.uint32(2**31) >> lax.clz(done | 1)
        period = jnp.maximum(power_of_two_below // self.per_doubling, SHORTEST_PERIOD)
        return (period - done % period).astype(jnp.int32)

    def steps_with_refits(self, steps: int) -> np.ndarray:
        """The numbers of decisions, up to `steps`, after which a refit is due."""
        to_refit, due = jax.jit(self.steps_to_refit), [0]
        while (step := due[-1] + int(to_refit(np.int32(due[-1])))) <= steps:
            due.append(step)
        return np.array(due[1:])

    def update(self, task: Task, memory: MemoryT, seen: Transition) -> MemoryT:
        """Both parts, for one decision."""
        seen = one_step(seen)
        step = jnp.asarray(seen.step, jnp.int32)
        return update_rarely(
            self.steps_to_refit(step) == 1,
            lambda inputs, memory: self.refit(inputs[0], memory, inputs[1]),
            (task, step + 1),
            self.record(task, memory, seen),
        )


InParts: TypeAlias = dict[Callable[..., object], Callable[..., Refitting[Any]]]
"""For an update function, what makes its Refitting from the arguments that are bound to it."""
