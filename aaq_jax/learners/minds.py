"""`aware` for a human whose mind the adviser sees.

What follows an action does not depend on the mind. So one observed (x, u, r, x') is a sample for
every mind m, and for every response k to advice: there was none, it was ignored, or it was taken.

    Q(x,u,k,m) += α·( r + λ·Σ_m' T̂(m' | m, event(k, x, u, r, x'))·V(x',m') − Q(x,u,k,m) )
    V(x,m)      = max over advice and silence of  Σ_u π̂(u | x, m, advice)·Q(x,u,k,m) − cost

π̂ is the paper's human at θ̂(m), and T̂ holds the frequencies of the mind's moves after each event.
With one mind, Q is the same for all k, silence is never better, and this is the paper's update.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from aaq_jax.humans.coin import NO_ADVICE
from aaq_jax.humans.estimate import AdherenceEstimate
from aaq_jax.humans.events import IGNORED, TAKEN
from aaq_jax.humans.transition import Transition
from aaq_jax.learners.centre import Centre
from aaq_jax.learners.equations import (
    advice_values,
    after_moves,
    best_value_by_mind,
    discount_after,
    habitual_values,
    td_target,
)
from aaq_jax.learners.estimates import Habits, count_for_mind, initial_estimate
from aaq_jax.learners.moves import (
    event_by_response,
    events_of,
    future_by_response,
    move_index,
    places,
    with_move,
)
from aaq_jax.learners.q_table import stepped
from aaq_jax.learners.rates import Rate, rate_at, step_size_at
from aaq_jax.learners.task import Situation, Task, learner_state, split_decision, split_state
from aaq_jax.learners.values import StateValues, first_silence
from aaq_jax.xla.indexing import Whole
from aaq_jax.xla.portable import max_of_first_axis, reduce_axis

_ALL = slice(None)


class MindMemory(NamedTuple):
    """It has `habits` only if it learns the baseline.

    Attributes:
        table: Q less its centre, [state, action, response, mind].
        visits: [state, action].
        moves: how often each mind became each other, [event, mind, next mind].
        evidence: of θ, [mind].
    """

    table: jax.Array
    visits: jax.Array
    moves: Whole[jax.Array]
    evidence: Whole[AdherenceEstimate]
    centre: Centre
    habits: Habits | None

    @staticmethod
    def init(task: Task, q: jax.Array, centre: Centre, habits: Habits | None) -> MindMemory:
        """`q` is one number."""
        (pairs, actions), minds, events = task.available.shape, task.num_minds, events_of(task)
        return MindMemory(
            table=jnp.full((pairs // minds, actions, events.responses, minds), q),
            visits=jnp.zeros((pairs // minds, actions), jnp.int32),
            moves=Whole(jnp.zeros((events.count, minds, minds), jnp.int32)),
            evidence=Whole(initial_estimate(task)),
            centre=centre,
            habits=habits,
        )

    def valuing(self, task: Task, by_advice: jax.Array, silence: jax.Array) -> MindMemory:
        """A fresh memory whose values are these, [state · mind, advice] and [state · mind]."""
        states, actions, responses, minds = self.table.shape
        habitual = first_silence(task, by_advice)[:, None]
        # The inverse of `state_value`, at the prior's θ̂.
        taken = habitual + (by_advice + task.advice_cost - habitual) / self.estimate.value[0]
        taken, silent = (
            jnp.where(task.available, taken, 0),
            silence[:, None].repeat(actions, axis=1),
        )
        table = jnp.stack([silent, taken, taken][:responses] if responses > 1 else [taken], axis=-1)
        return self._replace(table=jnp.moveaxis(table.reshape(states, minds, actions, -1), 1, -1))

    @property
    def estimate(self) -> AdherenceEstimate:
        return self.evidence.tables

    @property
    def transitions(self) -> jax.Array:
        """T̂, [event, mind, next mind]."""
        moves = self.moves.tables
        each_mind = jnp.eye(moves.shape[-1], dtype=jnp.float32)
        return jax.vmap(after_moves, (None, 0), -1)(moves, each_mind)

    def centred_values(self, task: Task) -> StateValues:
        """Its Q is what each advice is worth, net of its cost."""

        def of_state(state: jax.Array) -> jax.Array:
            advised, silent = advice_values(*_read_state(task, self, state))
            return jnp.column_stack([advised.T, silent])

        values = jax.vmap(of_state)(jnp.arange(len(self.table), dtype=jnp.int32))
        return StateValues.of_advice(values.reshape(len(task.available), -1))


def _read_state(
    task: Task, memory: MindMemory, state: jax.Array, mind: jax.Array | None = None
) -> tuple[Any, ...]:
    """The arguments of `advice_values`, for one mind or for all."""
    indexer, first_pair = task.indexer, learner_state(task, state, 0)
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
        of_pairs = jax.vmap(memory.habits.baseline, (None, 0, None), 1)
        baseline = of_pairs(task, first_pair + minds, memory.estimate)
    if memory.habits is None and task.habit is not None:
        habitual = q(indexer.read(task.habit, first_pair), _ALL)
    else:
        habitual = indexer.compute_on_blocks(habitual_values, q(_ALL, _ALL), baseline)
    ignored = q(_ALL, IGNORED) if responses > TAKEN else None
    return (
        q(_ALL, responses - 1),
        ignored,
        habitual,
        None if ignored is None else baseline,
        adherence,
        task.advice_cost,
        None if task.choices is None else indexer.read_block(task.available, first_pair),
    )


def _adherence_in(estimate: AdherenceEstimate, mind: jax.Array | None) -> jax.Array:
    value = estimate.value
    if mind is None:
        return value
    return max_of_first_axis(jnp.where(places(value) == mind[None], value, 0))[None]


def _best_values(state: tuple[Any, ...]) -> jax.Array:
    """V, [mind], from what `_read_state` gives."""
    return best_value_by_mind(*advice_values(*state))


def _best_advice(state: tuple[Any, ...]) -> jax.Array:
    """From what `_read_state` gives for one mind."""
    advised, silent = advice_values(*state)
    best = max_of_first_axis(advised)
    candidates = jnp.where(advised >= best[None], places(advised), len(advised) - 1)
    return jnp.where(silent >= best, NO_ADVICE, reduce_axis(jnp.minimum, candidates, 0))[0]


def _learned(
    old: jax.Array,
    after_event: jax.Array,
    events: jax.Array,
    scalars: tuple[jax.Array, ...],
) -> jax.Array:
    """Q of one state and action, [response, mind]. `events` has that of each response."""
    alpha, visits, reward, discount, terminal = (scalar[None, None] for scalar in scalars)
    future = future_by_response(after_event, events)
    error = td_target(reward, discount_after(terminal, discount), future) - old
    return stepped(old, alpha, error, visits)


def recommend(epsilon: Rate, task: Task, memory: MindMemory, situation: Situation) -> jax.Array:
    """ε-greedy among the advice and silence, which wins a tie."""
    state = _read_state(task, memory, *split_state(task, situation.state))
    greedy = task.indexer.compute_on_blocks(_best_advice, state)
    return task.explore(situation, greedy, rate_at(epsilon, situation.step), silence=True)


def update(step_size: Rate | None, task: Task, memory: MindMemory, seen: Transition) -> MindMemory:
    indexer = task.indexer
    compute = indexer.compute_on_blocks
    outcome, mind, next_mind = split_decision(task, seen)
    state, reached = outcome.state, outcome.next_state
    if memory.habits is None:
        habits, estimate = (
            None,
            compute(count_for_mind, memory.estimate, mind, *task.evidence(seen)),
        )
    else:
        habits, estimate = memory.habits.update(task, memory.estimate, seen)
    action, centre = jnp.asarray(seen.action, jnp.int32), memory.centre.update(task, seen)
    reward = centre.reward(task, seen.reward, seen.terminal)
    seen = outcome._replace(action=action)
    moves = compute(with_move, memory.moves.tables, move_index(task, seen, mind, next_mind))
    memory = memory._replace(moves=Whole(moves), evidence=Whole(estimate), habits=habits)

    value = compute(_best_values, _read_state(task, memory, reached))
    visits, earlier_visits = indexer.increment(memory.visits, (state, action))
    alpha = jnp.asarray(step_size_at(step_size, earlier_visits, task.discount))
    new = compute(
        _learned,
        indexer.read_block(memory.table, state, action),
        compute(after_moves, moves, value),
        event_by_response(task, seen, events_of(task).responses),
        (alpha, earlier_visits, reward, task.discount, jnp.asarray(seen.terminal)),
    )
    table = indexer.write_block(memory.table, (state, action), new)
    return memory._replace(table=table, visits=visits, centre=centre)
