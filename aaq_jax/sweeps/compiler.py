"""Compiling a job's `advance`, so that a kernel which XLA cannot build does not end the process."""

import threading
from dataclasses import dataclass, field

import jax

from aaq_jax.sweeps import programs
from aaq_jax.sweeps.layouts import Layout
from aaq_jax.sweeps.memory import working_bytes
from aaq_jax.xla.compatibility import holds_scatter, is_tested_jax, survives_compiling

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
