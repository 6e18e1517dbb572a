"""Learning the baseline law online, along with θ."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from aaq_jax.humans.adherence import NO_ADVICE, AdherenceEstimate
from aaq_jax.humans.contrast import Counts
from aaq_jax.learning.interface import Task, Transition
from aaq_jax.support.arrays import Array
from aaq_jax.support.checks import InputError


class Habits(NamedTuple):
    """The fields of `Counts` as one int32 table, [state, field, action]."""

    counts: Array

    @staticmethod
    def init(task: Task) -> "Habits":
        if task.shares_human:
            raise InputError("learn_baseline is not available for an inventory of several items")
        states, actions = task.available.shape
        return Habits(jnp.zeros((states, len(Counts._fields), actions), jnp.int32))

    def update(
        self, estimate: AdherenceEstimate, seen: Transition
    ) -> tuple["Habits", AdherenceEstimate]:
        """Count one step, and replace its state's share of the estimate of θ by the new one."""
        actions = jnp.arange(self.counts.shape[-1])
        advised, taken = actions == seen.recommended, actions == seen.action
        silent = seen.recommended == NO_ADVICE
        added = jnp.stack(
            Counts(advised, advised & taken, taken & ~advised & ~silent, taken & silent)
        )
        row = self.counts[seen.state] + added
        counts = jax.lax.dynamic_update_index_in_dim(self.counts, row, seen.state, 0)
        # Read back from the new table: a later read of the old one would make XLA copy it.
        row = counts[seen.state]
        before, after = _as_counts(row - added).contrast(), _as_counts(row).contrast()
        estimate = estimate._replace(
            agreement=estimate.agreement.add(after[0] - before[0]),
            opportunity=estimate.opportunity.add(after[1] - before[1]),
        )
        return Habits(counts), estimate

    def baseline(self, task: Task, state: Array, adherence: Array) -> jax.Array:
        """The estimate of b(·|x), [action]; uniform until the human has acted unasked."""
        weights = _as_counts(self.counts[state]).baseline_weights(adherence)
        weights = jnp.where(weights.sum() > 0, weights, task.available[state])
        return weights / weights.sum()


def _as_counts(row: jax.Array) -> Counts:
    return Counts(*row.astype(jnp.float32))
