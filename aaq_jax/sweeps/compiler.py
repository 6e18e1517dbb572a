"""Compiling a job's `advance`, so that a kernel which XLA cannot build does not end the process."""

import threading
from dataclasses import dataclass, field

import jax

from aaq_jax.sweeps import programs
from aaq_jax.sweeps.layouts import Layout
from aaq_jax.xla.compatibility import holds_scatter, is_tested_jax, survives_compiling

TRACING = threading.Lock()
"""Threads that trace at once fight over the interpreter. XLA's own work overlaps well."""


@dataclass
class Compiler:
    """For one job on one device. It remembers what has compiled, and what has not."""

    is_own_code: bool
    _outcomes: dict[tuple[Layout, int], bool] = field(default_factory=dict)
    _has_aborted: bool = False

    def compiles(self, layout: Layout, width: int, arguments: tuple[object, ...]) -> bool:
        """Whether XLA takes the program for a batch of this width. Only a kernel may fail."""
        if (layout, width) not in self._outcomes:
            self._outcomes[layout, width] = self._compile(layout, arguments)
        return self._outcomes[layout, width]

    def _compile(self, layout: Layout, arguments: tuple[object, ...]) -> bool:
        # What makes XLA abort is in the step, which every kernel holds.
        if layout.is_kernel and self._has_aborted:
            return False
        with TRACING:
            program = programs.advance(layout).lower(*arguments, layout=layout)
        is_untested = layout.is_kernel and (self.is_own_code or not is_tested_jax())
        if is_untested and not survives_compiling(program, layout.compiler_options):
            self._has_aborted = True
            return False
        try:
            program.compile()
        except jax.errors.JaxRuntimeError:
            if not layout.is_kernel:
                raise
            return False
        return True


def suited_to_scatters(layout: Layout, arguments: tuple[object, ...]) -> Layout:
    """WRAPPED in place of SERIAL if a refit holds a scatter, which XLA may otherwise refuse."""
    if layout is not Layout.SERIAL:
        return layout
    with TRACING:
        traced = programs.advance(layout).trace(*arguments, layout=layout)
    return Layout.WRAPPED if holds_scatter(traced.jaxpr) else layout
