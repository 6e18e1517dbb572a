"""Counting how a seen mind moves, and the events by which one outcome teaches every response."""

import jax
import jax.numpy as jnp
from jax import lax

from aaq_jax.humans.events import Events, advice_for
from aaq_jax.humans.transition import Transition
from aaq_jax.learners.task import Task
from aaq_jax.xla.indexing import raised


def events_of(task: Task) -> Events:
    assert task.events is not None
    return task.events


def places(block: jax.Array, axis: int = 0) -> jax.Array:
    return lax.broadcasted_iota(jnp.int32, block.shape, axis)


def with_move(moves: jax.Array, move: jax.Array) -> jax.Array:
    """`move` is an index into the flattened counts."""
    minds = moves.shape[1]
    index = (places(moves) * minds + places(moves, 1)) * minds + places(moves, 2)
    return jnp.where(index == move[None, None, None], raised(moves), moves)


def move_index(task: Task, seen: Transition, mind: jax.Array, next_mind: jax.Array) -> jax.Array:
    """Where a decision counts among the flattened moves. `seen` holds the problem's own states."""
    return (events_of(task).of(seen) * task.num_minds + mind) * task.num_minds + next_mind


def event_by_response(task: Task, seen: Transition, responses: int) -> jax.Array:
    """The event that this outcome would have been after each response, [response]."""
    events, actions = events_of(task), task.available.shape[1]
    advice = [advice_for(response, seen.action, actions) for response in range(responses)]
    return jnp.stack([events.of(seen._replace(recommended=each)) for each in advice])


def future_by_response(after_event: jax.Array, events: jax.Array) -> jax.Array:
    """`after_event[events]`: from [event, mind] and [response] to [response, mind]."""
    future = after_event[None, 0]
    for event in range(1, len(after_event)):
        future = jnp.where(events[:, None] >= event, after_event[None, event], future)
    return future
