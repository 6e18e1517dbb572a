"""Compiling a batch's programs, so that it fits into memory and XLA cannot end the process."""

import math
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import jax

from aaq_jax.support.resources import check_fits
from aaq_jax.sweeps import programs
from aaq_jax.sweeps.layouts import Layout
from aaq_jax.xla.compatibility import holds_scatter, is_tested_jax, survives_compiling

COPIES = 4
"""Copies of a batch's state while it is saved: in, out, and two on the way to the file."""


class Share(NamedTuple):
    """A `budget` of bytes: results and tables have `used` some, and `batches` share the rest."""

    budget: float
    used: float
    batches: int

    @property
    def room(self) -> float:
        """For one batch."""
        return (self.budget - self.used) / self.batches

    def check(self, owner: str, batch_bytes: float) -> None:
        """Refuse the sweep if batches of this size do not fit."""
        remedy = f"; fewer workers than {self.batches} would need less" * (self.batches > 1)
        check_fits(
            f"a sweep of {owner}", self.used + self.batches * batch_bytes, self.budget, remedy
        )


def working_bytes(program: jax.stages.Compiled) -> int:
    """What a call takes beside its arguments: its temporaries, and results that reuse none."""
    if (sizes := program.memory_analysis()) is None:
        return 0
    return sizes.temp_size_in_bytes + sizes.output_size_in_bytes - sizes.alias_size_in_bytes


def narrowed(width: int, bytes_at: Callable[[int], float], room: float) -> tuple[int, float]:
    """A width whose batch fits into `room` bytes, or else 1; and the bytes that it takes.

    Each width that is tried must be compiled, so each divides the last into equal parts.
    """
    while (needed := bytes_at(width)) > room and width > 1:
        width = math.ceil(width / math.ceil(needed / room))
    return width, needed


TRACING = threading.Lock()
"""Threads that trace at once fight over the interpreter. XLA's own work overlaps well."""


@dataclass
class Compiler:
    """For one job on one device. It remembers what has compiled, and what has not."""

    is_own_code: bool
    _outcomes: dict[tuple[Layout, int], int | None] = field(default_factory=dict)
    _has_aborted: bool = False

    def compile(self, layout: Layout, width: int, arguments: tuple[object, ...]) -> int | None:
        """The program's `working_bytes` for a batch of this width; None if XLA does not take it.

        Only a kernel may fail, or a CUDA graph, whose options not every XLA knows.
        """
        if (layout, width) not in self._outcomes:
            self._outcomes[layout, width] = self._compile(layout, arguments)
        return self._outcomes[layout, width]

    def _compile(self, layout: Layout, arguments: tuple[object, ...]) -> int | None:
        # What makes XLA abort is in the step, which every kernel holds.
        if layout.is_kernel and self._has_aborted:
            return None
        with TRACING:
            program = programs.advance(layout).lower(*arguments)
        is_untested = layout.is_kernel and (self.is_own_code or not is_tested_jax())
        if is_untested and not survives_compiling(program, layout.compiler_options):
            self._has_aborted = True
            return None
        try:
            return working_bytes(program.compile())
        except jax.errors.JaxRuntimeError:
            if not layout.is_kernel and layout not in Layout.ACCELERATOR.fallbacks:
                raise
            return None


def suited_to_scatters(layout: Layout, arguments: tuple[object, ...]) -> Layout:
    """WRAPPED in place of SERIAL if a refit holds a scatter, which XLA may otherwise refuse."""
    if layout is not Layout.SERIAL:
        return layout
    with TRACING:
        traced = programs.advance(layout).trace(*arguments)
    return Layout.WRAPPED if holds_scatter(traced.jaxpr) else layout
