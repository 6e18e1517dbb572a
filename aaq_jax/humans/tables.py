"""A human with finitely many minds, as tables. The paper's human is the one with a single mind."""

from __future__ import annotations

from dataclasses import dataclass
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from aaq_jax.humans.acting import action_given_coin, human_action
from aaq_jax.humans.coin import NO_ADVICE
from aaq_jax.humans.events import Events
from aaq_jax.humans.human import AnyHuman, Human
from aaq_jax.humans.transition import Transition
from aaq_jax.support.checks import is_traced
from aaq_jax.support.precision import standard_promotion
from aaq_jax.support.pytrees import pytree
from aaq_jax.support.random_words import as_word, is_word, next_word, to_uniform
from aaq_jax.support.types import Array, Numeric, Shape
from aaq_jax.xla.tables import Table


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

    @property
    def is_the_papers(self) -> bool:
        """Whether they never change, and have the problem's habit."""
        return len(self.adherence) == 1 and self.baseline is None

    @property
    def has_uneven_adherence(self) -> bool:
        """Whether θ differs among the decisions in one seen mind."""
        return self.adherence.size > (self.num_minds or 1)

    def as_human(self, name: str) -> Human[jax.Array]:
        """Each function holds the tables that it reads, where `tables_in` finds them again."""
        assert self.dynamics is not None
        start, transitions, events = vars(self.dynamics).values()
        return self._human(name, self.adherence, self.baseline, start, transitions, events)

    def for_runs(self) -> Human[jax.Array]:
        """The same functions, over tables that are ready to be drawn from.

        The tables may have a leading axis, for a stack of humans.
        """
        start, transitions, events = vars(self.dynamics).values() if self.dynamics else [None] * 3
        if events is not None and events.threshold is not None:
            arrays = jnp if is_traced(events) else np
            events = Events(events.count, arrays.asarray(events.threshold, np.float32))
        adherence = _as_table(self.adherence)
        baseline, first, moves = jax.tree.map(_running_sums, (self.baseline, start, transitions))
        human = self._human("", adherence, baseline, first, moves, events)
        vars(human)["events"] = events or human.events
        if self.baseline is None:
            vars(human)["adherence_to"] = Partial(_adherence_to, adherence)
        return human

    def _human(
        self,
        name: str,
        adherence: Array | Table,
        baseline: Array | Table | None,
        start: Array | Table | None,
        transitions: Array | Table | None,
        events: Events | None,
    ) -> Human[jax.Array]:
        return Human(
            Partial(_init, start),
            Partial(_act, adherence, baseline),
            Partial(_update, transitions, events),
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


def _as_table(entries: Array | Table) -> Table:
    return entries if isinstance(entries, Table) else Table(entries.astype(np.float32))


def _running_sums(probability: Array | Table) -> Table:
    """Over the last axis. A Table holds them already."""
    if isinstance(probability, Table):
        return probability
    sums = probability.cumsum(axis=-1)
    return _as_table(sums / sums[..., -1:])


def _place_in(table: Array | Table, *index: Numeric | None) -> tuple[Numeric, ...]:
    """An index into the leading axes of a table, which is 0 on each axis of length 1."""
    pairs = zip(table.shape, index, strict=False)
    return tuple(0 if size == 1 or own is None else own for size, own in pairs)


def _draw(word: jax.Array, distributions: Array | Table, *index: Numeric) -> jax.Array:
    """From the one at `index`, by bisection: how many of its running sums a uniform has passed."""
    sums, uniform, passed = _running_sums(distributions), to_uniform(word), jnp.int32(0)
    last = sums.shape[-1] - 1
    for bit in reversed(range(last.bit_length())):
        probe = jnp.minimum(passed + (1 << bit) - 1, last)  # the last sum is 1, which none passes
        passed = jnp.where(uniform >= sums[*index, probe], probe + 1, passed)
    return passed


# A user calls these with a key, and a run with a random word. The paper's human has the mind None.


def _init(start: Array | Table | None, key: jax.Array) -> jax.Array | None:
    return None if start is None else _draw(as_word(key), start)


def _adherence_to(
    adherence: Array | Table, mind: jax.Array | None, state: jax.Array, advice: jax.Array
) -> jax.Array:
    return _as_table(adherence)[_place_in(adherence, mind, state, jnp.maximum(advice, 0))]


def _act(
    adherence: Array | Table,
    baseline: Array | Table | None,
    key: jax.Array,
    mind: jax.Array | None,
    state: jax.Array,
    advice: jax.Array,
    habit: jax.Array,
    attention: jax.Array | None = None,
) -> jax.Array:
    """With a private signal, they heed advice only with the chance `attention`."""
    if baseline is not None:
        option = jnp.where(advice == NO_ADVICE, baseline.shape[2] - 1, advice)
        # A step makes three further draws from the word of its coin.
        word = next_word(next_word(next_word(next_word(as_word(key)))))
        habit = _draw(word, baseline, *_place_in(baseline, mind, state, option))
    level = _adherence_to(adherence, mind, state, advice)
    level = level if attention is None else level * attention
    if not is_word(key):
        return human_action(key, advice, habit, level)
    action = action_given_coin(to_uniform(key), advice, habit, level)
    return _as_table(adherence).indexer.compute_once(action)


def _update(
    transitions: Array | Table | None,
    events: Events,
    key: jax.Array,
    mind: jax.Array,
    transition: Transition,
) -> jax.Array | None:
    if transitions is None:
        return None
    sums, event = _running_sums(transitions), events.of(transition).clip(0, events.count - 1)
    return sums.indexer.compute_once(_draw(as_word(key), sums, event, mind))


def _observe(mind: jax.Array) -> jax.Array:
    return mind
