"""Fixed points and backward induction, as pure functions that run under `jit`, `vmap`, `grad`."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax

from aaq_jax.humans.coin import NO_ADVICE
from aaq_jax.planning.bellman import (
    PlanningModel,
    advised_entries,
    advised_value,
    backup,
    best_value,
    masked,
    mean_under_advice,
    merit,
    never_ends,
    speaking_and_silence,
)
from aaq_jax.planning.endless import Options, cannot_end, ending_at, fate_of, made_proper
from aaq_jax.support.programs import program
from aaq_jax.support.types import Array, Numeric
from aaq_jax.xla.portable import reduce_axis

TOLERANCE = 1e-8
MAX_ITERATIONS = 100_000
MAX_SWEEPS = 1_000_000
"""The most sweeps that one iterative evaluation may take."""

_WARM_DISCOUNT, _WARM_SWEEPS = 0.9999, 1000
"""For a first guess at discount 1. Just below it, the sooner of two equal gains is the better."""

ValueMap: TypeAlias = Callable[[jax.Array], jax.Array]


class Iterate(NamedTuple):
    """V, [state], after some iterations."""

    value: jax.Array
    iterations: jax.Array
    converged: jax.Array


class Solution(NamedTuple):
    """At discount 1, `value` may mark states: NaN if no advice is proper, +∞ if it is unbounded."""

    value: jax.Array
    advice: jax.Array
    q: jax.Array
    residual: jax.Array
    iterations: jax.Array
    converged: jax.Array


def _rounding(value: jax.Array) -> jax.Array:
    """Differences below this are noise at the precision in use."""
    return 16 * float(jnp.finfo(value.dtype).eps) * jnp.abs(value).max()


def _zero_value(model: PlanningModel) -> jax.Array:
    return jnp.zeros_like(model.reward[:, 0])


def _iterate(
    model: PlanningModel, step: ValueMap, guess: jax.Array, tolerance: Numeric, limit: int
) -> Iterate:
    """Repeat `step` until V is within `tolerance` of its fixed point.

    Where no outcome is terminal, each sweep jumps to the middle of MacQueen's bounds. That removes
    the constant part of the error, which is the only part that shrinks as slowly as λ.
    """
    jumps = never_ends(model) & (model.discount < 1)
    horizon = jnp.where(jumps, model.discount / jnp.where(jumps, 1 - model.discount, 1), 0)

    def sweep(last: Iterate) -> Iterate:
        value = step(last.value)
        change = value - last.value
        least, most = change.min(), change.max()
        small_enough = jnp.maximum(tolerance * (1 - model.discount), _rounding(value))
        converged = jnp.maximum(-least, most) <= small_enough
        jump = jnp.where(converged, 0, horizon * (least + most) / 2)
        return Iterate(value + jump, last.iterations + 1, converged)

    def unfinished(last: Iterate) -> jax.Array:
        return ~last.converged & (last.iterations < limit)

    return lax.while_loop(unfinished, sweep, Iterate(guess, jnp.int32(0), jnp.bool_(False)))


def moves_under(model: PlanningModel, advice: Array, adherence: jax.Array) -> jax.Array:
    """P of the policy that the human really plays, for a dense model; [state, state]."""
    if model.minds is not None:
        return model.minds.moves_under(advice)
    assert model.baseline_weight is not None
    return mean_under_advice(model.weight, jnp.asarray(model.baseline_weight), advice, adherence)


def _linear_system(model: PlanningModel, advice: Array, adherence: jax.Array) -> jax.Array:
    """I − λ·P."""
    moves = moves_under(model, advice, adherence)
    return jnp.eye(len(advice), dtype=moves.dtype) - model.discount * moves


def _evaluate(
    model: PlanningModel, advice: Array, adherence: jax.Array, tolerance: Numeric, guess: jax.Array
) -> Iterate:
    """The value of given advice: by one direct solve if the model is dense, else by sweeps."""
    if model.next_state is None:
        reward = advised_value(model, model.reward, advice, adherence)
        value = jnp.linalg.solve(_linear_system(model, advice, adherence), reward)
        return Iterate(value, jnp.int32(1), jnp.bool_(True))

    def step(value: jax.Array) -> jax.Array:
        return advised_value(model, backup(model, value), advice, adherence)

    return _iterate(model, step, guess, tolerance, MAX_SWEEPS)


def _neumann_solve(linear: ValueMap, target: jax.Array) -> jax.Array:
    """The x with linear(x) = target, where `linear` is I − λ·P: the sum of (λ·P)ᵏ·target."""
    Carry: TypeAlias = tuple[jax.Array, jax.Array, jax.Array]

    def add_term(carry: Carry) -> Carry:
        total, _, terms = carry
        return total + target - linear(total), total, terms + 1

    def unfinished(carry: Carry) -> jax.Array:
        total, previous, terms = carry
        return (jnp.abs(total - previous).max() > _rounding(total)) & (terms < MAX_SWEEPS)

    return lax.while_loop(unfinished, add_term, (target, jnp.zeros_like(target), jnp.int32(0)))[0]


def _with_derivatives(
    model: PlanningModel, advice: Array, adherence: jax.Array, value: jax.Array
) -> jax.Array:
    """`value` unchanged, with the derivatives of this advice's value.

    For the best advice these are the derivatives of the optimum too, by the envelope theorem.
    """

    def bellman_error(value: jax.Array) -> jax.Array:
        return value - advised_value(model, backup(model, value), advice, adherence)

    def tangent_solve(linear: ValueMap, target: jax.Array) -> jax.Array:
        if model.next_state is None:
            return jnp.linalg.solve(_linear_system(model, advice, adherence), target)
        return lax.custom_linear_solve(linear, target, _neumann_solve, _neumann_solve)

    return lax.custom_root(bellman_error, value, lambda _, known: known, tangent_solve)


@program()
def policy_value(
    model: PlanningModel, advice: Array, adherence: Numeric, tolerance: Numeric
) -> Iterate:
    """The value of given advice: action indices [state], or probabilities [state, action].

    Where at discount 1 it is not finite, it is −∞ if the advice may lose for ever, and else NaN.
    """
    adherence = jnp.asarray(adherence, model.reward.dtype)
    if advice.ndim == 2:
        advice = advice.astype(model.reward.dtype)
    fate = None
    if model.endings is not None:
        fate = fate_of(*lax.stop_gradient((model, advice, adherence)))
        model = ending_at(model, fate.rests | fate.never_settles)
    constants = lax.stop_gradient((model, advice, adherence))
    found = _evaluate(*constants, tolerance, _zero_value(model))
    value = _with_derivatives(model, advice, adherence, found.value)
    if fate is not None:
        value = jnp.where(fate.loses, -jnp.inf, jnp.where(fate.never_settles, jnp.nan, value))
    return found._replace(value=value)


def greedy(
    model: PlanningModel, value: jax.Array, adherence: jax.Array, kept: jax.Array | None = None
) -> jax.Array:
    """The best advice. Among ties within rounding: `kept`, else silence, else the first of the
    preferred actions, else the first."""
    q, rounding = backup(model, value), _rounding(value)
    merits = merit(model, q, adherence)
    actions = merits.shape[1]
    tied = merits >= reduce_axis(jnp.maximum, merits)[:, None] - rounding
    wins = tied
    if model.preferred is not None:
        favoured = tied & model.preferred
        wins = jnp.where(favoured.any(axis=1, keepdims=True), favoured, tied)
    candidates = jnp.where(wins, jnp.arange(actions, dtype=jnp.int32), actions)
    speaking, silence = speaking_and_silence(model, q, adherence)
    silence_is_best = model.weighs_silence & (silence >= speaking - rounding)
    first = jnp.where(silence_is_best, NO_ADVICE, reduce_axis(jnp.minimum, candidates))
    if kept is None:
        return first
    speaking_is_worse = model.weighs_silence & (silence > speaking + rounding)
    action_stands = advised_entries(tied, kept) & ~speaking_is_worse
    return jnp.where((kept != NO_ADVICE) & action_stands, kept, first)


def _value_iteration(
    model: PlanningModel, adherence: jax.Array, tolerance: Numeric, limit: int
) -> Iterate:
    def step(value: jax.Array) -> jax.Array:
        return best_value(model, backup(model, value), adherence)

    return _iterate(model, step, _zero_value(model), tolerance, limit)


class _PolicyRound(NamedTuple):
    """`value` is that of the previous advice, and `advice` is greedy in it.

    `improper` marks the states from which `advice` could not be made to end or to rest.
    """

    value: jax.Array
    advice: jax.Array
    number: jax.Array
    stable: jax.Array
    evaluation_converged: jax.Array
    improper: jax.Array


def _allowed(model: PlanningModel) -> jax.Array:
    """What may be advised, and then whether silence may; bool [state, option]."""
    return jnp.column_stack([model.available, jnp.full(len(model.available), model.weighs_silence)])


def _first_advice(model: PlanningModel, adherence: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Proper advice to improve on, and the states from which there is none."""
    if model.endings is None:
        return greedy(model, _zero_value(model), adherence), jnp.zeros_like(model.available[:, 0])
    nearly = model._replace(discount=_WARM_DISCOUNT)
    guess = greedy(nearly, _value_iteration(nearly, adherence, 1, _WARM_SWEEPS).value, adherence)
    options, allowed = Options.of_all_advice(model, adherence), _allowed(model)
    return made_proper(options, guess, allowed, may_rest=cannot_end(model, guess, adherence))


