"""The equations of adherence-aware Q-learning, as functions of arrays.

Faros, Dave and Malikopoulos, "A Q-learning Approach for Adherence-Aware Recommendations" (arXiv
2309.06519), Algorithm 1. x is a state, u the action that the human took, b their baseline, θ their
adherence and λ the discount.

    V(x)    = θ·max_a Q(x,a) + (1−θ)·Σ_a b(a|x)·Q(x,a)         best_value
    δ       = r + λ·V(x') − Q(x,u)                             td_error
    Q(x,u) += α·δ                                              QTable.learn

To change the target, edit `best_value`: `aware` and `fitted` then learn by it, and report it as
their estimated value. For a human whose mind is seen, such as `fatigue`, `aware` learns by
`best_value_by_mind` instead. `dqn` and `pooled` have targets of their own, and the exact answers
that score all learners do not come through this file.
"""

import jax
import jax.numpy as jnp

from aaq_jax.humans.acting import baseline_mean
from aaq_jax.humans.coin import state_value
from aaq_jax.humans.events import IGNORED, SILENCE
from aaq_jax.learners.step_arguments import as_rows, check_step
from aaq_jax.support.checks import check_shape
from aaq_jax.support.precision import standard_promotion
from aaq_jax.support.types import Numeric
from aaq_jax.xla.portable import max_of_first_axis, sum_in_fixed_order

_LEAST_ADHERENCE = 1e-6


def td_error(
    q: jax.Array,
    action: Numeric,
    reward: Numeric,
    discount: Numeric,
    next_q: jax.Array,
    next_baseline: jax.Array,
    adherence: Numeric,
    *,
    advice_cost: Numeric | None = None,
) -> jax.Array:
    """δ = r + λ·V(x') − Q(x,u) of one step, with V = θ·max Q + (1−θ)·Σ b·Q.

    At θ = 1 it is the error of Q-learning. No gradient flows through the target, so δ²/2 is a loss
    for a network. For a batch, `vmap` it.

    Args:
        q: Q(x,·), [action].
        action: u, the index of the action that the human took, advised or not.
        reward: r.
        discount: λ; or 0, if the episode has ended.
        next_q: Q(x',·), [action], with −∞ for an action that is not available.
        next_baseline: b(u|x'), [action]: what the human would do unadvised.
        adherence: θ, or its estimate.
        advice_cost: of showing advice. If it is given, V also weighs silence.

    >>> import jax.numpy as jnp
    >>> import aaq_jax as aaq
    >>> q, next_q, habit = jnp.array([1.0, 3.0]), jnp.array([6.0, 10.0]), jnp.array([1.0, 0.0])
    >>> float(aaq.td_error(q, 1, 2.0, 0.5, next_q, habit, adherence=0.25))  # 2 + ½·7 − 3
    2.5
    """
    q, next_q, next_baseline = as_rows(q=q, next_q=next_q, next_baseline=next_baseline)
    check_step(action, reward, discount, next_baseline, adherence, advice_cost)
    next_value = best_value(next_q, next_baseline, adherence, advice_cost)
    check_shape("best_value's result", next_value, ())
    return jax.lax.stop_gradient(td_target(reward, discount, next_value)) - q[action]


def best_value(
    q: jax.Array, baseline: jax.Array, adherence: Numeric, advice_cost: Numeric | None = None
) -> jax.Array:
    """V(x) under the best advice. With a cost c, the better of that less c, and of silence.

    `q` and `baseline` are [action] in a step, and [state, action] when a run is scored, so reduce
    the last axis only. Q is −∞ for an unavailable action, and 0·−∞ is NaN: weigh Q with
    `baseline_mean`. Rewards are centred by default, so adding a constant to Q must add the same
    to V. `q` may be a table's `Row`; for `jax.lax`, take `jnp.asarray(q)`.
    """
    advised = q.max(axis=-1)  # max_a Q(x,a), if the human follows
    habitual = baseline_mean(q, baseline)  # Σ_a b(a|x)·Q(x,a), if not
    value = state_value(advised, habitual, adherence)  # θ·advised + (1−θ)·habitual
    return value if advice_cost is None else jnp.maximum(value - advice_cost, habitual)


