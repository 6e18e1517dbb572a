"""A human with finitely many minds, as tables. The paper's human is the one with a single mind."""

from __future__ import annotations

from dataclasses import dataclass
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from aaq_jax.humans.acting import human_action
from aaq_jax.humans.events import Events
from aaq_jax.humans.human import AnyHuman, Human
from aaq_jax.humans.transition import Transition
from aaq_jax.support.precision import standard_promotion
from aaq_jax.support.pytrees import pytree
from aaq_jax.support.types import Array, Numeric, Shape


@pytree()
@dataclass(frozen=True, eq=False)
class Dynamics:
    """How a mind begins and moves.

    Attributes:
        start: the distribution of an episode's first mind, [mind].
        transitions: T(m' | m, event), [event, mind, next mind].
    """

    start: Array
    transitions: Array
    events: Events


@pytree("is_seen")
@dataclass(frozen=True, eq=False)
class HumanTables:
    """π(u | x, m, a) = θ(m,x,a)·1[u = a] + (1 − θ(m,x,a))·b(u | m,x,a), with θ = 0 in silence.

    An axis of length 1 stands for all states, or all advice.

    Attributes:
        adherence: θ, [mind, state, advised action].
        baseline: b, [mind, state, advice, action], where the last advice is silence; None for the
            problem's.
        dynamics: None for the paper's human, who has no state of their own.
        is_seen: whether the adviser sees the mind.
    """

    adherence: Array
    baseline: Array | None = None
    dynamics: Dynamics | None = None
    is_seen: bool = False

    @staticmethod
    def of_adherence(adherence: Array) -> HumanTables:
        """The paper's human, from θ with shape (), [state] or [state, advised action]."""
        return HumanTables(adherence.reshape(1, *adherence.shape, *[1] * (2 - adherence.ndim)))

    def as_adherence(self) -> Array:
        """The inverse of `of_adherence`."""
        _, states, actions = self.adherence.shape
        return self.adherence.reshape((states, actions)[: 2 if actions > 1 else int(states > 1)])

    @property
    def num_minds(self) -> int | None:
        """As in a Human: how many the adviser tells apart, if they see any."""
        return len(self.adherence) if self.is_seen else None

    @property
    def mind_axis(self) -> Shape:
        """That of exact answers, seen or not: () for the paper's human, and else (minds,)."""
        return () if self.dynamics is None else self.adherence.shape[:1]

    def first_pairs(self, start: Array) -> Array:
        """The distribution of the first (x, m), [state · mind], from that of the first state."""
        if self.dynamics is None:
            return start
        with standard_promotion():
            return (start[:, None] * self.dynamics.start[None]).ravel()

    @property
    def has_hidden_minds(self) -> bool:
        return not self.is_seen and len(self.adherence) > 1

    def as_human(self, name: str) -> Human[jax.Array]:
        """Each function holds the tables that it reads, where `tables_in` finds them again."""
        assert self.dynamics is not None
        return Human(
            Partial(_init, self.dynamics.start),
            Partial(_act, self.adherence, self.baseline),
            Partial(_update, self.dynamics.transitions, self.dynamics.events),
            Partial(_observe) if self.is_seen else None,
            self.num_minds,
            name,
        )


def tables_in(human: AnyHuman) -> HumanTables | None:
    """None unless all of its functions are those of `as_human`, for one number of minds."""
    parts = cast(tuple[Partial, ...], (human.init, human.act, human.update))
    observe = cast(Partial | None, human.observe)
    if [part.func for part in parts] != [_init, _act, _update]:
        return None
    (start,), (adherence, baseline), (transitions, events) = (part.args for part in parts)
    minds = start.shape[-1]
    if observe is not None and (observe.func is not _observe or human.num_minds != minds):
        return None
    if adherence.shape[-3] != minds or transitions.shape[-1] != minds:
        return None
    return HumanTables(adherence, baseline, Dynamics(start, transitions, events), bool(observe))


def place_in(table: Array, *index: Numeric) -> tuple[Numeric, ...]:
    """An index into the leading axes of a table, which is 0 on each axis of length 1."""
    return tuple(0 if size == 1 else own for size, own in zip(table.shape, index, strict=False))


def _draw(key: jax.Array, probability: Array) -> jax.Array:
    return jax.random.categorical(key, jnp.log(probability)).astype(jnp.int32)


def _init(start: Array, key: jax.Array) -> jax.Array:
    return _draw(key, start)


def _act(
    adherence: Array,
    baseline: Array | None,
    key: jax.Array,
    mind: jax.Array,
    observation: jax.Array,
    advice: jax.Array,
    habit: jax.Array,
) -> jax.Array:
    coin_key, habit_key = jax.random.split(key)
    index = mind, observation, advice  # `NO_ADVICE` indexes the last advice
    if baseline is not None:
        habit = _draw(habit_key, jnp.asarray(baseline)[place_in(baseline, *index)])
    level = jnp.asarray(adherence, np.float32)[place_in(adherence, *index)]
    return human_action(coin_key, advice, habit, level)


def _update(
    transitions: Array, events: Events, key: jax.Array, mind: jax.Array, transition: Transition
) -> jax.Array:
    return _draw(key, jnp.asarray(transitions)[events.of(transition), mind])


def _observe(mind: jax.Array) -> jax.Array:
    return mind
