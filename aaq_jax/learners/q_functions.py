"""Q as a function of parameters: linear on features, or a small network."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from numpy.typing import ArrayLike

from aaq_jax.learners.features import basis
from aaq_jax.learners.networks import Layers, apply_layers, check_widths, encode, init_layers
from aaq_jax.learners.task import Task
from aaq_jax.support.checks import InputError, as_floats, check_count
from aaq_jax.support.pytrees import StaticPartial
from aaq_jax.support.types import Numeric, Shape

BASIS_SIZE = 10
RIDGE = 1.0
"""The penalty on the weights, in rows of data."""

_MOST_STATE_DIMENSIONS = 4

Parameters = TypeVar("Parameters")


class QFunction(NamedTuple, Generic[Parameters]):
    """Two pure functions. Q is learned around its mean, in units of the largest centred reward.

        init(task, key) -> parameters
        apply(task, parameters, state, action) -> Q(state, action), one number

    >>> import jax
    >>> import aaq_jax as aaq
    >>> table = aaq.learners.QFunction(
    ...     init=lambda task, key: jax.numpy.zeros(task.available.shape),
    ...     apply=lambda task, entries, state, action: entries[state, action],
    ... )
    >>> learner = aaq.learners.fitted(q_function=table, capacity=2048)
    >>> learner.init(aaq.make_task(aaq.envs.shortcut()), jax.random.key(0)).q.shape
    (3, 2)
    """

    init: Callable[[Task, jax.Array], Parameters]
    apply: Callable[[Task, Parameters, jax.Array, jax.Array], jax.Array]


class LinearParameters(NamedTuple):
    """The parameters of `linear`: Q(x,u) = by_state[x] · weights · by_pair[x,u].

    Keeping the features as two factors makes a least-squares fit about a hundred times cheaper.

    Attributes:
        by_state: [state, i]; None, like `by_pair`, for one-hot features.
        by_pair: [state, action, j].
        weights: [i, j]; for one-hot features, the table itself.
    """

    by_state: jax.Array | None
    by_pair: jax.Array | None
    weights: jax.Array

    def factors(self) -> tuple[jax.Array, jax.Array]:
        """(by_state, by_pair), of features that are not one-hot."""
        assert self.by_state is not None and self.by_pair is not None
        return self.by_state, self.by_pair

    def table(self) -> jax.Array:
        """Q, [state, action]."""
        if self.by_state is None:
            return self.weights
        by_state, by_pair = self.factors()
        return (exact_matmul(by_state, self.weights)[:, None] * by_pair).sum(axis=-1)

    def gram(self, counts: jax.Array) -> jax.Array:
        """Σ counts·φφᵀ + ridge, [i·j, i·j]."""
        by_state, by_pair = self.factors()
        pair_products = exact_matmul(jnp.swapaxes(by_pair * counts[..., None], 1, 2), by_pair)
        return gram_matrix(by_state, pair_products, RIDGE, jitter=1e-6)

    def moment(self, totals: jax.Array) -> jax.Array:
        """Σ totals·φ, [i·j]."""
        by_state, by_pair = self.factors()
        return exact_matmul(by_state.T, (totals[..., None] * by_pair).sum(axis=1)).ravel()


def exact_matmul(left: jax.Array, right: jax.Array) -> jax.Array:
    return jnp.matmul(left, right, precision="highest")


def outer_products(features: jax.Array) -> jax.Array:
    """[state, i] -> [state, i, i]."""
    return features[:, :, None] * features[:, None, :]


def gram_matrix(
    by_state: jax.Array, pair_products: jax.Array, ridge: Numeric, jitter: float
) -> jax.Array:
    """Σ_x φφᵀ ⊗ pair_products[x] + ridge, [i·j, i·j], of the states' features φ, [state, i]."""
    i, j = by_state.shape[1], pair_products.shape[1]
    state_products = outer_products(by_state).reshape(-1, i * i)
    summed = exact_matmul(state_products.T, pair_products.reshape(-1, j * j))
    gram = summed.reshape(i, i, j, j).swapaxes(1, 2).reshape(i * j, i * j)
    # The jitter keeps the matrix positive definite in float32, however much data comes.
    return jnp.where(jnp.eye(i * j, dtype=bool), gram + (ridge + jitter * gram), gram)


