"""The `fitted` learner: the adherence-aware target, fitted again and again to all the data."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jax.tree_util import Partial

from aaq_jax.humans.adherence import AdherenceEstimate, baseline_mean, state_value
from aaq_jax.learning.interface import (
    Learner,
    Rate,
    Situation,
    Task,
    Transition,
    as_rate,
    greedy_advice,
    rate_at,
)
from aaq_jax.learning.q_functions import QFunction, linear
from aaq_jax.learning.regression import Regression, Weights
from aaq_jax.support.arrays import Array, Fixed
from aaq_jax.support.checks import InputError, check_count

_BLOCK = 2048
_ROUNDS = 8
"""Rounds of fitted Q-iteration in each refit, which starts from where the last one ended."""


class Replay(NamedTuple):
    """The latest decisions, [capacity]. A terminal outcome has `next_state` −1."""

    pair: Array
    reward: Array
    next_state: Array

    def total(self, filled: Array, pairs: int, term: Callable[["Replay"], Array]) -> jax.Array:
        """The sum of `term` over each pair's rows, in time proportional to the rows filled."""

        def add(block: Array, sums: Array) -> Array:
            rows = Replay(*(lax.dynamic_slice_in_dim(c, block * _BLOCK, _BLOCK) for c in self))
            written = block * _BLOCK + jnp.arange(_BLOCK) < filled
            return sums.at[rows.pair].add(jnp.where(written, term(rows), 0))

        return lax.fori_loop(0, -(-filled // _BLOCK), add, jnp.zeros(pairs, jnp.float32))


class Fit(NamedTuple):
    """The latest fit: Q as a table, NaN once it has diverged, and the advice greedy in it."""

    weights: Weights
    q: Array
    advice: Array


class Memory(NamedTuple):
    fit: Fit
    replay: Replay
    estimate: AdherenceEstimate
    largest_reward: Array
    key: Array

    @property
    def q(self) -> Array:
        return self.fit.q


def _refit(
    regression: Regression, function: QFunction, task: Task, memory: Memory, step: Array
) -> Fit:
    """Q ← the best fit to r + λ·V(x') over the stored rows, a few times over."""
    shape, replay = task.available.shape, memory.replay
    filled = jnp.minimum(step + 1, len(replay.pair))

    def total(term: Callable[[Replay], Array]) -> jax.Array:
        return replay.total(filled, shape[0] * shape[1], term).reshape(shape)

    def draw(key: jax.Array, size: int) -> Any:
        return jnp.divmod(replay.pair[jax.random.randint(key, (size,), 0, filled)], shape[1])

    counts = total(lambda rows: jnp.float32(1))
    fit = regression.prepare(task, function, memory.fit.weights, counts, draw)
    unit = jnp.where(memory.largest_reward > 0, memory.largest_reward, 1)

    def improve(carry: tuple[Weights, Array], key: jax.Array) -> tuple[Any, None]:
        weights, q = carry
        value = state_value(q.max(-1), baseline_mean(q, task.baseline), memory.estimate.value)

        def error(rows: Replay) -> jax.Array:
            seen = Transition(0, 0, 0, rows.reward, rows.next_state, rows.next_state < 0, step)
            return task.target(seen, value[rows.next_state]) - q.ravel()[rows.pair]

        # Errors are small where targets are not, so they add up accurately in float32.
        targets = jnp.where(counts > 0, q + total(error) / jnp.maximum(counts, 1), 0)
        level = (counts * targets).sum() / counts.sum()
        weights, table = fit(weights, (targets - level) / unit, key)
        return (weights, jnp.where(task.available, level + unit * table, -jnp.inf)), None

    keys = jax.random.split(jax.random.fold_in(jax.random.wrap_key_data(memory.key), step), _ROUNDS)
    (weights, q), _ = lax.scan(improve, (memory.fit.weights, memory.q), keys)
    # No return can pass the largest reward times the horizon. A fit far beyond that has diverged.
    horizon = jnp.minimum(1 / (1 - task.discount), 1e4)
    sound = jnp.all((jnp.abs(q) <= 10 * unit * horizon) | ~task.available)
    q = jnp.where(sound & ~jnp.isnan(memory.q).any(), q, jnp.nan).astype(jnp.float32)
    return Fit(weights, q, greedy_advice(task, q)[0])


def _refit_is_due(step: Array) -> jax.Array:
    """After every 16 steps at first, then 16 times in each doubling of the data."""
    seen = (step + 1).astype(jnp.uint32)
    period = jnp.maximum((jnp.uint32(2**31) >> lax.clz(seen)) >> 4, 16)
    return seen % period == 0


def _init(fixed: tuple[Regression, int], function: QFunction, task: Task, key: jax.Array) -> Memory:
    (regression, capacity), (first, later) = fixed, jax.random.split(key)
    q = task.initial_q()
    fit = Fit(regression.init(function.init(task, first)), q, greedy_advice(task, q)[0])
    replay = Replay(*(jnp.zeros(capacity, kind) for kind in (jnp.int32, jnp.float32, jnp.int32)))
    return Memory(fit, replay, AdherenceEstimate.init(), jnp.float32(0), jax.random.key_data(later))


def _recommend(epsilon: Any, task: Task, memory: Memory, situation: Situation) -> jax.Array:
    greedy = memory.fit.advice[situation.state]
    advice = task.explore(situation, greedy, rate_at(epsilon, situation.step))
    return jnp.where(greedy < 0, greedy, advice)


def _update(
    regression: Regression, function: QFunction, task: Task, memory: Memory, seen: Transition
) -> Memory:
    pair = seen.state * task.available.shape[1] + seen.action
    row = Replay(pair, seen.reward, jnp.where(seen.terminal, -1, seen.next_state))
    slot = seen.step % len(memory.replay.pair)
    memory = memory._replace(
        replay=jax.tree.map(lambda column, entry: column.at[slot].set(entry), memory.replay, row),
        estimate=memory.estimate.update(*task.evidence(seen)),
        largest_reward=jnp.maximum(memory.largest_reward, jnp.abs(seen.reward)),
    )

    def refit(_: Array, fit: Fit) -> Fit:
        # Without the barrier XLA hoists parts of the refit out of the loop, and into every step.
        inputs = lax.optimization_barrier((task, memory._replace(fit=fit), seen.step))
        return _refit(regression, function, *inputs)

    # A loop of no trips or one, because `cond` would copy the fit on every step that skips it.
    trips = _refit_is_due(seen.step).astype(jnp.int32)
    return memory._replace(fit=lax.fori_loop(0, trips, refit, memory.fit))


def fitted(
    *,
    q_function: QFunction | None = None,
    optimizer: optax.GradientTransformation | None = None,
    epsilon: Rate = 0.3,
    capacity: int = 2**20,
    gradient_steps: int = 32,
    batch_size: int = 128,
) -> Learner:
    """Adherence-aware fitted Q-iteration: `aware`'s V(x) and θ̂, with Q a function of parameters.

    Theorem 1 does not cover it. If Q diverges, the run gives no further advice and is reported.

    Args:
        q_function: default `linear()`.
        optimizer: default: least squares for `linear`, and Adam for anything else.
        epsilon: the share of advice drawn at random, a number or a schedule of the step.
        capacity: decisions kept for replay, rounded up to a multiple of 2,048; 12 bytes each.
        gradient_steps, batch_size: for each round of fitting, when an optimiser is in use.
    """
    if not isinstance(q_function, QFunction | None):
        raise InputError(f"q_function must be a QFunction, not a {type(q_function).__name__}")
    parts = q_function or linear()
    function = QFunction(*(part if isinstance(part, Partial) else Partial(part) for part in parts))
    counts = check_count("gradient_steps", gradient_steps), check_count("batch_size", batch_size)
    regression = Regression(optimizer, *counts)
    capacity = -(-check_count("capacity", capacity, high=2**30) // _BLOCK) * _BLOCK
    return Learner(
        Partial(Fixed(_init, (regression, capacity)), function),
        Partial(_recommend, as_rate("epsilon", epsilon)),
        Partial(Fixed(_update, regression), function),
    )