def _improved(
    model: PlanningModel, value: jax.Array, adherence: jax.Array, kept: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Greedy advice that is proper, and the states from which no greedy advice is.

    `kept` is proper and worth `value`. So a loop that greedy advice cannot leave gains at each
    turn, and the optimum is unbounded there. Where no advice is worth more than 0, it rests.
    """
    advice = greedy(model, value, adherence, kept)
    if model.endings is None:
        return advice, jnp.zeros(len(advice), bool)
    options = Options.of_all_advice(model, adherence)
    # Rewards that cancel leave a value near 0 with their own rounding.
    tie = 4 * _rounding(jnp.abs(value) + options.reward_size()[jnp.arange(len(kept)), kept])
    worth = jnp.where(_allowed(model), options.net(backup(model, value)), -jnp.inf)
    best = worth.max(axis=1)
    return made_proper(options, advice, worth >= best[:, None] - tie, may_rest=best <= tie)


def _at_rest(model: PlanningModel, advice: jax.Array, adherence: jax.Array) -> PlanningModel:
    """The model that ends where the advice comes to rest."""
    if model.endings is None:
        return model
    return ending_at(model, fate_of(*lax.stop_gradient((model, advice, adherence))).rests)


def _policy_iteration(
    model: PlanningModel, adherence: jax.Array, tolerance: Numeric, limit: int
) -> _PolicyRound:
    def improve(last: _PolicyRound) -> _PolicyRound:
        evaluation = _evaluate(
            _at_rest(model, last.advice, adherence), last.advice, adherence, tolerance, last.value
        )
        advice, improper = _improved(model, evaluation.value, adherence, kept=last.advice)
        # Rounding can make equally good actions take turns; then the value has stopped rising.
        stalled = (last.number > 0) & (evaluation.value.sum() <= last.value.sum())
        stable = jnp.all(advice == last.advice) | stalled
        return _PolicyRound(
            evaluation.value, advice, last.number + 1, stable, evaluation.converged, improper
        )

    def unfinished(last: _PolicyRound) -> jax.Array:
        return ~last.stable & (last.number < limit) & ~last.improper.any()

    advice, improper = _first_advice(model, adherence)
    first = _PolicyRound(
        _zero_value(model), advice, jnp.int32(0), jnp.bool_(False), jnp.bool_(True), improper
    )
    return lax.while_loop(unfinished, improve, first)


METHODS = ("policy_iteration", "value_iteration")


def default_method(dense: bool) -> str:
    return "policy_iteration" if dense else "value_iteration"


@program("method")
def optimum(
    model: PlanningModel, adherence: Numeric, tolerance: Numeric, limit: int, method: str
) -> Solution:
    """The best advice and its value.

    Where a policy may never end at discount 1, value iteration can stop at a wrong fixed point. The
    method is then policy iteration.
    """
    adherence = jnp.asarray(adherence, model.reward.dtype)
    constant_model, constant_adherence = lax.stop_gradient((model, adherence))
    if method == "value_iteration" and model.endings is None:
        found = _value_iteration(constant_model, constant_adherence, tolerance, limit)
    else:
        last = _policy_iteration(constant_model, constant_adherence, tolerance, limit)
        converged = last.stable & last.evaluation_converged & ~last.improper.any()
        found = Iterate(last.value, last.number, converged)
    if model.endings is None:
        advice = greedy(constant_model, found.value, constant_adherence)
    else:
        advice = last.advice  # the first of equally good actions might go round in circles
    value = _with_derivatives(_at_rest(model, advice, adherence), advice, adherence, found.value)
    q = backup(model, value)
    residual = jnp.abs(best_value(model, q, adherence) - value).max()
    if model.endings is not None:
        value = jnp.where(last.improper, jnp.where(last.number > 0, jnp.inf, jnp.nan), value)
    return Solution(value, advice, masked(model, q), residual, found.iterations, found.converged)


@program("horizon")
def optimum_by_step(model: PlanningModel, adherence: Numeric, horizon: int) -> Solution:
    """The best advice, [step, state], with V and Q at the first step."""
    level = jnp.asarray(adherence, model.reward.dtype)

    def one_step_earlier(later: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        return best_value(model, backup(model, later), level), greedy(model, later, level)

    nothing = jnp.zeros_like(model.reward[:, 0])
    second, rest = lax.scan(one_step_earlier, nothing, length=horizon - 1, reverse=True)
    value, first = one_step_earlier(second, None)
    return Solution(
        value=value,
        advice=jnp.vstack([first, rest]),
        q=masked(model, backup(model, second)),
        residual=jnp.zeros((), value.dtype),
        iterations=jnp.int32(horizon),
        converged=jnp.bool_(True),
    )


@program("horizon")
def value_by_step(
    model: PlanningModel, advice: Array, adherence: Numeric, horizon: int
) -> jax.Array:
    """V at the first step. `advice` has a step axis first, of length 1 if it never changes."""
    level = jnp.asarray(adherence, model.reward.dtype)
    by_step = jnp.asarray(advice, model.reward.dtype if advice.ndim == 3 else None)

    def one_step_earlier(done: jax.Array, later: jax.Array) -> jax.Array:
        own = by_step[(horizon - 1 - done) % len(by_step)]
        return advised_value(model, backup(model, later), own, level)

    return lax.fori_loop(0, horizon, one_step_earlier, jnp.zeros_like(model.reward[:, 0]))
