"""The paper's adherence-aware Q-learning, and the two readings of "regular Q-learning"."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from aaq_jax.humans.adherence import NO_ADVICE, AdherenceEstimate, baseline_mean, state_value
from aaq_jax.learning.habits import Habits
from aaq_jax.learning.interface import Learner, Rate, Situation, Task, Transition, as_rate, rate_at
from aaq_jax.learning.q_table import Table
from aaq_jax.support.arrays import Array

EPSILON = 0.2


class Memory(NamedTuple):
    table: Table
    estimate: Any = None
    habits: Any = None

    @property
    def q(self) -> Array:
        return self.table.q


def _aware_update(step_size: Any, task: Task, memory: Memory, seen: Transition) -> Memory:
    """The paper's algorithm, for the action u that the human implemented:

    V(x')   = θ̂·max_a Q(x',a) + (1−θ̂)·Σ_a b(a|x')·Q(x',a)
    Q(x,u) += α·(r + λ·V(x') − Q(x,u))
    """
    table, estimate, habits = memory
    if habits is None:
        estimate = estimate.update(*task.evidence(seen))
        habitual = task.habitual_value(table.q, seen.next_state)
    else:
        habits, estimate = habits.update(estimate, seen)
        baseline = habits.baseline(task, seen.next_state, estimate.value)
        habitual = baseline_mean(table.q[seen.next_state], baseline)
    _, best = table.best(seen.next_state)
    target = task.target(seen, state_value(best, habitual, estimate.value))
    return Memory(table.learn(task, seen.state, seen.action, target, step_size), estimate, habits)


def _blind_update(step_size: Any, task: Task, memory: Memory, seen: Transition) -> Memory:
    """Q(x,u) += α·(r + λ·max_a Q(x',a) − Q(x,u))."""
    target = task.target(seen, memory.table.best(seen.next_state)[1])
    return Memory(memory.table.learn(task, seen.state, seen.action, target, step_size))


def _blackbox_update(step_size: Any, task: Task, memory: Memory, seen: Transition) -> Memory:
    """The blind update, credited to the advice whatever the human did."""
    credited = jnp.where(seen.recommended == NO_ADVICE, seen.action, seen.recommended)
    return _blind_update(step_size, task, memory, seen._replace(action=credited))


def _recommend(epsilon: Any, task: Task, memory: Memory, situation: Situation) -> jax.Array:
    greedy, _ = memory.table.best(situation.state)
    return task.explore(situation, greedy, rate_at(epsilon, situation.step))


def _init_regular(task: Task, key: jax.Array) -> Memory:
    return Memory(Table.init(task))


def _init_aware(task: Task, key: jax.Array) -> Memory:
    return Memory(Table.init(task), AdherenceEstimate.init())


def _init_unknown_baseline(task: Task, key: jax.Array) -> Memory:
    return Memory(Table.init(task), AdherenceEstimate.init(), Habits.init(task))


def _learner(init: Any, update: Any, step_size: Rate | None, epsilon: Rate) -> Learner:
    alpha = None if step_size is None else as_rate("step_size", step_size)
    recommend = Partial(_recommend, as_rate("epsilon", epsilon))
    return Learner(Partial(init), recommend, Partial(update, alpha))


def aware(
    *, step_size: Rate | None = None, epsilon: Rate = EPSILON, learn_baseline: bool = False
) -> Learner:
    """Adherence-aware Q-learning. It converges to the best advice at the human's true θ.

    Args:
        step_size: α, a number or a schedule of the pair's earlier visits. The default decays as
            Theorem 1 requires; a constant does not.
        epsilon: the share of advice drawn at random, a number or a schedule of the step.
        learn_baseline: learn b(u|x) from the human's actions, and never read the problem's.
    """
    init = _init_unknown_baseline if learn_baseline else _init_aware
    return _learner(init, _aware_update, step_size, epsilon)


def blind(*, step_size: Rate | None = None, epsilon: Rate = EPSILON) -> Learner:
    """Q-learning on the implemented actions. It converges to the advice that is best at θ = 1."""
    return _learner(_init_regular, _blind_update, step_size, epsilon)


def blackbox(*, step_size: Rate | None = None, epsilon: Rate = EPSILON) -> Learner:
    """Q-learning with the human inside the environment: `aware`'s advice, from noisier samples."""
    return _learner(_init_regular, _blackbox_update, step_size, epsilon)
