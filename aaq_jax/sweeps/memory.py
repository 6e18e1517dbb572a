"""Fitting a batch into memory, by what its compiled programs say that they need."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax

from aaq_jax.support.resources import check_fits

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
