"""Q as a function of parameters: linear on features, or a small network."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from aaq_jax.learning.features import basis, standardised
from aaq_jax.learning.interface import Task
from aaq_jax.support.arrays import Array, Fixed
from aaq_jax.support.checks import InputError, as_floats, check_count

BASIS_SIZE = 10
RIDGE = 1.0
"""The penalty on the weights, in rows of data."""


class QFunction(NamedTuple):
    """Two pure functions. Q is learned around its mean, in units of the largest reward.

    init(task, key) -> parameters
    apply(task, parameters, state, action) -> Q(state, action), one number
    """

    init: Callable[[Task, jax.Array], Any]
    apply: Callable[[Task, Any, Array, Array], Array]


class Linear(NamedTuple):
    """The parameters of `linear`: Q(x,u) = by_state[x] · weights · by_pair[x,u].

    Keeping the features as two factors makes a least-squares fit about a hundred times cheaper.

    Attributes:
        by_state: [state, i]; None, like `by_pair`, for one-hot features.
        by_pair: [state, action, j].
        weights: [i, j]; for one-hot features, the table itself.
    """

    by_state: Array
    by_pair: Array
    weights: Array

    def table(self) -> jax.Array:
        if self.by_state is None:
            return self.weights
        return (_product(self.by_state, self.weights)[:, None] * self.by_pair).sum(axis=-1)

    def gram(self, counts: Array) -> jax.Array:
        """Σ counts·φφᵀ + ridge, [i·j, i·j]."""
        rows, columns = self.weights.shape
        inner = _product(jnp.swapaxes(self.by_pair * counts[..., None], 1, 2), self.by_pair)
        outer = self.by_state[:, :, None] * self.by_state[:, None, :]
        gram = _product(outer.reshape(-1, rows**2).T, inner.reshape(-1, columns**2))
        gram = gram.reshape(rows, rows, columns, columns).swapaxes(1, 2).reshape(rows * columns, -1)
        # The second term keeps the matrix positive definite in float32, however much data comes.
        return gram + jnp.diag(RIDGE + 1e-6 * jnp.diag(gram))

    def moment(self, totals: Array) -> jax.Array:
        """Σ totals·φ, [i·j]."""
        return _product(self.by_state.T, (totals[..., None] * self.by_pair).sum(axis=1)).ravel()


def _product(left: Array, right: Array) -> jax.Array:
    return jnp.matmul(left, right, precision="highest")


def smooth_linear(
    shape: tuple[int, ...], state_coordinates: Array, action_coordinates: Array, size: int
) -> Linear:
    """Zero weights on every product of a smooth state feature and a smooth action feature."""
    by_state = basis(state_coordinates, shape[0], size * min(state_coordinates.shape[1], 4))
    by_action = basis(action_coordinates, shape[1], size)
    weights = jnp.zeros((by_state.shape[1], by_action.shape[1]), by_state.dtype)
    return Linear(by_state, jnp.broadcast_to(by_action, (shape[0], *by_action.shape)), weights)


def _init_linear(size: int, features: Array, task: Task, key: jax.Array) -> Linear:
    shape = task.available.shape
    if features is not None:
        if features.shape[:2] != shape:
            raise InputError(f"features must start with shape {shape}, not {features.shape}")
        weights = jnp.zeros((1, features.shape[2]), jnp.float32)
        return Linear(jnp.ones((shape[0], 1), jnp.float32), features, weights)
    if task.state_coordinates is None:
        return Linear(None, None, jnp.zeros(shape, jnp.float32))
    return smooth_linear(shape, task.state_coordinates, task.action_coordinates, size)


def _apply_linear(task: Task, parameters: Linear, state: Array, action: Array) -> jax.Array:
    by_state, by_pair, weights = parameters
    if by_state is None:
        return weights[state, action]
    return by_state[state] @ weights @ by_pair[state, action]


def linear(*, features: Array = None, size: int = BASIS_SIZE) -> QFunction:
    """Q(x,u) = φ(x,u)·w.

    Args:
        features: φ, [state, action, feature]. Default: products of smooth functions of the
            problem's coordinates; one-hot, which makes Q a table, if its states have none.
        size: smooth functions for the actions, and for each of up to four state coordinates.
    """
    if features is not None:
        features = as_floats("features", features).astype(np.float32)
        if features.ndim != 3 or not np.isfinite(features).all():
            raise InputError("features must be finite, with shape [state, action, feature]")
    init = Fixed(_init_linear, check_count("size", size))
    return QFunction(Partial(init, features), Partial(_apply_linear))


def _inputs(task: Task, state: Array, action: Array) -> jax.Array:
    def encode(coordinates: Array, index: Array, count: int) -> jax.Array:
        if coordinates is None:
            return jax.nn.one_hot(index, count, dtype=jnp.float32)
        return standardised(jnp.asarray(coordinates))[index]

    states, actions = task.available.shape
    return jnp.concatenate(
        [
            encode(task.state_coordinates, state, states),
            encode(task.action_coordinates, action, actions),
        ]
    )


def _init_network(hidden: tuple[int, ...], task: Task, key: jax.Array) -> list[tuple[Any, Any]]:
    sizes = [len(_inputs(task, 0, 0)), *hidden]
    draw = jax.nn.initializers.lecun_normal()
    layers = [
        (draw(own, (before, after), jnp.float32), jnp.zeros(after, jnp.float32))
        for own, before, after in zip(
            jax.random.split(key, len(hidden)), sizes, hidden, strict=False
        )
    ]
    return [*layers, (jnp.zeros(sizes[-1], jnp.float32), jnp.float32(0))]


def _apply_network(task: Task, layers: Any, state: Array, action: Array) -> jax.Array:
    signal = _inputs(task, state, action)
    for weights, bias in layers[:-1]:
        signal = jax.nn.silu(signal @ weights + bias)
    return signal @ layers[-1][0] + layers[-1][1]


def network(*, hidden: Sequence[int] = (32, 32)) -> QFunction:
    """A perceptron on the coordinates of the state and the action, or on their one-hot codes."""
    widths = tuple(check_count("a hidden layer's width", width) for width in hidden)
    return QFunction(Partial(Fixed(_init_network, widths)), Partial(_apply_network))
