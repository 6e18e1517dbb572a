"""The paper's adherence-aware Q-learning, and the two readings of "regular Q-learning"."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from numpy.typing import ArrayLike

from aaq_jax.humans.acting import baseline_mean
from aaq_jax.humans.coin import NO_ADVICE
from aaq_jax.humans.estimate import AdherenceEstimate
from aaq_jax.learners import minds
from aaq_jax.learners.centre import NO_CENTRE, Centre
from aaq_jax.learners.equations import discount_after, td_error
from aaq_jax.learners.estimates import Habits, baseline_table, count_with_habits
from aaq_jax.learners.interface import AnyLearner, Learner, MemoryT
from aaq_jax.learners.minds import MindMemory
from aaq_jax.learners.q_table import QTable, check_initial_q, first_q
from aaq_jax.learners.rates import Rate, check_rate, rate_at
from aaq_jax.learners.task import Situation, Task, Transition, one_step
from aaq_jax.learners.values import (
    WORTHLESS,
    StateValues,
    first_silence,
    silence_value,
    values_of,
    winning_ties,
)
from aaq_jax.support.checks import check_flag
from aaq_jax.support.pytrees import Constant, StaticPartial
from aaq_jax.support.types import Array

EPSILON = 0.2


class TabularMemory(NamedTuple):
    """Q by the action taken. Only `aware` has an `estimate` of θ; `blind` takes θ for 1.

    It has `habits` only if it learns the baseline.
    """

    table: QTable
    centre: Centre
    estimate: AdherenceEstimate | None = None
    habits: Habits | None = None

    @property
    def q(self) -> jax.Array:
        return self.centre.added_to(self.table.q)

    @property
    def adherence(self) -> jax.Array:
        return jnp.float32(1) if self.estimate is None else self.estimate.value

    def baseline_at(self, task: Task, state: jax.Array) -> jax.Array:
        """b(·|x), [action]: the task's, or as it is learned."""
        if self.habits is None:
            return task.baseline_row(state)
        return self.habits.baseline(task, state, self.estimate)

    def centred_values(self, task: Task) -> StateValues:
        baseline = baseline_table(task, self.habits, self.estimate)
        return values_of(task, self.table.q, baseline, self.adherence)


class AdviceMemory(NamedTuple):
    """Q by the advice. With silence, the table has one more column, last."""

    table: QTable
    centre: Centre
    silence: Constant

    @property
    def has_silence(self) -> bool:
        return bool(self.silence.value)

    @property
    def q(self) -> jax.Array:
        return self.centre.added_to(self.table.q[..., : -1 if self.has_silence else None])

    @property
    def silence_value(self) -> jax.Array | None:
        return self.centre.added_to(self.table.q[..., -1]) if self.has_silence else None

    def centred_values(self, task: Task) -> StateValues:
        values, actions = self.table.q, task.available.shape[1]
        silence = winning_ties(values[:, actions]) if self.has_silence else None
        return StateValues(values[:, :actions], silence, values.max(axis=1))


AwareMemory: TypeAlias = TabularMemory | MindMemory


def _aware_update(
    step_size: Rate | None, task: Task, memory: AwareMemory, seen: Transition
) -> AwareMemory:
    """The paper's update: count the decision toward θ̂, and move Q of the action that was taken."""
    seen = one_step(seen)
    if isinstance(memory, MindMemory):
        return minds.update(step_size, task, memory, seen)
    assert memory.estimate is not None
    habits, estimate = count_with_habits(task, memory.habits, memory.estimate, seen)
    memory = TabularMemory(memory.table, memory.centre.update(task, seen), estimate, habits)
    error = _aware_error(task, memory, seen)
    return memory._replace(
        table=memory.table.learn(task, seen.state, seen.action, error, step_size)
    )


def _aware_error(task: Task, memory: TabularMemory, seen: Transition) -> jax.Array:
    return td_error(
        q=memory.table.at(task, seen.state),
        action=seen.action,
        reward=memory.centre.reward(task, seen.reward, seen.terminal),
        discount=discount_after(seen.terminal, task.discount),
        next_q=memory.table.at(task, seen.next_state),
        next_baseline=memory.baseline_at(task, seen.next_state),
        adherence=memory.adherence,
        advice_cost=task.cost_if_silence_is_weighed,
    )


def _plain_error(task: Task, table: QTable, seen: Transition, column: jax.Array) -> jax.Array:
    """r + λ·max_a Q(x',a) − Q(x, column)."""
    _, best = table.best(task, seen.next_state)
    return task.target(seen, best) - table.at(task, seen.state)[column]


