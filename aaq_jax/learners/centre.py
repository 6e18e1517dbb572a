"""Reward centring, by which no learner depends on where the rewards' zero lies.

Lowering every Q by a constant c changes no advice, and gives the Q of the rewards

    r − c·(1 − λ)   where the episode goes on,        r − c   where it ends.

A learner learns from those, and adds c back to report Q. So its Q starts at c. They have the mean 0
under

    c = Σ r / Σ (1 − λ·[the episode goes on])

Where nothing ends, that is the r̄/(1−λ) of Naik, Wan, Tomar and Sutton (2024). Counting the endings
keeps c near the values: for single decisions it is r̄, and at λ = 1 an episode's mean return.

Where steps cost and an ending is the goal, that mean is far too low, and a learner who starts there
stops looking for the goal. So c is at least the mean reward of the steps that end an episode.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from aaq_jax.learners.task import Task, Transition

T = TypeVar("T")

_AMPLE_WEIGHT = 100
"""In horizons or endings. Any c is right, but one that went on moving would drag Q along after α
has decayed. From here on, a learner is the paper's with another start."""


class _Mean(NamedTuple):
    """A running ratio and its denominator. With an infinite one, it stays as it is."""

    value: jax.Array
    weight: jax.Array

    def add(self, surprise: jax.Array, weight: jax.Array) -> _Mean:
        """`surprise` is the numerator's new term, less the ratio times the denominator's."""
        total = self.weight + weight
        change = surprise / jnp.where(total > 0, total, jnp.inf)
        return _Mean(self.value + change, jnp.where(total < _AMPLE_WEIGHT, total, jnp.inf))

    def fixed(self) -> _Mean:
        return self._replace(weight=jnp.where(self.weight > 0, jnp.inf, self.weight))


class Centre(NamedTuple):
    """The two means whose larger is c. With neither, c is 0.

    There is no `ending` if the task is sure to have none.
    """

    mean: _Mean | None
    ending: _Mean | None

    @staticmethod
    def init(task: Task) -> Centre:
        zero, guess = jnp.float32(0), task.ending_guess
        return Centre(_Mean(zero, zero), None if guess is None else _Mean(guess, zero))

    @property
    def value(self) -> jax.Array:
        if self.mean is None or self.ending is None:
            return jnp.float32(0) if self.mean is None else self.mean.value
        return jnp.maximum(self.mean.value, self.ending.value)

    def update(self, task: Task, seen: Transition) -> Centre:
        if self.mean is None:
            return self
        reward = task.net_reward(seen) if task.weighs_silence else seen.reward
        reward = jnp.asarray(reward, jnp.float32)
        surprise = reward - _share(task, self.mean.value, seen.terminal)
        mean = self.mean.add(surprise, _share(task, jnp.float32(1), seen.terminal))
        if self.ending is None:
            return Centre(mean, None)
        known = self.ending._replace(value=jnp.where(self.ending.weight > 0, self.ending.value, 0))
        after = known.add(reward - known.value, jnp.float32(1))
        return Centre(mean, jax.tree.map(partial(jnp.where, seen.terminal), after, self.ending))

    def fixed(self) -> Centre:
        """Each mean that rests on anything yet stays as it is."""
        return Centre(self.mean and self.mean.fixed(), self.ending and self.ending.fixed())

    def reward(self, task: Task, reward: jax.Array, terminal: jax.Array) -> jax.Array:
        """The centred reward, elementwise."""
        return jnp.asarray(reward, jnp.float32) - _share(task, self.value, terminal)

    def centred(self, task: Task, seen: Transition) -> Transition:
        return seen._replace(reward=self.reward(task, seen.reward, seen.terminal))

    def added_to(self, values: jax.Array) -> jax.Array:
        """Q or V as it is reported. The centres of many runs go with the leading axes."""
        further = (1,) * (values.ndim - self.value.ndim)
        return values + self.value.reshape(self.value.shape + further)


NO_CENTRE = Centre(None, None)


def _share(task: Task, centre: jax.Array, terminal: jax.Array) -> jax.Array:
    # The `where` parts the product from later sums, which a compiler could otherwise fuse with it
    # in ways that round differently.
    return jnp.where(terminal, centre, centre * (1 - task.discount))


def _is_centre(node: object) -> bool:
    return isinstance(node, Centre)


def has_centre(memory: object) -> bool:
    """Every built-in learner has, and so has a user's that is built on one."""
    return any(map(_is_centre, jax.tree.leaves(memory, is_leaf=_is_centre)))


def uncentred(memory: T) -> T:
    """A fresh memory whose Q starts at 0, and stays without a centre."""
    return jax.tree.map(lambda x: NO_CENTRE if _is_centre(x) else x, memory, is_leaf=_is_centre)
