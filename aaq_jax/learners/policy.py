"""Learned advice as a function of the observation, where no table can hold it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from aaq_jax.humans.coin import NO_ADVICE
from aaq_jax.learners.interface import AnyLearner
from aaq_jax.learners.networks import NetworkLike
from aaq_jax.learners.task import Task, blank_state, learner_state
from aaq_jax.learners.values import Reading, read_at
from aaq_jax.problems.observations import MaskFunction, PolicyFunction
from aaq_jax.support.checks import InputError, as_floats, as_indices, is_traced
from aaq_jax.support.programs import program
from aaq_jax.support.pytrees import Constant, is_constant, pytree
from aaq_jax.support.traces import inputs_read

T = TypeVar("T")


@pytree()
@dataclass(frozen=True, eq=False, repr=False)
class Policy:
    """What a run has learned to advise on a Simulator whose observations are arrays.

    Call it on an observation, or on any batch of them, for an action's index or `NO_ADVICE`. If the
    adviser sees a human's mind, give that index too. `evaluate` takes it as advice.

    It is a pytree, and holds only the part of the learner's memory that advice depends on. The
    Policy of many runs, as from `vmap(train)`, puts their axes first in what it returns.

    >>> import jax
    >>> import aaq_jax as aaq
    >>> def step(key, place, goes_right):  # the further right, the better
    ...     return (place + 0.2 * goes_right - 0.1).clip(-1, 1), place, False
    >>> line = aaq.Environment(lambda key: jax.random.uniform(key, minval=-1), step)
    >>> simulator = aaq.Simulator(line, num_actions=2, baseline="always:0")
    >>> policy = aaq.train(jax.random.key(0), simulator, 0.9, "dqn", steps=2_000).recommendation
    >>> policy([-0.5, 0.5]).tolist(), policy.q(0.0).shape
    ([1, 1], (2,))
    """

    task: Task
    memory: object
    diverged: jax.Array

    def __call__(self, observation: ArrayLike, mind: ArrayLike | None = None) -> jax.Array:
        """The advice, [run…, observation…]; `NO_ADVICE` if the run has diverged."""
        return self._read(observation, mind).advice

    def q(self, observation: ArrayLike, mind: ArrayLike | None = None) -> jax.Array:
        """Q, [run…, observation…, action]. Where silence is weighed, what each advice is worth."""
        return self._read(observation, mind).values.q

    def save(self, path: str | Path) -> None:
        """Write its numbers as one `.npz` file, with no pickle and no code."""
        from aaq_jax.learners.policy_files import save_policy

        save_policy(self, path)

    @staticmethod
    def load(
        path: str | Path,
        *,
        baseline: PolicyFunction | str | None = None,
        network: NetworkLike | None = None,
        available: MaskFunction | None = None,
        learner: AnyLearner | None = None,
    ) -> Policy:
        """Read a saved Policy. Give it again each of your own functions that it was trained with.

        The file holds their answers to a few observations, and refuses functions that give others.

        Args:
            baseline, available: the Simulator's.
            network: that of `dqn`.
            learner: in place of that, the whole Learner; needed for one of your own.
        """
        from aaq_jax.learners.policy_files import load_policy

        return load_policy(path, baseline, network, available, learner)

    def _read(self, observation: ArrayLike, mind: ArrayLike | None) -> Reading:
        observations = self._check_observations(observation)
        assert self.task.observation is not None
        batch = observations.shape[: observations.ndim - self.task.observation.ndim]
        minds = self._check_minds(mind)
        try:
            batch = np.broadcast_shapes(batch, minds.shape)
        except ValueError:
            raise InputError(f"mind has shape {minds.shape}, but the batch has {batch}") from None
        observations = jnp.broadcast_to(observations, batch + self.task.observation.shape)
        return _read_all(self, observations, jnp.broadcast_to(minds, batch))

    def _check_observations(self, given: ArrayLike) -> jax.Array:
        form = self.task.observation
        assert form is not None
        if not is_traced(given) and not np.isfinite(as_floats("observation", given)).all():
            raise InputError("observation must be finite")
        observations = jnp.asarray(given if is_traced(given) else np.asarray(given))
        if observations.shape[max(observations.ndim - form.ndim, 0) :] != form.shape:
            raise InputError(
                f"an observation has shape {form.shape}, which must be the last axes; "
                f"not {observations.shape}"
            )
        converted = observations.astype(form.dtype)
        is_whole = not jnp.issubdtype(form.dtype, jnp.floating)
        if is_whole and not is_traced(converted) and not np.array_equal(converted, observations):
            raise InputError(
                f"observation must hold {form.dtype.name} values, as it did in training"
            )
        return converted

    def _check_minds(self, mind: ArrayLike | None) -> jax.Array:
        count = self.task.num_minds
        if mind is None:
            if count > 1:
                raise InputError(f"this advice depends on the mind: give one from 0 to {count - 1}")
            return jnp.int32(0)
        if count > 1 and not is_traced(mind):
            minds = as_indices("mind", mind)
            if len(outside := minds[(minds < 0) | (minds >= count)]):
                raise InputError(f"mind must be from 0 to {count - 1}, not {outside[0]}")
        return jnp.asarray(mind, jnp.int32)

    def __repr__(self) -> str:
        runs = getattr(self.diverged, "shape", ())
        return (
            f"Policy(observations of shape {getattr(self.task.observation, 'shape', '?')}"
            + f" and {self.task.num_minds} minds" * (self.task.num_minds > 1)
            + f", runs of shape {runs}" * bool(runs)
            + ")"
        )


def read_policy(policy: Policy, observation: jax.Array, mind: jax.Array) -> Reading:
    """For one run and one observation, with no checks."""
    state = learner_state(policy.task, observation, mind)
    advice, values = read_at(policy.task, whole_memory(policy), state)
    return Reading(jnp.where(policy.diverged, NO_ADVICE, advice), values)


def whole_memory(policy: Policy) -> object:
    """With zeros in place of what it has dropped."""

    def restored(leaf: object) -> object:
        is_dropped = isinstance(leaf, _Dropped)
        return jnp.zeros(*leaf.value) if is_dropped else leaf  # type: ignore[attr-defined]

    return jax.tree.map(restored, policy.memory, is_leaf=is_constant)


@program()
def _read_all(policy: Policy, observations: jax.Array, minds: jax.Array) -> Reading:
    read: Callable[..., Reading] = read_policy
    for _ in range(minds.ndim):
        read = jax.vmap(read, (None, 0, 0))
    for _ in range(policy.diverged.ndim):
        read = jax.vmap(read, (0, None, None))
    return read(policy, observations, minds)


@jax.tree_util.register_static
class _Dropped(Constant):
    """The shape and the dtype of an array that no advice depends on, such as a replay."""


def policy_in(task: Task, memory: object, state: jax.Array) -> Policy:
    """A run has diverged if its Q is not finite at `state`."""
    _, values = read_at(task, memory, state)
    kept = _only_what_is_read(partial(read_at, task, state=blank_state(task)), memory)
    is_finite = jnp.isfinite(values.q).any() & ~jnp.isnan(values.q).any()
    return Policy(task, kept, ~(is_finite & jnp.isfinite(values.believed_value)))


def _only_what_is_read(function: Callable[[T], object], tree: T) -> T:
    leaves, structure = jax.tree.flatten(tree)
    kept = [
        leaf if is_read else _Dropped((jnp.shape(leaf), jax.typeof(leaf).dtype))
        for leaf, is_read in zip(leaves, inputs_read(jax.make_jaxpr(function)(tree)), strict=True)
    ]
    return jax.tree.unflatten(structure, kept)
