"""One step of Algorithm 1: advise, let the human decide, observe, learn."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, Generic, NamedTuple, ParamSpec, TypeAlias, TypeVar

import jax
import jax.numpy as jnp

from aaq_jax.humans.coin import NO_ADVICE
from aaq_jax.humans.estimate import AdherenceEstimate
from aaq_jax.humans.human import Mind
from aaq_jax.humans.transition import Transition, call_own_code
from aaq_jax.learning.adherence import count_evidence, initial_estimate
from aaq_jax.learning.interface import Learner, MemoryT, ValuesStates, ValuesTables, read_at
from aaq_jax.learning.policy import Policy, policy_in
from aaq_jax.learning.task import ITEM_AXIS, Situation, Task, blank_state, learner_state
from aaq_jax.model.simulator import Position
from aaq_jax.support.checks import InputError
from aaq_jax.support.precision import KahanSum
from aaq_jax.support.random_words import next_word, threefry, to_key, to_uniform
from aaq_jax.training.advisees import Advisee, AnyAdvisee, Choice
from aaq_jax.training.episodes import Episodes
from aaq_jax.training.faults import (
    Fault,
    as_proposal,
    check_update,
    is_advice,
    promoted,
    strongly_typed,
)
from aaq_jax.training.worlds import AnyWorld, Decision, InformedWorld, SimulatedWorld, World

P = ParamSpec("P")
T = TypeVar("T")

_BEFORE_THE_FIRST_STEP = 2**32 - 1


class RunState(NamedTuple, Generic[MemoryT, Position, Mind]):
    """All that changes in a run: the learner, the environment, the episode's age, the reward.

    Attributes:
        fault: only a run of a user's own code has one.
        mind: the human's; None for the paper's.
        estimand: where θ is uneven, the estimate that θ̂ would be with no luck in the coin.
        episodes: only a sweep counts them, and only where they end.
    """

    memory: MemoryT
    position: Position
    age: jax.Array
    earned: KahanSum
    fault: Fault | None
    mind: Mind
    estimand: AdherenceEstimate | None
    episodes: Episodes | None = None


AnyRunState: TypeAlias = RunState[Any, Any, Any]


class StepWords(NamedTuple):
    """The two random words of a step. Each of its draws comes from one of them."""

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
    def first_mind(self) -> jax.Array:
        return next_word(self.restart)

    @property
    def outcome(self) -> jax.Array:
        return self.second

    @property
    def habit(self) -> jax.Array:
        return next_word(self.second)

    @property
    def next_mind(self) -> jax.Array:
        return next_word(self.habit)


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
    world: World[Position], learner: Learner[MemoryT], human: Advisee[Mind], key_words: jax.Array
) -> RunState[MemoryT, Position, Mind]:
    def begin(world: World[Position], words: StepWords) -> RunState[MemoryT, Position, Mind]:
        task = _task_with(world, human)
        return RunState(
            memory=learner.init(task, to_key(jnp.stack(words))),
            position=world.reset(words.first),
            age=jnp.int32(0),
            earned=KahanSum.zero(),
            fault=Fault.none() if task.own_code else None,
            mind=human.begin(task.indexer, words.first_mind),
            estimand=initial_estimate(task)
            if tracks_estimand(human, isinstance(world, InformedWorld))
            else None,
        )

    def step(run: RunState[MemoryT, Position, Mind]) -> RunState[MemoryT, Position, Mind]:
        return take_step(world, learner, human, run, jnp.int32(0), words)[0]

    words = step_words(world, key_words, jnp.uint32(_BEFORE_THE_FIRST_STEP))
    run = for_each_item(world, begin)(world, words)
    if not world.task.own_code:
        return run
    run = promoted(step, run)
    # A step drops a position's weak types, and a sweep would then compile again.
    return run._replace(position=jax.tree.map(strongly_typed, run.position))


def tracks_estimand(human: AnyAdvisee, has_signals: bool) -> bool:
    """Whether the mean that θ̂ estimates depends on the run, and can be known."""
    is_uneven = human.has_uneven_adherence
    return is_uneven is not None and (is_uneven or has_signals)


def _task_with(world: AnyWorld, human: AnyAdvisee) -> Task:
    """The runs of a sweep share a world, but their humans may differ in their events."""
    if world.task.num_minds == 1:
        return world.task
    return dataclasses.replace(world.task, events=human.events)


def check_memory(owner: str, world: AnyWorld, run: AnyRunState) -> None:
    """`run` may hold shapes in place of arrays."""
    if world.task.observation is not None:
        jax.eval_shape(partial(read_at, world.task), run.memory, blank_state(world.task))
        return
    if isinstance(run.memory, ValuesTables | ValuesStates):
        return
    find_q = for_each_item(world, lambda run: getattr(run.memory, "q", None))
    q = jax.eval_shape(find_q, run)
    if getattr(q, "shape", None) != world.task.available.shape:
        raise InputError(f"the memory of {owner} needs an attribute q, [state, action]")


def take_step(
    world: World[Position],
    learner: Learner[MemoryT],
    human: Advisee[Mind],
    run: RunState[MemoryT, Position, Mind],
    step: jax.Array,
    words: StepWords,
) -> tuple[RunState[MemoryT, Position, Mind], Transition]:
    """One decision, and its Transition as the learner sees it.

    Every learner and every human meets the same words at the same step.
    """
    coin = words.coin[0] if world.task.shares_human else words.coin  # one for the whole order

    def decide(
        world: World[Position], run: RunState[MemoryT, Position, Mind], words: StepWords
    ) -> tuple[RunState[MemoryT, Position, Mind], Transition]:
        task, state = _task_with(world, human), advisers_view(world, human, run.position, run.mind)
        situation = Situation(state, step, to_uniform(words.exploration))
        proposed = as_proposal(learner.recommend(task, run.memory, situation))
        advice = _as_advice(task, state, proposed)
        response = respond(world, human, run.position, run.mind, advice, step, run.age, coin, words)
        reached = learner_state(task, response.seen.next_state, human.observe(response.mind))
        seen = response.seen._replace(state=state, next_state=reached)
        memory = _learn(task, learner, run.memory, seen)
        if (fault := run.fault) is not None:
            is_simulated = isinstance(world, SimulatedWorld)  # a table cannot stray
            fault = fault.with_state(task, step, response.seen.state) if is_simulated else fault
            fault = response.watched(world, human, run.mind, fault).with_advice(
                task, step, proposed
            )
            fault = (
                fault.with_state(task, step, response.seen.next_state) if is_simulated else fault
            )
        estimand = run.estimand and _count_adherence(task, human, run, state, response.choice)

        is_over = seen.terminal | seen.truncated
        position = world.restart_if(is_over, words.restart, response.position)
        mind = human.restart_if(task.indexer, is_over, words.first_mind, response.mind)
        age, earned = jnp.where(is_over, 0, run.age + 1), run.earned.add(task.net_reward(seen))
        episodes = run.episodes and run.episodes.after(
            task.net_reward(seen), task.discount, is_over
        )
        return RunState(memory, position, age, earned, fault, mind, estimand, episodes), seen

    return for_each_item(world, decide)(world, run, words)


def _learn(task: Task, learner: Learner[MemoryT], memory: MemoryT, seen: Transition) -> MemoryT:
    def checked_update(seen: Transition) -> MemoryT:
        after = task.indexer.adapt_writes(partial(learner.update, task, memory, seen))
        check_update(memory, after)
        return after

    if task.own_code:
        return call_own_code(checked_update, seen)
    return learner.update(task, memory, seen)


def advisers_view(
    world: World[Position], human: Advisee[Mind], position: Position, mind: Mind
) -> jax.Array:
    """The learner's state: the problem's, paired with what can be seen of the mind."""
    return learner_state(world.task, world.observe(position), human.observe(mind))


def policy_of(world: AnyWorld, run: AnyRunState) -> Policy:
    """What a run advises so far, where observations are arrays."""
    state = learner_state(world.task, world.observe(run.position), 0)
    return policy_in(world.task, run.memory, state)


def _count_adherence(
    task: Task, human: AnyAdvisee, run: AnyRunState, state: jax.Array, choice: Choice
) -> AdherenceEstimate:
    """As θ̂ counts a decision, but with the true θ in place of whether the advice was followed."""
    assert run.estimand is not None
    tells_nothing = (choice.advice == NO_ADVICE) | (choice.advice == choice.habit)
    matched = jnp.where(tells_nothing, 1, human.adherence_to(task.indexer, run.mind, choice))
    return count_evidence(task, run.estimand, state, matched, tells_nothing)


def _as_advice(task: Task, state: jax.Array, proposed: jax.Array) -> jax.Array:
    """What a learner has returned, as an int32. An unavailable action counts as no advice."""
    advice = proposed.astype(jnp.int32)
    if task.own_code:
        advice = jnp.where(is_advice(task, proposed), advice, NO_ADVICE)
    advice = task.indexer.compute_once(advice)
    if not task.restricts_actions:
        return advice
    return jnp.where(task.allows(state, advice), advice, NO_ADVICE)


class Response(NamedTuple, Generic[Position, Mind]):
    """What a human made of one advice, and where that left them and the world."""

    choice: Choice
    seen: Transition
    position: Position
    mind: Mind

    def watched(self, world: AnyWorld, human: Advisee[Mind], before: Mind, fault: Fault) -> Fault:
        """With any fault of the human's own code. `before` is the mind that they had."""
        task, action = world.task, self.seen.action
        actions = task.available.shape[-1]
        state = learner_state(task, self.seen.state, 0)
        if task.baseline_function is not None or task.available_function is not None:
            chances = jnp.where(task.available_at(state), task.baseline_at(state), 0)
            fault = fault.with_baseline(self.seen.step, chances)
        is_in_range = (action >= 0) & (action < actions)
        is_available = is_in_range & task.allows(state, action.clip(0, actions - 1))
        fault = human.watch(fault, is_available, before, self.seen)
        return human.watch(fault, is_available, self.mind, self.seen)


def respond(
    world: World[Position],
    human: Advisee[Mind],
    position: Position,
    mind: Mind,
    advice: jax.Array,
    step: jax.Array,
    age: jax.Array,
    coin: jax.Array,
    words: StepWords,
) -> Response[Position, Mind]:
    """The human acts on the advice, the world moves, and then the human's mind does.

    The human counts the `age` of their episode, and knows nothing of a run's `step`.
    """
    indexer, state = world.task.indexer, world.observe(position)
    habit, case = world.habit(words.habit, state)
    choice = Choice(state, advice, habit, world.attention(state, case))
    action = indexer.compute_once(human.act(indexer, coin, mind, choice))
    position, reward, terminal, is_cut = world.step(words.outcome, position, Decision(action, case))
    truncated = (is_cut | (age + 1 >= world.episode_length)) & ~terminal
    reached = world.observe(position)
    seen = Transition(state, advice, action, reward, reached, terminal, step, truncated)
    mind = human.update(indexer, words.next_mind, mind, seen._replace(step=age))
    return Response(choice, seen, position, mind)
