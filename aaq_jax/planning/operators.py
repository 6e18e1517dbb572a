"""The two Bellman operators on Q-tables."""

from __future__ import annotations

import chex
import jax
import jax.numpy as jnp

from aaq_jax.humans.coin import baseline_mean
from aaq_jax.model.problem import Problem
from aaq_jax.planning.bellman import backup, best_value, planning_model
from aaq_jax.support.precision import standard_promotion
from aaq_jax.support.types import Array, Numeric


def adherence_operator(problem: Problem, q: Array, adherence: Numeric) -> jax.Array:
    """(TQ)(x,u) = E[r + λ·V(x') | x, u], the mean of the learning target; [state, action].

    Entries of unavailable actions are ignored in `q`, and are 0 in the result. The value of θ is
    not checked, so that one can see what goes wrong outside [0, 1].
    """
    _assert_shapes(problem, q, adherence)
    model = planning_model(problem)
    with standard_promotion():
        return backup(model, best_value(model, q, adherence))


def printed_operator(problem: Problem, q: Array, adherence: Numeric) -> jax.Array:
    """The paper's Definition 1 as printed; [state, action].

        (𝒥Q)(x,·) = θ·max_a G(x,a) + (1−θ)·Σ_a b(a|x)·G(x,a),   G(x,a) = E[r + λ·Q(x',a) | x, a]

    It does not depend on its action argument, so its fixed point is V* repeated across actions,
    not the Q* that learning reaches. Where a is unavailable in x', the baseline's mean stands in.
    """
    _assert_shapes(problem, q, adherence)
    model = planning_model(problem)
    with standard_promotion():
        q = jnp.where(model.available, q, baseline_mean(q, model.baseline)[:, None])
        same_action_next = q[model.next_state, jnp.arange(q.shape[1])[:, None]]
        g = model.reward + model.discount * (model.weight * same_action_next).sum(-1)
        return jnp.where(model.available, best_value(model, g, adherence)[:, None], 0)


def _assert_shapes(problem: Problem, q: Array, adherence: Numeric) -> None:
    chex.assert_shape(q, problem.mdp.available.shape)
    chex.assert_is_broadcastable(jnp.shape(adherence), (problem.mdp.num_states,))
