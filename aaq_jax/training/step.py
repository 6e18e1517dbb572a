"""One step of Algorithm 1: advise, let the human decide, observe, learn.

`decide` is the step. `take_step` wraps it in what a run needs beside: the watch for faults, the
accounts, the restart of episodes, and several items.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax
import jax.numpy as jnp

from aaq_jax.humans.coin import NO_ADVICE
from aaq_jax.humans.estimate import AdherenceEstimate
from aaq_jax.humans.human import AnyHuman
from aaq_jax.humans.transition import Transition
from aaq_jax.learners.estimates import count_evidence, initial_estimate
from aaq_jax.learners.interface import AnyLearner
from aaq_jax.learners.task import ITEM_AXIS, Situation, learner_state
from aaq_jax.problems.simulator import restart_if
from aaq_jax.support.precision import KahanSum
from aaq_jax.support.random_words import StepWords, threefry, to_key, to_uniform
from aaq_jax.training.faults import Fault, as_advice, checked, promoted, strongly_typed
from aaq_jax.training.testbed import Habit, Testbed

P = ParamSpec("P")
T = TypeVar("T")

_BEFORE_THE_FIRST_STEP = 2**32 - 1


class Episodes(NamedTuple):
    """The number of finished episodes and the sum of their discounted returns; and of the
    unfinished one, its return so far and λ to the power of its age."""

    finished: KahanSum
    returns: KahanSum
    so_far: jax.Array
    weight: jax.Array

    @staticmethod
    def none() -> "Episodes":
        return Episodes(KahanSum.zero(), KahanSum.zero(), jnp.float32(0), jnp.float32(1))

    def after(self, reward: jax.Array, discount: jax.Array, is_over: jax.Array) -> "Episodes":
        # The `where` keeps a compiler from fusing product and sum in some batches alone.
        so_far = self.so_far + jnp.where(self.weight > 0, self.weight * reward, 0)
        return Episodes(
            self.finished.add(is_over),
            self.returns.add(jnp.where(is_over, so_far, 0)),
            jnp.where(is_over, 0, so_far),
            jnp.where(is_over, 1, self.weight * discount),
        )


class Run(NamedTuple):
    """All that changes in a run. `decide` moves the first four, and its wrappers the others.

    Attributes:
        memory, position, mind: the pytrees of the learner, the environment and the human.
        age: the steps of this episode.
        earned: the sum of the rewards, less the cost of advice.
        fault: only a run of a user's own code has one.
        estimand: where θ is uneven, the estimate that θ̂ would be with no luck in the coin.
        episodes: only a sweep counts them, and only where they end.
    """

    memory: Any
    position: Any
    mind: Any
    age: jax.Array
    earned: KahanSum
    fault: Fault | None = None
    estimand: AdherenceEstimate | None = None
    episodes: Episodes | None = None


class Decision(NamedTuple):
    """What happened in a step: as the learner saw it, as the human did, and what neither shows."""

    seen: Transition
    felt: Transition
    proposed: jax.Array
    habit: Habit


def decide(
    testbed: Testbed,
    learner: AnyLearner,
    human: AnyHuman,
    run: Run,
    step: jax.Array,
    words: StepWords,
) -> tuple[Run, Decision]:
    """One decision.

    `words` are the step's random bits, the same for every learner and every human. The environment
    is at a `position`, of which x is observed; the learner's `state` adds what it sees of the mind.
    `aware` updates by `_aware_update` in `learners/tabular.py`, which calls `td_error`.
    """
    task, x = testbed.task, testbed.observe(run.position)

    # The learner advises. Proposing an unavailable action counts as giving no advice.
    state = learner_state(task, x, human.seen(run.mind))
    situation = Situation(state, step, to_uniform(words.exploration))
    proposed = jnp.asarray(learner.recommend(task, run.memory, situation))
    advice = as_advice(task, state, proposed, testbed.has_own_code)

    # The human follows, with probability θ, or acts from habit. A private signal, if there is one,
    # scales θ by `attention`, and picks its own outcomes by `offset`.
    habit = testbed.draw_habit(words.habit, x)
    u = jnp.asarray(human.act(words.coin, run.mind, x, advice, habit.action, habit.attention))

    # The system moves, and so may the human's mind.
    position, reward, ends, cuts = testbed.move(words.outcome, run.position, u + habit.offset)
    truncated = (cuts | (run.age + 1 >= testbed.episode_length)) & ~ends
    felt = Transition(x, advice, u, reward, testbed.observe(position), ends, run.age, truncated)
    mind = human.update(words.next_mind, run.mind, felt)

    # The learner updates θ̂ and Q, from the step as it has seen it.
    next_state = learner_state(task, felt.next_state, human.seen(mind))
    seen = felt._replace(state=state, next_state=next_state, step=step)
    memory = learner.update(task, run.memory, seen)

    after = run._replace(memory=memory, position=position, mind=mind, age=run.age + 1)
    return after, Decision(seen, felt, proposed, habit)


def take_step(
    testbed: Testbed,
    learner: AnyLearner,
    human: AnyHuman,
    run: Run,
    step: jax.Array,
    words: StepWords,
) -> tuple[Run, Transition]:
    """`decide` within a run. Returns the Transition as the learner saw it."""
    learner = checked(learner, is_own=testbed.has_own_learner)
    shared_coin = words.coin[0] if testbed.task.shares_human else None  # one for the whole order

    def of_one_item(testbed: Testbed, before: Run, words: StepWords) -> tuple[Run, Transition]:
        testbed, words = _facing(testbed, human), words._replace(shared_coin=shared_coin)
        run, decision = decide(testbed, learner, human, before, step, words)
        run = watched(testbed, human, before, run, decision)
        run = _with_estimand(testbed, human, before, run, decision)
        run = _with_earnings(testbed, run, decision.seen)
        return _restarted(testbed, human, run, decision.seen, words), decision.seen

    return for_each_item(testbed, of_one_item)(testbed, run, words)


def watched(testbed: Testbed, human: AnyHuman, before: Run, run: Run, decision: Decision) -> Run:
    """With any fault of the user's code in this step. They are looked for in order of cause."""
    if (fault := run.fault) is None:
        return run
    task, felt = testbed.task, decision.felt._replace(step=decision.seen.step)
    if testbed.is_simulated:
        fault = fault.with_state(task, felt.step, felt.state).with_baseline(task, felt)
    if testbed.has_own_human:
        fault = fault.with_mind(human, felt.step, before.mind)
    fault = fault.with_advice(task, felt.step, decision.proposed)
    if testbed.has_own_human:
        fault = fault.with_response(task, human, felt).with_mind(human, felt.step, run.mind)
    if testbed.is_simulated:
        fault = fault.with_state(task, felt.step, felt.next_state)
    return run._replace(fault=fault)


