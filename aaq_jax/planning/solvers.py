"""Fixed points of a Model, as pure functions that run under `jit`, `vmap` and `grad`."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from aaq_jax.humans.adherence import state_value
from aaq_jax.planning.operators import Model, advised_value, backup, best_value, chosen, masked
from aaq_jax.support.arrays import Array, fold

MAX_SWEEPS = 1_000_000
"""The most sweeps that one iterative evaluation may take."""


class Solution(NamedTuple):
    value: Array
    advice: Array
    q: Array
    residual: Array
    iterations: Array
    converged: Array


def _rounding(value: jax.Array) -> jax.Array:
    """Differences below this are noise at the precision in use."""
    return 16 * jnp.finfo(value.dtype).eps * jnp.abs(value).max()


def _iterate(
    model: Model, step: Callable[[Array], Array], value: Array, tolerance: Array, limit: Array
) -> tuple[Array, Array, Array]:
    """Repeat `step` until V is within `tolerance` of its fixed point: (V, sweeps, converged).

    Where no outcome is terminal, each sweep jumps to the middle of MacQueen's bounds. That removes
    the constant part of the error, which is the only part that shrinks as slowly as λ.
    """
    endless = jnp.all(
        ~model.available | (fold(jnp.add, model.weight) > 1 - 4 * jnp.finfo(value.dtype).eps)
    )
    jumps = endless & (model.discount < 1)
    horizon = jnp.where(jumps, model.discount / jnp.where(jumps, 1 - model.discount, 1), 0)

    def sweep(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        value, count, _ = carry
        stepped = step(value)
        low, high = (stepped - value).min(), (stepped - value).max()
        enough = jnp.maximum(tolerance * (1 - model.discount), _rounding(stepped))
        done = jnp.maximum(-low, high) <= enough
        return stepped + jnp.where(done, 0, horizon * (low + high) / 2), count + 1, done

    start = (value, jnp.int32(0), jnp.bool_(False))
    return lax.while_loop(lambda carry: ~carry[2] & (carry[1] < limit), sweep, start)


def _system(model: Model, advice: Array, adherence: Array) -> jax.Array:
    """I − λ·P of the law that the human really plays, for a dense model; [state, state]."""
    advised = chosen(model.weight, advice)
    moves = state_value(advised, model.habitual, ((advice >= 0) * adherence)[:, None])
    return jnp.eye(len(advice)) - model.discount * moves


def _policy_value(
    model: Model, advice: Array, adherence: Array, tolerance: Array, guess: Array
) -> tuple[Array, Array]:
    if model.next_state is None:
        reward = advised_value(model, model.reward, advice, adherence)
        return jnp.linalg.solve(_system(model, advice, adherence), reward), jnp.bool_(True)

    def step(value: Array) -> Array:
        return advised_value(model, backup(model, value), advice, adherence)

    value, _, converged = _iterate(model, step, guess, tolerance, MAX_SWEEPS)
    return value, converged


def _differentiable(model: Model, advice: Array, adherence: Array, value: Array) -> Array:
    """`value` unchanged, with the derivatives of this advice's value.

    For the best advice these are the derivatives of the optimum too, by the envelope theorem.
    """

    def gap(value: Array) -> Array:
        return value - advised_value(model, backup(model, value), advice, adherence)

    def series(linear: Callable[[Array], Array], target: Array) -> Array:
        def step(x: Array) -> Array:
            return x + target - linear(x)

        def unfinished(carry: tuple[Array, Array, Array]) -> Array:
            return (jnp.abs(carry[0] - carry[1]).max() > _rounding(carry[0])) & (carry[2] > 0)

        start = (target, jnp.zeros_like(target), MAX_SWEEPS)
        return lax.while_loop(unfinished, lambda c: (step(c[0]), c[0], c[2] - 1), start)[0]

    def tangent_solve(linear: Callable[[Array], Array], target: Array) -> Array:
        if model.next_state is None:
            return jnp.linalg.solve(_system(model, advice, adherence), target)
        return lax.custom_linear_solve(linear, target, series, series)

    return lax.custom_root(gap, value, lambda _, known: known, tangent_solve)


@jax.jit
def policy_value(
    model: Model, advice: Array, adherence: Array, tolerance: Array
) -> tuple[Array, Array]:
    """The value of given advice, [state], and whether it was reached."""
    fixed, level = lax.stop_gradient((model, adherence))
    value, converged = _policy_value(
        fixed, advice, level, tolerance, jnp.zeros_like(model.reward[:, 0])
    )
    return _differentiable(model, advice, adherence, value), converged


def _greedy(model: Model, value: Array, kept: Array = None) -> Array:
    """The best action. Among ties within rounding: `kept` if it is one, else the first."""
    q = masked(model, backup(model, value))
    tied = q >= fold(jnp.maximum, q)[:, None] - _rounding(value)
    first = fold(jnp.minimum, jnp.where(tied, jnp.arange(q.shape[1], dtype=jnp.int32), q.shape[1]))
    if kept is None:
        return first
    return jnp.where(chosen(tied, kept), kept, first)


def _value_iteration(model: Model, adherence: Array, tolerance: Array, limit: Array) -> Any:
    def step(value: Array) -> Array:
        return best_value(model, backup(model, value), adherence)

    return _iterate(model, step, jnp.zeros_like(model.reward[:, 0]), tolerance, limit)


def _policy_iteration(model: Model, adherence: Array, tolerance: Array, limit: Array) -> Any:
    def improve(carry: Any) -> Any:
        value, count, _, advice, _ = carry
        new_value, evaluated = _policy_value(model, advice, adherence, tolerance, value)
        better = _greedy(model, new_value, advice)
        # Rounding can make equally good actions take turns; then the value has stopped rising.
        stalled = (count > 0) & (new_value.sum() <= value.sum())
        return new_value, count + 1, jnp.all(better == advice) | stalled, better, evaluated

    zero = jnp.zeros_like(model.reward[:, 0])
    start = (zero, jnp.int32(0), jnp.bool_(False), _greedy(model, zero), jnp.bool_(True))
    value, count, stable, _, evaluated = lax.while_loop(
        lambda carry: ~carry[2] & (carry[1] < limit), improve, start
    )
    return value, count, stable & evaluated


METHODS = {"policy_iteration": _policy_iteration, "value_iteration": _value_iteration}


@partial(jax.jit, static_argnames="method")
def optimum(
    model: Model, adherence: Array, tolerance: Array, limit: Array, method: str
) -> Solution:
    """The best advice and its value."""
    fixed, level = lax.stop_gradient((model, adherence))
    value, iterations, converged = METHODS[method](fixed, level, tolerance, limit)
    advice = _greedy(fixed, value)
    value = _differentiable(model, advice, adherence, value)
    q = backup(model, value)
    residual = jnp.abs(best_value(model, q, adherence) - value).max()
    return Solution(value, advice, masked(model, q), residual, iterations, converged)
