"""The paper's adherence-aware Q-learning, and the two readings of "regular Q-learning".

Stored sweeps know these learners by the names of the private functions, which must therefore stay.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from aaq_jax.humans.acting import baseline_mean
from aaq_jax.humans.coin import NO_ADVICE, state_value
from aaq_jax.humans.estimate import AdherenceEstimate
from aaq_jax.learning import minds
from aaq_jax.learning.habits import Habits
from aaq_jax.learning.interface import Learner, MemoryT
from aaq_jax.learning.minds import MindMemory
from aaq_jax.learning.q_table import QTable
from aaq_jax.learning.rates import Rate, check_rate, rate_at
from aaq_jax.learning.task import Situation, Task, Transition, assert_one_step

EPSILON = 0.2


class TabularMemory(NamedTuple):
    """Only `aware` has an `estimate` of θ, and `habits` only if it learns the baseline."""

    table: QTable
    estimate: AdherenceEstimate | None = None
    habits: Habits | None = None

    @property
    def q(self) -> jax.Array:
        return self.table.q


class SilenceMemory(NamedTuple):
    """A table whose last column is for giving no advice."""

    table: QTable

    @property
    def q(self) -> jax.Array:
        return self.table.q[:, :-1]

    @property
    def silence_value(self) -> jax.Array:
        return self.table.q[:, -1]


AwareMemory: TypeAlias = TabularMemory | MindMemory


def _aware_update(
    step_size: Rate | None, task: Task, memory: AwareMemory, seen: Transition
) -> AwareMemory:
    """The paper's algorithm, for the action u that the human implemented:

    V(x')   = θ̂·max_a Q(x',a) + (1−θ̂)·Σ_a b(a|x')·Q(x',a)
    Q(x,u) += α·(r + λ·V(x') − Q(x,u))
    """
    assert_one_step(seen)
    if isinstance(memory, MindMemory):
        return minds.update(step_size, task, memory, seen)
    table, estimate, habits = memory
    assert estimate is not None
    if habits is None:
        estimate = estimate.update(*task.evidence(seen))
        habitual = task.habitual_value(table.q, seen.next_state)
    else:
        habits, estimate = habits.update(task, estimate, seen)
        baseline = habits.baseline(task, seen.next_state, estimate.value)
        habitual = baseline_mean(table.q[seen.next_state], baseline)
    _, best = table.best(task, seen.next_state)
    target = task.target(seen, state_value(best, habitual, estimate.value))
    table = table.learn(task, seen.state, seen.action, target, step_size)
    return TabularMemory(table, estimate, habits)


def _blind_update(
    step_size: Rate | None, task: Task, memory: TabularMemory, seen: Transition
) -> TabularMemory:
    """Q(x,u) += α·(r + λ·max_a Q(x',a) − Q(x,u))."""
    assert_one_step(seen)
    _, best = memory.table.best(task, seen.next_state)
    target = task.target(seen, best)
    return TabularMemory(memory.table.learn(task, seen.state, seen.action, target, step_size))


def _blackbox_update(
    step_size: Rate | None, task: Task, memory: TabularMemory, seen: Transition
) -> TabularMemory:
    """The blind update, credited to the advice whatever the human did, and net of its cost."""
    advice, action = jnp.asarray(seen.recommended, jnp.int32), jnp.asarray(seen.action, jnp.int32)
    credited = jnp.where(advice == NO_ADVICE, action, advice)
    seen = seen._replace(action=credited, reward=task.net_reward(seen))
    return _blind_update(step_size, task, memory, seen)


def _silence_update(
    step_size: Rate | None, task: Task, memory: SilenceMemory, seen: Transition
) -> SilenceMemory:
    """The blackbox update, with silence as one more advice."""
    seen = seen._replace(action=jnp.int32(task.available.shape[1]))
    return SilenceMemory(_blackbox_update(step_size, task, TabularMemory(memory.table), seen).table)


def _recommend(epsilon: Rate, task: Task, memory: AwareMemory, situation: Situation) -> jax.Array:
    if isinstance(memory, MindMemory):
        return minds.recommend(epsilon, task, memory, situation)
    greedy, _ = memory.table.best(task, situation.state)
    return task.explore(situation, greedy, rate_at(epsilon, situation.step))


def _recommend_or_not(
    epsilon: Rate, task: Task, memory: SilenceMemory, situation: Situation
) -> jax.Array:
    column, _ = memory.table.best(task, situation.state)
    greedy = jnp.where(column == task.available.shape[1], NO_ADVICE, column)
    return task.explore(situation, greedy, rate_at(epsilon, situation.step), silence=True)


def _init_silence(task: Task, key: jax.Array) -> SilenceMemory:
    return SilenceMemory(QTable.init(task, silence=True))


def _init_regular(task: Task, key: jax.Array) -> TabularMemory:
    return TabularMemory(QTable.init(task))


def _init_aware(task: Task, key: jax.Array, habits: Habits | None = None) -> AwareMemory:
    if task.num_minds > 1:
        return MindMemory.init(task, habits)
    return TabularMemory(QTable.init(task), AdherenceEstimate.init(), habits)


def _init_unknown_baseline(task: Task, key: jax.Array) -> AwareMemory:
    return _init_aware(task, key, Habits.init(task))


def _learner(
    init: Callable[[Task, jax.Array], MemoryT],
    recommend: Callable[[Rate, Task, MemoryT, Situation], jax.Array],
    update: Callable[[Rate | None, Task, MemoryT, Transition], MemoryT],
    step_size: Rate | None,
    epsilon: Rate,
) -> Learner[MemoryT]:
    if step_size is not None:
        step_size = check_rate("step_size", step_size)
    return Learner(
        init=Partial(init),
        recommend=Partial(recommend, check_rate("epsilon", epsilon)),
        update=Partial(update, step_size),
    )


def aware(
    *, step_size: Rate | None = None, epsilon: Rate = EPSILON, learn_baseline: bool = False
) -> Learner[AwareMemory]:
    """Adherence-aware Q-learning. It converges to the best advice for the paper's human.

    Where it sees a human's mind, it learns θ for each mind and how minds move, lets every outcome
    teach all minds, and weighs silence. Its `q` is then what each advice is worth.

    Args:
        step_size: α, a number or a schedule of the pair's earlier visits. The default decays as
            Theorem 1 requires; a constant does not.
        epsilon: the share of advice drawn at random, a number or a schedule of the step.
        learn_baseline: learn b(u|x) from the human's actions, and never read the problem's.

    >>> import jax
    >>> import aaq_jax as aaq
    >>> learner = aaq.learners.aware(epsilon=0.3)
    >>> run = aaq.train(jax.random.key(0), aaq.envs.shortcut(), 0.7, learner, steps=5_000)
    >>> int(run.recommendation[0]), round(float(run.adherence_estimate), 1)  # keep to the road
    (0, 0.7)
    """
    init = _init_unknown_baseline if learn_baseline else _init_aware
    return _learner(init, _recommend, _aware_update, step_size, epsilon)


def blind(*, step_size: Rate | None = None, epsilon: Rate = EPSILON) -> Learner[TabularMemory]:
    """Q-learning on the implemented actions. It converges to the advice that is best at θ = 1.

    >>> import jax
    >>> import aaq_jax as aaq
    >>> learner = aaq.learners.blind(epsilon=0.3)
    >>> run = aaq.train(jax.random.key(0), aaq.envs.shortcut(), 0.7, learner, steps=5_000)
    >>> int(run.recommendation[0])  # turn onto the ledge, which does harm at this θ
    1
    """
    return _learner(_init_regular, _recommend, _blind_update, step_size, epsilon)


def blackbox(
    *, step_size: Rate | None = None, epsilon: Rate = EPSILON, learn_silence: bool = False
) -> Learner[TabularMemory] | Learner[SilenceMemory]:
    """Q-learning with the human inside the environment.

    For the paper's human it finds `aware`'s advice, from noisier samples. It assumes nothing of
    how they decide, so it also serves one with a private signal, or whose θ differs by advice.

    Args:
        learn_silence: try giving no advice too, and keep silent where that is worth most.

    >>> import jax
    >>> import aaq_jax as aaq
    >>> costly = aaq.envs.shortcut().replace(advice_cost=0.1)
    >>> learner = aaq.learners.blackbox(learn_silence=True)
    >>> run = aaq.train(jax.random.key(0), costly, 0.7, learner, steps=5_000)
    >>> int(run.recommendation[0]) == aaq.NO_ADVICE  # the habit is best at the fork
    True
    """
    if learn_silence:
        return _learner(_init_silence, _recommend_or_not, _silence_update, step_size, epsilon)
    return _learner(_init_regular, _recommend, _blackbox_update, step_size, epsilon)
