"""θ̂ as the built-in learners keep it: one estimate, or one for each mind that the adviser sees."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import lax

from aaq_jax.humans.estimate import AdherenceEstimate
from aaq_jax.humans.transition import Transition
from aaq_jax.learning.habits import Habits
from aaq_jax.learning.task import Task, split_state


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
