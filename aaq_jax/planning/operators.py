"""The two Bellman operators on Q-tables."""

from __future__ import annotations

from collections.abc import Mapping
from typing import cast

import chex
import jax
import jax.numpy as jnp

from aaq_jax.humans.acting import baseline_mean
from aaq_jax.humans.adherence import AdherenceLike, check_adherence
from aaq_jax.humans.human import Human
from aaq_jax.planning.bellman import (
    backup,
    best_value,
    model_with_human,
    planning_model,
    q_shape,
    with_habit_column,
)
from aaq_jax.problems.people import HumanLike, check_tables
from aaq_jax.problems.problem import Problem, refuse_signals
from aaq_jax.support.precision import standard_promotion
from aaq_jax.support.types import Array, Numeric


def adherence_operator(problem: Problem, q: Array, adherence: HumanLike) -> jax.Array:
    """(TQ)(x,u) = E[r + λ·V(x') | x, u], the mean of the learning target; [state, action].

    V is the value of the best advice or of silence, as in `solve`, and the fixed point is its
    `q`. So with signals, the tables have one more column, for the habit. For a Human from
    `aaq.humans` they are [state, mind, advice], with silence as the last advice.

    Entries of unavailable actions are ignored in `q`, and are 0 in the result. The value of θ is
    not checked, so that one can see what goes wrong outside [0, 1].

    >>> import aaq_jax as aaq
    >>> machine = aaq.envs.machine_replacement()
    >>> q = aaq.solve(machine, 0.7).q
    >>> bool(abs(aaq.adherence_operator(machine, q, 0.7) - q).max() < 1e-3)  # its fixed point
    True
    """
    if isinstance(adherence, Human):
        human = check_tables(adherence, problem, "the operator")
        chex.assert_shape(q, q_shape(problem, human))
        model, level = model_with_human(problem, human)
    else:
        model, level = planning_model(problem), _checked_shapes(problem, q, adherence)
    with standard_promotion():
        value = best_value(model, q.reshape(-1, q.shape[-1]), level)
        image = backup(model, value)
        return jnp.where(with_habit_column(model.available, q.shape[-1]), image, 0).reshape(q.shape)


def printed_operator(problem: Problem, q: Array, adherence: HumanLike) -> jax.Array:
    """The paper's Definition 1 as printed; [state, action].

        (𝒥Q)(x,·) = θ·max_a G(x,a) + (1−θ)·Σ_a b(a|x)·G(x,a),   G(x,a) = E[r + λ·Q(x',a) | x, a]

    It does not depend on its action argument, so its fixed point is V* repeated across actions,
    not the Q* that learning reaches. Where a is unavailable in x', the baseline's mean stands in.

    >>> import aaq_jax as aaq
    >>> machine = aaq.envs.machine_replacement()
    >>> table = aaq.printed_operator(machine, aaq.solve(machine, 0.7).q, 0.7)
    >>> bool((table[:, 0] == table[:, 1]).all())
    True
    """
    refuse_signals(problem, "the printed operator", "use the adherence operator")
    level = _checked_shapes(problem, q, adherence)
    model = planning_model(problem)
    with standard_promotion():
        q = jnp.where(model.available, q, baseline_mean(q, model.baseline)[:, None])
        same_action_next = q[model.next_state, jnp.arange(q.shape[1])[:, None]]
        g = model.reward + model.discount * (model.weight * same_action_next).sum(-1)
        return jnp.where(model.available, best_value(model, g, level)[:, None], 0)


def _checked_shapes(problem: Problem, q: Array, adherence: HumanLike) -> Numeric:
    """θ as a number or an array."""
    if isinstance(adherence, Mapping | Human):
        adherence = check_adherence(cast(AdherenceLike, adherence), problem.states, problem.actions)
    level = cast(Numeric, adherence)
    chex.assert_shape(q, q_shape(problem))
    axes = max(jnp.ndim(level), 1)
    chex.assert_is_broadcastable(jnp.shape(level), problem.mdp.available.shape[:axes])
    return level
