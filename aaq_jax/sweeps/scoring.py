"""What learned advice is truly worth, and the reference values to hold it against."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from aaq_jax.envs._environment import Simulator
from aaq_jax.envs._inventory import MultiItemInventory
from aaq_jax.humans.adherence import NO_ADVICE, baseline_mean, implemented_action
from aaq_jax.model.problem import Problem
from aaq_jax.planning import solvers
from aaq_jax.planning.exact import MAX_ITERATIONS, TOLERANCE, default_method
from aaq_jax.planning.operators import Model, backup, is_small, make_model
from aaq_jax.support.arrays import Array, float64
from aaq_jax.support.sampling import spin, threefry, uniform
from aaq_jax.training.worlds import Sweepable, World, restart_distribution

_LONGEST_EPISODE = 10_000
"""The baseline's reward a step is averaged over at most this many steps of an episode."""


class References(NamedTuple):
    """Exact values from the start. The first two are [level], and NaN for a Simulator."""

    optimal_value: np.ndarray
    blind_value: np.ndarray
    baseline_value: float
    baseline_reward: float


@jax.jit
def _exact_scores(model: Model, start: Array, advice: Array, levels: Array, used: Array) -> Array:
    def score(row: Array, scores: Array) -> Array:
        value, converged = solvers.policy_value(model, advice[row], levels[row], TOLERANCE)
        return scores.at[row].set(jnp.where(converged, jnp.sum(value * start), jnp.nan))

    return lax.fori_loop(0, used, score, jnp.zeros(len(advice)))


@jax.jit
def _reward_per_step(model: Model, start: Array, length: Array) -> Array:
    """The baseline's expected reward in an episode, over the episode's expected length."""

    def total(reward: Array) -> Array:
        plain = model._replace(reward=reward, discount=1.0)

        def earlier(_: Array, value: Array) -> Array:
            return baseline_mean(backup(plain, value), model.baseline)

        return lax.fori_loop(0, length, earlier, jnp.zeros_like(start)) @ start

    return total(model.reward) / total(jnp.ones_like(model.reward))


