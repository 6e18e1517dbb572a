"""Fitting a QFunction to the mean target of each pair: by least squares, or with optax."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jax.scipy.linalg import cho_factor, cho_solve

from aaq_jax.learning.interface import Task
from aaq_jax.learning.q_functions import Linear, QFunction
from aaq_jax.support.arrays import Array


class Weights(NamedTuple):
    """A QFunction's parameters with their optimiser's state."""

    parameters: Any
    optimizer_state: Any


class Regression(NamedTuple):
    """How to fit. With no optimiser, a linear function is solved for and any other gets Adam."""

    optimizer: optax.GradientTransformation | None
    gradient_steps: int
    batch_size: int

    def _optimizer(self, parameters: Any) -> optax.GradientTransformationExtraArgs | None:
        if self.optimizer is None and isinstance(parameters, Linear):
            return None
        return optax.with_extra_args_support(self.optimizer or optax.adam(3e-3))

    def init(self, parameters: Any) -> Weights:
        optimizer = self._optimizer(parameters)
        return Weights(parameters, optimizer and optimizer.init(_trained(parameters)))

    def prepare(
        self, task: Task, function: QFunction, weights: Weights, counts: Array, draw: Any
    ) -> Callable[[Weights, Array, jax.Array], tuple[Weights, jax.Array]]:
        """`fit(weights, targets, key) -> (weights, table)` for one set of data.

        Args:
            counts: the rows of each pair, [state, action].
            draw: `draw(key, size)` gives the states and the actions of random rows.
        """
        optimizer = self._optimizer(weights.parameters)
        if optimizer is None:
            return _least_squares(weights.parameters, counts)

        def descend(targets: Array, weights: Weights, key: jax.Array) -> Weights:
            states, actions = draw(key, self.batch_size)

            def loss(trained: Any) -> jax.Array:
                parameters = _with_trained(weights.parameters, trained)
                q = jax.vmap(function.apply, (None, None, 0, 0))(task, parameters, states, actions)
                return optax.l2_loss(q, targets[states, actions]).mean()

            trained = _trained(weights.parameters)
            value, gradient = jax.value_and_grad(loss)(trained)
            updates, state = optimizer.update(
                gradient,
                weights.optimizer_state,
                trained,
                value=value,
                grad=gradient,
                value_fn=loss,
            )
            trained = optax.apply_updates(trained, updates)
            return Weights(_with_trained(weights.parameters, trained), state)

        def fit(weights: Weights, targets: Array, key: jax.Array) -> tuple[Weights, jax.Array]:
            keys = jax.random.split(key, self.gradient_steps)
            weights, _ = lax.scan(lambda w, key: (descend(targets, w, key), None), weights, keys)
            over_actions = jax.vmap(function.apply, (None, None, None, 0))
            over_pairs = jax.vmap(over_actions, (None, None, 0, None))
            return weights, over_pairs(task, weights.parameters, *map(jnp.arange, counts.shape))

        return fit


def _trained(parameters: Any) -> Any:
    """What the optimiser may change: not a linear function's features."""
    return parameters.weights if isinstance(parameters, Linear) else parameters


def _with_trained(parameters: Any, trained: Any) -> Any:
    return parameters._replace(weights=trained) if isinstance(parameters, Linear) else trained


def _least_squares(linear: Linear, counts: Array) -> Any:
    factor = None if linear.by_state is None else cho_factor(linear.gram(counts))

    def fit(weights: Weights, targets: Array, key: jax.Array) -> tuple[Weights, jax.Array]:
        if factor is None:
            solution = jnp.where(counts > 0, targets, 0)
        else:
            solution = cho_solve(factor, linear.moment(counts * targets))
        fitted = linear._replace(weights=solution.reshape(linear.weights.shape))
        return Weights(fitted, None), fitted.table()

    return fit
