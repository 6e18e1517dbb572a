"""`aware` for a human whose mind the adviser sees.

What follows an action does not depend on the mind. So one observed (x, u, r, x') is a sample for
every mind m, and for every response k to advice: there was none, it was ignored, or it was taken.

    Q(x,u,k,m) += α·( r + λ·Σ_m' T̂(m' | m, event(k, x, u, r, x'))·V(x',m') − Q(x,u,k,m) )
    V(x,m)      = max over advice and silence of  Σ_u π̂(u | x, m, advice)·Q(x,u,k,m) − cost

π̂ is the paper's human at θ̂(m), and T̂ holds the frequencies of the mind's moves after each event.
With one mind, Q is the same for all k, silence is never better, and this is the paper's update.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from aaq_jax.humans.acting import baseline_mean
from aaq_jax.humans.coin import NO_ADVICE, state_value
from aaq_jax.humans.estimate import AdherenceEstimate
from aaq_jax.humans.events import IGNORED, SILENCE, TAKEN, Events, advice_for
from aaq_jax.humans.transition import Transition
from aaq_jax.learning.adherence import count_for_mind, initial_estimate
from aaq_jax.learning.habits import Habits
from aaq_jax.learning.rates import Rate, rate_at, step_size_at
from aaq_jax.learning.task import Situation, Task, bellman_target, pair_index, split_state
from aaq_jax.xla.indexing import Whole, raised
from aaq_jax.xla.portable import max_of_first_axis, reduce_axis, sum_in_fixed_order

_ALL = slice(None)


class MindMemory(NamedTuple):
    """It has `habits` only if it learns the baseline.

    Attributes:
        table: Q, [state, action, response, mind].
        visits: [state, action].
        moves: how often each mind became each other, [event, mind, next mind].
        evidence: of θ, [mind].
    """

    table: jax.Array
    visits: jax.Array
    moves: Whole[jax.Array]
    evidence: Whole[AdherenceEstimate]
    habits: Habits | None

    @staticmethod
    def init(task: Task, habits: Habits | None) -> MindMemory:
        (pairs, actions), minds, events = task.available.shape, task.num_minds, _events_of(task)
        return MindMemory(
            table=jnp.zeros((pairs // minds, actions, events.responses, minds), jnp.float32),
            visits=jnp.zeros((pairs // minds, actions), jnp.int32),
            moves=Whole(jnp.zeros((events.count, minds, minds), jnp.int32)),
            evidence=Whole(initial_estimate(task)),
            habits=habits,
        )

    @property
    def estimate(self) -> AdherenceEstimate:
        return self.evidence.tables

    @property
    def transitions(self) -> jax.Array:
        """T̂, [event, mind, next mind]."""
        moves = self.moves.tables
        each_mind = jnp.eye(moves.shape[-1], dtype=jnp.float32)
        return jax.vmap(_after_moves, (None, 0), -1)(moves, each_mind)

    def advice_values(self, task: Task) -> jax.Array:
        """What each advice is worth, net of its cost, [state · mind, advice]; silence is last."""

        def of_state(state: jax.Array) -> jax.Array:
            advised, silent = _values(_prospects(task, self, state))
            return jnp.column_stack([advised.T, silent])

        values = jax.vmap(of_state)(jnp.arange(len(self.table), dtype=jnp.int32))
        return values.reshape(len(task.available), -1)


class _Prospects(NamedTuple):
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


def _events_of(task: Task) -> Events:
    assert task.events is not None
    return task.events


def _prospects(
    task: Task, memory: MindMemory, state: jax.Array, mind: jax.Array | None = None
) -> _Prospects:
    """For one mind, or for all."""
    indexer, first_pair = task.indexer, pair_index(task, state, 0)
    responses = memory.table.shape[2]
    adherence = indexer.compute_on_blocks(_adherence_in, memory.estimate, mind)

    def q(action: jax.Array | slice, response: int | slice) -> jax.Array:
        if mind is None:
            return indexer.read_block(memory.table, state, action, response)
        return indexer.read_block(memory.table, state, action, response, mind)[..., None]

    if memory.habits is None:
        baseline = indexer.read_block(task.baseline, first_pair)[:, None]
    else:
        minds = jnp.arange(task.num_minds, dtype=jnp.int32) if mind is None else mind[None]
        of_pairs = jax.vmap(memory.habits.baseline, (None, 0, 0), 1)
        baseline = of_pairs(task, first_pair + minds, adherence)
    if memory.habits is None and task.habit is not None:
        habitual = q(indexer.read(task.habit, first_pair), _ALL)
    else:
        habitual = indexer.compute_on_blocks(_habitual_values, q(_ALL, _ALL), baseline)
    return _Prospects(
        taken=q(_ALL, responses - 1),
        ignored=q(_ALL, IGNORED) if responses > TAKEN else None,
        habitual=habitual,
        adherence=adherence,
        baseline=baseline if responses > TAKEN else None,
        available=None if task.choices is None else indexer.read_block(task.available, first_pair),
        advice_cost=task.advice_cost,
    )


# The functions for `compute_on_blocks` work on leading axes alone, since a batch adds one behind.


def _places(block: jax.Array, axis: int = 0) -> jax.Array:
    return lax.broadcasted_iota(jnp.int32, block.shape, axis)


def _adherence_in(estimate: AdherenceEstimate, mind: jax.Array | None) -> jax.Array:
    value = estimate.value
    if mind is None:
        return value
    return max_of_first_axis(jnp.where(_places(value) == mind[None], value, 0))[None]


def _habitual_values(q: jax.Array, baseline: jax.Array) -> jax.Array:
    return baseline_mean(q, baseline[:, None], axis=0)


def _values(prospects: _Prospects) -> tuple[jax.Array, jax.Array]:
    """What each advice is worth, [action, mind], and what silence is, [mind]."""
    taken, ignored, habitual, adherence, baseline, available, advice_cost = prospects
    unheeded = habitual[None, min(IGNORED, len(habitual) - 1)]
    if ignored is not None and baseline is not None:  # advice is also taken if it is the habit
        unheeded += jnp.where(baseline > 0, baseline * (taken - ignored), 0)
    advised = state_value(taken, unheeded, adherence[None]) - advice_cost[None, None]
    if available is not None:
        advised = jnp.where(available[:, None], advised, -jnp.inf)
    return advised, habitual[SILENCE]


def _best_advice(prospects: _Prospects) -> jax.Array:
    """For prospects of one mind."""
    advised, silent = _values(prospects)
    best = max_of_first_axis(advised)
    candidates = jnp.where(advised >= best[None], _places(advised), len(advised) - 1)
    return jnp.where(silent >= best, NO_ADVICE, reduce_axis(jnp.minimum, candidates, 0))[0]


def _best_values(prospects: _Prospects) -> jax.Array:
    """V, [mind]."""
    advised, silent = _values(prospects)
    return jnp.maximum(max_of_first_axis(advised), silent)


def _with_move(moves: jax.Array, move: jax.Array) -> jax.Array:
    """`move` is an index into the flattened counts."""
    minds = moves.shape[1]
    places = (_places(moves) * minds + _places(moves, 1)) * minds + _places(moves, 2)
    return jnp.where(places == move[None, None, None], raised(moves), moves)


def _after_moves(moves: jax.Array, value: jax.Array) -> jax.Array:
    """Σ_m' T̂(m' | m, event)·V(m'), [event, mind].

    Until a mind has met an event, the event is taken to leave it as it is.
    """
    counts, value = moves.astype(jnp.float32), value[None]
    total, weighted = sum_in_fixed_order(counts, 2), baseline_mean(value[None], counts, 2)
    return jnp.where(total > 0, weighted / jnp.maximum(total, 1), value)


def _learned(
    old: jax.Array,
    after_event: jax.Array,
    events: jax.Array,
    scalars: tuple[jax.Array, jax.Array, jax.Array, jax.Array],
) -> jax.Array:
    """Q of one state and action, [response, mind]. `events` has that of each response."""
    alpha, reward, discount, terminal = (scalar[None, None] for scalar in scalars)
    future = after_event[None, 0]
    for event in range(1, len(after_event)):
        future = jnp.where(events[:, None] >= event, after_event[None, event], future)
    return old + alpha * (bellman_target(reward, discount, terminal, future) - old)


def recommend(epsilon: Rate, task: Task, memory: MindMemory, situation: Situation) -> jax.Array:
    """ε-greedy among the advice and silence, which wins a tie."""
    prospects = _prospects(task, memory, *split_state(task, situation.state))
    greedy = task.indexer.compute_on_blocks(_best_advice, prospects)
    return task.explore(situation, greedy, rate_at(epsilon, situation.step), silence=True)


def update(step_size: Rate | None, task: Task, memory: MindMemory, seen: Transition) -> MindMemory:
    indexer, events, minds = task.indexer, _events_of(task), task.num_minds
    compute = indexer.compute_on_blocks
    state, mind = split_state(task, seen.state)
    reached, next_mind = split_state(task, seen.next_state)
    if memory.habits is None:
        habits, estimate = (
            None,
            compute(count_for_mind, memory.estimate, mind, *task.evidence(seen)),
        )
    else:
        habits, estimate = memory.habits.update(task, memory.estimate, seen)
    action, reward = jnp.asarray(seen.action, jnp.int32), jnp.asarray(seen.reward, jnp.float32)
    seen = seen._replace(state=state, action=action, next_state=reached)
    move = (events.of(seen) * minds + mind) * minds + next_mind
    moves = compute(_with_move, memory.moves.tables, move)
    memory = memory._replace(moves=Whole(moves), evidence=Whole(estimate), habits=habits)

    value = compute(_best_values, _prospects(task, memory, reached))
    event_by_response = [
        events.of(seen._replace(recommended=advice_for(response, action, task.available.shape[1])))
        for response in range(events.responses)
    ]
    visits, earlier_visits = indexer.increment(memory.visits, (state, action))
    alpha = jnp.asarray(step_size_at(step_size, earlier_visits, task.discount))
    new = compute(
        _learned,
        indexer.read_block(memory.table, state, action),
        compute(_after_moves, moves, value),
        jnp.stack(event_by_response),
        (alpha, reward, task.discount, jnp.asarray(seen.terminal)),
    )
    table = indexer.write_block(memory.table, (state, action), new)
    return memory._replace(table=table, visits=visits)
