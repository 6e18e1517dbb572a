"""A Q-table: its start, its update, and each state's best action."""

from __future__ import annotations

from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.typing import ArrayLike

from aaq_jax.learners.rates import Rate, step_size_at
from aaq_jax.learners.task import ITEM_AXIS, Task, count_states
from aaq_jax.support.checks import InputError, as_floats, is_traced
from aaq_jax.support.precision import rounding_dither
from aaq_jax.support.types import Array
from aaq_jax.xla.tables import SHORT_ROW, Row

T = TypeVar("T")


class QTable(NamedTuple):
    """Q less its centre, and each pair's visits; both [state, action].

    `greedy` holds each state's best action, and only within a loop of steps: see `with_greedy`.
    """

    q: jax.Array
    visits: jax.Array
    greedy: jax.Array | None = None

    @staticmethod
    def init(q: jax.Array) -> QTable:
        return QTable(q, jnp.zeros(q.shape, jnp.int32))

    def at(self, task: Task, state: jax.Array) -> jax.Array:
        """Q(x,·), [action]."""
        return cast(jax.Array, Row(self.q, state, task.indexer, self.greedy))

    def best(self, task: Task, state: jax.Array) -> tuple[jax.Array, jax.Array]:
        """(argmax_u, max_u) of Q(x,u); of equal entries, the first."""
        return Row(self.q, state, task.indexer, self.greedy).best()

    def learn(
        self,
        task: Task,
        state: jax.Array,
        action: jax.Array,
        error: jax.Array,
        step_size: Rate | None,
    ) -> QTable:
        """Q(x,u) += α·δ, with α a function of the pair's earlier visits."""
        indexer, pair = task.indexer, (state, action)
        visits, earlier_visits = indexer.increment(self.visits, pair)
        alpha = step_size_at(step_size, earlier_visits, task.discount)
        old = indexer.read(self.q, *pair)
        new = stepped(old, alpha, error.astype(old.dtype), earlier_visits)
        table = self._replace(q=indexer.write(self.q, pair, new), visits=visits)
        return table._with_greedy_updated(task, state, jnp.asarray(action, jnp.int32), old, new)

    def _with_greedy_updated(
        self, task: Task, state: jax.Array, action: jax.Array, old: jax.Array, new: jax.Array
    ) -> QTable:
        """Mend the state's best action, after Q(x,u) has gone from `old` to `new`."""
        if self.greedy is None:
            return self
        indexer = task.indexer
        leader = indexer.read(self.greedy, state)
        leading_value = indexer.read(self.q, state, leader)
        overtakes = (new > leading_value) | ((new == leading_value) & (action < leader))
        # Only when the best entry itself falls can an untouched one take its place.
        leader_fell = (action == leader) & (new < old)
        leader = indexer.argmax(
            self.q, state, guess=jnp.where(overtakes, action, leader), in_doubt=leader_fell
        )
        return self._replace(greedy=indexer.write(self.greedy, (state,), leader))


def stepped(old: jax.Array, alpha: jax.Array, error: jax.Array, visits: jax.Array) -> jax.Array:
    """old + α·δ. A step below float32's last digit still counts on average."""
    return old + (rounding_dither(old, visits) + alpha * error)


def with_greedy(tree: T, remembered: bool) -> T:
    """With or without the best actions of any long rows, in all runs' tables.

    They are for a loop in which `learn` alone writes to Q. No memory that a user gets holds them,
    so no edit can leave them stale.
    """

    def is_table(node: object) -> bool:
        return isinstance(node, QTable)

    def convert(node: object) -> object:
        if not isinstance(node, QTable) or node.q.shape[-1] <= SHORT_ROW:
            return node
        return node._replace(
            greedy=lax.argmax(node.q, node.q.ndim - 1, jnp.int32) if remembered else None
        )

    return jax.tree.map(convert, tree, is_leaf=is_table)


def check_initial_q(initial_q: ArrayLike | None) -> Array | None:
    if initial_q is None or is_traced(initial_q):
        return None if initial_q is None else jnp.asarray(initial_q, jnp.float32)
    table = as_floats("initial_q", initial_q)
    if not ((np.abs(table) <= 1e30) | ((table == -np.inf) & (table.ndim > 0))).all():
        raise InputError("initial_q must be finite, or −∞ where an action is unavailable")
    return table.astype(np.float32)


def first_q(task: Task, initial_q: Array | None) -> tuple[jax.Array, jax.Array | None]:
    """Q at first, [state, action], with −∞ where unavailable; and silence's, [state], if given."""
    zeros = task.initial_q()
    given, (pairs, actions) = jnp.asarray(0 if initial_q is None else initial_q), zeros.shape
    rows = [(count_states(task),), (count_states(task), task.num_minds)]
    if task.shares_human:
        rows[1] = lax.axis_size(ITEM_AXIS), pairs
    if not given.ndim:
        return jnp.where(task.available, given.astype(jnp.float32), zeros), None
    if given.shape[:-1] not in rows or given.shape[-1] not in (actions, actions + 1):
        further = f" or {(*rows[1], actions)}" * (task.num_minds > 1 or task.shares_human)
        raise InputError(
            f"initial_q must be one number, or have shape {(*rows[0], actions)}{further}, with or "
            f"without a last column for silence; not {given.shape}"
        )
    if given.ndim == 2:
        given = given.repeat(task.num_minds, axis=0)
    given = given[lax.axis_index(ITEM_AXIS)] if task.shares_human and given.ndim == 3 else given
    given = given.reshape(pairs, -1)
    silence = given[:, actions] if given.shape[1] > actions else None
    return jnp.where(task.available, given[:, :actions], zeros), silence
