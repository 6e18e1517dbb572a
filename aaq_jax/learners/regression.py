"""Fitting a QFunction to the mean target of each pair: by least squares, or with optax."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeAlias, cast

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jax.scipy.linalg import cho_factor, cho_solve

from aaq_jax.learners.features import item_by_item
from aaq_jax.learners.parameters import descend, in_float32, learned_part
from aaq_jax.learners.q_functions import LinearParameters, Parameters, QFunction
from aaq_jax.learners.task import Task
from aaq_jax.support.precision import full_products, standard_promotion

_DEFAULT_LEARNING_RATE = 3e-3


class Weights(NamedTuple, Generic[Parameters]):
    """A QFunction's parameters with their optimiser's state, if there is an optimiser."""

    parameters: Parameters
    optimizer_state: optax.OptState | None


DrawPairs: TypeAlias = Callable[[jax.Array, int], tuple[jax.Array, jax.Array]]
"""(key, size) -> the states and the actions of random rows."""

Regress: TypeAlias = Callable[
    [Weights[Parameters], jax.Array, jax.Array], tuple[Weights[Parameters], jax.Array]
]
"""(weights, targets, key) -> (new weights, the Q that they give); tables are [state, action]."""


class Regression(NamedTuple):
    """How to fit. With no optimiser, a linear function is solved for and any other gets Adam."""

    optimizer: optax.GradientTransformation | None
    gradient_steps: int
    batch_size: int

    def _optimizer(self, parameters: object) -> optax.GradientTransformation | None:
        if self.optimizer is None and isinstance(parameters, LinearParameters):
            return None
        return self.optimizer or optax.adam(_DEFAULT_LEARNING_RATE)

    def init(self, parameters: Parameters) -> Weights[Parameters]:
        optimizer = self._optimizer(parameters)
        if optimizer is None:
            return Weights(parameters, None)
        parameters = in_float32(parameters)
        with standard_promotion():
            return Weights(parameters, optimizer.init(learned_part(_trainable(parameters))))

    def prepare(
        self,
        task: Task,
        function: QFunction[Parameters],
        weights: Weights[Parameters],
        counts: jax.Array,
        draw_pairs: DrawPairs,
    ) -> Regress[Parameters]:
        """The regression for one set of data, with `counts` rows of each pair, [state, action]."""
        optimizer = self._optimizer(weights.parameters)
        if optimizer is None:
            linear = cast(LinearParameters, weights.parameters)
            return cast(Regress[Parameters], _least_squares(linear, counts))

        def regress(
            weights: Weights[Parameters], targets: jax.Array, key: jax.Array
        ) -> tuple[Weights[Parameters], jax.Array]:
            def take_step(
                weights: Weights[Parameters], key: jax.Array
            ) -> tuple[Weights[Parameters], None]:
                batch = draw_pairs(key, self.batch_size)
                return _gradient_step(optimizer, task, function, weights, targets, batch), None

            keys = jax.random.split(key, self.gradient_steps)
            with full_products():
                weights, _ = lax.scan(take_step, weights, keys)
                return weights, _as_table(task, function, weights.parameters)

        return regress


def _gradient_step(
    optimizer: optax.GradientTransformation,
    task: Task,
    function: QFunction[Parameters],
    weights: Weights[Parameters],
    targets: jax.Array,
    batch: tuple[jax.Array, jax.Array],
) -> Weights[Parameters]:
    """One step on the squared error of a batch of (states, actions)."""

    def loss(trainable: optax.Params) -> jax.Array:
        parameters = _with_trainable(weights.parameters, trainable)
        q = jax.vmap(function.apply, (None, None, 0, 0))(task, parameters, *batch)
        return jnp.mean(optax.l2_loss(q, targets[batch]))

    assert weights.optimizer_state is not None
    trainable, state = descend(
        optimizer, loss, _trainable(weights.parameters), weights.optimizer_state
    )
    return Weights(_with_trainable(weights.parameters, trainable), state)


def _as_table(task: Task, function: QFunction[Parameters], parameters: Parameters) -> jax.Array:
    """Q of every pair, in float32 whatever the function computes in; [state, action]."""
    states, actions = (jnp.arange(size, dtype=jnp.int32) for size in task.available.shape)
    over_actions = jax.vmap(function.apply, (None, None, None, 0))
    over_pairs = jax.vmap(over_actions, (None, None, 0, None))
    with standard_promotion():
        return over_pairs(task, parameters, states, actions).astype(jnp.float32)


def _trainable(parameters: object) -> optax.Params:
    """What the optimiser may change: not a linear function's features."""
    if isinstance(parameters, LinearParameters):
        return parameters.weights
    return cast(optax.Params, parameters)


def _with_trainable(parameters: Parameters, trainable: optax.Params) -> Parameters:
    if isinstance(parameters, LinearParameters):
        return parameters._replace(weights=cast(jax.Array, trainable))
    return cast(Parameters, trainable)


@item_by_item
def _factorise(gram: jax.Array) -> jax.Array:
    return cho_factor(gram)[0]


@item_by_item
def _solve(upper_factor: jax.Array, moment: jax.Array) -> jax.Array:
    return cho_solve((upper_factor, False), moment)


def _least_squares(linear: LinearParameters, counts: jax.Array) -> Regress[LinearParameters]:
    """The Gram matrix depends on the counts alone, so it is factorised once for all rounds."""
    factor = None if linear.by_state is None else _factorise(linear.gram(counts))

    def regress(
        weights: Weights[LinearParameters], targets: jax.Array, key: jax.Array
    ) -> tuple[Weights[LinearParameters], jax.Array]:
        if factor is None:
            solution = jnp.where(counts > 0, targets, 0)
        else:
            solution = _solve(factor, linear.moment(counts * targets))
        parameters = linear._replace(weights=solution.reshape(linear.weights.shape))
        return Weights(parameters, None), parameters.table()

    return regress
