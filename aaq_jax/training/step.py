"""One step of Algorithm 1: advise, let the human decide, observe, learn."""

from collections.abc import Callable
from functools import partial
from typing import Any, Generic, NamedTuple, ParamSpec, TypeAlias, TypeVar

import jax
import jax.numpy as jnp

from aaq_jax.humans.acting import action_given_coin
from aaq_jax.humans.coin import NO_ADVICE
from aaq_jax.learning.interface import Learner, MemoryT
from aaq_jax.learning.task import ITEM_AXIS, Situation, Task, Transition
from aaq_jax.model.simulator import Position
from aaq_jax.support.checks import InputError
from aaq_jax.support.precision import KahanSum
from aaq_jax.support.random_words import next_word, threefry, to_key, to_uniform
from aaq_jax.training.faults import Fault, as_proposal, check_update, is_advice, promoted
from aaq_jax.training.worlds import AnyWorld, Decision, SimulatedWorld, World

P = ParamSpec("P")
T = TypeVar("T")

_BEFORE_THE_FIRST_STEP = 2**32 - 1


class RunState(NamedTuple, Generic[MemoryT, Position]):
    """All that changes in a run: the learner, the environment, the episode's age, the reward.

    Only a run of a user's own code has a `fault`.
    """

    memory: MemoryT
    position: Position
    age: jax.Array
    earned: KahanSum
    fault: Fault | None = None


AnyRunState: TypeAlias = RunState[Any, Any]


class StepWords(NamedTuple):
    """The two random words of a step. Each of its five draws comes from one of them."""

    first: jax.Array
    second: jax.Array

    @property
    def coin(self) -> jax.Array:
        return self.first

    @property
    def exploration(self) -> jax.Array:
        return next_word(self.first)

    @property
    def restart(self) -> jax.Array:
        return next_word(self.exploration)

    @property
    def outcome(self) -> jax.Array:
        return self.second

    @property
    def habit(self) -> jax.Array:
        return next_word(self.second)


def step_words(world: AnyWorld, key_words: jax.Array, step: jax.Array) -> StepWords:
    """The words of a step, or of each in an array of steps; with items, a pair for each item."""
    if world.task.shares_human:
        items = jnp.arange(len(world.episode_length))
        return StepWords(*threefry(key_words, step[..., None], items))
    return StepWords(*threefry(key_words, step, 0))


def for_each_item(world: AnyWorld, function: Callable[P, T]) -> Callable[P, T]:
    """`function`, mapped over the items if the world has several."""
    return jax.vmap(function, axis_name=ITEM_AXIS) if world.task.shares_human else function


def begin_run(
    world: World[Position], learner: Learner[MemoryT], key_words: jax.Array
) -> RunState[MemoryT, Position]:
    def begin(world: World[Position], words: StepWords) -> RunState[MemoryT, Position]:
        memory = learner.init(world.task, to_key(jnp.stack(words)))
        fault = Fault.none() if world.task.own_code else None
        return RunState(memory, world.reset(words.first), jnp.int32(0), KahanSum.zero(), fault)

    def step(run: RunState[MemoryT, Position]) -> RunState[MemoryT, Position]:
        return take_step(world, learner, jnp.float32(0), run, jnp.int32(0), words)[0]

    words = step_words(world, key_words, jnp.uint32(_BEFORE_THE_FIRST_STEP))
    run = for_each_item(world, begin)(world, words)
    return promoted(step, run) if world.task.own_code else run


def check_memory(owner: str, world: AnyWorld, run: AnyRunState) -> None:
    """`run` may hold shapes in place of arrays."""
    find_q = for_each_item(world, lambda run: getattr(run.memory, "q", None))
    q = jax.eval_shape(find_q, run)
    if getattr(q, "shape", None) != world.task.available.shape:
        raise InputError(f"the memory of {owner} needs an attribute q, [state, action]")


def take_step(
    world: World[Position],
    learner: Learner[MemoryT],
    adherence: jax.Array,
    run: RunState[MemoryT, Position],
    step: jax.Array,
    words: StepWords,
) -> tuple[RunState[MemoryT, Position], Transition]:
    """One decision. Every learner and every θ meets the same words at the same step."""
    coin = words.coin[0] if world.task.shares_human else words.coin  # one for the whole order

    def decide(
        world: World[Position], run: RunState[MemoryT, Position], words: StepWords
    ) -> tuple[RunState[MemoryT, Position], Transition]:
        state = world.observe(run.position)
        situation = Situation(state, step, to_uniform(words.exploration))
        proposed = as_proposal(learner.recommend(world.task, run.memory, situation))
        advice = _as_advice(world.task, state, proposed)
        decision = human_acts(world, adherence, state, advice, coin, words.habit)
        position, reward, terminal = world.step(words.outcome, run.position, decision)
        reached = world.observe(position)
        seen = Transition(state, advice, decision.action, reward, reached, terminal, step)
        update = partial(learner.update, world.task, run.memory, seen)
        memory = world.task.indexer.adapt_writes(update) if world.task.own_code else update()
        if (fault := run.fault) is not None:
            check_update(run.memory, memory)
            is_simulated = isinstance(world, SimulatedWorld)  # a table cannot stray
            fault = fault.with_state(world.task, step, state) if is_simulated else fault
            fault = fault.with_advice(world.task, step, proposed)
            fault = fault.with_state(world.task, step, reached) if is_simulated else fault

        episode_is_over = terminal | (run.age + 1 >= world.episode_length)
        position = world.restart_if(episode_is_over, words.restart, position)
        age = jnp.where(episode_is_over, 0, run.age + 1)
        earned = run.earned.add(world.task.net_reward(seen))
        return RunState(memory, position, age, earned, fault), seen

    return for_each_item(world, decide)(world, run, words)


def _as_advice(task: Task, state: jax.Array, proposed: jax.Array) -> jax.Array:
    """What a learner has returned, as an int32. An unavailable action counts as no advice."""
    advice = proposed.astype(jnp.int32)
    if task.own_code:
        advice = jnp.where(is_advice(task, proposed), advice, NO_ADVICE)
    advice = task.indexer.compute_once(advice)
    if task.choices is None:
        return advice
    return jnp.where(task.indexer.read(task.available, state, advice), advice, NO_ADVICE)


def human_acts(
    world: AnyWorld,
    adherence: jax.Array,
    state: jax.Array,
    advice: jax.Array,
    coin_word: jax.Array,
    habit_word: jax.Array,
) -> Decision:
    """What the world's human does. `adherence` is one number, [state] or [state, advice]."""
    indexer = world.task.indexer
    if adherence.ndim:
        adherence = indexer.read(adherence, *(state, advice.clip(0))[: adherence.ndim])
    habit, case = world.habit(habit_word, state)
    adherence = world.adherence_in_case(adherence, state, case)
    action = action_given_coin(to_uniform(coin_word), advice, habit, adherence)
    return Decision(indexer.compute_once(action), case)
