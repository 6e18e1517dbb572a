"""What advice and silence are worth to a human with minds, given Q(x,u,k,m).

k is the response to advice: there was none, it was ignored, or it was taken. The table of `aware`
and the network of `dqn` share these equations. With one mind and one response they are the paper's.

Those that `compute_on_blocks` takes work on leading axes alone, since a batch adds one behind.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from aaq_jax.humans.acting import baseline_mean
from aaq_jax.humans.coin import state_value
from aaq_jax.humans.events import IGNORED, SILENCE, Events, advice_for
from aaq_jax.humans.transition import Transition
from aaq_jax.learning.task import Task
from aaq_jax.xla.indexing import raised
from aaq_jax.xla.portable import max_of_first_axis, sum_in_fixed_order


class Prospects(NamedTuple):
    """All that the advice in one state is valued by. An axis of minds may have length 1.

    Attributes:
        taken: Q after advice that is taken, [action, mind].
        ignored: the same after advice that is not; None if the mind moves alike after both.
        habitual: Σ_u b(u|x)·Q, [response, mind].
        adherence: θ̂, [mind].
        baseline: [action, mind]; None if `ignored` is.
        available: bool [action]; None if all are.
    """

    taken: jax.Array
    ignored: jax.Array | None
    habitual: jax.Array
    adherence: jax.Array
    baseline: jax.Array | None
    available: jax.Array | None
    advice_cost: jax.Array


def events_of(task: Task) -> Events:
    assert task.events is not None
    return task.events


def places(block: jax.Array, axis: int = 0) -> jax.Array:
    return lax.broadcasted_iota(jnp.int32, block.shape, axis)


def habitual_values(q: jax.Array, baseline: jax.Array) -> jax.Array:
    """Σ_u b(u|x)·Q, [response, mind], of Q [action, response, mind] and b [action, mind]."""
    return baseline_mean(q, baseline[:, None], axis=0)


def advice_values(prospects: Prospects) -> tuple[jax.Array, jax.Array]:
    """What each advice is worth, [action, mind], and what silence is, [mind]."""
    taken, ignored, habitual, adherence, baseline, available, advice_cost = prospects
    unheeded = habitual[None, min(IGNORED, len(habitual) - 1)]
    if ignored is not None and baseline is not None:  # advice is also taken if it is the habit
        unheeded += jnp.where(baseline > 0, baseline * (taken - ignored), 0)
    advised = state_value(taken, unheeded, adherence[None]) - advice_cost[None, None]
    if available is not None:
        advised = jnp.where(available[:, None], advised, -jnp.inf)
    return advised, habitual[SILENCE]


def best_values(prospects: Prospects) -> jax.Array:
    """V, [mind]."""
    advised, silent = advice_values(prospects)
    return jnp.maximum(max_of_first_axis(advised), silent)


def with_move(moves: jax.Array, move: jax.Array) -> jax.Array:
    """`move` is an index into the flattened counts."""
    minds = moves.shape[1]
    index = (places(moves) * minds + places(moves, 1)) * minds + places(moves, 2)
    return jnp.where(index == move[None, None, None], raised(moves), moves)


def after_moves(moves: jax.Array, value: jax.Array) -> jax.Array:
    """Σ_m' T̂(m' | m, event)·V(m'), [event, mind].

    Until a mind has met an event, the event is taken to leave it as it is.
    """
    counts, value = moves.astype(jnp.float32), value[None]
    total, weighted = sum_in_fixed_order(counts, 2), baseline_mean(value[None], counts, 2)
    return jnp.where(total > 0, weighted / jnp.maximum(total, 1), value)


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
