"""What a learner is, what it may know, and what it gets to see."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jax.tree_util import Partial

from aaq_jax.humans.adherence import NO_ADVICE, baseline_mean
from aaq_jax.support.arrays import Array, pytree
from aaq_jax.support.checks import check_number, is_traced
from aaq_jax.xla.kernel_indexing import read

Rate: TypeAlias = float | optax.Schedule
ITEM_AXIS = "items"


class Situation(NamedTuple):
    """A request for advice: the state's index, the step's number, and a uniform draw in [0, 1)."""

    state: Array
    step: Array
    noise: Array


class Transition(NamedTuple):
    """One decision and what followed. `action` is what the human did; θ and the coin are hidden."""

    state: Array
    recommended: Array
    action: Array
    reward: Array
    next_state: Array
    terminal: Array
    step: Array


class Learner(NamedTuple):
    """Three pure functions over an immutable `memory`.

        init(task, key) -> memory
        recommend(task, memory, situation) -> action index
        update(task, memory, transition) -> memory

    `memory` is any pytree with an attribute `q`, [state, action]: a run is scored by the advice
    that is greedy in it. If it has an attribute `estimate`, an AdherenceEstimate, θ̂ is reported.
    """

    init: Callable[["Task", jax.Array], Any]
    recommend: Callable[["Task", Any, Situation], Array]
    update: Callable[["Task", Any, Transition], Any]


@pytree("shares_human")
@dataclass(frozen=True, eq=False)
class Task:
    """What a learner may know before it starts. It is an argument, so new values never recompile.

    Attributes:
        available: bool [state, action].
        baseline: b(u|x), [state, action].
        discount: λ.
        state_coordinates, action_coordinates: as in the Problem, or None.

    The other fields serve its methods, and may change.
    """

    available: Array
    baseline: Array
    discount: Array
    state_coordinates: Array
    action_coordinates: Array
    habit: Array  # the baseline's action in each state, or None if the law is mixed
    choices: Array  # (each state's available actions first, their number), or None if all are
    shares_human: bool = False  # the task is one of several items, vmapped over ITEM_AXIS

    def initial_q(self) -> jax.Array:
        """Zeros, with −∞ for unavailable actions, so that a plain maximum never picks one."""
        return jnp.where(self.available, jnp.float32(0), -jnp.inf)

    def habitual_value(self, q: jax.Array, state: Array) -> jax.Array:
        """Σ_u b(u|x)·Q(x,u) for one state of a [state, action] table."""
        if self.habit is None:
            return baseline_mean(q[state], self.baseline[state])
        return read(q, state, read(self.habit, state))

    def target(self, transition: Transition, next_value: Array) -> jax.Array:
        """r + λ·V(x'), with V(x') = 0 after a terminal outcome."""
        return transition.reward + self.discount * jnp.where(transition.terminal, 0, next_value)

    def evidence(self, transition: Transition) -> tuple[jax.Array, jax.Array]:
        """The arguments of `AdherenceEstimate.update` for one step."""
        state, advice = transition.state, transition.recommended
        silent = advice == NO_ADVICE
        matched = (transition.action == advice) | silent
        if self.habit is None:
            return matched, jnp.where(silent, 1, read(self.baseline, state, advice))
        agrees = (read(self.habit, state) == advice) | silent
        if self.shares_human:  # one coin decides on the advice for all the items at once
            return lax.pmin((matched, agrees), ITEM_AXIS)
        return matched, agrees

    def explore(self, situation: Situation, greedy: Array, epsilon: Array) -> jax.Array:
        """ε-greedy advice: with probability ε a uniformly drawn available action."""
        state, noise = situation.state, situation.noise
        count = self.available.shape[1] if self.choices is None else read(self.choices[1], state)
        # Given that it fell below ε, the same draw is uniform on [0, ε).
        drawn = jnp.minimum(noise * (count / jnp.maximum(epsilon, 1e-30)), count - 1)
        action = drawn.astype(jnp.int32)
        if self.choices is not None:
            action = read(self.choices[0], state, action)
        return jnp.where(noise < epsilon, action, greedy)


def make_task(setting: Any, available: np.ndarray) -> Task:
    """The Task of anything with a Problem's baseline, discount and coordinates."""

    def single(values: Array) -> Array:
        return None if values is None else np.asarray(values, np.float32)

    baseline = setting.baseline
    choices = np.argsort(~available, axis=1, kind="stable").astype(np.int32)
    return Task(
        available,
        single(baseline),
        single(setting.discount),
        single(setting.state_coordinates),
        single(setting.action_coordinates),
        habit=baseline.argmax(axis=1).astype(np.int32) if baseline.max(1).min() == 1 else None,
        choices=None if available.all() else (choices, available.sum(axis=1, dtype=np.int32)),
    )


def as_rate(name: str, rate: Rate) -> Any:
    """A rate as a pytree: a number is traced, so that changing it does not recompile."""
    if callable(rate):
        check_number(f"{name} at count 0", rate(0), 0, 1)
        return Partial(rate)
    return rate if is_traced(rate) else np.float32(check_number(name, rate, 0, 1))


def rate_at(rate: Any, count: Array) -> jax.Array:
    return jnp.asarray(rate(count) if callable(rate) else rate, jnp.float32)


def as_pytree(learner: Learner) -> Learner:
    """A learner that can be passed to a jitted function."""
    return Learner(*(part if isinstance(part, Partial) else Partial(part) for part in learner))


def greedy_advice(task: Task, q: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The best action in each state, and whether Q has diverged; then there is no advice."""
    diverged = ~jnp.all(jnp.isfinite(q) | ~task.available)
    best = jnp.argmax(jnp.where(task.available, q, -jnp.inf), axis=-1).astype(jnp.int32)
    return jnp.where(diverged, NO_ADVICE, best), diverged
