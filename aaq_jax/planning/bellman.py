"""The expected form of a problem, and the parts of Bellman's equation on it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from aaq_jax.humans.coin import baseline_mean, state_value
from aaq_jax.model.problem import Problem
from aaq_jax.support.checks import is_traced
from aaq_jax.support.precision import fresh_views
from aaq_jax.support.types import Array, Numeric
from aaq_jax.xla.portable import reduce_last_axis


class PlanningModel(NamedTuple):
    """All that planning needs of a problem, in a dense or a sparse form.

    Attributes:
        reward: E[r | x, u], [state, action].
        weight: P(x', not terminal | x, u); [state, action, state] if dense, else
            [state, action, outcome].
        next_state: [state, action, outcome]; None if dense.
        baseline_weight: P(x', not terminal | x) under the baseline, [state, state]; None if sparse.
    """

    reward: Array
    weight: Array
    next_state: Array | None
    baseline_weight: Array | None
    available: Array
    baseline: Array
    discount: Numeric


def is_small(problem: Problem) -> bool:
    """Whether a states × states matrix for each action is cheap to hold and to factorise."""
    states, actions = problem.mdp.available.shape
    return states <= 1024 and states * actions * states <= 2**25


def planning_model(problem: Problem, dense: bool = False) -> PlanningModel:
    """What is not traced is computed in NumPy, so that `jit` gets no large constant to fold."""
    problem = fresh_views(problem)
    mdp = problem.mdp
    baseline: Array = problem.baseline
    discount: Numeric = problem.discount
    dtype = jax.dtypes.canonicalize_dtype(mdp.reward.dtype)
    if is_traced(mdp, baseline):
        baseline = jnp.asarray(baseline, dtype)
    if is_traced(discount):
        discount = jnp.asarray(discount, dtype)

    reward = _einsum("xuk,xuk->xu", mdp.probability, mdp.reward)
    weight: Array = mdp.probability
    if is_traced(mdp):
        weight = jnp.where(mdp.terminal, 0, weight)
    elif mdp.terminal.any():
        weight = np.where(mdp.terminal, 0, weight)
    if not dense:
        return PlanningModel(
            reward, weight, mdp.next_state, None, mdp.available, baseline, discount
        )
    weight = _by_next_state(weight, mdp.next_state)
    baseline_weight = _einsum("xu,xuy->xy", baseline, weight)
    return PlanningModel(reward, weight, None, baseline_weight, mdp.available, baseline, discount)


def _einsum(subscripts: str, left: Array, right: Array) -> Array:
    if is_traced(left, right):
        return jnp.einsum(subscripts, left, right, precision="highest")
    return np.einsum(subscripts, left, right)


def _by_next_state(weight: Array, next_state: Array) -> Array:
    """Add up the outcomes that lead to one state: [..., outcome] → [..., state]."""
    states, actions, _ = weight.shape
    first_cell = np.arange(states * actions, dtype=np.int32).reshape(states, actions, 1) * states
    cell, cells = (next_state + first_cell).ravel(), states * actions * states
    if is_traced(weight):
        return jnp.bincount(cell, weight.ravel(), length=cells).reshape(states, actions, states)
    return np.bincount(cell, weight.ravel(), minlength=cells).reshape(states, actions, states)


def backup(model: PlanningModel, value: jax.Array) -> jax.Array:
    """Q(x,u) = E[r + λ·V(x') | x, u], V being 0 after a terminal outcome; [state, action]."""
    if model.next_state is None:
        future = jnp.matmul(model.weight, value, precision="highest")
    else:
        reached = value.at[model.next_state.astype(jnp.uint32)].get(mode="promise_in_bounds")
        future = reduce_last_axis(jnp.add, reached * model.weight)
    return future * model.discount + model.reward


def masked(model: PlanningModel, q: Array) -> jax.Array:
    """Q with −∞ for unavailable actions."""
    return jnp.where(model.available, q, -jnp.inf)


def best_value(model: PlanningModel, q: Array, adherence: Numeric) -> jax.Array:
    """V under the best advice: [state, action] → [state]."""
    best = reduce_last_axis(jnp.maximum, masked(model, q))
    return state_value(best, baseline_mean(q, model.baseline), adherence)


def advised_value(model: PlanningModel, q: Array, advice: Array, adherence: Numeric) -> jax.Array:
    """V under given advice: [state, action] → [state]."""
    return mean_under_advice(q, baseline_mean(q, model.baseline), advice, adherence)


def mean_under_advice(
    table: Array, habitual: jax.Array, advice: Array, adherence: Numeric
) -> jax.Array:
    """The mean of a table over the action that the human takes: [state, action, …] → [state, …].

    Args:
        habitual: its mean under the baseline, [state, …].
        advice: action indices [state], of which a negative one is no advice; or probabilities
            [state, action], where what a row lacks of 1 is no advice.
    """

    def by_state(values: Numeric) -> jax.Array:
        return jnp.broadcast_to(values, len(table)).reshape((-1,) + (1,) * (habitual.ndim - 1))

    if advice.ndim == 1:
        advised = advised_entries(table, advice)
        adherence = jnp.where(advice >= 0, adherence, 0)
    else:
        silent = by_state(1 - advice.sum(axis=1))
        advised = jnp.einsum("xu,xu...->x...", advice, table, precision="highest")
        advised += silent * habitual
    return state_value(advised, habitual, by_state(adherence))


def advised_entries(table: Array, advice: Array) -> jax.Array:
    """`table[x, advice[x]]` for each state; the first action's entry where there is no advice."""
    states = jnp.arange(len(advice))
    return jnp.asarray(table).at[states, advice.clip(0)].get(mode="promise_in_bounds")
