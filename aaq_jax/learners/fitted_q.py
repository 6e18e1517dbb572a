"""The `fitted` learner: the adherence-aware target, fitted again and again to all the data."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jax.tree_util import Partial

from aaq_jax.humans.coin import NO_ADVICE
from aaq_jax.humans.estimate import AdherenceEstimate
from aaq_jax.learners.centre import Centre
from aaq_jax.learners.equations import discount_after, td_target
from aaq_jax.learners.estimates import (
    Habits,
    adherence_by_state,
    baseline_table,
    count_with_habits,
    initial_estimate,
)
from aaq_jax.learners.interface import Learner
from aaq_jax.learners.parameters import check_optimizer
from aaq_jax.learners.q_functions import Parameters, QFunction, linear
from aaq_jax.learners.rates import Rate, check_rate, rate_at
from aaq_jax.learners.refits import InParts, Refitting
from aaq_jax.learners.regression import Regression, Weights
from aaq_jax.learners.replay import Replay, check_capacity
from aaq_jax.learners.task import Situation, Task, Transition
from aaq_jax.learners.values import StateValues, greedy_advice, values_of
from aaq_jax.support.checks import InputError, check_count
from aaq_jax.support.pytrees import StaticPartial, as_partial
from aaq_jax.support.random_words import to_key, words_of_key

_REFITS_PER_DOUBLING = 16
_ROUNDS = 8
"""Rounds of fitted Q-iteration in each refit, which starts from where the last one ended."""

_MOST_MOVES = 2**16
"""Up to this size, a [state, action, state] table of counts is quicker to read than the rows."""


class FittedQ(NamedTuple, Generic[Parameters]):
    """The latest fit: Q less its centre, NaN once it has diverged, and the best advice by it."""

    weights: Weights[Parameters]
    q: jax.Array
    advice: jax.Array


class FittedMemory(NamedTuple, Generic[Parameters]):
    """The centre is fixed at the first fit. It has `habits` only if it learns the baseline.

    Attributes:
        largest_reward: of the centred ones.
        key: the two words of the key from which batches are drawn.
    """

    fit: FittedQ[Parameters]
    replay: Replay
    estimate: AdherenceEstimate
    largest_reward: jax.Array
    key: jax.Array
    centre: Centre
    habits: Habits | None

    @property
    def q(self) -> jax.Array:
        return self.centre.added_to(self.fit.q)

    def centred_values(self, task: Task) -> StateValues:
        return self.valuing(task)(self.fit.q)

    def valuing(self, task: Task) -> Callable[[jax.Array], StateValues]:
        """Q -> the values under its estimates of the human."""
        baseline = baseline_table(task, self.habits, self.estimate)
        return partial(
            values_of, task, baseline=baseline, adherence=adherence_by_state(task, self.estimate)
        )


def _mean_targets(
    task: Task, memory: FittedMemory[Parameters], filled: jax.Array
) -> tuple[jax.Array, Callable[[jax.Array], jax.Array]]:
    """Each pair's stored rows, and Q -> their mean r + λ·V(x'), or 0; all [state, action]."""
    (states, actions), replay = task.available.shape, memory.replay
    values, last_q = memory.valuing(task), memory.fit.q

    def value_of(q: jax.Array) -> jax.Array:
        return values(q).believed_value

    def summed_errors(q: jax.Array) -> jax.Array:
        """Errors are small where targets are not, so they add up accurately in float32."""
        value = value_of(q)

        def error(rows: Replay) -> jax.Array:
            terminal = rows.next_state < 0
            reward = memory.centre.reward(task, rows.reward, terminal)
            discount = discount_after(terminal, task.discount)
            target = td_target(reward, discount, value[rows.next_state])
            return target - q.ravel()[rows.pair]

        return replay.total(task, filled, q.size, error).reshape(q.shape)

    def mean(q: jax.Array, errors: jax.Array) -> jax.Array:
        return jnp.where(counts > 0, q + errors / jnp.maximum(counts, 1), 0)

    if states * actions * states > _MOST_MOVES:
        counts = replay.total(task, filled, states * actions, lambda rows: jnp.float32(1))
        counts = counts.reshape(states, actions)
        return counts, lambda q: mean(q, summed_errors(q))

    # The targets are linear in V. So the rows are read once, and each round adds what V has gained.
    moves = replay.moves(task, filled)
    counts, first_errors, first_value = moves.sum(-1), summed_errors(last_q), value_of(last_q)

    def from_moves(q: jax.Array) -> jax.Array:
        gain = (moves[..., 1:] * (value_of(q) - first_value)).sum(-1)
        return mean(last_q, first_errors + task.discount * gain)

    return counts, from_moves


def _refit(
    regression: Regression,
    function: QFunction[Parameters],
    task: Task,
    memory: FittedMemory[Parameters],
    decisions: jax.Array,
) -> FittedMemory[Parameters]:
    """Q ← the best fit to r + λ·V(x') over the stored rows, a few times over."""
    shape, replay = task.available.shape, memory.replay
    filled = jnp.minimum(decisions, len(replay.pair))
    counts, mean_targets = _mean_targets(task, memory, filled)

    def draw_pairs(key: jax.Array, size: int) -> tuple[jax.Array, jax.Array]:
        rows = jax.random.randint(key, (size,), 0, filled, jnp.int32)
        return jnp.divmod(replay.pair[rows], shape[1])

    regress = regression.prepare(task, function, memory.fit.weights, counts, draw_pairs)
    unit = jnp.where(memory.largest_reward > 0, memory.largest_reward, 1)

    def one_round(
        last: tuple[Weights[Parameters], jax.Array], key: jax.Array
    ) -> tuple[tuple[Weights[Parameters], jax.Array], None]:
        weights, q = last
        targets = mean_targets(q)
        mean = (counts * targets).sum() / counts.sum()
        weights, standardised_q = regress(weights, (targets - mean) / unit, key)
        return (weights, jnp.where(task.available, mean + unit * standardised_q, -jnp.inf)), None

    keys = jax.random.split(jax.random.fold_in(to_key(memory.key), decisions - 1), _ROUNDS)
    (weights, q), _ = lax.scan(one_round, (memory.fit.weights, memory.fit.q), keys)
    # No return can pass the largest reward times the horizon. A fit far beyond that has diverged.
    horizon = jnp.minimum(1 / (1 - task.discount), 1e4)
    is_bounded = jnp.all((jnp.abs(q) <= 10 * unit * horizon) | ~task.available)
    had_diverged = jnp.isnan(memory.fit.q).any()
    q = jnp.where(is_bounded & ~had_diverged, q, jnp.nan)
    advice, _ = greedy_advice(task, q, memory.valuing(task)(q).silence_value)
    return memory._replace(fit=FittedQ(weights, q, advice), centre=memory.centre.fixed())


def _init(
    sizes: tuple[Regression, int], function: QFunction[Parameters], task: Task, key: jax.Array
) -> FittedMemory[Parameters]:
    regression, capacity = sizes
    parameters_key, batches_key = jax.random.split(key)
    q = task.initial_q()
    advice, _ = greedy_advice(task, q)
    return FittedMemory(
        fit=FittedQ(regression.init(function.init(task, parameters_key)), q, advice),
        replay=Replay.init(capacity),
        estimate=initial_estimate(task),
        largest_reward=jnp.float32(0),
        key=words_of_key(batches_key),
        centre=Centre.init(task),
        habits=None if task.knows_habit else Habits.init(task),
    )


def _recommend(
    epsilon: Rate, task: Task, memory: FittedMemory[Parameters], situation: Situation
) -> jax.Array:
    greedy = task.indexer.read(memory.fit.advice, situation.state)
    share = rate_at(epsilon, situation.step)
    advice = task.explore(situation, greedy, share, silence=task.tries_silence)
    has_diverged = jnp.isnan(task.indexer.read(memory.fit.q, situation.state, 0))
    return jnp.where(has_diverged, NO_ADVICE, advice)


def _record(
    task: Task, memory: FittedMemory[Parameters], seen: Transition
) -> FittedMemory[Parameters]:
    centre = memory.centre.update(task, seen)
    reward = centre.reward(task, seen.reward, seen.terminal)
    habits, estimate = count_with_habits(task, memory.habits, memory.estimate, seen)
    return memory._replace(
        replay=memory.replay.add(task, seen),
        estimate=estimate,
        centre=centre,
        habits=habits,
        largest_reward=jnp.maximum(memory.largest_reward, jnp.abs(reward)),
    )


def _refitting(
    regression: Regression, function: QFunction[Parameters]
) -> Refitting[FittedMemory[Parameters]]:
    return Refitting(_record, partial(_refit, regression, function), _REFITS_PER_DOUBLING)


def _update(
    regression: Regression,
    function: QFunction[Parameters],
    task: Task,
    memory: FittedMemory[Parameters],
    seen: Transition,
) -> FittedMemory[Parameters]:
    return _refitting(regression, function).update(task, memory, seen)


REFITTING: InParts = {_update: _refitting}


def fitted(
    *,
    q_function: QFunction[Parameters] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    epsilon: Rate = 0.3,
    capacity: int = 2**20,
    gradient_steps: int = 32,
    batch_size: int = 128,
) -> Learner[FittedMemory[Parameters]]:
    """Adherence-aware fitted Q-iteration: `aware`'s V(x) and θ̂, with Q a function of parameters.

    Theorem 1 does not cover it. If Q diverges, the run gives no further advice and is reported.

    Args:
        q_function: default `linear()`.
        optimizer: default: least squares for `linear`, and Adam for anything else.
        epsilon: the share of advice drawn at random, a number or a schedule of the step.
        capacity: decisions kept for replay, rounded up to a multiple of 2,048; 12 bytes each.
        gradient_steps, batch_size: for each round of fitting, when an optimiser is in use.

    >>> import jax
    >>> import aaq_jax as aaq
    >>> learner = aaq.learners.fitted(capacity=2048)
    >>> run = aaq.train(jax.random.key(0), aaq.envs.shortcut(), 0.7, learner, steps=500)
    >>> run.recommendation[:2].tolist()  # keep to the road; on the ledge, turn
    [0, 1]
    """
    if not isinstance(q_function, QFunction | None):
        raise InputError(f"q_function must be a QFunction, not a {type(q_function).__name__}")
    check_optimizer(optimizer)
    init, apply = q_function or linear()
    function = QFunction(as_partial(init), as_partial(apply))
    regression = Regression(
        optimizer,
        gradient_steps=check_count("gradient_steps", gradient_steps),
        batch_size=check_count("batch_size", batch_size),
    )
    capacity = check_capacity(capacity, most=2**30)
    return Learner(
        init=Partial(StaticPartial(_init, (regression, capacity)), function),
        recommend=Partial(_recommend, check_rate("epsilon", epsilon)),
        update=Partial(StaticPartial(_update, regression), function),
    )
