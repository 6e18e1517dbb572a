"""The kinds of human in the one form that the learning step runs on."""

from __future__ import annotations

import abc
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial

from aaq_jax.humans.acting import action_given_coin
from aaq_jax.humans.coin import NO_ADVICE
from aaq_jax.humans.events import STANDARD_RESPONSES, Events, as_index
from aaq_jax.humans.human import Human, Mind
from aaq_jax.humans.tables import HumanTables, place_in
from aaq_jax.humans.transition import Transition, call_own_code
from aaq_jax.model.people import CheckedHuman
from aaq_jax.model.simulator import restart_if
from aaq_jax.support.checks import is_traced
from aaq_jax.support.pytrees import pytree
from aaq_jax.support.random_words import key_for, next_word, to_uniform
from aaq_jax.support.types import Array, Numeric
from aaq_jax.training.faults import Fault, as_mind, check_update
from aaq_jax.xla.indexing import Indexer

T = TypeVar("T")

_INIT, _ACT, _UPDATE = range(2, 5)
"""The purposes of a Human's keys. A simulator's are 0 and 1."""


class Choice(NamedTuple):
    """What a human decides on. With a private signal, they heed advice with chance `attention`."""

    state: jax.Array
    advice: jax.Array
    habit: jax.Array
    attention: jax.Array | None


class Advisee(abc.ABC, Generic[Mind]):
    """A human who draws from random 32-bit words."""

    @property
    @abc.abstractmethod
    def num_minds(self) -> int:
        """How many the adviser tells apart; 1 if they see none."""

    @property
    @abc.abstractmethod
    def events(self) -> Events:
        """What an adviser who sees the mind may take its moves to depend on."""

    @abc.abstractmethod
    def begin(self, indexer: Indexer, word: jax.Array) -> Mind:
        """The mind with which an episode begins."""

    @abc.abstractmethod
    def observe(self, mind: Mind) -> Numeric:
        """An index below `num_minds`."""

    @abc.abstractmethod
    def act(self, indexer: Indexer, word: jax.Array, mind: Mind, choice: Choice) -> jax.Array:
        """The action's index."""

    @abc.abstractmethod
    def update(self, indexer: Indexer, word: jax.Array, mind: Mind, seen: Transition) -> Mind:
        """The next mind."""

    @abc.abstractmethod
    def watch(self, fault: Fault, available: jax.Array, mind: Mind, seen: Transition) -> Fault:
        """Note what a user's code got wrong in a step. `available` is whether the action is."""

    def restart_if(self, indexer: Indexer, over: jax.Array, word: jax.Array, mind: Mind) -> Mind:
        """`begin(word) if over else mind`."""
        return restart_if(over, lambda: self.begin(indexer, word), mind)

    @property
    def is_own_code(self) -> bool:
        """Whether it must be watched for faults, even if all its functions are built in."""
        return False

    @property
    def is_the_papers(self) -> bool:
        """Whether they never change, and have the problem's habit."""
        return False

    @property
    def has_own_habit(self) -> bool:
        """Whether they may do other than the problem's baseline when they do not follow."""
        return self.is_own_code

    @property
    def has_uneven_adherence(self) -> bool | None:
        """Whether θ differs among decisions in one seen mind; None if there is no θ to speak of."""
        return None

    def adherence_to(self, indexer: Indexer, mind: Mind, choice: Choice) -> jax.Array:
        """The chance that this advice is followed, if there is any. Only some have such a θ."""
        raise NotImplementedError


AnyAdvisee: TypeAlias = Advisee[Any]
"""An advisee whose kind of mind does not matter."""


