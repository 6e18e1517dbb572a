"""To and from Gymnasium."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from aaq_jax.humans.adherence import AdherenceLike, check_adherence
from aaq_jax.problems.adapters.toy_text import labels_of_space, outcomes_of
from aaq_jax.problems.mdp import PairError, from_outcomes
from aaq_jax.problems.policies import DEFAULT_DISCOUNT, BaselineLike
from aaq_jax.problems.problem import Problem, refuse_signals
from aaq_jax.support.checks import InputError, check_count, notify
from aaq_jax.support.extras import import_extra

if TYPE_CHECKING:
    from gymnasium import Env

_HARMLESS_WRAPPERS = ("TimeLimit", "OrderEnforcing", "PassiveEnvChecker", "RecordEpisodeStatistics")


def from_gymnasium(
    env: Env | str,
    *,
    baseline: BaselineLike = "uniform",
    discount: float = DEFAULT_DISCOUNT,
    **options: object,
) -> Problem:
    """A Problem from a toy-text environment's table `P`. A time limit is no part of the MDP.

    Args:
        env: an environment, wrapped or not, or its id; then `options` go to `gymnasium.make`.

    >>> import aaq_jax as aaq
    >>> lake = aaq.envs.from_gymnasium("FrozenLake-v1", baseline="uniform", is_slippery=False)
    >>> round(float(aaq.solve(lake, 1.0).start_value), 5)  # six steps to the goal: λ⁵
    0.59049
    """
    if isinstance(env, str):
        env = _make(env, options)
    elif options:
        raise InputError(f"{', '.join(options)}: options need an id, not an environment")
    core: Any = env.unwrapped  # the attributes of toy-text environments are in no interface
    name = core.spec.id if core.spec else type(core).__name__
    if not hasattr(core, "P"):
        raise InputError(f"{name} has no transition table P; only toy-text environments do")
    if getattr(core, "fickle_passenger", False):
        raise InputError(f"{name}: the table P does not describe a fickle passenger")
    for wrapper in _wrapper_names(env):
        if wrapper not in _HARMLESS_WRAPPERS:
            notify(f"{name}: what the wrapper {wrapper} changes is not in the table P")
    start = getattr(core, "initial_state_distrib", None)
    try:
        states, actions = (
            labels_of_space(space, getattr(core, space, None))
            for space in ("observation_space", "action_space")
        )
        rows = outcomes_of(core.P, states, actions)
        mdp = from_outcomes((len(states), len(actions)), rows, start=start)
    except PairError as error:
        raise InputError(f"{name}: in P, {error.labelled(states, actions)}") from None
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    if start is None:
        notify(f"{name} has no initial_state_distrib, so its own start is taken as uniform")
    return Problem(mdp, baseline, discount, states, actions, name=name)


def _make(env_id: str, options: dict[str, object]) -> Env:
    gymnasium = import_extra("gymnasium", "gymnasium")
    try:
        return gymnasium.make(env_id, **options)
    except (gymnasium.error.Error, ImportError, TypeError, KeyError, ValueError) as error:
        raise InputError(f"Gymnasium cannot make {env_id!r}: {error}") from None


def _wrapper_names(env: Env) -> list[str]:
    if env is env.unwrapped or not hasattr(env, "env"):
        return []
    return [type(env).__name__, *_wrapper_names(env.env)]


def to_gymnasium(
    problem: Problem, adherence: AdherenceLike, *, episode_length: int | None = None
) -> Env[int, int]:
    """A Gymnasium environment whose actions are advice to the problem's human.

    `info["action"]` is what the human did, and `info["action_mask"]` what is available now.
    Advice to take an unavailable action is not followed.

    >>> import aaq_jax as aaq
    >>> env = aaq.envs.to_gymnasium(aaq.envs.machine_replacement(), adherence=0.0)
    >>> state, info = env.reset(seed=0)
    >>> state, reward, terminated, truncated, info = env.step(1)  # advise a repair
    >>> int(info["action"])  # they wait, from habit
    0
    """
    import_extra("gymnasium", "gymnasium")
    from aaq_jax.problems.adapters.advised_human import AdvisedHuman

    mdp = problem.mdp
    refuse_signals(problem, "to_gymnasium", "use train or simulate")
    if problem.advice_cost > 0:
        raise InputError("to_gymnasium has no action for silence, so it takes no cost of advice")
    given = check_adherence(adherence, problem.states, problem.actions)
    levels = np.broadcast_to(given.T, mdp.available.T.shape).T  # [state, advised action]
    limit = np.inf if episode_length is None else check_count("episode_length", episode_length)
    return AdvisedHuman(problem, np.array(levels), limit)
