"""Value iteration on the shrunk estimates, going on from the last plan."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from aaq_jax.humans.contrast import Counts
from aaq_jax.learning.pooled.action_values import MixedModel, Variances
from aaq_jax.learning.pooled.advice_values import Coin, Correction
from aaq_jax.learning.pooled.experience import Experience
from aaq_jax.learning.pooled.exploration import propensities
from aaq_jax.learning.pooled.frequencies import Frequencies
from aaq_jax.learning.pooled.smooth_bases import Bases
from aaq_jax.learning.pooling import own_weight
from aaq_jax.learning.task import Task

_SWEEPS = 12

_LEAST_ADHERENCE = 0.02
"""At θ̂ = 0 all advice would be worth the same, and none would be worth trying."""

_HABIT_DISPERSION = 2.0
"""A state's habit is shrunk toward that of all states, which counts as half a row."""


class PooledPlan(NamedTuple):
    """Both tables are [state, advice], and the last advice is silence.

    Attributes:
        values: of giving that advice once and the best thereafter, net of its cost.
        cumulative: the running sums of the chances with which each is given.
        epsilon: the ε behind those chances.
    """

    values: jax.Array
    cumulative: jax.Array
    epsilon: jax.Array
    variances: Variances

    @staticmethod
    def init(task: Task, epsilon: jax.Array) -> PooledPlan:
        """Silence, and advice at random with chance ε."""
        values = jnp.pad(task.initial_q(), ((0, 0), (0, 1)))
        chances = propensities(values, jnp.ones_like(values), epsilon)
        return PooledPlan(values, chances.cumsum(axis=1), epsilon, Variances.init())


def replan(
    plan: PooledPlan,
    experience: Experience,
    frequencies: Frequencies,
    bases: Bases,
    adherence: jax.Array,
    knows_baseline: bool,
) -> PooledPlan:
    """The weights are estimated at the last plan's V, and then held through the sweeps."""
    task, unit = experience.task, experience.unit
    counts = experience.counts()
    rows = counts.followed + counts.unasked()
    baseline = task.baseline if knows_baseline else _estimated_baseline(task, counts, adherence)
    coin = Coin(adherence.clip(_LEAST_ADHERENCE), baseline)

    value = plan.values.max(axis=1) / unit
    targets = experience.targets(rows, value)
    smooth = frequencies.smoother(experience)
    model = MixedModel(bases, plan.variances, targets, baseline)
    correction = Correction(experience, counts, coin, value, targets, model.q(targets.mean))
    costs = jnp.pad(task.initial_q() - task.advice_cost / unit, ((0, 0), (0, 1)))

    caution = 0.0 if task.action_coordinates is None else model.caution()

    def sweep(_: jax.Array, last: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        """The values of advice, and how much V rose."""
        value = last[0].max(axis=1)
        mean = experience.mean_targets(rows, value)
        # A regression can overshoot, and value iteration would compound that. Held within the
        # range of the mean targets, it cannot diverge.
        low, high = (
            mean.min(where=rows > 0, initial=jnp.inf),
            mean.max(where=rows > 0, initial=-jnp.inf),
        )
        q = (model.q(smooth(mean, value)) - caution).clip(low, high)
        values = correction.values(value, mean, q).clip(low, high) + costs
        return values, values.max(axis=1) - value

    values, rise = lax.fori_loop(0, _SWEEPS, sweep, (plan.values / unit, jnp.zeros_like(value)))
    values += _rise_to_come(experience, rise, rows.sum(axis=1))
    doubt = coin.variance_of_values(model.doubt()) + correction.doubt
    chances = propensities(values, doubt, plan.epsilon)
    return PooledPlan(values * unit, chances.cumsum(axis=1), plan.epsilon, model.next_variances())


def _rise_to_come(experience: Experience, rise: jax.Array, visits: jax.Array) -> jax.Array:
    """Where nothing ends, V's level goes on rising by λ times as much at each sweep.

    That changes no advice, but near λ = 1 it would take thousands of sweeps.
    """
    discount = experience.task.discount
    endings = experience.by_pair(lambda rows: (rows.next_state < 0).astype(jnp.float32)).sum()
    to_come = (visits * rise).sum() / visits.sum() * discount / (1 - discount).clip(1e-4)
    return jnp.where((endings == 0) & (discount < 1), to_come, 0)


def _estimated_baseline(task: Task, counts: Counts[jax.Array], adherence: jax.Array) -> jax.Array:
    def as_law(weights: jax.Array) -> jax.Array:
        return weights / weights.sum(axis=1, keepdims=True).clip(1e-30)

    unasked = counts.unasked()
    anywhere = as_law(jnp.where(task.available, unasked.sum(axis=0, keepdims=True) + 1, 0))
    own = own_weight(unasked.sum(axis=1, keepdims=True), _HABIT_DISPERSION)
    return anywhere + own * (as_law(counts.baseline_weights(adherence)) - anywhere)
