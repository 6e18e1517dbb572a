"""From gymnax, whose `step` returns five values up to 0.0.9, and six from 1.0 on."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from aaq_jax.problems.observations import MaskFunction, PolicyFunction
from aaq_jax.problems.policies import BaselineLike
from aaq_jax.problems.simulator import Environment, Simulator
from aaq_jax.support.checks import InputError, is_traced
from aaq_jax.support.extras import import_extra
from aaq_jax.support.labels import Labels
from aaq_jax.support.pytrees import form_of
from aaq_jax.support.random_words import seed_key
from aaq_jax.support.types import Numeric

FromGymnax: TypeAlias = Any
"""An environment, or its parameters, state or observation. Wrappers share no class with them."""


class GymnaxPosition(NamedTuple):
    """gymnax gives an observation only with a step, and it may be noisy. So it is kept."""

    observation: FromGymnax
    state: FromGymnax
    age: jax.Array


class _Step(NamedTuple):
    """Where an episode is over, `observation` is of the next one. An old `step` has neither
    `truncated` nor the `final` observation, from `info`."""

    observation: FromGymnax
    state: FromGymnax
    reward: jax.Array
    terminal: jax.Array
    truncated: jax.Array | None = None
    final: FromGymnax = None


def from_gymnax(
    env: FromGymnax,
    *,
    baseline: PolicyFunction | BaselineLike,
    discount: Numeric = 0.99,
    params: FromGymnax = None,
    observe: Callable[[FromGymnax], Numeric] | None = None,
    available: MaskFunction | None = None,
    advice_cost: Numeric = 0.0,
    rollouts: int = 256,
    horizon: int | None = None,
    actions: Labels = (),
    **options: object,
) -> Simulator[GymnaxPosition]:
    """A Simulator from a gymnax environment with discrete actions.

    Its time limit cuts an episode off, but is no termination: the last observation keeps its value.
    The limit is the default `horizon`. No episode lasts beyond it, whatever the horizon. From
    gymnax 1.0 on, a step that returns `terminated` is a termination, at the limit too.

    Args:
        env: an environment, wrapped or not; the pair that `gymnax.make` returns; or an id, and
            then `options` go to `gymnax.make`.
        baseline: the habit, as a JAX function from an observation to an action's index or to the
            probability of each action; or "uniform", or "always:ACTION".
        params: the environment's, or a dict of changes to its own: {"max_steps_in_episode": 100}.
        observe: maps gymnax's observation to the array that the learner and the human see.

    The other arguments are a Simulator's.

    >>> import aaq_jax as aaq
    >>> cart = aaq.envs.from_gymnax("CartPole-v1", baseline=lambda seen: seen[2] > 0, discount=1)
    >>> 35 < float(aaq.evaluate(cart, aaq.NO_ADVICE, 0.0)) < 50  # the steps that the habit lasts
    True
    """
    env, params = _with_params(env, params, options)
    name = str(getattr(env, "name", type(env).__name__))
    if (count := getattr(env.action_space(params), "n", None)) is None:
        raise InputError(f"the actions of {name} are continuous, and advice needs a finite set")
    first = _step(env, seed_key(0), env.reset(seed_key(0), params)[1], jnp.int32(0), params)
    limit, has_final = _time_limit(params, first), _has_final_observation(env, first)

    def reset(key: jax.Array) -> GymnaxPosition:
        observation, state = env.reset(key, params)
        return GymnaxPosition(observation, state, jnp.int32(0))

    def step(
        key: jax.Array, position: GymnaxPosition, action: jax.Array
    ) -> tuple[GymnaxPosition, jax.Array, jax.Array, jax.Array]:
        after, age = _step(env, key, position.state, action, params), position.age + 1
        if after.truncated is None:
            truncated = jnp.bool_(False) if limit is None else after.terminal & (age >= limit)
        else:
            truncated = after.truncated & ~after.terminal

        def before_the_reset() -> tuple[FromGymnax, jax.Array]:
            """The same step under a later limit tells what happened, through every wrapper."""
            later = dataclasses.replace(params, max_steps_in_episode=limit + 1)  # type: ignore[operator]
            again = _step(env, key, position.state, action, later)
            if again.truncated is None:
                return again.observation, again.terminal
            last = after.final if has_final else again.observation  # if a rule of its own cuts
            return _where(again.truncated, last, again.observation), after.terminal

        observation, terminal = as_returned = after.observation, after.terminal
        if has_final and (limit is None or _steps_as_gymnax_does(env)):
            observation = _where(truncated, after.final, observation)
        elif limit is not None:
            observation, terminal = lax.cond(truncated, before_the_reset, lambda: as_returned)
        return GymnaxPosition(observation, after.state, age), after.reward, terminal, truncated

    def seen(position: GymnaxPosition) -> Numeric:
        return position.observation if observe is None else observe(position.observation)

    return Simulator(
        Environment(reset, step),
        num_actions=int(count),
        baseline=baseline,
        discount=discount,
        observe=seen,
        available=available,
        rollouts=rollouts,
        horizon=limit if horizon is None else horizon,
        actions=actions,
        name=name,
        advice_cost=advice_cost,
    )


def _step(
    env: FromGymnax, key: jax.Array, state: FromGymnax, action: jax.Array, params: FromGymnax
) -> _Step:
    observation, state, reward, terminal, *truncated, info = env.step(key, state, action, params)
    reward, terminal = jnp.squeeze(reward), jnp.squeeze(terminal).astype(bool)
    if not truncated:
        return _Step(observation, state, reward, terminal)
    is_cut = jnp.squeeze(truncated[0]).astype(bool)
    return _Step(observation, state, reward, terminal, is_cut, info.get("final_observation"))


def _where(condition: jax.Array, first: FromGymnax, second: FromGymnax) -> FromGymnax:
    return jax.tree.map(partial(jnp.where, condition), first, second)


def _steps_as_gymnax_does(env: FromGymnax) -> bool:
    """Whether its `step` is gymnax's own, through all wrappers. That keeps `info` true."""
    inner = vars(env).get("_env")
    return _is_of_gymnax(env.step) and (inner is None or _steps_as_gymnax_does(inner))


