"""Timing a compiled program, to learn whether its layout is really fast on this machine and JAX.

A compiler's regression can make a kernel a thousand times slower, and no version number tells.
"""

import logging
import math
import timeit
from collections.abc import Callable
from typing import TypeAlias

from aaq_jax.sweeps.layouts import Layout

TakeSteps: TypeAlias = Callable[[int], int]
"""Takes that many steps of a batch, waits for them, and returns the number of runs that moved."""

_CLEAR_LEAD = 2.0
"""A layout gives way only to one that is this many times as fast, so noise decides nothing."""

_SHORTEST_TIMING_SECONDS = 2e-3
_REPEATS = 3

_log = logging.getLogger("aaq_jax")


def fastest_by_trial(
    owner: str, first: Layout, compile_layout: Callable[[Layout], TakeSteps | None]
) -> Layout:
    """`first`, unless it is slow and a fallback is clearly faster.

    Args:
        compile_layout: gives None for a layout that XLA refuses. It takes a second or more, so
            it is called only while the best layout so far is slower than a sound one would be.
    """
    best, least = Layout.PLAIN, math.inf
    for layout in (first, *first.fallbacks):
        if (take_steps := compile_layout(layout)) is None:
            continue
        seconds = _seconds_per_step(take_steps, first.slowest_sound_step)
        _log.info("%s takes %.0f ns a step in the layout %s", owner, seconds * 1e9, layout.name)
        if seconds * _CLEAR_LEAD < least:
            best, least = layout, seconds
        if least <= first.slowest_sound_step:
            break
    _log.info("%s runs in the layout %s", owner, best.name)
    return best


def _seconds_per_step(take_steps: TakeSteps, sound_step: float) -> float:
    """Of one run, without what a call costs however short it is.

    It takes enough steps to stand out from that cost if each took `sound_step` seconds, or fewer
    if they are plainly slower.
    """

    def timed(steps: int, repeats: int) -> float:
        """Other work on the machine can only add time, so the shortest timing is the truest."""
        return min(timeit.repeat(lambda: take_steps(steps), number=1, repeat=repeats))

    runs, overhead = take_steps(0), timed(0, _REPEATS)
    clear_seconds = max(_SHORTEST_TIMING_SECONDS, 3 * overhead)
    enough, steps = math.ceil(clear_seconds / (sound_step * runs)), 1
    while steps < enough:
        # A single timing that is slow may only have been interrupted.
        if all(timed(steps, 1) > overhead + 2 * clear_seconds for _ in range(_REPEATS)):
            break
        steps = min(8 * steps, enough)
    return max(timed(steps, _REPEATS) - overhead, 0) / (steps * runs)
