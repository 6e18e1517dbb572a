"""Scoring advice for a Simulator, by the mean of its rollouts."""

from functools import partial
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from aaq_jax.humans.coin import NO_ADVICE
from aaq_jax.model.simulator import AnySimulator, Position, check_horizon
from aaq_jax.support.precision import standard_promotion
from aaq_jax.support.random_words import threefry
from aaq_jax.support.types import Array, Numeric
from aaq_jax.sweeps.scoring import LONGEST_EPISODE, References, score_distinct
from aaq_jax.training.faults import Fault, refuse_faults
from aaq_jax.training.step import StepWords, human_acts
from aaq_jax.training.worlds import AnyWorld, World

_FAMILY = 2**32 - 1
"""The first word of every rollout's key. No run of a sweep has it."""


class _Episode(NamedTuple, Generic[Position]):
    position: Position
    discounted_return: jax.Array
    length: jax.Array
    ended: jax.Array
    fault: Fault


class _Rollouts(NamedTuple):
    """Each is [rollout]."""

    discounted_return: Array
    length: Array
    first_state: Array
    fault: Fault


@partial(jax.jit, static_argnames="count")
def _roll_out(
    world: World[Position],
    advice: jax.Array,
    adherence: jax.Array,
    discount: jax.Array,
    horizon: jax.Array,
    count: int,
) -> _Rollouts:
    """All advice meets the same random words."""

    def rollout(index: jax.Array) -> _Rollouts:
        key_words = jnp.stack([jnp.uint32(_FAMILY), index])

        def step(episode: _Episode[Position]) -> _Episode[Position]:
            words = StepWords(*threefry(key_words, episode.length, 0))
            state = world.observe(episode.position)
            decision = human_acts(world, adherence, state, advice[state], words.coin, words.habit)
            position, reward, terminal = world.step(words.outcome, episode.position, decision)
            reward -= world.task.cost_of(advice[state])
            with standard_promotion():
                weight = discount**episode.length
            total = episode.discounted_return + weight * reward
            fault = episode.fault.with_state(world.task, episode.length, state)
            return _Episode(position, total, episode.length + 1, terminal, fault)

        def goes_on(episode: _Episode[Position]) -> jax.Array:
            return ~episode.ended & (episode.length < horizon)

        reset_word, _ = threefry(key_words, 0, 1)
        first = _Episode(
            world.reset(reset_word), jnp.float32(0), jnp.int32(0), jnp.bool_(False), Fault.none()
        )
        last = lax.while_loop(goes_on, step, first)
        return _Rollouts(
            last.discounted_return, last.length, world.observe(first.position), last.fault
        )

    return jax.vmap(rollout)(jnp.arange(count, dtype=jnp.uint32))


class RolloutScorer:
    def __init__(self, simulator: AnySimulator, world: AnyWorld) -> None:
        self._simulator = simulator
        self._horizon = check_horizon(simulator.horizon, simulator.discount)
        self._world = jax.device_put(world, jax.local_devices()[0])
        self._silence = np.full(len(simulator.states), NO_ADVICE, np.int32)
        first_states = self._play(self._silence, 0, discount=1, horizon=1).first_state
        self.start = np.bincount(first_states, minlength=len(self._silence)) / len(first_states)

    def _play(
        self, advice: np.ndarray, adherence: Numeric, discount: float, horizon: int
    ) -> _Rollouts:
        rollouts = _roll_out(
            self._world,
            advice,
            np.asarray(adherence, np.float32),
            np.float32(discount),
            np.int32(horizon),
            count=self._simulator.rollouts,
        )
        refuse_faults("a rollout", self._world.task, None, rollouts.fault)
        return jax.device_get(rollouts)

    def _mean_return(self, advice: np.ndarray, adherence: Numeric) -> float:
        rollouts = self._play(advice, adherence, self._simulator.discount, self._horizon)
        return float(np.mean(rollouts.discounted_return, dtype=np.float64))

    def score(self, advice: np.ndarray, levels: np.ndarray) -> np.ndarray:
        def score_batch(advice: np.ndarray, levels: np.ndarray, used: int) -> list[float]:
            return [self._mean_return(advice[row], levels[row]) for row in range(used)]

        return score_distinct(score_batch, advice, levels)

    def references(self, levels: np.ndarray, episode_length: int) -> References:
        length = min(episode_length, LONGEST_EPISODE)
        episodes = self._play(self._silence, 0, discount=1, horizon=length)
        unknown = np.full(len(levels), np.nan)
        return References(
            optimal_value=unknown,
            blind_value=unknown,
            baseline_value=self._mean_return(self._silence, levels[0]),
            baseline_reward=float(episodes.discounted_return.sum() / episodes.length.sum()),
        )
