"""What a learner may know before it starts, and the states that it tells apart."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple, cast

import chex
import jax
import jax.numpy as jnp
from jax import lax

from aaq_jax.humans.acting import NOT_AN_ACTION, as_action, baseline_mean
from aaq_jax.humans.coin import NO_ADVICE
from aaq_jax.humans.events import Events
from aaq_jax.humans.transition import Transition
from aaq_jax.learners.equations import discount_after, td_target
from aaq_jax.problems.observations import (
    MaskFunction,
    PolicyFunction,
    among,
    available_actions,
    baseline_chances,
)
from aaq_jax.support.checks import InputError
from aaq_jax.support.precision import standard_promotion
from aaq_jax.support.pytrees import pytree
from aaq_jax.support.types import Numeric
from aaq_jax.xla.indexing import PLAIN_INDEXER, Indexer
from aaq_jax.xla.tables import Row

ITEM_AXIS = "items"


class Situation(NamedTuple):
    """A request for advice: the learner's state, the step's number, and a uniform draw in [0, 1).

    >>> import jax
    >>> import aaq_jax as aaq
    >>> task = aaq.make_task(aaq.envs.shortcut())
    >>> situation = aaq.Situation(0, 0, jax.numpy.array(0.9))
    >>> int(task.explore(situation, greedy=1, epsilon=0.2))  # the draw is above ε
    1
    """

    state: jax.Array
    step: jax.Array
    noise: jax.Array


class ObservationAndMind(NamedTuple):
    """The learner's state, where observations are arrays and the mind is seen."""

    observation: jax.Array
    mind: jax.Array


class Choices(NamedTuple):
    """Each state's actions with the available ones first, [state, action], and their number."""

    actions: jax.Array
    number: jax.Array


