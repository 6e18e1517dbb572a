"""Advice on observations that are arrays, in the forms that users give it."""

import inspect
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from aaq_jax.humans.coin import NO_ADVICE
from aaq_jax.learners.policy import Policy, read_policy
from aaq_jax.learners.task import Task
from aaq_jax.problems.observations import call_policy
from aaq_jax.support.checks import InputError
from aaq_jax.support.types import Numeric
from aaq_jax.training.rollouts import AdviceFunction

FunctionLike: TypeAlias = Policy | Callable[..., Numeric]
"""A learned Policy, or a function of the observation and perhaps the mind."""

_NAME = "the recommendation"


def as_advice_function(advice: object, task: Task) -> AdviceFunction:
    """That of a Policy, and of no advice, is a pytree."""
    if isinstance(advice, Policy):
        _check_policy(advice, task)
        return Partial(_advice_of, advice)
    if not callable(advice):
        if isinstance(advice, int | np.integer) and advice == NO_ADVICE:
            return Partial(_silence)
        raise InputError(
            f"{_NAME} must be a function of the observation, such as a run's; or NO_ADVICE"
        )
    takes_mind = _accepts(advice, 2) and (task.num_minds > 1 or not _accepts(advice, 1))
    if takes_mind and task.num_minds == 1:
        raise InputError(f"{_NAME} takes a mind, which needs a human whose mind is seen")

    def choose(observation: jax.Array, mind: jax.Array) -> jax.Array:
        arguments = (observation, mind) if takes_mind else (observation,)
        return call_policy(_NAME, advice, task.available.shape[1], *arguments)

    return choose


def _accepts(function: Callable[..., object], arguments: int) -> bool:
    """A second parameter that has a default is the mind only if it is called so."""
    try:
        signature = inspect.signature(function)
        given = list(signature.bind(*range(arguments)).arguments)
    except TypeError:
        return False
    except ValueError:  # some built-in functions have no signature
        return arguments == 1
    last = signature.parameters[given[-1]]
    is_required = last.default is last.empty and last.kind is not last.VAR_POSITIONAL
    return arguments == 1 or is_required or last.name == "mind"


def _check_policy(policy: Policy, task: Task) -> None:
    if runs := jnp.shape(policy.diverged):
        raise InputError(
            f"{_NAME} is that of several runs, of shape {runs}: "
            "use jax.vmap(lambda policy: aaq.evaluate(problem, policy, adherence))"
        )
    learned, here = (
        f"observations of shape {getattr(each.observation, 'shape', None)} and "
        f"{each.available.shape[1]} actions"
        for each in (policy.task, task)
    )
    if learned != here:
        raise InputError(f"{_NAME} was learned for {learned}, but the problem has {here}")
    if policy.task.num_minds not in (1, task.num_minds):
        raise InputError(f"{_NAME} needs a human of whom {policy.task.num_minds} minds are seen")


def _advice_of(policy: Policy, observation: jax.Array, mind: jax.Array) -> jax.Array:
    return read_policy(policy, observation, mind).advice


def _silence(observation: jax.Array, mind: jax.Array) -> jax.Array:
    return jnp.int32(NO_ADVICE)
