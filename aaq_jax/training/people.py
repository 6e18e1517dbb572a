"""Any human as a Human that a run can take, whose functions draw from random words."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial

from aaq_jax.humans.coin import NO_ADVICE
from aaq_jax.humans.events import Events, as_index
from aaq_jax.humans.human import AnyHuman, Human, Mind
from aaq_jax.humans.tables import HumanTables
from aaq_jax.humans.transition import Transition
from aaq_jax.problems.people import CheckedHuman
from aaq_jax.support.pytrees import StaticPartial
from aaq_jax.support.random_words import key_for, to_uniform
from aaq_jax.support.types import Array, Numeric
from aaq_jax.training.faults import as_mind, check_update

T = TypeVar("T")

_INIT, _ACT, _UPDATE = range(2, 5)
"""The purposes of a Human's keys. A simulator's are 0 and 1."""


def for_runs(human: CheckedHuman) -> AnyHuman:
    """Its `act` takes one more argument: the chance that advice is heeded at all, or None for 1."""
    if isinstance(human, HumanTables):
        return human.for_runs()
    observe = human.observe and Partial(_observe, human.observe)
    functions = Partial(_init, human.init), Partial(_act, human.act), Partial(_update, human.update)
    return Human(*functions, observe, human.num_minds, name="")


def _init(init: Callable[[jax.Array], Mind], word: jax.Array) -> Mind:
    return as_mind("init", init(key_for(word, _INIT)))


def _observe(observe: Callable[[Mind], Numeric], mind: Mind) -> jax.Array:
    return as_index("observe", observe(mind))


def _act(
    act: Callable[..., Numeric],
    word: jax.Array,
    mind: object,
    observation: jax.Array,
    advice: jax.Array,
    habit: jax.Array,
    attention: jax.Array | None = None,
) -> jax.Array:
    if attention is not None:
        advice = jnp.where(to_uniform(word) < attention, advice, NO_ADVICE)
    return as_index("act", act(key_for(word, _ACT), mind, observation, advice, habit))


def _update(update: Callable[..., Mind], word: jax.Array, mind: Mind, seen: Transition) -> Mind:
    after = as_mind("update", update(key_for(word, _UPDATE), mind, seen))
    check_update(mind, after, "the human's", "mind")
    return after


Minds: TypeAlias = tuple[object, ...]
_Choice: TypeAlias = tuple[Array, tuple[AnyHuman, ...]]


def one_of(humans: Sequence[AnyHuman], chosen: int) -> Human[Minds]:
    """The one at index `chosen`. It lets runs against humans of different forms share a program.

    Its mind holds one for each of them, and only that of the chosen one is read.
    """
    choice = np.array(chosen, np.int32), tuple(humans)
    minds, events = humans[0].num_minds, max(human.events.count for human in humans)
    human: Human[Minds] = Human(
        Partial(_init_each, choice[1]),
        Partial(_act_of_chosen, choice),
        Partial(_update_each, choice[1]),
        Partial(_observe_chosen, choice) if minds else None,
        minds,
        name="",
    )
    event = Partial(StaticPartial(_event_of_chosen, events), choice)
    vars(human)["events"] = Events(events, function=event)
    if all(each.adherence_to for each in humans):
        vars(human)["adherence_to"] = Partial(_adherence_of_chosen, choice)
    return human


def _of_chosen(choice: _Choice, call: Callable[[int, AnyHuman], T]) -> T:
    chosen, humans = choice
    return lax.switch(chosen, [partial(call, *each) for each in enumerate(humans)])


def _init_each(humans: Sequence[AnyHuman], word: jax.Array) -> Minds:
    return tuple(human.init(word) for human in humans)


def _update_each(
    humans: Sequence[AnyHuman], word: jax.Array, minds: Minds, seen: Transition
) -> Minds:
    return tuple(human.update(word, own, seen) for human, own in zip(humans, minds, strict=True))


def _act_of_chosen(choice: _Choice, word: jax.Array, minds: Minds, *facts: jax.Array) -> Numeric:
    return _of_chosen(choice, lambda k, human: human.act(word, minds[k], *facts))


def _observe_chosen(choice: _Choice, minds: Minds) -> jax.Array:
    return _of_chosen(choice, lambda k, human: jnp.int32(human.seen(minds[k])))


def _adherence_of_chosen(choice: _Choice, minds: Minds, *facts: jax.Array) -> jax.Array:
    return _of_chosen(choice, lambda k, human: human.adherence_to(minds[k], *facts))  # type: ignore[misc]


def _event_of_chosen(count: int, choice: _Choice, seen: Transition) -> jax.Array:
    def event_of(_: int, human: AnyHuman) -> jax.Array:
        """One beyond the human's own tables must stay out of range, to be reported."""
        event = human.events.of(seen)
        return jnp.where(event < human.events.count, event, jnp.maximum(event, count))

    return _of_chosen(choice, event_of)