@pytree(
    "shares_human",
    "indexer",
    "program",
    "num_minds",
    "observation",
    "weighs_silence",
    "has_signals",
    "knows_habit",
)
@dataclass(frozen=True, eq=False)
class Task:
    """What a learner may know before it starts, as a pytree. Get one from `make_task`.

    Attributes:
        available: bool [state, action].
        baseline: b(u|x), [state, action]; averaged over any private signals.
        discount: λ.
        state_coordinates, action_coordinates: as in the Problem, or None.
        advice_cost: of each advice shown. A Transition's reward does not include it.
        num_minds: how many minds the adviser tells apart; 1 if they see none. The learner's states
            are the pairs of a state and a mind, with the index state·num_minds + mind.
        observation: the shape and the dtype of a Simulator's observations, if they are arrays;
            else None. The learner's state is then the array, or the pair (observation, mind).
            `available` has one row for each mind, and `baseline_at` replaces `baseline`.
        weighs_silence: giving no advice may be best: advice has a cost, or the human is a Human.
        has_signals: the human notices things in private. Silence may then be best too, which only
            values by the advice can show.
        knows_habit: False for a Human who may have another habit than `baseline`.

    The other fields serve its methods, and may change.

    >>> import aaq_jax as aaq
    >>> task = aaq.make_task(aaq.envs.shortcut())
    >>> q = task.initial_q().at[0, 0].set(2).at[0, 1].set(5)
    >>> float(task.habitual_value(q, 0))  # the habit is action 0
    2.0
    """

    available: jax.Array
    baseline: jax.Array
    discount: jax.Array
    state_coordinates: jax.Array | None
    action_coordinates: jax.Array | None
    advice_cost: jax.Array
    habit: jax.Array | None  # the baseline's action in each state; None if the policy may be mixed
    choices: Choices | None  # None if every action is available everywhere
    shares_human: bool = False  # the task is one of several items, vmapped over ITEM_AXIS
    indexer: Indexer = PLAIN_INDEXER
    program: str = ""  # the digest of the run's traced code, so that an edit compiles anew
    num_minds: int = 1
    events: Events | None = None  # with minds, what their moves may depend on
    observation: jax.ShapeDtypeStruct | None = None
    baseline_function: PolicyFunction | None = None  # of the observation; `baseline` has no rows
    available_function: MaskFunction | None = None  # of the observation; `available` is all true
    weighs_silence: bool = False
    has_cost: jax.Array | None = None  # if the cost is traced, and the only reason for silence
    has_signals: bool = False
    knows_habit: bool = True
    ending_guess: jax.Array | None = None  # see `_ending_guess`

    def initial_q(self) -> jax.Array:
        """Zeros, with −∞ for unavailable actions, so that a plain maximum never picks one."""
        check_has_numbered_states(self)
        return jnp.where(self.available, jnp.float32(0), -jnp.inf)

    def available_at(self, state: jax.Array) -> jax.Array:
        """The actions that may be taken in one of the learner's states, bool [action]."""
        if self.available_function is None:
            return self.available[row_of(self, state)]
        observation, _ = split_state(self, state)
        return available_actions(self.available_function, observation, self.available.shape[1])

    def allows(self, state: jax.Array, action: jax.Array) -> jax.Array:
        """Whether one action is available there."""
        if self.available_function is None:
            return self.indexer.read(self.available, row_of(self, state), action)
        return self.available_at(state)[action]

    @property
    def tries_silence(self) -> bool | jax.Array:
        """`weighs_silence`, but false for a traced cost that turns out to be 0."""
        return self.weighs_silence if self.has_cost is None else self.has_cost

    @property
    def cost_if_silence_is_weighed(self) -> jax.Array | None:
        return self.advice_cost if self.weighs_silence else None

    @property
    def restricts_actions(self) -> bool:
        return self.choices is not None or self.available_function is not None

    def baseline_at(self, state: jax.Array) -> jax.Array:
        """b(u|x) in one of the learner's states, [action]."""
        if self.baseline_function is None:
            row = self.indexer.read_block(self.baseline, row_of(self, state))
            return row if self.available_function is None else among(self.available_at(state), row)
        observation, _ = split_state(self, state)
        return baseline_chances(self.baseline_function, observation, self.available.shape[1])

    def habitual_value(self, q: jax.Array, state: jax.Array) -> jax.Array:
        """Σ_u b(u|x)·Q(x,u) for one state of a [state, action] table.

        Where observations are arrays, `q` is that state's alone, [action].
        """
        if self.observation is not None:
            chex.assert_shape(q, self.available.shape[1:])
            return baseline_mean(q, self.baseline_at(state))
        chex.assert_shape(q, self.available.shape)
        return baseline_mean(Row(q, state, self.indexer), self.baseline_row(state))

    def baseline_row(self, state: jax.Array) -> jax.Array:
        """`baseline_at` for a numbered state, in the form that a table's row is quickest with."""
        return cast(jax.Array, Row(self.baseline, state, self.indexer, self.habit))

    def target(self, transition: Transition, next_value: Numeric) -> jax.Array:
        """r + λ·V(x'), with V(x') = 0 after a terminal outcome."""
        discount = discount_after(transition.terminal, self.discount)
        return td_target(transition.reward, discount, next_value)

    def cost_of(self, advice: jax.Array) -> jax.Array:
        """The cost of advice if any is shown, and else 0."""
        return jnp.where(jnp.equal(advice, NO_ADVICE), 0, self.advice_cost)

    def net_reward(self, transition: Transition) -> jax.Array:
        """The reward, less the cost of the advice."""
        with standard_promotion():
            return transition.reward - self.cost_of(transition.recommended)

    def evidence(self, transition: Transition) -> tuple[jax.Array, jax.Array]:
        """The arguments of `AdherenceEstimate.update`: whether u was the advice, and b(advice|x).

        A step with no advice counts as one whose advice was the habit, which tells nothing.
        """
        state, advice = transition.state, jnp.asarray(transition.recommended, jnp.int32)
        silent = advice == NO_ADVICE
        matched = (jnp.asarray(transition.action, jnp.int32) == advice) | silent
        if self.observation is not None:
            return matched, jnp.where(silent, 1, self.baseline_at(state)[advice])
        if self.habit is None:
            return matched, jnp.where(silent, 1, self.indexer.read(self.baseline, state, advice))
        advice_is_habit = (self.indexer.read(self.habit, state) == advice) | silent
        if self.shares_human:  # one coin decides on the advice for all the items at once
            return lax.pmin((matched, advice_is_habit), ITEM_AXIS)
        return matched, advice_is_habit

    def explore(
        self,
        situation: Situation,
        greedy: Numeric,
        epsilon: Numeric,
        *,
        silence: bool | jax.Array = False,
    ) -> jax.Array:
        """ε-greedy advice: with probability ε a uniformly drawn available action, else `greedy`.

        With `silence`, `NO_ADVICE` is drawn as often as any action. An ε above 1 acts as 1.
        """
        state, noise = row_of(self, situation.state), jnp.asarray(situation.noise, jnp.float32)
        epsilon = jnp.minimum(jnp.asarray(epsilon, jnp.float32), 1)
        count: Numeric = self.available.shape[1]
        if self.available_function is not None:
            ranks = self.available_at(situation.state).cumsum(dtype=jnp.int32)
            count = ranks[-1].astype(jnp.float32)
        elif self.choices is not None:
            count = self.indexer.read(self.choices.number, state).astype(jnp.float32)
        # Given that it fell below ε, the same draw is uniform on [0, ε).
        options = count + jnp.asarray(silence, jnp.float32) if silence is not False else count
        rank = noise * (options / jnp.maximum(epsilon, 1e-30))
        drawn = jnp.minimum(rank, count - 1).astype(jnp.int32)
        if self.available_function is not None:
            drawn = (ranks <= drawn).sum(dtype=jnp.int32)
        elif self.choices is not None:
            drawn = self.indexer.read(self.choices.actions, state, drawn)
        if silence is not False:
            drawn = jnp.where(jnp.logical_and(silence, rank >= count), NO_ADVICE, drawn)
        advice = jnp.where(noise < epsilon, drawn, jnp.asarray(greedy, jnp.int32))
        if jnp.issubdtype(jnp.result_type(greedy), jnp.inexact):
            advice = jnp.where(jnp.floor(greedy) != greedy, NOT_AN_ACTION, advice)
        return jnp.where(jnp.isnan(epsilon), NOT_AN_ACTION, advice)