def _in_batches(score: Callable[..., Array], advice: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Score each distinct (advice, θ) once, in batches of one shape so that it compiles once."""
    rows = np.concatenate([advice, levels.reshape(len(advice), -1)], axis=1)
    as_bytes = np.ascontiguousarray(rows).view(f"V{rows.shape[1] * rows.itemsize}").ravel()
    _, distinct, inverse = np.unique(as_bytes, return_index=True, return_inverse=True)
    size = int(np.clip(2**16 // advice.shape[1], 1, 256))
    scores = []
    for batch in np.split(distinct, range(size, len(distinct), size)):
        padded = np.resize(batch, size)
        scores.append(np.asarray(score(advice[padded], levels[padded], len(batch)))[: len(batch)])
    return np.concatenate(scores)[inverse]


class ExactScorer:
    """Scores in float64 on the table. An inventory's value is the sum of its items' values."""

    def __init__(self, problem: Problem | MultiItemInventory, restart: str) -> None:
        self._parts = []
        starts = []
        for part in problem if isinstance(problem, MultiItemInventory) else [problem]:
            states, _, outcomes = part.mdp.reward.shape
            # Factorise, unless some 20/(1−λ) sparse sweeps are cheaper.
            sweeps = 20 * part.baseline.size * outcomes / max(1 - part.discount, 1e-9)
            dense = is_small(part) and states**3 < 100 * sweeps
            restarts = restart_distribution(part.mdp, restart)
            with float64():
                model = jax.device_put(make_model(part, dense), jax.local_devices()[0])
            self._parts.append((model, part.mdp.start, restarts, default_method(dense)))
            starts.append(part.mdp.start)
        self.start = np.concatenate(starts)

    def __call__(self, advice: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """Advice [row, (item,) state] and θ [row, (state)] → the value from the start, [row]."""
        advice = advice.reshape(len(advice), len(self._parts), -1)
        with float64():
            values = [
                _in_batches(partial(_exact_scores, model, start), advice[:, item], levels)
                for item, (model, start, *_) in enumerate(self._parts)
            ]
        return np.sum(values, axis=0)

    def references(self, levels: np.ndarray, episode_length: int) -> References:
        optimal, blind, reward = np.zeros(len(levels)), [], 0.0
        with float64():
            for model, start, restarts, method in self._parts:
                best = partial(solvers.optimum, model, method=method)
                plans = [best(level, TOLERANCE, MAX_ITERATIONS) for level in levels]
                optimal += [np.asarray(p.value) @ start if p.converged else np.nan for p in plans]
                blind.append(best(np.ones_like(levels[0])[()], TOLERANCE, MAX_ITERATIONS).advice)
                length = min(episode_length, _LONGEST_EPISODE)
                reward += float(_reward_per_step(model, restarts, length))
        advice = np.tile(np.concatenate(blind), (len(levels), 1))
        baseline = self(np.full_like(advice[:1], NO_ADVICE), levels[:1])[0]
        return References(optimal, self(advice, levels), float(baseline), reward)


@partial(jax.jit, static_argnames="count")
def _rollouts(
    world: World, advice: Array, level: Array, discount: Array, horizon: Array, count: int
) -> tuple[Array, Array, Array]:
    """Each rollout's discounted return, length and first state. All advice meets the same words."""

    def rollout(index: Array) -> tuple[Array, Array, Array]:
        key = jnp.stack([jnp.uint32(2**32 - 1), index])  # no run has this key

        def step(carry: Any) -> Any:
            position, total, time, _ = carry
            coin, chance = threefry(key, time, 0)
            state = world.observe(position)
            habit, here = world.habit(spin(chance), state), level[state] if level.ndim else level
            action = implemented_action(advice[state], habit, uniform(coin), here)
            position, reward, terminal = world.step(chance, position, action)
            return position, total + discount**time * reward, time + 1, terminal

        first = world.reset(threefry(key, 0, 1)[0])
        start = (first, jnp.float32(0), jnp.int32(0), jnp.bool_(False))
        _, total, length, _ = lax.while_loop(lambda c: ~c[3] & (c[2] < horizon), step, start)
        return total, length, world.observe(first)

    return jax.vmap(rollout)(jnp.arange(count, dtype=jnp.uint32))


class RolloutScorer:
    """Scores a Simulator by the mean of its rollouts."""

    def __init__(self, simulator: Simulator, world: World) -> None:
        self._simulator, self._world = simulator, jax.device_put(world, jax.local_devices()[0])
        self._silence = np.full(simulator.num_states, NO_ADVICE, np.int32)
        firsts = self._play(self._silence, 0, 1, 1)[2]
        self.start = np.bincount(firsts, minlength=simulator.num_states) / len(firsts)

    def _play(self, advice: Array, level: Array, discount: float, horizon: Any) -> list[np.ndarray]:
        numbers = np.asarray(level, np.float32), np.float32(discount), np.int32(horizon)
        played = _rollouts(self._world, advice, *numbers, count=self._simulator.rollouts)
        return [np.asarray(part) for part in played]

    def __call__(self, advice: np.ndarray, levels: np.ndarray) -> np.ndarray:
        limits = self._simulator.discount, self._simulator.horizon

        def score(advice: np.ndarray, levels: np.ndarray, used: int) -> list[float]:
            rows = zip(advice[:used], levels[:used], strict=True)
            return [self._play(*row, *limits)[0].mean(dtype=np.float64) for row in rows]

        return _in_batches(score, advice, levels)

    def references(self, levels: np.ndarray, episode_length: int) -> References:
        totals, lengths, _ = self._play(self._silence, 0, 1, min(episode_length, _LONGEST_EPISODE))
        unknown = np.full(len(levels), np.nan)
        baseline = float(self(self._silence[None], levels[:1])[0])
        return References(unknown, unknown, baseline, float(totals.sum() / lengths.sum()))


Scorer = ExactScorer | RolloutScorer


def make_scorer(problem: Sweepable, world: World, restart: str) -> Scorer:
    if isinstance(problem, Simulator):
        return RolloutScorer(problem, world)
    return ExactScorer(problem, restart)