def _is_of_gymnax(method: object) -> bool:
    return str(getattr(method, "__module__", "")).startswith("gymnax.")


def _has_final_observation(env: FromGymnax, first: _Step) -> bool:
    """Whether `info` holds the observation as it is returned, which a wrapper may have changed."""
    returned, copy = jax.tree.leaves(first.observation), jax.tree.leaves(first.final)
    if form_of(first.observation) == form_of(first.final) and (
        is_traced(first)
        or first.terminal
        or first.truncated
        or all(map(np.array_equal, returned, copy))
    ):
        return True
    if hasattr(env, "is_truncated") and not _is_of_gymnax(env.is_truncated):
        raise InputError(
            'a wrapper changes the observation but not info["final_observation"], and the '
            "environment cuts episodes off by a rule of its own, so their last observations are "
            "lost. Change that copy too, or give the change as observe="
        )
    return False


def _time_limit(params: FromGymnax, first: _Step) -> int | None:
    limit = getattr(params, "max_steps_in_episode", None)
    if is_traced(limit):
        raise InputError("max_steps_in_episode cannot be traced")
    # 1 is the default of gymnax's base class, which an old environment is free to ignore.
    if limit is None or (limit == 1 and first.truncated is None):
        return None
    return int(limit)


def _with_params(
    env: FromGymnax, params: FromGymnax, options: dict[str, object]
) -> tuple[FromGymnax, FromGymnax]:
    own = None
    if isinstance(env, str):
        env, own = _make(env, options)
    elif options:
        raise InputError(f"{', '.join(options)}: options need an id, not an environment")
    elif isinstance(env, tuple) and len(env) == 2:
        env, own = env
    needed = "reset", "step", "action_space", "default_params"
    if isinstance(env, type) or not all(hasattr(env, name) for name in needed):
        raise InputError(f"env must be an instance of a gymnax environment, or an id; not {env!r}")
    own = env.default_params if own is None else own
    if not isinstance(params, Mapping):
        return env, own if params is None else params
    try:
        return env, dataclasses.replace(own, **params)
    except TypeError as error:
        raise InputError(f"params: {error}") from None


def _make(env_id: str, options: dict[str, object]) -> tuple[FromGymnax, FromGymnax]:
    on_a_gpu = '. It needs an older JAX, so on a GPU add "jax[cuda13]<0.12" (or cuda12) to either'
    gymnax = import_extra("gymnax", "gymnax", on_a_gpu)
    try:
        return gymnax.make(env_id, **options)
    except (TypeError, ValueError, OSError) as error:
        hint = ". To change its parameters, give params={name: value}" * bool(options)
        raise InputError(f"gymnax cannot make {env_id!r}: {error}{hint}") from None
