"""The features of `pooled`'s smooth fit."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp

from aaq_jax.learners.features import basis
from aaq_jax.learners.q_functions import BASIS_SIZE
from aaq_jax.learners.task import Task

_MOST_STATE_DIMENSIONS = 2
_MOST_ONE_HOT_ACTIONS = 32
"""A plan's time grows with the cube of the number of features, so these two bound it."""


class Bases(NamedTuple):
    """φ(x,u) is every product of a state's features and an action's. The first of each is 1."""

    by_state: jax.Array
    by_action: jax.Array

    @staticmethod
    def of(task: Task) -> Bases:
        """Without coordinates, each action still has an effect that all states share."""
        states, actions = task.available.shape
        coordinates = task.state_coordinates
        dimensions = 1 if coordinates is None else min(coordinates.shape[1], _MOST_STATE_DIMENSIONS)
        by_action = _features(task.action_coordinates, actions, BASIS_SIZE)
        if task.action_coordinates is None and actions <= _MOST_ONE_HOT_ACTIONS:
            by_action = jnp.hstack([by_action, jnp.eye(actions, dtype=jnp.float32)])
        return Bases(_features(coordinates, states, BASIS_SIZE * dimensions), by_action)

    @property
    def group(self) -> jax.Array:
        """For each product, 1 if it varies with the action, and else 0."""
        shape = self.by_state.shape[1], self.by_action.shape[1]
        return jnp.broadcast_to(jnp.arange(shape[1]) > 0, shape).ravel().astype(jnp.int32)


def _features(coordinates: jax.Array | None, count: int, size: int) -> jax.Array:
    constant = jnp.ones((count, 1), jnp.float32)
    if coordinates is None:
        return constant
    smooth = basis(coordinates, count, size)[:, :-1]  # the last one is all but constant
    return jnp.hstack([constant, smooth - smooth.mean(axis=0, keepdims=True)])
