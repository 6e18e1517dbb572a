"""Discount 1, where some advice never ends the episode.

A total of rewards is finite if the process ends, or comes to *rest*: it stays for ever among states
where it is paid nothing. Such advice is *proper*. Whether it is depends only on which moves are
possible, which is what these functions trace, each move of all states at once.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax

from aaq_jax.humans.acting import baseline_mean
from aaq_jax.humans.coin import NO_ADVICE, state_value
from aaq_jax.planning.bellman import PlanningModel, expected_next, mean_under_advice
from aaq_jax.support.types import Array


class Options(NamedTuple):
    """Some advice to choose from in each state, and where it leads.

    Attributes:
        mean: over the action that the human takes, [state, column] → [state, option].
        shown: the chance that the option shows advice, [state, option].
    """

    model: PlanningModel
    mean: Callable[[jax.Array], jax.Array]
    shown: jax.Array

    @staticmethod
    def of_all_advice(model: PlanningModel, adherence: jax.Array) -> "Options":
        """Each action, and then silence, so that `NO_ADVICE` indexes it."""
        actions = model.available.shape[1]
        level = adherence[:, None] if adherence.ndim == 1 else adherence

        def mean(table: jax.Array) -> jax.Array:
            habitual = baseline_mean(table, model.baseline)[:, None]
            return jnp.hstack([state_value(table[:, :actions], habitual, level), habitual])

        return Options(model, mean, (jnp.arange(actions + 1) < actions)[None])

    @staticmethod
    def of_one_advice(model: PlanningModel, advice: Array, adherence: jax.Array) -> "Options":
        def mean(table: jax.Array) -> jax.Array:
            habitual = baseline_mean(table, model.baseline)
            return mean_under_advice(table, habitual, advice, adherence)[:, None]

        shown = advice >= 0 if advice.ndim == 1 else advice.sum(axis=1)
        return Options(model, mean, jnp.asarray(shown)[:, None])

    @property
    def noise(self) -> float:
        """A probability this small is left over from rounding."""
        return 16 * float(jnp.finfo(self.model.reward.dtype).eps)

    def net(self, table: Array) -> jax.Array:
        """The mean of a table of rewards or of Q, less the cost of advice; [state, option]."""
        mean = self.mean(jnp.asarray(table))
        return mean - self.model.advice_cost * self.shown.astype(mean.dtype)

    def chance_of_ending(self) -> jax.Array:
        assert self.model.endings is not None
        return self.mean(jnp.asarray(self.model.endings.probability))

    def chance_of_entering(self, states: jax.Array) -> jax.Array:
        """bool [state] → [state, option]."""
        return self.mean(expected_next(self.model, states.astype(self.model.reward.dtype)))

    def reward_size(self) -> jax.Array:
        assert self.model.endings is not None
        return self.mean(jnp.asarray(self.model.endings.reward_size))

    def pays_nothing(self) -> jax.Array:
        return jnp.abs(self.net(self.model.reward)) <= self.noise * self.reward_size()


def _fixed_point(step: Callable[[jax.Array], jax.Array], mask: jax.Array) -> jax.Array:
    def again(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        return step(carry[0]), carry[0]

    return lax.while_loop(lambda carry: (carry[0] != carry[1]).any(), again, (mask, ~mask))[0]


def _resting_options(options: Options, candidates: jax.Array) -> jax.Array:
    """Those of the candidates that can be kept up for ever at no reward; bool [state, option]."""

    def drop_those_that_leave(kept: jax.Array) -> jax.Array:
        return kept & (options.chance_of_entering(~kept.any(axis=1)) <= options.noise)

    return _fixed_point(drop_those_that_leave, candidates & options.pays_nothing())


def _leading_to(given: Options, states: jax.Array) -> jax.Array:
    """The states from which one advice may lead to these, and these themselves; bool [state]."""

    def add_those_before(found: jax.Array) -> jax.Array:
        return found | (given.chance_of_entering(found)[:, 0] > given.noise)

    return _fixed_point(add_those_before, states)


def cannot_end(model: PlanningModel, advice: Array, adherence: jax.Array) -> jax.Array:
    """The states from which this advice reaches no terminal outcome; bool [state]."""
    given = Options.of_one_advice(model, advice, adherence)
    return ~_leading_to(given, given.chance_of_ending()[:, 0] > given.noise)


class Fate(NamedTuple):
    """What becomes of the process under one advice. Each is bool [state].

    Attributes:
        rests: nothing is paid any more, so the value is 0.
        never_settles: with some chance it neither ends nor rests, so the value is not finite.
        loses: with some chance it pays for ever, and is paid nothing.
    """

    rests: jax.Array
    never_settles: jax.Array
    loses: jax.Array


def fate_of(model: PlanningModel, advice: Array, adherence: jax.Array) -> Fate:
    given = Options.of_one_advice(model, advice, adherence)
    leading_to = partial(_leading_to, given)
    rests = _resting_options(given, jnp.bool_(True))[:, 0]
    trapped = ~leading_to(rests | (given.chance_of_ending()[:, 0] > given.noise))
    may_gain = leading_to((given.net(model.reward) > 0)[:, 0] & ~given.pays_nothing()[:, 0])
    return Fate(rests, leading_to(trapped), leading_to(trapped & ~may_gain))


def ending_at(model: PlanningModel, states: jax.Array) -> PlanningModel:
    """The model in which nothing follows these states, so that I − P can be inverted."""
    if model.minds is not None:
        return model._replace(minds=model.minds.ending_at(states))
    baseline_weight = model.baseline_weight
    if baseline_weight is not None:
        baseline_weight = jnp.where(states[:, None], 0, baseline_weight)
    weight = jnp.where(states[:, None, None], 0, model.weight)
    return model._replace(weight=weight, baseline_weight=baseline_weight)


def made_proper(
    options: Options, advice: jax.Array, allowed: jax.Array, may_rest: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Proper advice that keeps to `advice` where it can; and where none was found, bool [state].

    States that can rest do so. From them and from the endings, the settled states grow backward.
    Only when no state's own advice leads to them does any advice change, to the surest that does.

    Args:
        options: of all advice.
        allowed: what it may change to, bool [state, option].
        may_rest: bool [state].
    """
    states, silence = jnp.arange(len(advice)), allowed.shape[1] - 1
    chance_of_ending = options.chance_of_ending()

    def best_by(score: jax.Array) -> jax.Array:
        option = score.argmax(axis=1).astype(jnp.int32)
        return jnp.where(option == silence, NO_ADVICE, option)

    Carry: TypeAlias = tuple[jax.Array, jax.Array, jax.Array]

    def grow(carry: Carry) -> Carry:
        advice, settled, _ = carry
        progress = chance_of_ending + options.chance_of_entering(settled)
        leads_there = ~settled & (progress[states, advice] > options.noise)
        progress = jnp.where(allowed, progress, 0)
        changes = ~settled & (progress.max(axis=1) > options.noise) & ~leads_there.any()
        added = leads_there | changes
        return jnp.where(changes, best_by(progress), advice), settled | added, added.any()

    resting = _resting_options(options, allowed & may_rest[:, None])
    rests = resting.any(axis=1)
    advice = jnp.where(rests & ~resting[states, advice], best_by(resting), advice)
    advice, settled, _ = lax.while_loop(lambda c: c[2], grow, (advice, rests, jnp.bool_(True)))
    return advice, ~settled