@pytree("is_seen")
@dataclass(frozen=True, eq=False)
class TableAdvisee(Advisee[jax.Array | None]):
    """HumanTables in float32, each distribution as its running sums. The paper's mind is None."""

    adherence: Array
    baseline: Array | None
    start: Array | None
    transitions: Array | None
    own_events: Events | None
    is_seen: bool

    @property
    def num_minds(self) -> int:
        return self.adherence.shape[-3] if self.is_seen else 1

    @property
    def events(self) -> Events:
        return self.own_events or STANDARD_RESPONSES

    @property
    def is_the_papers(self) -> bool:
        return self.adherence.shape[-3] == 1 and self.baseline is None

    @property
    def has_own_habit(self) -> bool:
        return self.baseline is not None

    @property
    def has_uneven_adherence(self) -> bool | None:
        if self.baseline is not None:
            return None
        return bool(np.prod(self.adherence.shape[-3:]) > self.num_minds)

    def begin(self, indexer: Indexer, word: jax.Array) -> jax.Array | None:
        return None if self.start is None else _draw(indexer, word, self.start)

    def restart_if(
        self, indexer: Indexer, over: jax.Array, word: jax.Array, mind: jax.Array | None
    ) -> jax.Array | None:
        return jax.tree.map(partial(jnp.where, over), self.begin(indexer, word), mind)

    def observe(self, mind: jax.Array | None) -> Numeric:
        return mind if self.is_seen and mind is not None else 0

    def adherence_to(self, indexer: Indexer, mind: jax.Array | None, choice: Choice) -> jax.Array:
        if self.adherence.size == 1:
            adherence = jnp.reshape(self.adherence, ())
        else:
            index = 0 if mind is None else mind, choice.state, choice.advice.clip(0)
            adherence = indexer.read(jnp.asarray(self.adherence), *place_in(self.adherence, *index))
        return adherence if choice.attention is None else adherence * choice.attention

    def act(
        self, indexer: Indexer, word: jax.Array, mind: jax.Array | None, choice: Choice
    ) -> jax.Array:
        habit = choice.habit
        if self.baseline is not None and mind is not None:
            option = jnp.where(
                choice.advice == NO_ADVICE, self.baseline.shape[2] - 1, choice.advice
            )
            place = place_in(self.baseline, mind, choice.state, option)
            habit = _draw(indexer, _unused_word(word), self.baseline, *place)
        adherence = self.adherence_to(indexer, mind, choice)
        return action_given_coin(to_uniform(word), choice.advice, habit, adherence)

    def update(
        self, indexer: Indexer, word: jax.Array, mind: jax.Array | None, seen: Transition
    ) -> jax.Array | None:
        if self.transitions is None or mind is None:
            return None
        event = self.events.of(seen).clip(0, self.events.count - 1)
        return indexer.compute_once(_draw(indexer, word, self.transitions, event, mind))

    def watch(
        self, fault: Fault, available: jax.Array, mind: jax.Array | None, seen: Transition
    ) -> Fault:
        if self.events.function is None:
            return fault
        return fault.with_event(seen.step, self.events.of(seen), self.events.count)


def _unused_word(coin: jax.Array) -> jax.Array:
    """The coin's word gives three more draws in a step: see StepWords."""
    return next_word(next_word(next_word(next_word(coin))))


def _draw(indexer: Indexer, word: jax.Array, running_sums: Array, *index: Numeric) -> jax.Array:
    """From the distribution at `index`, by bisection: how many of its sums a uniform has passed."""
    uniform, last = to_uniform(word), running_sums.shape[-1] - 1
    passed = jnp.int32(0)
    for bit in reversed(range(last.bit_length())):
        probe = jnp.minimum(passed + (1 << bit) - 1, last)  # the last sum is 1, which none passes
        has_passed = uniform >= indexer.read(jnp.asarray(running_sums), *index, probe)
        passed = jnp.where(has_passed, probe + 1, passed)
    return passed


@pytree()
@dataclass(frozen=True, eq=False)
class SimulatedAdvisee(Advisee[Mind]):
    """A Human of the user's own."""

    human: Human[Mind]

    @property
    def num_minds(self) -> int:
        return self.human.num_minds or 1

    @property
    def events(self) -> Events:
        return STANDARD_RESPONSES

    @property
    def is_own_code(self) -> bool:
        return True

    def begin(self, indexer: Indexer, word: jax.Array) -> Mind:
        return as_mind("init", self.human.init(key_for(word, _INIT)))

    def observe(self, mind: Mind) -> Numeric:
        return 0 if self.human.observe is None else as_index("observe", self.human.observe(mind))

    def act(self, indexer: Indexer, word: jax.Array, mind: Mind, choice: Choice) -> jax.Array:
        state, advice, habit, attention = choice
        if attention is not None:
            advice = jnp.where(to_uniform(word) < attention, advice, NO_ADVICE)
        return as_index("act", self.human.act(key_for(word, _ACT), mind, state, advice, habit))

    def update(self, indexer: Indexer, word: jax.Array, mind: Mind, seen: Transition) -> Mind:
        def checked_update(seen: Transition) -> Mind:
            after = as_mind("update", self.human.update(key_for(word, _UPDATE), mind, seen))
            check_update(mind, after, "the human's", "mind")
            return after

        return call_own_code(checked_update, seen)

    def watch(self, fault: Fault, available: jax.Array, mind: Mind, seen: Transition) -> Fault:
        fault = fault.with_numbers_of(seen.step, mind)
        fault = fault.with_mind(seen.step, jnp.asarray(self.observe(mind)), self.num_minds)
        return fault.with_action(seen.step, seen.action, available)


