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

from aaq_jax.humans.acting import baseline_mean
from aaq_jax.humans.coin import NO_ADVICE, state_value
from aaq_jax.humans.estimate import AdherenceEstimate
from aaq_jax.humans.events import IGNORED, SILENCE, TAKEN, Events, advice_for
from aaq_jax.learning.adherence import count_decision, initial_estimate
from aaq_jax.learning.habits import Habits
from aaq_jax.learning.rates import Rate, rate_at, step_size_at
from aaq_jax.learning.task import (
    Situation,
    Task,
    Transition,
    bellman_target,
    pair_index,
    split_state,
)
from aaq_jax.xla.portable import reduce_last_axis, sum_in_fixed_order

_ALL = slice(None)


class MindMemory(NamedTuple):
    """It has `habits` only if it learns the baseline.

    Attributes:
        table: Q, [state, action, response, mind].
        visits: [state, action].
        moves: how often each mind became each other, [event, mind, next mind].
        estimate: of θ, [mind].
    """

    table: jax.Array
    visits: jax.Array
    moves: jax.Array
    estimate: AdherenceEstimate
    habits: Habits | None

    @staticmethod
    def init(task: Task, habits: Habits | None) -> MindMemory:
        (pairs, actions), minds, events = task.available.shape, task.num_minds, _events_of(task)
        return MindMemory(
            table=jnp.zeros((pairs // minds, actions, events.responses, minds), jnp.float32),
            visits=jnp.zeros((pairs // minds, actions), jnp.int32),
            moves=jnp.zeros((events.count, minds, minds), jnp.int32),
            estimate=initial_estimate(task),
            habits=habits,
        )

    @property
    def transitions(self) -> jax.Array:
        """T̂, [event, mind, next mind]."""
        each_mind = jnp.eye(self.moves.shape[-1], dtype=jnp.float32)
        return jax.vmap(jax.vmap(_after_moves, (None, 0), 1), (0, None))(self.moves, each_mind)

    def advice_values(self, task: Task) -> jax.Array:
        """What each advice is worth, net of its cost, [state · mind, advice]; silence is last."""

        def of_pair(pair: jax.Array) -> jax.Array:
            advised, silent = _values(*_prospects(task, self, *split_state(task, pair)))
            return jnp.append(advised, silent)

        return jax.vmap(of_pair)(jnp.arange(len(task.available), dtype=jnp.int32))


class _Prospects(NamedTuple):
    """All that the advice in one state is valued by. With all minds, their axis is last.

    Attributes:
        q: [action, response(, mind)].
        estimate: of θ, one number or [mind].
        baseline: [action(, mind)].
        available: bool [action]; None if all are.
    """

    q: jax.Array
    estimate: AdherenceEstimate
    baseline: jax.Array
    available: jax.Array | None
    advice_cost: jax.Array


def _events_of(task: Task) -> Events:
    assert task.events is not None
    return task.events


def _prospects(
    task: Task, memory: MindMemory, state: jax.Array, mind: jax.Array | slice
) -> _Prospects:
    read, first_pair = task.indexer.read_block, pair_index(task, state, 0)
    estimate = jax.tree.map(lambda sums: read(sums, mind), memory.estimate)
    if memory.habits is None:
        baseline = read(task.baseline, first_pair)
    elif isinstance(mind, slice):
        pairs = first_pair + jnp.arange(task.num_minds, dtype=jnp.int32)
        baseline = jax.vmap(memory.habits.baseline, (None, 0, 0), 1)(task, pairs, estimate.value)
    else:
        baseline = memory.habits.baseline(task, first_pair + mind, estimate.value)
    available = None if task.choices is None else read(task.available, first_pair)
    q = read(memory.table, state, _ALL, _ALL, mind)
    return _Prospects(q, estimate, baseline, available, task.advice_cost)


def _values(q, estimate, baseline, available, advice_cost) -> tuple[jax.Array, jax.Array]:
    """What each advice is worth in one state and mind, [action], and what silence is."""
    responses = q.shape[1]
    ignored, taken = q[:, min(IGNORED, responses - 1)], q[:, responses - 1]
    unheeded = baseline_mean(ignored, baseline)
    if responses > TAKEN:  # the habit may be the advice, which then counts as taken
        unheeded += jnp.where(baseline > 0, baseline * (taken - ignored), 0)
    advised = state_value(taken, unheeded, estimate.value) - advice_cost
    if available is not None:
        advised = jnp.where(available, advised, -jnp.inf)
    return advised, baseline_mean(q[:, SILENCE], baseline)


def _best_advice(prospects: _Prospects) -> jax.Array:
    advised, silent = _values(*prospects)
    best = reduce_last_axis(jnp.maximum, advised)
    actions = jnp.arange(len(advised), dtype=jnp.int32)
    first = reduce_last_axis(jnp.minimum, jnp.where(advised >= best, actions, len(advised) - 1))
    return jnp.where(silent >= best, NO_ADVICE, first)


def _best_values(prospects: _Prospects) -> jax.Array:
    """V, [mind]."""
    axes = -1, -1, -1 if prospects.baseline.ndim > 1 else None, None, None
    advised, silent = jax.vmap(_values, axes)(*prospects)
    return jnp.maximum(reduce_last_axis(jnp.maximum, advised), silent)


def _after_moves(moves: jax.Array, value: jax.Array) -> jax.Array:
    """Σ_m' T̂(m' | m)·V(m') from one event's counts, [mind].

    Until a mind has met the event, the event is taken to leave it as it is.
    """
    counts = moves.astype(jnp.float32)
    total = sum_in_fixed_order(counts)
    return jnp.where(total > 0, baseline_mean(value[None], counts) / jnp.maximum(total, 1), value)


def _learned(old, future, reward, discount, terminal, alpha):
    return old + alpha * (bellman_target(reward, discount, terminal, jnp.stack(future)) - old)


def recommend(epsilon: Rate, task: Task, memory: MindMemory, situation: Situation) -> jax.Array:
    """ε-greedy among the advice and silence, which wins a tie."""
    prospects = _prospects(task, memory, *split_state(task, situation.state))
    greedy = task.indexer.compute_on_blocks(_best_advice, prospects)
    return task.explore(situation, greedy, rate_at(epsilon, situation.step), silence=True)


def update(step_size: Rate | None, task: Task, memory: MindMemory, seen: Transition) -> MindMemory:
    indexer, events = task.indexer, _events_of(task)
    if memory.habits is None:
        habits, estimate = None, count_decision(task, memory.estimate, seen)
    else:
        habits, estimate = memory.habits.update(task, memory.estimate, seen)
    state, mind = split_state(task, seen.state)
    reached, next_mind = split_state(task, seen.next_state)
    action, reward = jnp.asarray(seen.action, jnp.int32), jnp.asarray(seen.reward, jnp.float32)
    seen = seen._replace(state=state, action=action, next_state=reached)
    moves, _ = indexer.increment(memory.moves, (events.of(seen), mind, next_mind))
    memory = memory._replace(moves=moves, estimate=estimate, habits=habits)
    value = indexer.compute_on_blocks(_best_values, _prospects(task, memory, reached, _ALL))

    def future_after(response: int) -> jax.Array:
        advice = advice_for(response, action, task.available.shape[1])
        event = events.of(seen._replace(recommended=advice))
        return indexer.compute_on_blocks(_after_moves, indexer.read_block(moves, event), value)

    future = [future_after(response) for response in range(events.responses)]
    visits, earlier_visits = indexer.increment(memory.visits, (state, action))
    alpha = step_size_at(step_size, earlier_visits, task.discount)
    old = indexer.read_block(memory.table, state, action)
    new = indexer.compute_on_blocks(
        _learned, old, future, reward, task.discount, seen.terminal, alpha
    )
    table = indexer.write_block(memory.table, (state, action), new)
    return memory._replace(table=table, visits=visits)