def _with_estimand(
    testbed: Testbed, human: AnyHuman, before: Run, run: Run, decision: Decision
) -> Run:
    """As θ̂ counts a decision, but with the true θ in place of whether the advice was followed."""
    if run.estimand is None or human.adherence_to is None:
        return run
    advice, habit = decision.felt.recommended, decision.habit
    adherence = human.adherence_to(before.mind, decision.felt.state, advice)
    adherence = adherence if habit.attention is None else adherence * habit.attention
    tells_nothing = (advice == NO_ADVICE) | (advice == habit.action)
    evidence = decision.seen.state, jnp.where(tells_nothing, 1, adherence), tells_nothing
    return run._replace(estimand=count_evidence(testbed.task, run.estimand, *evidence))


def _with_earnings(testbed: Testbed, run: Run, seen: Transition) -> Run:
    reward, is_over = testbed.task.net_reward(seen), seen.terminal | seen.truncated
    episodes = run.episodes and run.episodes.after(reward, testbed.task.discount, is_over)
    return run._replace(earned=run.earned.add(reward), episodes=episodes)


def _restarted(
    testbed: Testbed, human: AnyHuman, run: Run, seen: Transition, words: StepWords
) -> Run:
    """At the start of a new episode, if this one is over."""
    is_over = seen.terminal | seen.truncated
    reset = partial(testbed.environment.reset, words.restart)
    first_mind = partial(human.init, words.first_mind)
    return run._replace(
        position=restart_if(is_over, reset, run.position, is_costly=testbed.is_simulated),
        mind=restart_if(is_over, first_mind, run.mind, is_costly=testbed.has_own_human),
        age=jnp.where(is_over, 0, run.age),
    )


def _facing(testbed: Testbed, human: AnyHuman) -> Testbed:
    """The runs of a sweep share a testbed, but their humans may differ in their events."""
    return testbed if testbed.task.num_minds == 1 else testbed.with_task(events=human.events)


def for_each_item(testbed: Testbed, function: Callable[P, T]) -> Callable[P, T]:
    """`function`, mapped over the items if there are several."""
    return jax.vmap(function, axis_name=ITEM_AXIS) if testbed.task.shares_human else function


def step_words(testbed: Testbed, key_words: jax.Array, step: jax.Array) -> StepWords:
    """The words of a step, or of each in an array of steps; with items, a pair for each item."""
    if testbed.task.shares_human:
        items = jnp.arange(len(testbed.episode_length))
        return StepWords(*threefry(key_words, step[..., None], items))
    return StepWords(*threefry(key_words, step, 0))


def begin_run(testbed: Testbed, learner: AnyLearner, human: AnyHuman, key_words: jax.Array) -> Run:
    def begin(testbed: Testbed, words: StepWords) -> Run:
        task = _facing(testbed, human).task
        return Run(
            memory=learner.init(task, to_key(jnp.stack([words.first, words.second]))),
            position=testbed.environment.reset(words.first),
            mind=human.init(words.first_mind),
            age=jnp.int32(0),
            earned=KahanSum.zero(),
            fault=Fault.none() if testbed.has_own_code else None,
            estimand=initial_estimate(task) if testbed.tracks_estimand else None,
        )

    def step(run: Run) -> Run:
        return take_step(testbed, learner, human, run, jnp.int32(0), words)[0]

    words = step_words(testbed, key_words, jnp.uint32(_BEFORE_THE_FIRST_STEP))
    run = promoted(step, for_each_item(testbed, begin)(testbed, words))
    # A step drops a position's weak types, and a sweep would then compile again.
    return run._replace(position=jax.tree.map(strongly_typed, run.position))