Minds: TypeAlias = tuple[object, ...]


@pytree()
@dataclass(frozen=True, eq=False)
class OneOf(Advisee[Minds]):
    """The one at index `chosen`. It lets runs against humans of different forms share a program.

    Its mind holds one for each of them, and only that of the chosen one is read.
    """

    chosen: Array
    advisees: tuple[AnyAdvisee, ...]

    def _of_chosen(self, call: Callable[[int, AnyAdvisee], T]) -> T:
        branches = [partial(call, *each) for each in enumerate(self.advisees)]
        return lax.switch(self.chosen, branches)

    @property
    def num_minds(self) -> int:
        return self.advisees[0].num_minds

    @property
    def is_own_code(self) -> bool:
        return any(advisee.is_own_code for advisee in self.advisees)

    @property
    def has_own_habit(self) -> bool:
        return any(advisee.has_own_habit for advisee in self.advisees)

    @property
    def events(self) -> Events:
        def event(seen: Transition) -> jax.Array:
            return self._of_chosen(lambda _, advisee: advisee.events.of(seen))

        count = max(advisee.events.count for advisee in self.advisees)
        return Events(count, function=Partial(event))

    @property
    def has_uneven_adherence(self) -> bool | None:
        each = [advisee.has_uneven_adherence for advisee in self.advisees]
        return None if None in each else any(each)

    def adherence_to(self, indexer: Indexer, mind: Minds, choice: Choice) -> jax.Array:
        return self._of_chosen(lambda k, advisee: advisee.adherence_to(indexer, mind[k], choice))

    def begin(self, indexer: Indexer, word: jax.Array) -> Minds:
        return tuple(advisee.begin(indexer, word) for advisee in self.advisees)

    def observe(self, mind: Minds) -> Numeric:
        return self._of_chosen(lambda k, advisee: jnp.int32(advisee.observe(mind[k])))

    def act(self, indexer: Indexer, word: jax.Array, mind: Minds, choice: Choice) -> jax.Array:
        return self._of_chosen(lambda k, advisee: advisee.act(indexer, word, mind[k], choice))

    def update(self, indexer: Indexer, word: jax.Array, mind: Minds, seen: Transition) -> Minds:
        pairs = zip(self.advisees, mind, strict=True)
        return tuple(advisee.update(indexer, word, own, seen) for advisee, own in pairs)

    def watch(self, fault: Fault, available: jax.Array, mind: Minds, seen: Transition) -> Fault:
        return self._of_chosen(lambda k, advisee: advisee.watch(fault, available, mind[k], seen))


def as_advisee(human: CheckedHuman) -> AnyAdvisee:
    """Tables may have leading axes, for a stack of humans."""
    if not isinstance(human, HumanTables):
        return SimulatedAdvisee(human)
    arrays = jnp if is_traced(human) else np

    def running_sums(probability: Array | None) -> Array | None:
        if probability is None:
            return None
        sums = arrays.cumsum(probability, axis=-1)
        return (sums / sums[..., -1:]).astype(np.float32)

    dynamics = human.dynamics
    events = None if dynamics is None else dynamics.events
    if events is not None and events.threshold is not None:
        events = Events(events.count, arrays.asarray(events.threshold, np.float32))
    return TableAdvisee(
        adherence=human.adherence.astype(np.float32),
        baseline=running_sums(human.baseline),
        start=None if dynamics is None else running_sums(dynamics.start),
        transitions=None if dynamics is None else running_sums(dynamics.transitions),
        own_events=events,
        is_seen=human.is_seen,
    )
