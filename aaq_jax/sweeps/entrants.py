"""A sweep's learners, each with the program by which its runs are known and compiled."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import numpy as np

from aaq_jax.learning.interface import AnyLearner
from aaq_jax.support.checks import InputError
from aaq_jax.support.programs import Program
from aaq_jax.support.pytrees import form_of
from aaq_jax.support.traces import Trace
from aaq_jax.training.advisees import AnyAdvisee
from aaq_jax.training.own_code import runs_own_code, trace_run
from aaq_jax.training.step import AnyRunState, begin_run
from aaq_jax.training.worlds import AnyWorld, Learnable

CANNOT_BE_TRACED = "sweep cannot be traced; under jit or vmap, use train"


def owner_called(name: str) -> str:
    return f"learner {name!r}"


class Entrant(NamedTuple):
    """The world's task holds the digest of the `trace`, and says if the run has a user's code."""

    learner: AnyLearner
    world: AnyWorld
    trace: Trace

    def shapes(self, human: AnyAdvisee) -> AnyRunState:
        """Of one run."""
        key_words = jax.ShapeDtypeStruct((2,), np.uint32)
        return Program(begin_run).shapes(self.world, self.learner, human, key_words)


@dataclass
class Tracer:
    """Traces a step for each form of learner, built in or not. So no edit goes unnoticed."""

    problem: Learnable
    world: AnyWorld
    human: AnyAdvisee
    _by_form: dict[Hashable, tuple[AnyWorld, Trace]] = field(default_factory=dict)

    def entrant(self, name: str, learner: AnyLearner) -> Entrant:
        if (form := form_of(learner)) not in self._by_form:
            is_own = runs_own_code(self.problem, learner, self.human)
            trace = trace_run(owner_called(name), self.world, learner, self.human, is_own, is_own)
            if trace.digest is None:
                raise InputError(CANNOT_BE_TRACED)
            self._by_form[form] = self.world.running(trace.digest, is_own), trace
        return Entrant(learner, *self._by_form[form])
