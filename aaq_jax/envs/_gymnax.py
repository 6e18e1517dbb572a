"""From gymnax, whose `step` returns five values up to 0.0.9, and six from 1.0 on."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax

from aaq_jax.model.laws import BaselineLike
from aaq_jax.model.observations import PolicyFunction
from aaq_jax.model.simulator import Environment, Simulator
from aaq_jax.support.checks import InputError, is_traced
from aaq_jax.support.extras import import_extra
from aaq_jax.support.labels import Labels
from aaq_jax.support.types import Numeric

FromGymnax: TypeAlias = Any
"""An environment, or its parameters, state or observation. Wrappers share no class with them."""


class GymnaxPosition(NamedTuple):
    """gymnax gives an observation only with a step, and it may be noisy. So it is kept."""

    observation: FromGymnax
    state: FromGymnax
    age: jax.Array


def from_gymnax(
    env: FromGymnax,
    *,
    baseline: PolicyFunction | BaselineLike,
    discount: Numeric = 0.99,
    params: FromGymnax = None,
    observe: Callable[[FromGymnax], Numeric] | None = None,
    advice_cost: Numeric = 0.0,
    rollouts: int = 256,
    actions: Labels = (),
    **options: object,
) -> Simulator[GymnaxPosition]:
    """A Simulator from a gymnax environment with discrete actions.

    Its time limit cuts an episode off, but is no termination: the last observation keeps its value.
    The limit is the Simulator's `horizon`.

    Args:
        env: an environment, wrapped or not; the pair that `gymnax.make` returns; or an id, and
            then `options` go to `gymnax.make`.
        baseline: the habit, as a JAX function from an observation to an action's index or to the
            probability of each action; or "uniform", or "always:ACTION".
        params: the environment's. Default: its own.
        observe: maps gymnax's observation to the array that the learner and the human see.

    The other arguments are a Simulator's.

    >>> import aaq_jax as aaq
    >>> cart = aaq.envs.from_gymnax("CartPole-v1", baseline=lambda seen: seen[2] > 0, discount=1)
    >>> 35 < aaq.evaluate(cart, aaq.NO_ADVICE, 0.0) < 50  # the steps that the habit lasts
    np.True_
    """
    own_params = None
    if isinstance(env, str):
        env, own_params = _make(env, options)
    elif options:
        raise InputError(f"{', '.join(options)}: options need an id, not an environment")
    elif isinstance(env, tuple) and len(env) == 2:
        env, own_params = env
    if not all(hasattr(env, name) for name in ("reset", "step", "action_space", "default_params")):
        raise InputError(f"env must be a gymnax environment or its id, not a {type(env).__name__}")
    params = next(each for each in (params, own_params, env.default_params) if each is not None)
    name = str(getattr(env, "name", type(env).__name__))
    if (count := getattr(env.action_space(params), "n", None)) is None:
        raise InputError(f"the actions of {name} are continuous, and advice needs a finite set")
    limit: FromGymnax = getattr(params, "max_steps_in_episode", None)
    if is_traced(limit):
        raise InputError("max_steps_in_episode cannot be traced")

    def reset(key: jax.Array) -> GymnaxPosition:
        observation, state = env.reset(key, params)
        return GymnaxPosition(observation, state, jnp.int32(0))

    def step(
        key: jax.Array, position: GymnaxPosition, action: jax.Array
    ) -> tuple[GymnaxPosition, jax.Array, jax.Array, jax.Array]:
        returned, age = env.step(key, position.state, action, params), position.age + 1
        if len(returned) == 6:
            _, state, reward, terminal, truncated, info = returned
            observation = info["final_observation"]
        else:
            observation, state, reward, terminal, _ = returned
            truncated = terminal & (age >= limit) if limit is not None else jnp.bool_(False)

            def without_the_limit() -> tuple[FromGymnax, jax.Array]:
                """This `step` has taken the limit for an end, and has already begun anew."""
                longer = dataclasses.replace(params, max_steps_in_episode=limit + 1)
                observation, _, _, terminal, _ = env.step(key, position.state, action, longer)
                return observation, terminal

            if limit is not None:
                as_returned = observation, terminal
                observation, terminal = lax.cond(truncated, without_the_limit, lambda: as_returned)
        return (
            GymnaxPosition(observation, state, age),
            jnp.squeeze(reward),
            jnp.squeeze(terminal),
            jnp.squeeze(truncated),
        )

    def seen(position: GymnaxPosition) -> Numeric:
        return position.observation if observe is None else observe(position.observation)

    return Simulator(
        Environment(reset, step),
        num_actions=int(count),
        baseline=baseline,
        discount=discount,
        observe=seen,
        rollouts=rollouts,
        horizon=None if limit is None else int(limit),
        actions=actions,
        name=name,
        advice_cost=advice_cost,
    )


def _make(env_id: str, options: dict[str, object]) -> tuple[FromGymnax, FromGymnax]:
    gymnax = import_extra("gymnax", "gymnax")
    try:
        return gymnax.make(env_id, **options)
    except (TypeError, ValueError, OSError) as error:
        raise InputError(f"gymnax cannot make {env_id!r}: {error}") from None
