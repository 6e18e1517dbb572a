"""Weighing silence with the paper's Q, which is indexed by the action taken.

    V(x) = H + max( θ·(max_u Q(x,u) − H) − c, 0 ),     H = Σ_u b(u|x)·Q(x,u)

c is the cost of advice. Silence wins a tie, since advice that is the habit can only tire people.
"""

import jax
import jax.numpy as jnp

from aaq_jax.humans.acting import baseline_mean
from aaq_jax.learning.equations import best_value, break_even
from aaq_jax.learning.interface import StateValues, winning_ties
from aaq_jax.learning.task import Task

WORTHLESS = -1e38
"""What silence counts for where it is not tried. An infinity would pass for a divergence."""


def silence_value(task: Task, habitual: jax.Array, adherence: jax.Array) -> jax.Array:
    """The Q below which silence is the best advice."""
    even = winning_ties(break_even(habitual, adherence, task.advice_cost))
    return jnp.where(task.tries_silence, even, WORTHLESS)


def first_silence(task: Task, by_advice: jax.Array) -> jax.Array:
    """What silence is worth to the paper's human, from each advice's net value; [state]."""
    return baseline_mean(by_advice, task.baseline) + task.advice_cost


def values_of(task: Task, q: jax.Array, baseline: jax.Array, adherence: jax.Array) -> StateValues:
    """For all states, from Q and b, [state, action], and θ, one number or [state]."""
    value = best_value(q, baseline, adherence, task.cost_if_silence_is_weighed)
    if not task.weighs_silence:
        return StateValues(q, None, value)
    return StateValues(q, silence_value(task, baseline_mean(q, baseline), adherence), value)
