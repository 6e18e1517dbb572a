"""Whether traced input lies in its range. It cannot be refused, so its results become NaN."""

import functools

import jax
import jax.numpy as jnp

from aaq_jax.humans.tables import HumanTables
from aaq_jax.model.people import CheckedHuman
from aaq_jax.support.checks import is_traced
from aaq_jax.support.types import Array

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
