"""One run of Algorithm 1: advise, let the human decide, observe, learn."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from aaq_jax.humans.adherence import NO_ADVICE, baseline_mean, implemented_action
from aaq_jax.learning.interface import ITEM_AXIS, Learner, Situation, Transition, greedy_advice
from aaq_jax.support.arrays import Array, Sum
from aaq_jax.support.sampling import spin, threefry, uniform
from aaq_jax.training.worlds import World
from aaq_jax.xla.kernel_indexing import read, settled

_BEFORE_THE_FIRST_STEP = 2**32 - 1


class Run(NamedTuple):
    """All that changes in a run: the learner, the environment, the episode's age, the reward."""

    memory: Any
    position: Any
    age: Array
    earned: Sum


class Snapshot(NamedTuple):
    """What is kept of a run at a checkpoint. `best` and `habitual` are the two parts of V(x)."""

    advice: Array
    diverged: Array
    best: Array
    habitual: Array
    adherence_estimate: Array
    earned: Sum


def random_words(world: World, key: Array, step: Array) -> tuple[Array, Array]:
    """The two words of a step, or of each in an array of steps; for items, a pair each."""
    if world.task.shares_human:
        return threefry(key, step[..., None], jnp.arange(len(world.episode_length)))
    return threefry(key, step, 0)


def _per_item(world: World, function: Any, axes: Any = 0) -> Any:
    return jax.vmap(function, axes, axis_name=ITEM_AXIS) if world.task.shares_human else function


def begin(world: World, learner: Learner, key: Array) -> Run:
    def one(world: World, words: tuple[Array, Array]) -> Run:
        seed = jax.random.wrap_key_data(jnp.stack(words), impl="threefry2x32")
        memory = learner.init(world.task, seed)
        return Run(memory, world.reset(words[0]), jnp.int32(0), Sum.zero())

    words = random_words(world, key, jnp.uint32(_BEFORE_THE_FIRST_STEP))
    return _per_item(world, one)(world, words)


def take_step(
    world: World, learner: Learner, adherence: Array, run: Run, step: Array, words: Any
) -> tuple[Run, Transition]:
    """One decision. Every learner and every θ meets the same words at the same step."""

    def one(world: World, run: Run, choice: Array, chance: Array, coin: Array) -> Any:
        state = world.observe(run.position)
        situation = Situation(state, step, uniform(spin(choice)))
        advice = settled(
            jnp.asarray(learner.recommend(world.task, run.memory, situation), jnp.int32)
        )
        if world.task.choices is not None:  # an unavailable action cannot be taken on advice
            advice = jnp.where(read(world.task.available, state, advice), advice, NO_ADVICE)
        level = read(adherence, state) if adherence.ndim else adherence
        action = implemented_action(advice, world.habit(spin(chance), state), uniform(coin), level)
        action = settled(action)
        position, reward, terminal = world.step(chance, run.position, action)
        seen = Transition(state, advice, action, reward, world.observe(position), terminal, step)
        memory = learner.update(world.task, run.memory, seen)
        over = terminal | (run.age + 1 >= world.episode_length)
        position = world.restart(over, spin(spin(choice)), position)
        return Run(memory, position, jnp.where(over, 0, run.age + 1), run.earned.add(reward)), seen

    choice, chance = words
    coin = choice[0] if world.task.shares_human else choice
    return _per_item(world, one, (0, 0, 0, 0, None))(world, run, choice, chance, coin)


def snapshot(world: World, run: Run) -> Snapshot:
    def one(world: World, run: Run) -> Snapshot:
        task, memory = world.task, run.memory
        advice, diverged = greedy_advice(task, memory.q)
        estimate = getattr(memory, "estimate", None)
        level = jnp.float32(jnp.nan) if estimate is None else estimate.value
        best = jnp.where(task.available, memory.q, -jnp.inf).max(-1)
        habitual = baseline_mean(memory.q, task.baseline)
        return Snapshot(advice, diverged, best, habitual, level, run.earned)

    return _per_item(world, one)(world, run)
