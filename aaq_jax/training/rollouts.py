"""Playing fixed advice for whole episodes, where no table gives its value."""

from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from aaq_jax.humans.coin import NO_ADVICE
from aaq_jax.humans.human import Mind
from aaq_jax.model.simulator import Position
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


class _Episode(NamedTuple, Generic[Position, Mind]):
    position: Position
    mind: Mind
    discounted_return: jax.Array
    length: jax.Array
    ended: jax.Array
    fault: Fault


class Rollouts(NamedTuple):
    """Each is [rollout]. `first_state` is as the adviser sees it."""

    discounted_return: Array
    length: Array
    ended: Array
    first_state: Array
    fault: Fault


def roll_out(
    world: World[Position],
    human: Advisee[Mind],
    advice: jax.Array,
    discount: jax.Array,
    horizon: jax.Array,
    count: int,
    seed: Numeric = 0,
    first_position: Position | None = None,
) -> Rollouts:
    """All advice meets the same random words.

    Args:
        advice: indices [step, state], or probabilities [step, state, action], for the states that
            the adviser sees. A step axis of length 1 stands for all steps.
        first_position: in place of the world's `reset`.
    """

    def advice_at(step: jax.Array, state: jax.Array, word: jax.Array) -> jax.Array:
        own = advice[step % len(advice), state]
        if own.ndim == 0:
            return own
        passed = (to_uniform(word) >= own.cumsum().astype(jnp.float32)).sum(dtype=jnp.int32)
        return jnp.where(passed < len(own), passed, NO_ADVICE)

    def rollout(index: jax.Array) -> Rollouts:
        key_words = jnp.stack([jnp.uint32(_FAMILY) - jnp.uint32(seed), index])

        def step(episode: _Episode[Position, Mind]) -> _Episode[Position, Mind]:
            position, mind, total, length, _, fault = episode
            words = StepWords(*threefry(key_words, length, 0))
            shown = advice_at(
                length, advisers_view(world, human, position, mind), words.exploration
            )
            fault = fault.with_state(world.task, length, world.observe(position))
            response = respond(
                world, human, position, mind, shown, length, length, words.coin, words
            )
            fault = response.watched(world, human, mind, fault)
            with standard_promotion():
                total += discount**length * world.task.net_reward(response.seen)
            ended = response.seen.terminal
            return _Episode(response.position, response.mind, total, length + 1, ended, fault)

        def goes_on(episode: _Episode[Position, Mind]) -> jax.Array:
            return ~episode.ended & (episode.length < horizon)

        reset_word, _ = threefry(key_words, 0, 1)
        position = world.reset(reset_word) if first_position is None else first_position
        mind = human.begin(world.task.indexer, next_word(reset_word))
        first = _Episode(
            position, mind, jnp.float32(0), jnp.int32(0), jnp.bool_(False), Fault.none()
        )
        first = promoted(step, first)
        last = lax.while_loop(goes_on, step, first)
        seen_first = advisers_view(world, human, first.position, first.mind)
        return Rollouts(last.discounted_return, last.length, last.ended, seen_first, last.fault)

    return jax.vmap(rollout)(jnp.arange(count, dtype=jnp.uint32))