def smooth_linear(
    shape: Shape, state_coordinates: jax.Array, action_coordinates: jax.Array | None, size: int
) -> LinearParameters:
    """Zero weights on every product of a smooth state feature and a smooth action feature."""
    states, actions = shape
    dimensions = min(state_coordinates.shape[1], _MOST_STATE_DIMENSIONS)
    by_state = basis(state_coordinates, states, size * dimensions)
    by_action = basis(action_coordinates, actions, size)
    return LinearParameters(
        by_state,
        by_pair=jnp.broadcast_to(by_action, (states, *by_action.shape)),
        weights=jnp.zeros((by_state.shape[1], by_action.shape[1]), by_state.dtype),
    )


def _init_linear(
    size: int, features: jax.Array | None, task: Task, key: jax.Array
) -> LinearParameters:
    shape = task.available.shape
    if features is not None:
        if features.shape[:2] != shape:
            raise InputError(f"features must start with shape {shape}, not {features.shape}")
        return LinearParameters(
            by_state=jnp.ones((shape[0], 1), jnp.float32),
            by_pair=jnp.asarray(features),
            weights=jnp.zeros((1, features.shape[2]), jnp.float32),
        )
    if task.state_coordinates is None:
        return LinearParameters(None, None, jnp.zeros(shape, jnp.float32))
    return smooth_linear(shape, task.state_coordinates, task.action_coordinates, size)


def _apply_linear(
    task: Task, parameters: LinearParameters, state: jax.Array, action: jax.Array
) -> jax.Array:
    if parameters.by_state is None:
        return parameters.weights[state, action]
    by_state, by_pair = parameters.factors()
    return by_state[state] @ parameters.weights @ by_pair[state, action]


def linear(
    *, features: ArrayLike | None = None, size: int = BASIS_SIZE
) -> QFunction[LinearParameters]:
    """Q(x,u) = φ(x,u)·w.

    Args:
        features: φ, [state, action, feature]. Default: products of smooth functions of the
            problem's coordinates; one-hot, which makes Q a table, if its states have none.
        size: smooth functions for the actions, and for each of up to four state coordinates.

    >>> import jax
    >>> import aaq_jax as aaq
    >>> learner = aaq.learners.fitted(q_function=aaq.learners.linear(size=3), capacity=2048)
    >>> task = aaq.make_task(aaq.envs.inventory(capacity=5))
    >>> learner.init(task, jax.random.key(0)).q.shape
    (6, 6)
    """
    if features is not None:
        features = as_floats("features", features).astype(np.float32)
        if features.ndim != 3 or not np.isfinite(features).all():
            raise InputError("features must be finite, with shape [state, action, feature]")
    init = StaticPartial(_init_linear, check_count("size", size))
    return QFunction(Partial(init, features), Partial(_apply_linear))


def _network_input(task: Task, state: Numeric, action: Numeric) -> jax.Array:
    states, actions = task.available.shape
    return jnp.concatenate(
        [
            encode(task.state_coordinates, state, states),
            encode(task.action_coordinates, action, actions),
        ]
    )


def _init_network(hidden: tuple[int, ...], task: Task, key: jax.Array) -> Layers:
    return init_layers(key, len(_network_input(task, 0, 0)), hidden, outputs=())


def _apply_network(task: Task, layers: Layers, state: jax.Array, action: jax.Array) -> jax.Array:
    return apply_layers(layers, _network_input(task, state, action))


def network(*, hidden: Sequence[int] = (32, 32)) -> QFunction[Layers]:
    """A perceptron on the coordinates of the state and the action, or on their one-hot codes.

    >>> import jax
    >>> import aaq_jax as aaq
    >>> learner = aaq.learners.fitted(q_function=aaq.learners.network(hidden=(8,)), capacity=2048)
    >>> run = aaq.train(jax.random.key(0), aaq.envs.shortcut(), 0.7, learner, steps=500)
    >>> int(run.recommendation[1])  # on the ledge, turn
    1
    """
    widths = check_widths(hidden)
    return QFunction(Partial(StaticPartial(_init_network, widths)), Partial(_apply_network))