def td_target(reward: Numeric, discount: Numeric, next_value: Numeric) -> jax.Array:
    """r + λ·V(x'), elementwise. Where λ is 0, V(x') may be anything."""
    with standard_promotion():
        return jnp.add(reward, discount * jnp.where(discount == 0, 0, next_value))


def discount_after(terminal: jax.Array, discount: jax.Array) -> jax.Array:
    """λ, or 0 once the episode has ended."""
    return jnp.where(terminal, 0, discount)


def default_step_size(visits: jax.Array, discount: jax.Array) -> jax.Array:
    """α = (1 + 3·(1−λ)·n)^(−3/4) after n earlier visits, with 1−λ at least 0.02.

    It stays large for about a horizon's worth of visits, while values still travel between
    states, and then decays with Σα = ∞ and Σα² < ∞, as Theorem 1 asks.
    """
    root = jnp.sqrt(1 + 3 * jnp.maximum(1 - discount, 0.02) * visits.astype(jnp.float32))
    return 1 / (root * jnp.sqrt(root))  # two roots cost much less than one power


def break_even(habitual: jax.Array, adherence: Numeric, advice_cost: Numeric) -> jax.Array:
    """Σ b·Q + c/θ: the Q from which on an advice is better than silence."""
    return habitual + advice_cost / jnp.maximum(adherence, _LEAST_ADHERENCE)


# For a human whose mind m is seen, Q has an entry for each response k to advice: there was none, it
# was ignored, or it was taken. `aware` and `dqn` then learn
#
#     V(x,m)     = max over advice and silence of  Σ_u π̂(u | x, m, advice)·Q(x,u,k,m) − c
#     δ(k,m)     = r + λ·Σ_m' T̂(m' | m, event)·V(x',m') − Q(x,u,k,m)
#
# With one mind and one response these are the equations above. They work on leading axes alone,
# since a CPU's batch of runs adds its own behind.


def advice_values(
    taken: jax.Array,
    ignored: jax.Array | None,
    habitual: jax.Array,
    baseline: jax.Array | None,
    adherence: jax.Array,
    advice_cost: jax.Array,
    available: jax.Array | None,
) -> tuple[jax.Array, jax.Array]:
    """What each advice is worth in one state, [action, mind], and what silence is, [mind].

    Args:
        taken: Q after advice that is taken, [action, mind].
        ignored: the same after advice that is not; None if the mind moves alike after both.
        habitual: Σ_u b(u|x)·Q, [response, mind].
        baseline: [action, mind]; None if `ignored` is.
        adherence: θ̂, [mind].
        available: bool [action]; None if all are.
    """
    unheeded = habitual[None, min(IGNORED, len(habitual) - 1)]
    if ignored is not None and baseline is not None:  # advice is also taken if it is the habit
        unheeded += jnp.where(baseline > 0, baseline * (taken - ignored), 0)
    advised = state_value(taken, unheeded, adherence[None]) - advice_cost[None, None]
    if available is not None:
        advised = jnp.where(available[:, None], advised, -jnp.inf)
    return advised, habitual[SILENCE]


def best_value_by_mind(advised: jax.Array, silent: jax.Array) -> jax.Array:
    """V(x,m), [mind], from what `advice_values` gives."""
    return jnp.maximum(max_of_first_axis(advised), silent)


def habitual_values(q: jax.Array, baseline: jax.Array) -> jax.Array:
    """Σ_u b(u|x)·Q, [response, mind], of Q [action, response, mind] and b [action, mind]."""
    return baseline_mean(q, baseline[:, None], axis=0)


def after_moves(moves: jax.Array, value: jax.Array) -> jax.Array:
    """Σ_m' T̂(m' | m, event)·V(m'), [event, mind], from the counts [event, mind, next mind].

    Until a mind has met an event, the event is taken to leave it as it is.
    """
    counts, value = moves.astype(jnp.float32), value[None]
    total, weighted = sum_in_fixed_order(counts, 2), baseline_mean(value[None], counts, 2)
    return jnp.where(total > 0, weighted / jnp.maximum(total, 1), value)
