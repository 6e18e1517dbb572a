"""Weighing silence with the paper's Q, which is indexed by the action taken.

    V(x) = H + max( θ·(max_u Q(x,u) − H) − c, 0 ),     H = Σ_u b(u|x)·Q(x,u)

c is the cost of advice. Silence wins a tie, since advice that is the habit can only tire people.
"""

import jax
import jax.numpy as jnp

from aaq_jax.humans.acting import baseline_mean
from aaq_jax.humans.coin import state_value
from aaq_jax.learning.interface import StateValues, winning_ties
from aaq_jax.learning.task import Task

_LEAST_ADHERENCE = 1e-6

WORTHLESS = -1e38
"""What silence counts for where it is not tried. An infinity would pass for a divergence."""


def best_value(task: Task, best: jax.Array, habitual: jax.Array, adherence: jax.Array) -> jax.Array:
    """V, elementwise, from max Q and H. It is the paper's unless the task weighs silence."""
    advised = state_value(best, habitual, adherence)
    return jnp.maximum(advised - task.advice_cost, habitual) if task.weighs_silence else advised


def break_even(task: Task, habitual: jax.Array, adherence: jax.Array) -> jax.Array:
    """H + c/θ: the Q from which on an advice is better than silence."""
    even = winning_ties(habitual + task.advice_cost / jnp.maximum(adherence, _LEAST_ADHERENCE))
    return jnp.where(task.tries_silence, even, WORTHLESS)


def first_silence(task: Task, by_advice: jax.Array) -> jax.Array:
    """What silence is worth to the paper's human, from each advice's net value; [state]."""
    return baseline_mean(by_advice, task.baseline) + task.advice_cost


def values_of(task: Task, q: jax.Array, baseline: jax.Array, adherence: jax.Array) -> StateValues:
    """For all states, from Q and b, [state, action], and θ, one number or [state]."""
    habitual = baseline_mean(q, baseline)
    silence = break_even(task, habitual, adherence) if task.weighs_silence else None
    return StateValues(q, silence, best_value(task, q.max(axis=-1), habitual, adherence))
