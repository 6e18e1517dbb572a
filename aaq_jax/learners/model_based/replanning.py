"""Value iteration on the shrunk estimates, going on from the last plan."""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import erfc

from aaq_jax.humans.contrast import Counts
from aaq_jax.learners.model_based.action_values import MixedModel, Variances
from aaq_jax.learners.model_based.advice_values import Coin, Correction
from aaq_jax.learners.model_based.experience import Experience
from aaq_jax.learners.model_based.frequencies import Frequencies
from aaq_jax.learners.model_based.smooth_bases import Bases
from aaq_jax.learners.task import Task
from aaq_jax.support.shrinkage import own_weight

_SILENT, _UNIFORM = 0.07, 0.05
"""The shares of ε that go to silence and to any advice, whatever is believed. So every estimate is
put to the test in the end, and `fit` can value the history without the coin."""

_HOPELESS = 10.0
"""Standard errors behind the best advice."""


def propensities(values: jax.Array, doubt: jax.Array, epsilon: jax.Array) -> jax.Array:
    """The chance of each advice. All three tables are [state, advice], with silence last.

    The rest of ε is spent as far as some other advice may be the best, and is shared out by the
    improvement that each is expected to bring. So it fades as a state becomes known.

    Args:
        values: what each advice is worth; −∞ if it is unavailable.
        doubt: the variance of that.
    """
    options = jnp.arange(values.shape[1], dtype=jnp.int32)[None]
    top = values.max(axis=1, keepdims=True)
    is_silence, is_available = options == values.shape[1] - 1, values > -jnp.inf
    first_best = values.argmax(axis=1, keepdims=True).astype(jnp.int32)
    is_best = jnp.where(values[:, -1:] >= top, is_silence, options == first_best)
    is_rival = is_available & ~is_best

    error = jnp.sqrt(doubt + jnp.where(is_best, doubt, 0).sum(axis=1, keepdims=True)).clip(1e-15)
    behind = ((top - values) / error).clip(0, _HOPELESS)
    chance_of_better = jnp.where(is_rival, erfc(behind / math.sqrt(2)) / 2, 0)
    density = jnp.exp(-(behind**2) / 2) / math.sqrt(2 * math.pi)
    improvement = jnp.where(is_rival, density - behind * chance_of_better, 0).clip(0)
    promise = jnp.sqrt(doubt).clip(1e-10) * improvement
    directed = chance_of_better.sum(axis=1, keepdims=True).clip(max=1) * _shares(promise)
    exploring = epsilon * (
        (1 - _SILENT - _UNIFORM) * directed
        + _SILENT * is_silence.astype(jnp.float32)
        + _UNIFORM * _shares(is_available.astype(jnp.float32))
    )
    return exploring + jnp.where(is_best, (1 - exploring.sum(axis=1, keepdims=True)).clip(0), 0)


def _shares(weights: jax.Array) -> jax.Array:
    return weights / weights.sum(axis=1, keepdims=True).clip(1e-35)


_MOST_SWEEPS = 12

_SETTLED = 0.001
"""Sweeps end once V moves by less than this share of the standard error of a state's targets."""

_LEAST_ADHERENCE = 0.02
"""At θ̂ = 0 all advice would be worth the same, and none would be worth trying."""

_HABIT_DISPERSION = 2.0
"""A state's habit is shrunk toward that of all states, or a Human's toward the problem's. That
counts as half a row."""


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


class _Iterate(NamedTuple):
    """After a sweep: the values of advice, V, and by how much V has risen in all states alike."""

    values: jax.Array
    value: jax.Array
    common_rise: jax.Array
    sweeps_left: jax.Array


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

    first_value = plan.values.max(axis=1) / unit
    targets = experience.targets(rows, first_value)
    smooth = frequencies.smoother(experience)
    model = MixedModel(bases, plan.variances, targets, baseline)
    correction = Correction(experience, counts, coin, first_value, targets, model.q())
    costs = jnp.pad(task.initial_q() - task.advice_cost / unit, ((0, 0), (0, 1)))

    caution = 0.0 if task.action_coordinates is None else model.caution()

    visits = rows.sum(axis=1)
    # Where nothing ends, V's level goes on rising by λ times as much at each sweep. That changes
    # no advice, but near λ = 1 it would take thousands of sweeps, so it is added up at the end.
    never_ends = ~experience.has_endings() & (task.discount < 1)
    noise = targets.noise_share * targets.total_variance * (visits > 0).sum().astype(jnp.float32)

    def sweep(last: _Iterate) -> _Iterate:
        value = last.value
        mean = experience.mean_after(targets, value - first_value)
        # A regression can overshoot, and value iteration would compound that. Held within the
        # range of the mean targets, it cannot diverge.
        low, high = (
            mean.min(where=rows > 0, initial=jnp.inf),
            mean.max(where=rows > 0, initial=-jnp.inf),
        )
        q = (model.q(smooth(mean, value)) - caution).clip(low, high)
        values = correction.values(value, mean, q).clip(low, high) + costs
        best = values.max(axis=1)
        rise = best - value
        common = jnp.where(never_ends, (visits * rise).sum() / visits.sum(), 0)
        is_settled = (visits * (rise - common) ** 2).sum() < _SETTLED**2 * noise
        return _Iterate(values, best, common, jnp.where(is_settled, 0, last.sweeps_left - 1))

    first = _Iterate(plan.values / unit, first_value, jnp.float32(0), jnp.int32(_MOST_SWEEPS))
    values, _, rise, _ = lax.while_loop(
        lambda last: last.sweeps_left > 0,
        lambda last: task.indexer.compute_in_bulk(partial(sweep, last)),
        first,
    )
    values += rise * task.discount / (1 - task.discount).clip(1e-4)
    doubt = coin.variance_of_values(model.doubt()) + correction.doubt
    chances = propensities(values, doubt, plan.epsilon)
    return PooledPlan(values * unit, chances.cumsum(axis=1), plan.epsilon, model.next_variances())


def _estimated_baseline(task: Task, counts: Counts[jax.Array], adherence: jax.Array) -> jax.Array:
    def as_policy(weights: jax.Array) -> jax.Array:
        return weights / weights.sum(axis=1, keepdims=True).clip(1e-30)

    unasked = counts.unasked()
    anywhere = as_policy(jnp.where(task.available, unasked.sum(axis=0, keepdims=True) + 1, 0))
    anywhere = anywhere if task.knows_habit else task.baseline
    own = own_weight(unasked.sum(axis=1, keepdims=True), _HABIT_DISPERSION)
    return anywhere + own * (as_policy(counts.baseline_weights(adherence)) - anywhere)
