"""The expected form of a problem, and the two Bellman operators on Q-tables."""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np

from aaq_jax.humans.adherence import baseline_mean, state_value
from aaq_jax.model.problem import Problem
from aaq_jax.support.arrays import Array, fold
from aaq_jax.support.checks import is_traced


class Model(NamedTuple):
    """All that planning needs of a problem.

    Attributes:
        reward: E[r | x, u], [state, action].
        weight: P(x', not terminal | x, u); [state, action, state] if `next_state` is None,
            else [state, action, outcome].
        next_state: [state, action, outcome], or None for a dense model.
        habitual: the baseline's weights, [state, state], or None for a sparse model.
    """

    reward: Array
    weight: Array
    next_state: Array
    habitual: Array
    available: Array
    baseline: Array
    discount: Array


def is_small(problem: Problem) -> bool:
    """Whether a states × states matrix for each action is cheap to hold and to factorise."""
    states, actions = problem.mdp.available.shape
    return states <= 1024 and states * actions * states <= 2**25


def make_model(problem: Problem, dense: bool = False) -> Model:
    mdp = problem.mdp
    states, actions = mdp.available.shape
    traced = is_traced(mdp)
    xp = jnp if traced else np  # NumPy, so that `jit` gets no large constant expression to fold
    reward = xp.einsum("xuk,xuk->xu", mdp.probability, mdp.reward)
    weight, next_state, habitual = mdp.probability, mdp.next_state, None
    if traced or mdp.terminal.any():
        weight = xp.where(mdp.terminal, 0, weight)
    if dense:
        cell = xp.arange(states * actions).reshape(states, actions, 1) * states + next_state
        size = {"length" if traced else "minlength": states * actions * states}
        weight = xp.bincount(cell.ravel(), weight.ravel(), **size).reshape(states, actions, states)
        law = problem.baseline
        habitual = (jnp if is_traced(law, weight) else np).einsum("xu,xuy->xy", law, weight)
        next_state = None
    return Model(
        reward, weight, next_state, habitual, mdp.available, problem.baseline, problem.discount
    )


def backup(model: Model, value: Array) -> jax.Array:
    """Q(x,u) = E[r + λ·V(x') | x, u], V being 0 after a terminal outcome; [state, action]."""
    if model.next_state is None:
        future: Array = jnp.matmul(model.weight, value, precision="highest")
    else:
        reached = jnp.asarray(value).at[model.next_state.astype(jnp.uint32)]
        future = fold(jnp.add, model.weight * reached.get(mode="promise_in_bounds"))
    return model.reward + model.discount * future


def masked(model: Model, q: Array) -> jax.Array:
    return jnp.where(model.available, q, -jnp.inf)


def best_value(model: Model, q: Array, adherence: Array) -> jax.Array:
    """V under the best advice: [state, action] → [state]."""
    return state_value(
        fold(jnp.maximum, masked(model, q)), baseline_mean(q, model.baseline), adherence
    )


def chosen(table: Array, advice: Array) -> jax.Array:
    """The advised action's entry in each state; the first action's where there is no advice."""
    return (
        jnp.asarray(table).at[jnp.arange(len(advice)), advice.clip(0)].get(mode="promise_in_bounds")
    )


def advised_value(model: Model, q: Array, advice: Array, adherence: Array) -> jax.Array:
    """V under given advice, where a negative index is no advice."""
    advised = chosen(q, advice)
    return state_value(advised, baseline_mean(q, model.baseline), (advice >= 0) * adherence)


def adherence_operator(problem: Problem, q: Array, adherence: Array) -> jax.Array:
    """(TQ)(x,u) = E[r + λ·V(x') | x, u], the mean of the learning target; [state, action].

    Entries of unavailable actions are ignored in `q`, and are 0 in the result. θ is not checked,
    so that one can see what goes wrong outside [0, 1].
    """
    chex.assert_shape(q, problem.mdp.available.shape)
    model = make_model(problem)
    return backup(model, best_value(model, q, adherence))


def printed_operator(problem: Problem, q: Array, adherence: Array) -> jax.Array:
    """The paper's Definition 1 as printed; [state, action].

        (𝒥Q)(x,·) = θ·max_a G(x,a) + (1−θ)·Σ_a b(a|x)·G(x,a),   G(x,a) = E[r + λ·Q(x',a) | x, a]

    It does not depend on its action argument, so its fixed point is V* repeated across actions,
    not the Q* that learning reaches. Where a is unavailable in x', the baseline's mean stands in.
    """
    chex.assert_shape(q, problem.mdp.available.shape)
    model = make_model(problem)
    q = jnp.where(model.available, q, baseline_mean(q, model.baseline)[:, None])
    same_action = q[model.next_state, jnp.arange(q.shape[1])[:, None]]
    gain = model.reward + model.discount * (model.weight * same_action).sum(-1)
    return jnp.where(model.available, best_value(model, gain, adherence)[:, None], 0)
