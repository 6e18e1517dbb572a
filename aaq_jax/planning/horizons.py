"""A finite horizon: backward induction from a value of 0 after the last step."""

import jax
import jax.numpy as jnp
from jax import lax

from aaq_jax.planning.bellman import PlanningModel, advised_value, backup, best_value, masked
from aaq_jax.planning.solvers import Solution, greedy
from aaq_jax.support.programs import program
from aaq_jax.support.types import Array, Numeric


@program("horizon")
def optimum_by_step(model: PlanningModel, adherence: Numeric, horizon: int) -> Solution:
    """The best advice, [step, state], with V and Q at the first step."""
    level = jnp.asarray(adherence, model.reward.dtype)

    def one_step_earlier(later: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        return best_value(model, backup(model, later), level), greedy(model, later, level)

    nothing = jnp.zeros_like(model.reward[:, 0])
    second, rest = lax.scan(one_step_earlier, nothing, length=horizon - 1, reverse=True)
    value, first = one_step_earlier(second, None)
    return Solution(
        value=value,
        advice=jnp.vstack([first, rest]),
        q=masked(model, backup(model, second)),
        residual=jnp.zeros((), value.dtype),
        iterations=jnp.int32(horizon),
        converged=jnp.bool_(True),
    )


@program("horizon")
def value_by_step(
    model: PlanningModel, advice: Array, adherence: Numeric, horizon: int
) -> jax.Array:
    """V at the first step. `advice` has a step axis first, of length 1 if it never changes."""
    level = jnp.asarray(adherence, model.reward.dtype)
    by_step = jnp.asarray(advice, model.reward.dtype if advice.ndim == 3 else None)

    def one_step_earlier(done: jax.Array, later: jax.Array) -> jax.Array:
        own = by_step[(horizon - 1 - done) % len(by_step)]
        return advised_value(model, backup(model, later), own, level)

    return lax.fori_loop(0, horizon, one_step_earlier, jnp.zeros_like(model.reward[:, 0]))
