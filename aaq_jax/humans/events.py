"""Events: the classes of decisions after each of which a mind moves by one table."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp

from aaq_jax.humans.coin import NO_ADVICE
from aaq_jax.humans.transition import Transition
from aaq_jax.support.checks import InputError
from aaq_jax.support.pytrees import pytree
from aaq_jax.support.types import Numeric

SILENCE, IGNORED, TAKEN = RESPONSES = range(3)
"""The response to a decision's advice: there was none, the action was another, or it was that."""

MOST_STANDARD_EVENTS = 4


class _WithoutStep(Transition):
    """What a user's event function gets, since the MDP over (x, m) has no time in it."""

    @property
    def step(self) -> jax.Array:  # type: ignore[override]
        raise InputError(
            "the human's event must not read the step; count steps in the mind, or write a Human"
        )


@pytree("count")
@dataclass(frozen=True, eq=False)
class Events:
    """A function from a Transition to an index below `count`.

    Without a `function`, the events are the standard ones: the three responses, and then advice
    that was taken for a reward no higher than `threshold`. With a smaller `count`, the last
    event takes in those after it.
    """

    count: int
    threshold: Numeric | None = None
    function: Callable[[Transition], Numeric] | None = None

    def of(self, seen: Transition) -> jax.Array:
        if self.function is not None:
            return as_index("event", self.function(_WithoutStep(*seen._replace(step=jnp.int32(0)))))
        event = response_to(seen.recommended, seen.action)
        if self.count == MOST_STANDARD_EVENTS:
            # In float32, as a run holds rewards, so that exact answers draw the same line.
            reward, threshold = (jnp.asarray(x, jnp.float32) for x in (seen.reward, self.threshold))
            event += ((event == TAKEN) & (reward <= threshold)).astype(jnp.int32)
        return jnp.minimum(event, self.count - 1)

    @property
    def responses(self) -> int:
        """How many responses it tells apart. The last one takes in those after it."""
        return len(RESPONSES) if self.function is not None else min(self.count, len(RESPONSES))


STANDARD_RESPONSES = Events(len(RESPONSES))
"""The events of a human who names none."""


def response_to(advice: Numeric, action: Numeric) -> jax.Array:
    """`SILENCE`, `IGNORED` or `TAKEN`, elementwise."""
    if_advised = jnp.where(jnp.equal(advice, action), jnp.int32(TAKEN), IGNORED)
    return jnp.where(jnp.equal(advice, NO_ADVICE), SILENCE, if_advised)


def advice_for(response: int, action: jax.Array, actions: int) -> jax.Array:
    """An advice to which taking `action` is that response."""
    other = jnp.where(action == actions - 1, 0, action + 1)
    return (jnp.full_like(action, NO_ADVICE), other, action)[response]


def as_index(function: str, returned: Numeric | None) -> jax.Array:
    """What a function of the user's has returned, as one int32."""
    is_number = isinstance(returned, jax.Array) or jnp.isscalar(returned)
    if not is_number or jnp.shape(returned) != ():  # type: ignore[arg-type]
        what = f"shape {returned.shape}" if isinstance(returned, jax.Array) else repr(returned)
        raise InputError(f"the human's {function} must return one index, not {what}")
    index = jnp.asarray(returned)
    if jnp.issubdtype(index.dtype, jnp.inexact):
        raise InputError(
            f"the human's {function} must return an integer, not a {index.dtype.name}; "
            "use .astype(int)"
        )
    return index.astype(jnp.int32)
