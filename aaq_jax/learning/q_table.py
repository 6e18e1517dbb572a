"""A Q-table that knows its best action in each state without scanning the row at every step."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from aaq_jax.learning.interface import Task, rate_at
from aaq_jax.support.arrays import Array
from aaq_jax.xla.kernel_indexing import read, scan_row_if, write

SHORT_ROW = 4
"""Up to this many actions, comparing them all is cheaper than remembering the best."""


def default_step_size(visits: Array, discount: Array) -> jax.Array:
    """α = (1 + 3·(1−λ)·n)^(−3/4) after n earlier visits, with 1−λ at least 0.02.

    It stays large for about a horizon's worth of visits, while values still travel between
    states, and then decays with Σα = ∞ and Σα² < ∞, as Theorem 1 asks.
    """
    root = jnp.sqrt(1 + 3 * jnp.maximum(1 - discount, 0.02) * visits)
    return 1 / (root * jnp.sqrt(root))


def _first_best(row: jax.Array) -> jax.Array:
    """`argmax` of a row. XLA scans a row one entry at a time, but vectorises work on its pieces."""
    size, width = len(row), min(len(row), 16)
    if size > 32 * width:
        return jnp.argmax(row).astype(jnp.int32)
    # As integers in the same order, since a maximum of floats stops to look for NaN.
    bits = row.view(jnp.int32)
    row = jnp.where(bits < 0, -(bits & 0x7FFFFFFF), bits)
    starts = [min(start, size - width) for start in range(0, size, width)]
    pieces = [row[start : start + width] for start in starts]
    best = functools.reduce(jnp.maximum, pieces).max()
    places = [
        jnp.where(piece == best, start + jnp.arange(width, dtype=jnp.int32), size - 1)
        for start, piece in zip(starts, pieces, strict=True)
    ]
    return functools.reduce(jnp.minimum, places).min()


class Table(NamedTuple):
    """Q and each pair's visits, [state, action], and for long rows each state's best action."""

    q: Array
    visits: Array
    greedy: Array

    @staticmethod
    def init(task: Task) -> "Table":
        q = task.initial_q()
        greedy = jnp.argmax(q, axis=1).astype(jnp.int32) if q.shape[1] > SHORT_ROW else None
        return Table(q, jnp.zeros(q.shape, jnp.int32), greedy)

    def best(self, state: Array) -> tuple[jax.Array, jax.Array]:
        """(argmax_u, max_u) of Q(x,u); of equal entries, the first."""
        if self.greedy is not None:
            action = read(self.greedy, state)
            return action, read(self.q, state, action)
        action, value = jnp.int32(0), read(self.q, state, 0)
        for other in range(1, self.q.shape[1]):
            rival = read(self.q, state, other)
            better = rival > value
            action, value = jnp.where(better, other, action), jnp.where(better, rival, value)
        return action, value

    def learn(
        self, task: Task, state: Array, action: Array, target: Array, step_size: Any
    ) -> "Table":
        """Q(x,u) += α·(target − Q(x,u)), with α a function of the pair's earlier visits."""
        old, visits = read(self.q, state, action), read(self.visits, state, action)
        if step_size is None:
            alpha = default_step_size(visits, task.discount)
        else:
            alpha = rate_at(step_size, visits)
        new = old + alpha * (target - old)
        q = write(self.q, (state, action), new)
        counted = write(self.visits, (state, action), visits + (visits < 2**31 - 1))
        if self.greedy is None:
            return Table(q, counted, None)
        leader = read(self.greedy, state)
        lead = read(q, state, leader)
        overtakes = (new > lead) | ((new == lead) & (action < leader))
        # Only when the best entry itself falls can an untouched one take its place.
        fell = (action == leader) & (new < old)
        leader = scan_row_if(fell, _first_best, q, state, jnp.where(overtakes, action, leader))
        return Table(q, counted, write(self.greedy, (state,), leader))
