"""A Q-table that knows its best action in each state without scanning the row at every step."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from aaq_jax.learning.rates import Rate, step_size_at
from aaq_jax.learning.task import Task

SHORT_ROW = 4
"""Up to this many actions, comparing them all is cheaper than remembering the best."""


class QTable(NamedTuple):
    """Q and each pair's visits, [state, action], and for long rows each state's best action."""

    q: jax.Array
    visits: jax.Array
    greedy: jax.Array | None

    @staticmethod
    def init(task: Task, silence: bool = False) -> "QTable":
        """With `silence`, there is one more column, for giving no advice."""
        q = jnp.pad(task.initial_q(), ((0, 0), (0, 1))) if silence else task.initial_q()
        greedy = jnp.argmax(q, axis=1).astype(jnp.int32) if q.shape[1] > SHORT_ROW else None
        return QTable(q, jnp.zeros(q.shape, jnp.int32), greedy)

    def best(self, task: Task, state: jax.Array) -> tuple[jax.Array, jax.Array]:
        """(argmax_u, max_u) of Q(x,u); of equal entries, the first."""
        read = task.indexer.read
        if self.greedy is not None:
            action = read(self.greedy, state)
            return action, read(self.q, state, action)
        action, value = jnp.int32(0), read(self.q, state, 0)
        for other in range(1, self.q.shape[1]):
            other_value = read(self.q, state, other)
            is_better = other_value > value
            action = jnp.where(is_better, other, action)
            value = jnp.where(is_better, other_value, value)
        return action, value

    def learn(
        self,
        task: Task,
        state: jax.Array,
        action: jax.Array,
        target: jax.Array,
        step_size: Rate | None,
    ) -> "QTable":
        """Q(x,u) += α·(target − Q(x,u)), with α a function of the pair's earlier visits."""
        indexer, pair = task.indexer, (state, action)
        visits, earlier_visits = indexer.increment(self.visits, pair)
        alpha = step_size_at(step_size, earlier_visits, task.discount)
        old = indexer.read(self.q, *pair)
        new = old + alpha * (target.astype(old.dtype) - old)
        table = self._replace(q=indexer.write(self.q, pair, new), visits=visits)
        return table._with_greedy_updated(task, state, jnp.asarray(action, jnp.int32), old, new)

    def _with_greedy_updated(
        self, task: Task, state: jax.Array, action: jax.Array, old: jax.Array, new: jax.Array
    ) -> "QTable":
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