def _blind_update(
    step_size: Rate | None, task: Task, memory: TabularMemory, seen: Transition
) -> TabularMemory:
    """Q-learning on the action that was taken. It weighs silence as `aware` would at θ = 1."""
    seen = one_step(seen)
    table, centre, _, habits = memory
    centre, habits = centre.update(task, seen), habits and habits.add(task, seen)
    memory = TabularMemory(table, centre, None, habits)
    if task.weighs_silence:
        error = _aware_error(task, memory, seen)
    else:
        error = _plain_error(task, table, centre.centred(task, seen), seen.action)
    return memory._replace(table=table.learn(task, seen.state, seen.action, error, step_size))


def _blackbox_update(
    step_size: Rate | None, task: Task, memory: AdviceMemory, seen: Transition
) -> AdviceMemory:
    """Q-learning, credited to the advice whatever the human did, and net of its cost."""
    seen = one_step(seen)
    advice = jnp.asarray(seen.recommended, jnp.int32)
    unadvised = task.available.shape[1] if memory.has_silence else seen.action
    credited = jnp.where(advice == NO_ADVICE, unadvised, advice)
    centre = memory.centre.update(task, seen)
    seen = centre.centred(task, seen._replace(reward=task.net_reward(seen)))
    error = _plain_error(task, memory.table, seen, credited)
    table = memory.table.learn(task, seen.state, credited, error, step_size)
    return memory._replace(table=table, centre=centre)


def _recommend(epsilon: Rate, task: Task, memory: AwareMemory, situation: Situation) -> jax.Array:
    """ε-greedy in Q. Silence is the greedy advice if it is weighed, and worth more."""
    if isinstance(memory, MindMemory):
        return minds.recommend(epsilon, task, memory, situation)
    state = situation.state
    greedy, best = memory.table.best(task, state)
    if task.weighs_silence:
        habitual = baseline_mean(memory.table.at(task, state), memory.baseline_at(task, state))
        silent = silence_value(task, habitual, memory.adherence)
        greedy = jnp.where(silent > best, NO_ADVICE, greedy)
    share = rate_at(epsilon, situation.step)
    return task.explore(situation, greedy, share, silence=task.tries_silence)


def _blackbox_recommend(
    epsilon: Rate, task: Task, memory: AdviceMemory, situation: Situation
) -> jax.Array:
    greedy, best = memory.table.best(task, situation.state)
    silence: bool | jax.Array = False
    if memory.has_silence:
        silent = memory.table.at(task, situation.state)[task.available.shape[1]]
        greedy, silence = jnp.where(silent >= best, NO_ADVICE, greedy), silent > WORTHLESS
    return task.explore(situation, greedy, rate_at(epsilon, situation.step), silence=silence)


def _centre(task: Task, initial_q: Array | None) -> Centre:
    return Centre.init(task) if initial_q is None else NO_CENTRE


def _is_table(initial_q: Array | None) -> bool:
    return initial_q is not None and initial_q.ndim > 0


def _by_advice(task: Task, initial_q: Array | None) -> tuple[jax.Array, jax.Array]:
    """The first value of each advice and of silence. A number is that of all."""
    q, silence = first_q(task, initial_q)
    if silence is None:
        silence = first_silence(task, q) if _is_table(initial_q) else q.max(axis=1)
    return q, silence


def _aware_init(
    learn_baseline: bool, initial_q: Array | None, task: Task, key: jax.Array
) -> AwareMemory:
    (q, _), centre = first_q(task, initial_q), _centre(task, initial_q)
    habits = Habits.init(task) if learn_baseline or not task.knows_habit else None
    if task.num_minds == 1:
        return TabularMemory(QTable.init(q), centre, AdherenceEstimate.init(), habits)
    memory = MindMemory.init(task, q.max(), centre, habits)
    return memory.valuing(task, *_by_advice(task, initial_q)) if _is_table(initial_q) else memory


def _blind_init(initial_q: Array | None, task: Task, key: jax.Array) -> TabularMemory:
    table, habits = (
        QTable.init(first_q(task, initial_q)[0]),
        None if task.knows_habit else Habits.init(task),
    )
    return TabularMemory(table, _centre(task, initial_q), None, habits)


def _blackbox_init(
    learn_silence: bool | None, initial_q: Array | None, task: Task, key: jax.Array
) -> AdviceMemory:
    q, silent = _by_advice(task, initial_q)
    silence = task.tries_silence | task.has_signals if learn_silence is None else learn_silence
    if silence is not False:
        q = jnp.column_stack([q, jnp.where(silence, silent, WORTHLESS)])
    return AdviceMemory(QTable.init(q), _centre(task, initial_q), Constant(silence is not False))


