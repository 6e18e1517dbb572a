"""The built-in humans: any with finitely many minds, and fatigue and trust as two of those."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from aaq_jax.humans.events import MOST_STANDARD_EVENTS, Events
from aaq_jax.humans.human import Human
from aaq_jax.humans.tables import Dynamics, HumanTables
from aaq_jax.humans.transition import Transition
from aaq_jax.support.checks import (
    SUM_TOLERANCE,
    InputError,
    check_count,
    check_flag,
    check_fractions,
    check_number,
    check_shape,
    first_true,
    frozen,
    is_traced,
)
from aaq_jax.support.precision import standard_promotion
from aaq_jax.support.pytrees import as_partial
from aaq_jax.support.types import Array, Numeric


def finite(
    adherence: ArrayLike,
    transitions: ArrayLike,
    *,
    start: ArrayLike = 0,
    threshold: Numeric = 0.0,
    event: Callable[[Transition], Numeric] | None = None,
    baseline: ArrayLike | None = None,
    hidden: bool = False,
    name: str = "finite",
) -> Human[jax.Array]:
    """A human with finitely many minds, from tables. `solve` and `evaluate` are exact for them.

    In mind m they follow advice with probability θ(m), and otherwise act from habit. The mind then
    moves by the table of the decision's event, T(m' | m, event). The number of tables says which
    events are told apart:

    1. any decision;
    2. silence, and advice;
    3. silence, advice that was not taken, and advice that was;
    4. silence, advice that was not taken, advice that was taken for a reward above `threshold`,
       and advice that was taken for any other reward.

    Advice counts as taken if it was the action, even from habit. Any number may be traced.

    Args:
        adherence: θ, [mind], [mind, state] or [mind, state, advised action]. An axis of length 1
            stands for all states, or all advice.
        transitions: [event, mind, next mind]; or [mind, next mind] for one event.
        start: an episode's first mind, or its distribution.
        event: in place of those events, a JAX function from a Transition to a table's index. It
            must not depend on the `step`.
        baseline: what they do when they do not follow, in place of the problem's baseline:
            probabilities [mind, state, action], or [mind, state, advice, action] with silence as
            the last advice. The built-in learners then learn the habit.
        hidden: the adviser does not see the mind.

    >>> import aaq_jax as aaq
    >>> after_silence, after_advice = [[1, 0], [1, 0]], [[0, 1], [0, 1]]
    >>> touchy = aaq.humans.finite([0.9, 0.0], [after_silence, after_advice])
    >>> aaq.solve(aaq.envs.machine_replacement(), touchy).recommendation[5].tolist()
    [1, -1]
    """
    levels = _fractions("adherence", adherence)
    if not 1 <= levels.ndim <= 3 or not levels.size:
        raise InputError(
            "adherence must be [mind], [mind, state] or [mind, state, advised action], "
            f"not of shape {levels.shape}"
        )
    minds = len(levels)
    moves = _fractions("transitions", transitions)
    if moves.ndim not in (2, 3) or moves.shape[-2:] != (minds, minds) or not moves.size:
        raise InputError(
            f"transitions must be [event, mind, next mind] for the {minds} minds of adherence, "
            f"not of shape {moves.shape}"
        )
    moves = _distributions("transitions", moves.reshape(-1, minds, minds), "event", "mind")
    dynamics = Dynamics(_start(start, minds), moves, _events(len(moves), threshold, event))
    tables = HumanTables(
        adherence=levels.reshape(*levels.shape, *[1] * (3 - levels.ndim)),
        baseline=None if baseline is None else _baseline(baseline, minds),
        dynamics=dynamics,
        is_seen=not check_flag("hidden", hidden),
    )
    return tables.as_human(name)


def fatigue(
    adherence: ArrayLike = (0.9, 0.7, 0.5, 0.3, 0.1),
    tires: Numeric = 0.5,
    recovers: Numeric = 0.25,
    *,
    hidden: bool = False,
) -> Human[jax.Array]:
    """A human who tires of advice. The mind is a level of fatigue, and an episode starts at 0.

    Args:
        adherence: θ at each level, from the most rested on; in any form that `finite` takes.
        tires: the chance that the level rises by one after advice, followed or not.
        recovers: the chance that it falls by one after silence.
        hidden: the adviser does not see the level.

    >>> import aaq_jax as aaq
    >>> plan = aaq.solve(aaq.envs.machine_replacement(), aaq.humans.fatigue())
    >>> plan.recommendation.shape, round(float(plan.start_value), 4)
    ((10, 5), 196.196)
    """
    levels = _count_levels(adherence)
    moves = [_shift(levels, -1, "recovers", recovers), _shift(levels, 1, "tires", tires)]
    return finite(adherence, _stacked(moves), hidden=hidden, name="fatigue")


def trust(
    adherence: ArrayLike = (0.1, 0.3, 0.5, 0.7, 0.9),
    rises: Numeric = 0.1,
    falls: Numeric = 0.8,
    *,
    threshold: Numeric = 0.0,
    start: ArrayLike | None = None,
    hidden: bool = False,
) -> Human[jax.Array]:
    """A human whose trust follows the outcomes of the advice that they take. The mind is its level.

    Silence, and advice that is not taken, leave it as it is: the human sees no outcome of those.

    Args:
        adherence: θ at each level, from the least trusting on; in any form that `finite` takes.
        rises: the chance that the level rises by one after advice that turns out well.
        falls: the chance that it falls by one after advice that does not.
        threshold: advice turns out well if the reward of its step is above this. If every reward
            is, trust only rises; if none is, it only falls.
        start: an episode's first level, or its distribution. Default: the middle one.
        hidden: the adviser does not see the level.

    >>> import aaq_jax as aaq
    >>> plan = aaq.solve(aaq.envs.machine_replacement(), aaq.humans.trust())
    >>> plan.recommendation[7].tolist()  # a broken machine pays 0, so advice would lose trust
    [-1, -1, -1, -1, -1]
    """
    levels = _count_levels(adherence)
    stays = np.eye(levels)
    moves = [stays, stays, _shift(levels, 1, "rises", rises), _shift(levels, -1, "falls", falls)]
    start = levels // 2 if start is None else start
    return finite(
        adherence, _stacked(moves), start=start, threshold=threshold, hidden=hidden, name="trust"
    )


def _stacked(tables: Sequence[Array]) -> Array:
    with standard_promotion():
        return (jnp if is_traced(tables) else np).stack(tables)


def _fractions(name: str, values: ArrayLike) -> Array:
    if is_traced(values):
        with standard_promotion():
            return jnp.asarray(values) * 1.0
    return frozen(check_fractions(name, values), np.float64)


def _count_levels(adherence: ArrayLike) -> int:
    shape = _fractions("adherence", adherence).shape
    if not shape or not shape[0]:
        raise InputError(f"adherence must list θ at each level, not be {adherence!r}")
    return shape[0]


def _shift(levels: int, by: int, name: str, chance: Numeric) -> Array:
    """[level, next level]: with that chance the level moves `by` one, unless it is at the end."""
    chance = _fractions(name, chance)
    check_shape(name, chance, ())
    stays = np.eye(levels, dtype=chance.dtype)
    return stays + chance * (stays[(np.arange(levels) + by).clip(0, levels - 1)] - stays)


def _distributions(name: str, table: Array, *axes: str) -> Array:
    """A table whose last axis sums to 1. `axes` name the others."""
    if is_traced(table):
        return table
    total = np.asarray(table).sum(axis=-1, keepdims=True)
    if (misses_one := np.abs(total - 1) > SUM_TOLERANCE).any():
        index = first_true(misses_one)
        place = "".join(f", {axis} {own}" for axis, own in zip(axes, index, strict=False))
        raise InputError(f"{name}{place}: the probabilities sum to {total[index]:.9g}, not 1")
    return frozen(table / total, np.float64)


def _start(start: ArrayLike, minds: int) -> Array:
    if isinstance(start, list | tuple) or np.ndim(start):
        distribution = _fractions("start", start)
        check_shape("start", distribution, (minds,))
        return _distributions("start", distribution)
    if is_traced(start):
        return jax.nn.one_hot(start, minds)
    return frozen(np.arange(minds) == check_count("start", start, 0, minds - 1), np.float64)


def _events(
    count: int, threshold: Numeric, event: Callable[[Transition], Numeric] | None
) -> Events:
    if is_traced(threshold):
        check_shape("threshold", threshold, ())
    elif (threshold := check_number("threshold", threshold)) and (
        event is not None or count < MOST_STANDARD_EVENTS
    ):
        raise InputError(
            "threshold parts the third table of transitions from the fourth, and no other"
        )
    if event is not None:
        if not callable(event):
            raise InputError(f"event must be a function, not a {type(event).__name__}")
        return Events(count, function=as_partial(event))
    if count > MOST_STANDARD_EVENTS:
        raise InputError(f"transitions has {count} tables; more than four need a function, event")
    return Events(count, threshold if count == MOST_STANDARD_EVENTS else None)


def _baseline(baseline: ArrayLike, minds: int) -> Array:
    table = _fractions("baseline", baseline)
    if table.ndim not in (3, 4) or len(table) not in (1, minds):
        raise InputError(
            "baseline must be [mind, state, action] or [mind, state, advice, action] for the "
            f"{minds} minds of adherence, not of shape {table.shape}"
        )
    table = _distributions("baseline", table, *("mind", "state", "advice")[: table.ndim - 1])
    return table[:, :, None] if table.ndim == 3 else table
