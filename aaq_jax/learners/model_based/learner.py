"""The three functions of `pooled`."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial

from aaq_jax.humans.acting import NOT_AN_ACTION
from aaq_jax.humans.coin import NO_ADVICE
from aaq_jax.humans.estimate import AdherenceEstimate
from aaq_jax.learners.centre import Centre
from aaq_jax.learners.estimates import (
    Habits,
    adherence_by_state,
    count_with_habits,
    initial_estimate,
)
from aaq_jax.learners.interface import Learner
from aaq_jax.learners.model_based.experience import Experience
from aaq_jax.learners.model_based.frequencies import Frequencies
from aaq_jax.learners.model_based.replanning import PooledPlan, replan
from aaq_jax.learners.model_based.smooth_bases import Bases
from aaq_jax.learners.rates import Rate, check_rate, rate_at
from aaq_jax.learners.refits import InParts, Refitting
from aaq_jax.learners.replay import Replay, check_capacity
from aaq_jax.learners.task import Situation, Task, Transition
from aaq_jax.learners.values import StateValues, winning_ties
from aaq_jax.support.checks import check_flag
from aaq_jax.support.pytrees import StaticPartial

_PLANS_PER_DOUBLING = 8
_PLANS_TO_SETTLE = 24


class PooledMemory(NamedTuple):
    """The plan's values and the largest reward are centred, and the first plan fixes the centre.

    It has `habits` only if it learns the baseline.
    """

    plan: PooledPlan
    replay: Replay
    frequencies: Frequencies
    bases: Bases
    estimate: AdherenceEstimate
    habits: Habits | None
    largest_reward: jax.Array
    centre: Centre

    @property
    def q(self) -> jax.Array:
        """What each advice is worth, net of its cost, [state, action]."""
        return self.centre.added_to(self.plan.values[..., :-1])

    @property
    def silence_value(self) -> jax.Array:
        return winning_ties(self.centre.added_to(self.plan.values[..., -1]))

    @property
    def believed_value(self) -> jax.Array:
        return self.centre.added_to(self.plan.values.max(axis=-1))

    def centred_values(self, task: Task) -> StateValues:
        return StateValues.of_advice(self.plan.values)

    @property
    def propensity(self) -> jax.Array:
        """The chance of each advice at the next step, [state, advice]; the last is silence."""
        return jnp.diff(self.plan.cumulative, axis=-1, prepend=jnp.float32(0)).clip(0, 1)


def _init(constants: tuple[int, bool], epsilon: Rate, task: Task, key: jax.Array) -> PooledMemory:
    capacity, learn_baseline = constants
    return PooledMemory(
        plan=PooledPlan.init(task, rate_at(epsilon, jnp.int32(0))),
        replay=Replay.init(capacity, keeps_advice=True),
        frequencies=Frequencies.init(task),
        bases=Bases.of(task),
        estimate=initial_estimate(task),
        habits=Habits.init(task) if learn_baseline or not task.knows_habit else None,
        largest_reward=jnp.float32(0),
        centre=Centre.init(task),
    )


def _recommend(task: Task, memory: PooledMemory, situation: Situation) -> jax.Array:
    cumulative = memory.plan.cumulative[situation.state, :-1]
    is_passed = cumulative <= jnp.asarray(situation.noise, jnp.float32)
    advice = is_passed.sum(dtype=jnp.int32)
    # Rounding in the running sums could leave a sliver to an unavailable action.
    is_advice = (advice < len(cumulative)) & task.indexer.read(
        task.available, situation.state, advice
    )
    advice = jnp.where(is_advice, advice, NO_ADVICE)
    return jnp.where(jnp.isnan(memory.plan.epsilon), NOT_AN_ACTION, advice)


def _replanned(
    task: Task, memory: PooledMemory, plan: PooledPlan, decisions: jax.Array
) -> PooledPlan:
    filled = jnp.minimum(decisions, len(memory.replay.pair))
    unit = jnp.where(memory.largest_reward > 0, memory.largest_reward, 1)
    experience = Experience(task, memory.replay, filled, unit, memory.centre)
    adherence = adherence_by_state(task, memory.estimate)
    known = memory.frequencies, memory.bases, adherence[:, None] if adherence.ndim else adherence
    return task.indexer.compute_in_bulk(
        lambda: replan(plan, experience, *known, knows_baseline=memory.habits is None)
    )


def _record(task: Task, memory: PooledMemory, seen: Transition) -> PooledMemory:
    centre = memory.centre.update(task, seen)
    reward = centre.reward(task, seen.reward, seen.terminal)
    habits, estimate = count_with_habits(task, memory.habits, memory.estimate, seen)
    return memory._replace(
        replay=memory.replay.add(task, seen),
        frequencies=memory.frequencies.add(task, seen),
        estimate=estimate,
        habits=habits,
        centre=centre,
        largest_reward=jnp.maximum(memory.largest_reward, jnp.abs(reward)),
    )


def _refitting(epsilon: Rate) -> Refitting[PooledMemory]:
    def plan_again(task: Task, memory: PooledMemory, decisions: jax.Array) -> PooledMemory:
        plan = memory.plan._replace(epsilon=rate_at(epsilon, decisions))
        plan = _replanned(task, memory, plan, decisions)
        return memory._replace(plan=plan, centre=memory.centre.fixed())

    return Refitting(_record, plan_again, _PLANS_PER_DOUBLING, in_bulk=True)


def _update(epsilon: Rate, task: Task, memory: PooledMemory, seen: Transition) -> PooledMemory:
    return _refitting(epsilon).update(task, memory, seen)


REFITTING: InParts = {_update: _refitting}


def settled(task: Task, memory: PooledMemory, decisions: jax.Array) -> PooledMemory:
    """With a plan that has taken in all the `decisions` so far, as after a whole log."""

    def plan_again(_: jax.Array, plan: PooledPlan) -> PooledPlan:
        return _replanned(task, memory, plan, decisions)

    plan = lax.fori_loop(0, _PLANS_TO_SETTLE, plan_again, memory.plan)
    return memory._replace(plan=plan, centre=memory.centre.fixed())


def pooled(
    *, epsilon: Rate = 0.5, learn_baseline: bool = False, capacity: int = 2**20
) -> Learner[PooledMemory]:
    """Plans on all its data, and shrinks each estimate toward a coarser one as the data allow.

    It leans on the paper's coin and on smoothness in the coordinates only as far as they hold. It
    weighs silence and the cost of advice. Its `q` is what each advice is worth, not each action.

    Args:
        epsilon: the largest share of advice that explores, a number or a schedule of the step. In
            a state whose best advice is clear, about an eighth of that is left.
        learn_baseline: as in `aware`.
        capacity: the latest decisions to plan on, rounded up to a multiple of 2,048; 16 bytes each.

    >>> import jax
    >>> import aaq_jax as aaq
    >>> learner = aaq.learners.pooled(capacity=2048)
    >>> run = aaq.train(jax.random.key(0), aaq.envs.shortcut(), 0.7, learner, steps=500)
    >>> run.recommendation[:2].tolist()  # silent where the habit is best; on the ledge, turn
    [-1, 1]
    """
    constants = check_capacity(capacity, most=2**24), check_flag("learn_baseline", learn_baseline)
    epsilon = check_rate("epsilon", epsilon)
    return Learner(
        init=Partial(StaticPartial(_init, constants), epsilon),
        recommend=Partial(_recommend),
        update=Partial(_update, epsilon),
    )
