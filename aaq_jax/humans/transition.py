"""The record of one decision, from which both the learner and the human update."""

from typing import NamedTuple

import jax


class Transition(NamedTuple):
    """One decision and what followed. `action` is what the human did; θ and the coin are hidden.

    `step` counts from 0: for a learner the decisions of the run, and for a Human those of the
    episode.

    >>> import aaq_jax as aaq
    >>> seen = aaq.Transition(0, 1, 1, 2.0, 1, False, 0)
    >>> round(float(aaq.make_task(aaq.envs.shortcut()).target(seen, 10.0)), 4)  # r + λ·V(x')
    11.0
    """

    state: jax.Array
    recommended: jax.Array
    action: jax.Array
    reward: jax.Array
    next_state: jax.Array
    terminal: jax.Array
    step: jax.Array