def learner_state(task: Task, observed: jax.Array, mind: Numeric) -> jax.Array:
    """What the learner sees: the problem's state or observation, paired with any seen mind."""
    if task.num_minds == 1:
        return observed
    if task.observation is None:
        return observed * task.num_minds + mind
    # It passes through the step as an index does.
    return cast(jax.Array, ObservationAndMind(observed, jnp.asarray(mind, jnp.int32)))


def blank_state(task: Task) -> jax.Array:
    """One of the learner's states, for its form."""
    form = jax.ShapeDtypeStruct((), jnp.int32) if task.observation is None else task.observation
    return learner_state(task, jnp.zeros(form.shape, form.dtype), 0)


def row_of(task: Task, state: jax.Array) -> jax.Array:
    """Where a learner's state stands in the task's tables. Arrays all count as one state."""
    return state if task.observation is None else split_state(task, state)[1]


def split_state(task: Task, state: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The inverse of `learner_state`."""
    if task.observation is not None:
        observation, mind = state if task.num_minds > 1 else (state, 0)
        return jnp.asarray(observation), jnp.asarray(mind, jnp.int32)
    pair, minds = jnp.asarray(state).astype(jnp.uint32), jnp.uint32(task.num_minds)
    return lax.div(pair, minds).astype(jnp.int32), lax.rem(pair, minds).astype(jnp.int32)


def split_decision(task: Task, seen: Transition) -> tuple[Transition, jax.Array, jax.Array]:
    """The decision in the problem's own states, and the minds before and after it."""
    state, mind = split_state(task, seen.state)
    next_state, next_mind = split_state(task, seen.next_state)
    return seen._replace(state=state, next_state=next_state), mind, next_mind


def check_has_numbered_states(task: Task) -> None:
    if task.observation is not None:
        raise InputError(
            "this learner keeps a table, which needs numbered states. For observations that are "
            "arrays, use aaq.learners.dqn()"
        )


def is_mind_of(task: Task, state: jax.Array) -> jax.Array:
    """Which mind is that of the learner's state, bool [mind]."""
    return jnp.arange(task.num_minds, dtype=jnp.int32) == split_state(task, state)[1]


def count_states(task: Task) -> int:
    """Those of the problem itself."""
    return task.available.shape[-2] // task.num_minds


def one_step(seen: Transition) -> Transition:
    """With its action as an int32: a boolean one would index a table as a mask."""
    chex.assert_rank([seen.state, seen.action, seen.reward, seen.next_state, seen.terminal], 0)
    return seen._replace(action=as_action("action", seen.action))
