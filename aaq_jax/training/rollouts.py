"""Playing fixed advice for whole episodes, where no table gives its value."""

import dataclasses
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax

from aaq_jax.humans.coin import NO_ADVICE
from aaq_jax.humans.human import Mind
from aaq_jax.learning.task import split_state
from aaq_jax.model.observations import draw_action
from aaq_jax.model.simulator import Position
from aaq_jax.support.checks import LARGEST_COUNT
from aaq_jax.support.precision import standard_promotion
from aaq_jax.support.random_words import next_word, threefry, to_uniform
from aaq_jax.support.types import Array, Numeric
from aaq_jax.training.advisees import Advisee
from aaq_jax.training.faults import Fault, promoted
from aaq_jax.training.step import StepWords, advisers_view, respond
from aaq_jax.training.worlds import World

ROLLOUTS = 1024
"""The episodes behind each value on a Problem. A Simulator has its own number."""

LONGEST_EPISODE = 10_000
"""Where nothing else limits an episode, it is followed for at most this many steps."""

_FAMILY = 2**32 - 1
"""Less the seed, the first word of every rollout's key. No run of a sweep has it."""


AdviceFunction: TypeAlias = Callable[[jax.Array, jax.Array], jax.Array]
"""(observation, mind) -> an int32 index, or probabilities [action]."""


class _Episode(NamedTuple, Generic[Position, Mind]):
    position: Position
    mind: Mind
    discounted_return: jax.Array
    total_reward: jax.Array
    length: jax.Array
    ended: jax.Array
    fault: Fault


class Rollouts(NamedTuple):
    """Each is [rollout]. `first_state` is as the adviser sees it."""

    discounted_return: Array
    total_reward: Array
    length: Array
    ended: Array
    first_state: Array
    fault: Fault


def roll_out(
    world: World[Position],
    human: Advisee[Mind],
    advice: jax.Array | AdviceFunction,
    discount: jax.Array,
    horizon: jax.Array,
    count: int,
    seed: Numeric = 0,
    first_position: Position | None = None,
) -> Rollouts:
    """All advice meets the same random words.

    Args:
        advice: indices [step, state], or probabilities [step, state, action], for the states that
            the adviser sees. A step axis of length 1 stands for all steps. Or a function.
        first_position: in place of the world's `reset`.
    """

    # Only the horizon and the environment itself cut a rollout off.
    world = dataclasses.replace(world, episode_length=jnp.int32(LARGEST_COUNT))

    def advice_at(
        step: jax.Array, state: jax.Array, word: jax.Array, fault: Fault
    ) -> tuple[jax.Array, Fault]:
        if callable(advice):
            choice = advice(*split_state(world.task, state))
            fault = fault.with_recommendation(world.task, step, choice)
        else:
            choice = advice[step % len(advice), state]
        if choice.ndim:
            drawn = draw_action(choice, to_uniform(word))
            choice = jnp.where(drawn < len(choice), drawn, NO_ADVICE)
        if callable(advice) and world.task.restricts_actions:  # as in a run
            choice = jnp.where(world.task.allows(state, choice), choice, NO_ADVICE)
        return choice, fault

    def rollout(index: jax.Array) -> Rollouts:
        key_words = jnp.stack([jnp.uint32(_FAMILY) - jnp.uint32(seed), index])

        def step(episode: _Episode[Position, Mind]) -> _Episode[Position, Mind]:
            position, mind, discounted, total, length, _, fault = episode
            words = StepWords(*threefry(key_words, length, 0))
            fault = fault.with_state(world.task, length, world.observe(position))
            state = advisers_view(world, human, position, mind)
            shown, fault = advice_at(length, state, words.exploration, fault)
            response = respond(
                world, human, position, mind, shown, length, length, words.coin, words
            )
            fault = response.watched(world, human, mind, fault)
            with standard_promotion():
                reward = world.task.net_reward(response.seen)
                returns = discounted + discount**length * reward, total + reward
            ended = response.seen.terminal | response.seen.truncated
            return _Episode(response.position, response.mind, *returns, length + 1, ended, fault)

        def goes_on(episode: _Episode[Position, Mind]) -> jax.Array:
            return ~episode.ended & (episode.length < horizon)

        reset_word, _ = threefry(key_words, 0, 1)
        position = world.reset(reset_word) if first_position is None else first_position
        mind = human.begin(world.task.indexer, next_word(reset_word))
        zero = jnp.float32(0)
        first = _Episode(position, mind, zero, zero, jnp.int32(0), jnp.bool_(False), Fault.none())
        first = promoted(step, first)
        last = lax.while_loop(goes_on, step, first)
        seen_first = advisers_view(world, human, first.position, first.mind)
        return Rollouts(
            last.discounted_return,
            last.total_reward,
            last.length,
            last.ended,
            seen_first,
            last.fault,
        )

    return jax.vmap(rollout)(jnp.arange(count, dtype=jnp.uint32))
