"""The reward that fixed advice is expected to earn in so many decisions, restarts included."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from aaq_jax.planning.bellman import PlanningModel, advised_value, expected_next
from aaq_jax.planning.solvers import moves_under
from aaq_jax.support.programs import program
from aaq_jax.support.types import Array, Numeric

_MOST_OPERATIONS = 2 * 10**7


@program("length")
def episode_profile(
    model: PlanningModel, advice: Array, adherence: Numeric, start: Array, length: int
) -> jax.Array:
    """At each age of an episode: its expected net reward, and the chance to get there; [2, age]."""
    reward = advised_value(model, model.reward, advice, adherence)
    moves = moves_under(model, advice, jnp.asarray(adherence)) if model.next_state is None else None

    def one_step_later(value: jax.Array) -> jax.Array:
        if moves is not None:
            return moves @ value
        free = model._replace(advice_cost=0.0)
        return advised_value(free, expected_next(model, value), advice, adherence)

    def at_next_age(values: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        return jnp.stack([one_step_later(value) for value in values]), values @ start

    return lax.scan(at_next_age, jnp.stack([reward, jnp.ones_like(reward)]), length=length)[1].T


def long_run_reward(profile: np.ndarray) -> float:
    """An episode's expected reward, over its expected length."""
    reward, survival = profile
    return float(reward.sum() / survival.sum())


def episode_return(profile: np.ndarray, discount: float) -> float:
    """The expected discounted return of one episode."""
    reward, _ = profile
    return float(reward @ discount ** np.arange(len(reward)))


def expected_earnings(profile: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """The expected sum of the first `steps` rewards, where an episode restarts once it ends.

    With r_t the reward at age t, and p_k the chance that an episode lasts k steps, decision t earns
    g_t = r_t + Σ_k p_k·g_{t−k}: the renewal equation. Beyond many episodes, each further
    `length` steps are taken to earn the long-run reward, which is exact if none ends early.
    """
    reward, survival = profile
    length, ending = len(reward), -np.diff(survival, append=0)
    known = int(min(steps.max(), max(_MOST_OPERATIONS // length, 2 * length)))
    if survival[-1] > 1 - 1e-12:
        earned = np.resize(reward, known)
    else:
        from scipy.signal import lfilter  # here, since the import takes half a second

        earned = lfilter([1], np.append(1, -ending), np.pad(reward, (0, known))[:known])
    skipped = length * -(-np.maximum(steps - known, 0) // length)
    return earned.cumsum()[steps - skipped - 1] + skipped * long_run_reward(profile)