def is_tabular(learner: AnyLearner) -> bool:
    """Whether its update is one of these, and not a user's wrapper."""
    return getattr(learner.update, "func", None) in (_aware_update, _blind_update, _blackbox_update)


def _learner(
    init: Partial,
    recommend: Callable[[Rate, Task, MemoryT, Situation], jax.Array],
    update: Callable[[Rate | None, Task, MemoryT, Transition], MemoryT],
    step_size: Rate | None,
    epsilon: Rate,
    initial_q: ArrayLike | None,
) -> Learner[MemoryT]:
    if step_size is not None:
        step_size = check_rate("step_size", step_size)
    return Learner(
        init=Partial(init.func, check_initial_q(initial_q)),
        recommend=Partial(recommend, check_rate("epsilon", epsilon)),
        update=Partial(update, step_size),
    )


def aware(
    *,
    step_size: Rate | None = None,
    epsilon: Rate = EPSILON,
    learn_baseline: bool = False,
    initial_q: ArrayLike | None = None,
) -> Learner[AwareMemory]:
    """Adherence-aware Q-learning. It converges to the best advice for the paper's human.

    It weighs silence if advice has a cost, and for a Human. Where it
    sees a mind, it learns θ for each mind and how minds move, and lets every outcome teach all
    minds. Its `q` is then what each advice is worth.

    Args:
        step_size: α, a number or a schedule of the pair's earlier visits. The default decays as
            Theorem 1 requires; a constant does not.
        epsilon: the share of advice drawn at random, a number or a schedule of the step.
        learn_baseline: learn b(u|x) from the human's actions. It does so anyway for a Human whose
            habit may not be the problem's, which is then only its first guess.
        initial_q: where Q starts: a number, as the paper's 0, or a table such as a run's `q`.
            Where that is by advice, one more column may give the value of silence.
            By default Q starts at the running mean of the values, by centring the rewards.

    >>> import jax
    >>> import aaq_jax as aaq
    >>> learner = aaq.learners.aware(epsilon=0.3)
    >>> run = aaq.train(jax.random.key(0), aaq.envs.shortcut(), 0.7, learner, steps=5_000)
    >>> int(run.recommendation[0]), round(float(run.adherence_estimate), 1)  # keep to the road
    (0, 0.7)
    """
    init = Partial(StaticPartial(_aware_init, check_flag("learn_baseline", learn_baseline)))
    return _learner(init, _recommend, _aware_update, step_size, epsilon, initial_q)


def blind(
    *, step_size: Rate | None = None, epsilon: Rate = EPSILON, initial_q: ArrayLike | None = None
) -> Learner[TabularMemory]:
    """Q-learning on the implemented actions. It converges to the advice that is best at θ = 1.

    The arguments are those of `aware`, and it weighs silence where that does.

    >>> import jax
    >>> import aaq_jax as aaq
    >>> learner = aaq.learners.blind(epsilon=0.3)
    >>> run = aaq.train(jax.random.key(0), aaq.envs.shortcut(), 0.7, learner, steps=5_000)
    >>> int(run.recommendation[0])  # turn onto the ledge, which does harm at this θ
    1
    """
    return _learner(Partial(_blind_init), _recommend, _blind_update, step_size, epsilon, initial_q)


def blackbox(
    *,
    step_size: Rate | None = None,
    epsilon: Rate = EPSILON,
    learn_silence: bool | None = None,
    initial_q: ArrayLike | None = None,
) -> Learner[AdviceMemory]:
    """Q-learning with the human inside the environment.

    For the paper's human it finds `aware`'s advice, from noisier samples. It assumes nothing of
    how they decide, so it also serves one with a private signal, or whose θ differs by advice.

    Args:
        learn_silence: try giving no advice too, and keep silent where that is worth most.
            Default: where `aware` weighs silence, and for private signals. The other arguments
            are those of `aware`.

    >>> import jax
    >>> import aaq_jax as aaq
    >>> costly = aaq.envs.shortcut().replace(advice_cost=0.1)
    >>> run = aaq.train(jax.random.key(0), costly, 0.7, aaq.learners.blackbox(), steps=5_000)
    >>> int(run.recommendation[0]) == aaq.NO_ADVICE  # the habit is best at the fork
    True
    """
    silence = None if learn_silence is None else check_flag("learn_silence", learn_silence)
    init = Partial(StaticPartial(_blackbox_init, silence))
    return _learner(init, _blackbox_recommend, _blackbox_update, step_size, epsilon, initial_q)
