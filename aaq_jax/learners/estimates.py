"""What a learner estimates of the human: θ̂, for each mind that it sees, and perhaps the habit."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from aaq_jax.humans.coin import NO_ADVICE
from aaq_jax.humans.contrast import Counts
from aaq_jax.humans.estimate import AdherenceEstimate
from aaq_jax.humans.transition import Transition
from aaq_jax.learners.task import Task, is_mind_of, split_state
from aaq_jax.support.checks import InputError


class Habits(NamedTuple):
    """The fields of `Counts` as one int32 table, [state, field, action]."""

    counts: jax.Array

    @staticmethod
    def init(task: Task) -> "Habits":
        if task.shares_human:
            raise InputError("learn_baseline is not available for an inventory of several items")
        states, actions = task.available.shape
        return Habits(jnp.zeros((states, len(Counts._fields), actions), jnp.int32))

    def add(self, task: Task, seen: Transition) -> "Habits":
        row = self.counts[seen.state] + _counts_of_one_step(seen, self.counts.shape[-1])
        write = partial(jax.lax.dynamic_update_index_in_dim, self.counts, row, seen.state, 0)
        return Habits(task.indexer.adapt_writes(write))

    def update(
        self, task: Task, estimate: AdherenceEstimate, seen: Transition
    ) -> tuple["Habits", AdherenceEstimate]:
        """Count one step, and replace its state's share of the estimate of θ by the new one."""
        added, (counts,) = _counts_of_one_step(seen, self.counts.shape[-1]), self.add(task, seen)
        # Read back from the new table: a later read of the old one would make XLA copy it.
        row = counts[seen.state]
        old_agreement, old_opportunity = _as_counts(row - added).contrast()
        agreement, opportunity = _as_counts(row).contrast()
        changes = agreement - old_agreement, opportunity - old_opportunity
        if task.num_minds > 1:
            changes = jax.tree.map(lambda x: jnp.where(is_mind_of(task, seen.state), x, 0), changes)
        estimate = estimate._replace(
            agreement=estimate.agreement.add(changes[0]),
            opportunity=estimate.opportunity.add(changes[1]),
        )
        return Habits(counts), estimate

    def baseline(
        self, task: Task, state: jax.Array, estimate: AdherenceEstimate | None
    ) -> jax.Array:
        """The estimate of b(·|x), [action]; a first guess until the human has acted unasked."""
        adherence = jnp.float32(0) if estimate is None else estimate.value
        adherence = adherence[split_state(task, state)[1]] if adherence.ndim else adherence
        weights = _as_counts(self.counts[state]).baseline_weights(adherence)
        guess = task.available[state] if task.knows_habit else task.baseline[state]
        weights = jnp.where(weights.sum() > 0, weights, guess.astype(jnp.float32))
        return weights / weights.sum()


def baseline_table(
    task: Task, habits: Habits | None, estimate: AdherenceEstimate | None
) -> jax.Array:
    """b as a learner has it, [state, action]: learned, or else the task's."""
    if habits is None:
        return task.baseline
    states = jnp.arange(len(task.available), dtype=jnp.int32)
    return jax.vmap(lambda state: habits.baseline(task, state, estimate))(states)


def _counts_of_one_step(seen: Transition, num_actions: int) -> jax.Array:
    """Zeros and ones, [field, action]."""
    actions = jnp.arange(num_actions, dtype=jnp.int32)
    advised = actions == jnp.asarray(seen.recommended, jnp.int32)
    taken = actions == jnp.asarray(seen.action, jnp.int32)
    silent = jnp.equal(seen.recommended, NO_ADVICE)
    counts = Counts(
        advised=advised,
        followed=advised & taken,
        instead=taken & ~advised & ~silent,
        unadvised=taken & silent,
    )
    return jnp.stack(counts).astype(jnp.int32)


def _as_counts(row: jax.Array) -> Counts[jax.Array]:
    return Counts(*row.astype(jnp.float32))


def initial_estimate(task: Task) -> AdherenceEstimate:
    if task.num_minds == 1:
        return AdherenceEstimate.init()
    return jax.tree.map(lambda zero: jnp.full(task.num_minds, zero), AdherenceEstimate.init())


def count_evidence(
    task: Task, estimate: AdherenceEstimate, state: jax.Array, matched: jax.Array, chance: jax.Array
) -> AdherenceEstimate:
    """`estimate.update`. With minds, that of the learner's `state` alone."""
    if task.num_minds == 1:
        return estimate.update(matched, chance)
    return count_for_mind(estimate, split_state(task, state)[1], matched, chance)


def count_for_mind(
    estimate: AdherenceEstimate, mind: jax.Array, matched: jax.Array, chance: jax.Array
) -> AdherenceEstimate:
    """Any further axes are a batch."""
    is_own = lax.broadcasted_iota(jnp.int32, estimate.value.shape, 0) == mind[None]
    counted = estimate.update(matched[None], chance[None])
    return jax.tree.map(partial(jnp.where, is_own), counted, estimate)


def count_decision(task: Task, estimate: AdherenceEstimate, seen: Transition) -> AdherenceEstimate:
    return count_evidence(task, estimate, seen.state, *task.evidence(seen))


def count_with_habits(
    task: Task, habits: Habits | None, estimate: AdherenceEstimate, seen: Transition
) -> tuple[Habits | None, AdherenceEstimate]:
    """With `habits`, the baseline is learned too, and θ̂ does not rest on the task's."""
    if habits is None:
        return None, count_decision(task, estimate, seen)
    return habits.update(task, estimate, seen)


def adherence_by_state(task: Task, estimate: AdherenceEstimate) -> jax.Array:
    """θ̂ as one number, or with minds as [state · mind]."""
    if task.num_minds == 1:
        return estimate.value
    return jnp.tile(estimate.value, len(task.available) // task.num_minds)


def over_all_minds(estimate: AdherenceEstimate) -> AdherenceEstimate:
    """One estimate from the evidence of all."""
    return jax.tree.map(jnp.sum, estimate)
