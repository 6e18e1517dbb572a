"""A sweep's learners, each with the program by which its runs are known and compiled.

A user's factory closes over its numbers, so each Learner that it makes is a new program. For the
points of a grid to share one, it is called under the trace instead, with its floats as leaves.
Integers are never traced: an int32 overflows, and its 10**-k is 0.
"""

from __future__ import annotations

import itertools
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from aaq_jax.humans.human import AnyHuman
from aaq_jax.learners.interface import AnyLearner, Learner
from aaq_jax.support.checks import InputError
from aaq_jax.support.digests import holds_own_code
from aaq_jax.support.programs import Program
from aaq_jax.support.pytrees import StaticPartial, form_of
from aaq_jax.support.traces import Trace, inputs_read
from aaq_jax.sweeps import programs
from aaq_jax.sweeps.hyperparameters import Configuration, Factory, Value
from aaq_jax.training.step import Run, begin_run, step_words, take_step
from aaq_jax.training.testbed import Testbed
from aaq_jax.training.tracing import NOT_IDENTIFIED, trace_run

CANNOT_BE_TRACED = "sweep cannot be traced; under jit or vmap, use train"


def owner_called(name: str) -> str:
    return f"learner {name!r}"


class Entrant(NamedTuple):
    """The testbed's task holds the digest of the `trace`."""

    learner: AnyLearner
    testbed: Testbed
    trace: Trace

    def shapes(self, human: AnyHuman) -> Run:
        """Of one run."""
        key_words = jax.ShapeDtypeStruct((2,), np.uint32)
        return Program(begin_run).shapes(self.testbed, self.learner, human, key_words)


@dataclass
class Tracer:
    """Traces a step for each form of learner, built in or not. So no edit goes unnoticed."""

    testbed: Testbed
    human: AnyHuman
    _by_form: dict[Hashable, tuple[Testbed, Trace]] = field(default_factory=dict)

    def entrant(self, name: str, learner: AnyLearner) -> Entrant:
        if (form := form_of(learner)) not in self._by_form:
            testbed = self.testbed.for_learner(learner)
            trace = trace_run(
                owner_called(name), testbed, learner, self.human, testbed.has_own_code
            )
            if trace.digest is None:
                raise InputError(CANNOT_BE_TRACED)
            self._by_form[form] = testbed.with_task(program=trace.digest), trace
        return Entrant(learner, *self._by_form[form])


def sharing_programs(
    configurations: list[Configuration], testbed: Testbed, human: AnyHuman
) -> dict[str, AnyLearner]:
    """The learners by label. Those of one factory differ only in their leaves, where they can."""
    learners: dict[str, AnyLearner] = {}
    for _, members in itertools.groupby(configurations, lambda configuration: configuration.name):
        family = list(members)
        made, traced = [configuration.learner for configuration in family], list[str]()
        for key in _float_keys(family) if len(family) > 1 and holds_own_code(made) else ():
            trial = [_with_traced(configuration, [*traced, key]) for configuration in family]
            one_of_each_form = {form_of(learner): learner for learner in trial}.values()
            if all(_can_trace(testbed, human, learner) for learner in one_of_each_form):
                traced.append(key)
        if traced:
            wrapped = [_with_traced(configuration, traced) for configuration in family]
            made = min(made, wrapped, key=lambda each: len(set(map(form_of, each))))
        learners |= {
            configuration.label: each for configuration, each in zip(family, made, strict=True)
        }
    return learners


def _float_keys(family: list[Configuration]) -> list[str]:
    pairs = (pair for configuration in family for pair in configuration.point.items())
    return list(dict.fromkeys(key for key, value in pairs if isinstance(value.given, float)))


class _Recipe(NamedTuple):
    """Which of a Learner's functions to call, and how to make it from the traced numbers."""

    factory: Factory
    constants: tuple[tuple[str, Value], ...]
    function: str


def _call(recipe: _Recipe, traced: dict[str, jax.Array], *arguments: object) -> object:
    constants = {key: value.given for key, value in recipe.constants}
    return getattr(recipe.factory(**constants, **traced), recipe.function)(*arguments)


def _with_traced(configuration: Configuration, keys: list[str]) -> AnyLearner:
    """An integer among a key's floats, such as the 0 in [0, 0.5], becomes a float."""
    assert configuration.factory is not None
    traced = {
        key: float(value.given)
        for key, value in configuration.point.items()
        if key in keys and isinstance(value.given, int | float) and type(value.given) is not bool
    }
    constants = tuple(pair for pair in configuration.point.items() if pair[0] not in traced)
    recipes = (_Recipe(configuration.factory, constants, name) for name in Learner._fields)
    return Learner(*(Partial(StaticPartial(_call, recipe), traced) for recipe in recipes))


def _can_trace(testbed: Testbed, human: AnyHuman, learner: AnyLearner) -> bool:
    """Whether a run traces in parts, as a sweep's programs take it, and reads each of its numbers.

    One that goes unread may have failed a test such as `isinstance(rate, float)`.
    """
    testbed = testbed.for_learner(learner).with_task(program=NOT_IDENTIFIED)
    key_words = jnp.zeros(2, jnp.uint32)

    def begin(learner: AnyLearner) -> Run:
        return begin_run(testbed, learner, human, key_words)

    def step(learner: AnyLearner, run: Run, number: jax.Array) -> object:
        words = step_words(testbed, key_words, number)
        after, _ = take_step(testbed, learner, human, run, number, words)
        return after, programs.snapshot_of(testbed, jax.tree.map(lambda leaf: leaf[None], after))

    try:
        beginning, run = jax.make_jaxpr(begin, return_shape=True)(learner)
        stepping = jax.make_jaxpr(step)(learner, run, np.int32(0))
    except Exception:  # a user's code may refuse a tracer in any way, and is then run without one
        return False
    keys = [path[-1] for path, _ in jax.tree.leaves_with_path(learner)]
    is_read = (zip(keys, inputs_read(each), strict=False) for each in (beginning, stepping))
    return {key for key, read in itertools.chain(*is_read) if read} == set(keys)
