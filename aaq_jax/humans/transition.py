"""The record of one decision, from which both the learner and the human update."""

from typing import NamedTuple, Self

import jax
import numpy as np


class _Fields(NamedTuple):
    state: jax.Array
    recommended: jax.Array
    action: jax.Array
    reward: jax.Array
    next_state: jax.Array
    terminal: jax.Array
    step: jax.Array
    truncated: jax.Array | bool


class Transition(_Fields):
    """One decision and what followed: `state`, `recommended`, `action`, `reward`, `next_state`,
    `terminal`, `step` and `truncated`. `action` is what the human did; θ and the coin are hidden.

    `step` counts from 0: for a learner the decisions of the run, and for a Human those of the
    episode. `truncated` says that the episode was cut off here without being `terminal`:
    `next_state` still has its value, but the next decision begins a new episode. By default it
    is false, in the shape of `terminal`.

    >>> import aaq_jax as aaq
    >>> seen = aaq.Transition(0, 1, 1, 2.0, 1, False, 0, truncated=True)
    >>> round(float(aaq.make_task(aaq.envs.shortcut()).target(seen, 10.0)), 4)  # r + λ·V(x')
    11.0
    """

    __slots__ = ()

    def __new__(cls, *fields: jax.Array | bool, **named: jax.Array | bool) -> Self:
        given = dict(zip(cls._fields, fields, strict=False)) | named
        if "truncated" not in given:
            shape = np.shape(given.get("terminal", False))
            named["truncated"] = np.zeros(shape, bool) if shape else False  # type: ignore[assignment]
        return super().__new__(cls, *fields, **named)  # type: ignore[arg-type]
