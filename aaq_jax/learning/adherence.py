"""θ̂ as the built-in learners keep it: one estimate, or one for each mind that the adviser sees."""

import jax
import jax.numpy as jnp

from aaq_jax.humans.estimate import AdherenceEstimate
from aaq_jax.learning.task import Task, Transition, split_state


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
    indexer, (_, mind) = task.indexer, split_state(task, state)
    own = jax.tree.map(lambda sums: indexer.read(sums, mind), estimate)

    def put_back(sums: jax.Array, old: jax.Array, new: jax.Array) -> jax.Array:
        return sums if new is old else indexer.write(sums, (mind,), new)

    return jax.tree.map(put_back, estimate, own, own.update(matched, chance))


def count_decision(task: Task, estimate: AdherenceEstimate, seen: Transition) -> AdherenceEstimate:
    return count_evidence(task, estimate, seen.state, *task.evidence(seen))


def adherence_by_state(task: Task, estimate: AdherenceEstimate) -> jax.Array:
    """θ̂ as one number, or with minds as [state · mind]."""
    if task.num_minds == 1:
        return estimate.value
    return jnp.tile(estimate.value, len(task.available) // task.num_minds)


def over_all_minds(estimate: AdherenceEstimate) -> AdherenceEstimate:
    """One estimate from the evidence of all."""
    return jax.tree.map(jnp.sum, estimate)
