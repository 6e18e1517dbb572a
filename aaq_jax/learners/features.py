"""Smooth features of states and actions, by one rule, from their coordinates alone."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from aaq_jax.learners.task import ITEM_AXIS
from aaq_jax.xla.portable import one_matrix_at_a_time

Result = TypeVar("Result")


def item_by_item(function: Callable[..., Result]) -> Callable[..., Result]:
    """A routine of LAPACK's, which among several items takes their matrices in turn.

    Only there does a sweep on a CPU batch it, on several threads at once. Any other run keeps the
    plain call.
    """

    def call(*arrays: jax.Array) -> Result:
        try:
            lax.axis_size(ITEM_AXIS)
        except NameError:
            return function(*arrays)
        return one_matrix_at_a_time(function)(*arrays)

    return call


LANDMARKS = 256
"""The most points at which the kernel is diagonalised; the rest are interpolated (Nyström)."""

WIDTH = 1.75
"""Of the kernel, in standard deviations of the coordinates."""


def standardised(coordinates: jax.Array) -> jax.Array:
    """Centred coordinates, each with the same spread, and with a mean square norm of 1."""
    centred = coordinates - coordinates.mean(axis=0)
    spread = centred.std(axis=0)
    varying = jnp.maximum((spread > 0).sum(), 1).astype(spread.dtype)
    return centred / jnp.where(spread > 0, spread, 1) / jnp.sqrt(varying)


def _squared_distances(points: jax.Array, others: jax.Array) -> jax.Array:
    return ((points[:, None] - others[None]) ** 2).sum(axis=-1)


def _landmarks(points: jax.Array) -> jax.Array:
    """Points that cover the set: each is the farthest from those before it."""
    if len(points) <= LANDMARKS:
        return points

    def farthest(distance: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        point = points[jnp.argmax(distance)]
        return jnp.minimum(distance, _squared_distances(points, point[None])[:, 0]), point

    unreached = jnp.full(len(points), jnp.inf, points.dtype)
    _, landmarks = lax.scan(farthest, unreached, length=LANDMARKS)
    return landmarks


def basis(coordinates: jax.Array | None, count: int, size: int) -> jax.Array:
    """At most `size` features of `count` points, [point, feature]; one-hot without coordinates.

    They are the leading eigenfunctions of a Gaussian kernel, scaled by the roots of their
    eigenvalues. A ridge penalty then holds the wiggly ones back until there is data for them.
    """
    if coordinates is None:
        return jnp.eye(count, dtype=jnp.float32)
    points = standardised(coordinates)
    landmarks = _landmarks(points)

    def kernel(points: jax.Array) -> jax.Array:
        return 1 + jnp.exp(-_squared_distances(points, landmarks) / (2 * WIDTH**2))

    eigenvalues, eigenvectors = item_by_item(jnp.linalg.eigh)(kernel(landmarks))
    eigenvalues, eigenvectors = eigenvalues[-size:], eigenvectors[:, -size:]
    above_rounding = eigenvalues > 1e-6 * eigenvalues[-1]
    scale = jnp.where(above_rounding, lax.rsqrt(jnp.abs(eigenvalues)), 0)
    return jnp.matmul(kernel(points), eigenvectors * scale, precision="highest")
