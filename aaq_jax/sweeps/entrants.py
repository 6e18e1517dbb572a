"""A sweep's learners, each with the program by which its runs are known and compiled."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import numpy as np

from aaq_jax.humans.human import AnyHuman
from aaq_jax.learning.interface import AnyLearner
from aaq_jax.support.checks import InputError
from aaq_jax.support.programs import Program
from aaq_jax.support.pytrees import form_of
from aaq_jax.support.traces import Trace
from aaq_jax.training.step import Run, begin_run
from aaq_jax.training.testbed import Testbed
from aaq_jax.training.tracing import trace_run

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
