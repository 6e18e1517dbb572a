"""b(u|x) as a small network, for a Human whose habit may not be the problem's.

It starts at the problem's baseline, and follows the likelihood of the paper's human, with a θ of
its own for each seen mind:

    P(u | x, advice) = θ·1[u = advice] + (1−θ)·b(u|x),   and b(u|x) in silence
"""

from __future__ import annotations

from typing import NamedTuple, TypeAlias, cast

import jax
import jax.numpy as jnp
import optax

from aaq_jax.humans.coin import NO_ADVICE, state_value
from aaq_jax.learners.networks import Layers, apply_layers, init_layers
from aaq_jax.learners.task import Task, Transition, split_state
from aaq_jax.support.precision import standard_promotion

_HIDDEN, _OPTIMIZER = (32,), optax.adam(3e-3)

_SURPRISE = 1e-3
"""The first odds of an action that the problem's baseline never takes."""

_Parameters: TypeAlias = tuple[Layers, jax.Array]
"""The network, and the log-odds of θ, [mind]."""


class HabitNetwork(NamedTuple):
    parameters: _Parameters
    optimizer_state: optax.OptState

    @staticmethod
    def init(task: Task, inputs: jax.Array, key: jax.Array) -> HabitNetwork:
        layers = init_layers(key, inputs.size, _HIDDEN, (task.num_minds * task.available.shape[1],))
        parameters = layers, jnp.zeros(task.num_minds, jnp.float32)
        return HabitNetwork(parameters, _OPTIMIZER.init(parameters))

    def baseline(self, task: Task, state: jax.Array, inputs: jax.Array) -> jax.Array:
        """[mind, action]. `inputs` are the state's, as a network takes them."""
        learned = apply_layers(self.parameters[0], inputs).reshape(task.num_minds, -1)
        logits = jnp.log(task.baseline_at(state) + _SURPRISE)[None] + learned
        return jax.nn.softmax(jnp.where(task.available_at(state)[None], logits, -jnp.inf))

    def update(self, task: Task, batch: Transition, inputs: jax.Array) -> HabitNetwork:
        """One step of Adam. Both arguments have an axis of rows first."""

        def log_chance(parameters: _Parameters, seen: Transition, inputs: jax.Array) -> jax.Array:
            mind = split_state(task, seen.state)[1]
            habit = self._replace(parameters=parameters).baseline(task, seen.state, inputs)
            # Masks in place of indices, whose gradients would be scatters.
            is_mind = jnp.arange(task.num_minds, dtype=jnp.int32) == mind
            is_taken = jnp.arange(habit.shape[1], dtype=jnp.int32) == seen.action
            by_habit = jnp.where(is_mind[:, None] & is_taken[None], habit, 0).sum()
            follows = is_mind & (seen.recommended != NO_ADVICE)
            adherence = jnp.where(follows, jax.nn.sigmoid(parameters[1]), 0).sum()
            is_advice = (seen.action == seen.recommended).astype(jnp.float32)
            return jnp.log(state_value(is_advice, by_habit, adherence) + 1e-12)

        def loss(parameters: _Parameters) -> jax.Array:
            return -jax.vmap(log_chance, (None, 0, 0))(parameters, batch, inputs).mean()

        with standard_promotion():
            steps, state = _OPTIMIZER.update(jax.grad(loss)(self.parameters), self.optimizer_state)
            return HabitNetwork(
                cast(_Parameters, optax.apply_updates(self.parameters, steps)), state
            )
