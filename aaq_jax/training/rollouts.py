"""Playing fixed advice for whole episodes, where no table gives its value."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax

from aaq_jax.humans.coin import NO_ADVICE
from aaq_jax.humans.human import AnyHuman
from aaq_jax.learners.interface import AnyLearner, Learner
from aaq_jax.learners.task import Situation, Task, learner_state, split_state
from aaq_jax.problems.observations import draw_action, is_distribution
from aaq_jax.support.checks import LARGEST_COUNT
from aaq_jax.support.precision import KahanSum, standard_promotion
from aaq_jax.support.random_words import StepWords, next_word, threefry
from aaq_jax.support.types import Array, Numeric
from aaq_jax.training.faults import NOT_CHANCES, Fault, promoted
from aaq_jax.training.step import Run, decide, watched
from aaq_jax.training.testbed import Testbed

ROLLOUTS = 1024
"""The episodes behind each value on a Problem. A Simulator has its own number."""

LONGEST_EPISODE = 10_000
"""Where nothing else limits an episode, it is followed for at most this many steps."""

_FAMILY = 2**32 - 1
"""Less the seed, the first word of every rollout's key. No run of a sweep has it."""


AdviceFunction: TypeAlias = Callable[[jax.Array, jax.Array], jax.Array]
"""(observation, mind) -> an int32 index, or probabilities [action]."""


class _Episode(NamedTuple):
    run: Run
    discounted_return: jax.Array
    total_reward: jax.Array
    ended: jax.Array


class Rollouts(NamedTuple):
    """Each is [rollout]. `first_state` is as the adviser sees it."""

    discounted_return: Array
    total_reward: Array
    length: Array
    ended: Array
    first_state: Array
    fault: Fault


def only_advising(recommend: Callable[[Task, Situation], jax.Array]) -> AnyLearner:
    """A learner that keeps nothing and learns nothing."""
    return Learner(
        init=lambda task, key: None,
        recommend=lambda task, memory, situation: recommend(task, situation),
        update=lambda task, memory, seen: None,
    )


def roll_out(
    testbed: Testbed,
    human: AnyHuman,
    advice: jax.Array | AdviceFunction,
    discount: jax.Array,
    horizon: jax.Array,
    count: int,
    seed: Numeric = 0,
    first_position: jax.Array | None = None,
) -> Rollouts:
    """All advice meets the same random words.

    Args:
        advice: indices [step, state], or probabilities [step, state, action], for the states that
            the adviser sees. A step axis of length 1 stands for all steps. Or a function.
        first_position: in place of the environment's `reset`.
    """
    # Only the horizon and the environment itself cut a rollout off.
    testbed = dataclasses.replace(testbed, episode_length=jnp.int32(LARGEST_COUNT))

    def recommend(task: Task, situation: Situation) -> jax.Array:
        if callable(advice):
            choice = advice(*split_state(task, situation.state))
        else:
            choice = advice[situation.step % len(advice), situation.state]
        if not choice.ndim:
            return choice
        drawn = draw_action(choice, situation.noise)
        drawn = jnp.where(drawn < len(choice), drawn, NO_ADVICE)
        is_sound = is_distribution(choice, may_be_silent=True) if callable(advice) else True
        return jnp.where(is_sound, drawn, NOT_CHANCES)

    def rollout(index: jax.Array) -> Rollouts:
        key_words = jnp.stack([jnp.uint32(_FAMILY) - jnp.uint32(seed), index])

        def step(episode: _Episode) -> _Episode:
            before, discounted, total, _ = episode
            words, adviser = (
                StepWords(*threefry(key_words, before.age, 0)),
                only_advising(recommend),
            )
            run, decision = decide(testbed, adviser, human, before, before.age, words)
            with standard_promotion():
                reward = testbed.task.net_reward(decision.seen)
                returns = discounted + discount**before.age * reward, total + reward
            ended = decision.seen.terminal | decision.seen.truncated
            return _Episode(watched(testbed, human, before, run, decision), *returns, ended)

        def goes_on(episode: _Episode) -> jax.Array:
            return ~episode.ended & (episode.run.age < horizon)

        word, _ = threefry(key_words, 0, 1)
        position = testbed.environment.reset(word) if first_position is None else first_position
        mind, zero = human.init(next_word(word)), jnp.float32(0)
        run = Run(None, position, mind, jnp.int32(0), KahanSum.zero(), Fault.none())
        first = promoted(step, _Episode(run, zero, zero, jnp.bool_(False)))
        run, discounted, total, ended = lax.while_loop(goes_on, step, first)
        observation = testbed.observe(first.run.position)
        first_state = learner_state(testbed.task, observation, human.seen(first.run.mind))
        assert run.fault is not None
        return Rollouts(discounted, total, run.age, ended, first_state, run.fault)

    return jax.vmap(rollout)(jnp.arange(count, dtype=jnp.uint32))
