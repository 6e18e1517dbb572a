"""The human of a problem, from any form in which users give one; and whether both are valid."""

import functools
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from aaq_jax.humans.adherence import AdherenceLike, check_adherence
from aaq_jax.humans.human import AnyHuman, Human
from aaq_jax.humans.tables import HumanTables, tables_in
from aaq_jax.problems.mdp import MDP
from aaq_jax.problems.policies import Spaces
from aaq_jax.problems.problem import Problem, spaces_of
from aaq_jax.problems.signals import joint_mdp
from aaq_jax.problems.simulator import AnySimulator
from aaq_jax.support.checks import InputError, first_true, is_traced, notify
from aaq_jax.support.types import Array, Shape

HumanLike: TypeAlias = AdherenceLike | AnyHuman
"""A Human; or θ in any form, which is short for the paper's human."""

CheckedHuman: TypeAlias = HumanTables | AnyHuman
"""Tables wherever the human has them."""


def check_human(human: HumanLike, problem: Problem | AnySimulator) -> CheckedHuman:
    if not isinstance(human, Human):
        return HumanTables.of_adherence(check_adherence(human, problem.states, problem.actions))
    if (tables := tables_in(human)) is None:
        return human
    try:
        _check_tables(tables, spaces_of(problem))
    except InputError as error:
        raise InputError(f"human {human.name!r}: {error}") from None
    if isinstance(problem, Problem):
        _note_idle_threshold(human.name, tables, joint_mdp(problem.mdp, problem.signals))
    return tables


def check_tables(human: HumanLike, problem: Problem, user: str) -> HumanTables:
    """For exact answers."""
    checked = check_human(human, problem)
    if isinstance(checked, Human):
        raise InputError(
            f"{user} needs θ or a human from aaq.humans, whose tables it reads. For human "
            f"{checked.name!r}, learn advice with train or sweep, and score it with evaluate"
        )
    return checked


def _check_tables(tables: HumanTables, spaces: Spaces) -> None:
    if tables.adherence.ndim != 3:
        raise InputError("it is a stack of humans; vmap over it, or give sweep a list")
    states, actions = spaces.available.shape
    _check_axes("adherence", tables.adherence.shape[1:], states=states, actions=actions)
    if (baseline := tables.baseline) is None:
        return
    _check_axes("baseline", baseline.shape[1:], states=states, advice=actions + 1)
    if baseline.shape[-1] != actions:
        raise InputError(f"its baseline has {baseline.shape[-1]} actions, not {actions}")
    if is_traced(baseline, spaces.available):
        return
    if (is_wrong := (np.asarray(baseline) > 0) & ~spaces.available[:, None]).any():
        mind, state, _, action = first_true(is_wrong)
        raise InputError(
            f"in mind {mind} its baseline takes action {spaces.actions[action]!r}, which is not "
            f"available in state {spaces.states[state]!r}"
        )


def _check_axes(name: str, shape: Shape, **wanted: int) -> None:
    for size, (axis, count) in zip(shape, wanted.items(), strict=False):
        if size not in (1, count):
            raise InputError(
                f"its {name} has {size} entries on the axis of {axis}, not {count} or 1"
            )


def _note_idle_threshold(name: str, tables: HumanTables, mdp: MDP) -> None:
    """A default threshold knows nothing of a problem's rewards, which may all be costs."""
    assert tables.dynamics is not None
    threshold = tables.dynamics.events.threshold
    if threshold is None or is_traced(threshold, mdp):
        return
    rewards = mdp.reward[mdp.probability > 0]
    if not rewards.min() <= threshold < rewards.max():
        notify(
            f"human {name!r}: advice {'always' if threshold < rewards.min() else 'never'} turns "
            f"out well, since the rewards run from {rewards.min():g} to {rewards.max():g} and "
            f"its threshold is {threshold:g}"
        )


_ROUNDING, _SUM_ROUNDING = 1e-6, 1e-3


def is_valid(problem: object, human: CheckedHuman) -> jax.Array | None:
    """One bool, for all the checks that tracing has put off. None if there are none."""
    signals = getattr(problem, "signals", ())
    fractions = [getattr(problem, "discount", None)]
    fractions += [x for signal in signals for x in (signal.probability, signal.adherence_factor)]
    distributions = [getattr(problem, "baseline", None), *(signal.baseline for signal in signals)]
    if isinstance(human, HumanTables):
        fractions.append(human.adherence)
        distributions.append(human.baseline)
        if human.dynamics is not None:
            distributions += [human.dynamics.start, human.dynamics.transitions]
    if len(signals) > 1 and is_traced(signals):
        fractions.append(sum(signal.probability for signal in signals))
    verdicts = [_are_fractions(x) for x in _traced(fractions + distributions)]
    verdicts += [(abs(x.sum(axis=-1) - 1) <= _SUM_ROUNDING).all() for x in _traced(distributions)]
    verdicts += [cost >= 0 for cost in _traced([getattr(problem, "advice_cost", None)])]
    return functools.reduce(jnp.logical_and, verdicts) if verdicts else None


def _traced(things: list[object]) -> list[jax.Array]:
    return [x.astype(jnp.float32) for x in things if isinstance(x, jax.core.Tracer)]


def _are_fractions(values: jax.Array) -> jax.Array:
    return ((values >= -_ROUNDING) & (values <= 1 + _ROUNDING)).all()


def is_valid_advice(chances: jax.Array) -> jax.Array:
    """Probabilities, [..., action]. What they lack of 1 is silence."""
    return _are_fractions(chances) & (chances.sum(axis=-1) <= 1 + _SUM_ROUNDING).all()


def nan_unless(valid: jax.Array | None, values: Array) -> Array:
    """By a product, so that a gradient is NaN too."""
    return values if valid is None else values * jnp.where(valid, 1, jnp.nan).astype(values.dtype)
