"""Any problem, made ready for runs: its Task, and an Environment that draws from random words."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from numpy.typing import ArrayLike

from aaq_jax.humans.adherence import check_adherence
from aaq_jax.humans.events import STANDARD_RESPONSES
from aaq_jax.humans.tables import HumanTables
from aaq_jax.learners.making_tasks import for_a_human, make_task
from aaq_jax.learners.task import Task, learner_state, row_of
from aaq_jax.problems.alias import AliasTable, alias_table
from aaq_jax.problems.built_in.inventory import (
    MultiItemInventory,
    Terms,
    refuse_all_but_one_coin,
    trade,
)
from aaq_jax.problems.observations import draw_action
from aaq_jax.problems.people import CheckedHuman, HumanLike, check_human
from aaq_jax.problems.problem import Problem, cases_of, ended_states, spaces_of
from aaq_jax.problems.sampling import draw_outcome, outcome_table
from aaq_jax.problems.signals import Cases, joint_mdp
from aaq_jax.problems.simulator import AnySimulator, Environment, Position, Simulator
from aaq_jax.support.checks import InputError, check_choice, check_count, check_shape, is_traced
from aaq_jax.support.digests import holds_own_code
from aaq_jax.support.precision import as_float32
from aaq_jax.support.pytrees import StaticPartial, pytree
from aaq_jax.support.random_words import key_for, to_index, to_uniform
from aaq_jax.support.types import Array, Numeric, Shape
from aaq_jax.xla.indexing import Indexer
from aaq_jax.xla.tables import Table, with_indexer

Learnable: TypeAlias = Problem | AnySimulator | MultiItemInventory
"""What `train` and `sweep` run on."""

RESTARTS = ("uniform", "start")
DEFAULT_EPISODE_LENGTH = 100

_Outcome: TypeAlias = tuple[Position, jax.Array, jax.Array, jax.Array | bool]
"""The next position, the reward, `terminal` and `truncated`."""


class Habit(NamedTuple):
    """What the human would do unadvised, given the case z that they notice in private.

    Attributes:
        attention: the chance that they heed advice in that case; None where there are no signals.
        offset: z·actions, which makes an action one of the joint MDP of all cases.
    """

    action: jax.Array
    attention: jax.Array | None = None
    offset: jax.Array | int = 0


@pytree("is_simulated", "has_own_human", "has_own_learner", "tracks_estimand")
@dataclass(frozen=True, eq=False)
class Testbed:
    """For an inventory of several items, every array has a leading item axis.

    Attributes:
        task: what the learner may know.
        environment: its functions take a random word for a key, and `step` gives four values.
        observe: from the environment's position to a state's index, or an array.
        episode_length: steps after which an episode is cut. A cut is no termination.
        habits: draws a mixed baseline's action, and any private case; None if the task does.
        attention: [state, case], where there are signals.
        is_simulated, has_own_human, has_own_learner: which parts are the user's code.
        tracks_estimand: the mean that θ̂ estimates depends on the run, and can be known.
    """

    task: Task
    environment: Environment[Any]
    observe: Callable[[Any], jax.Array]
    episode_length: jax.Array
    habits: AliasTable | None = None
    attention: Table | None = None
    is_simulated: bool = False
    has_own_human: bool = False
    has_own_learner: bool = False
    tracks_estimand: bool = False

    def draw_habit(self, word: jax.Array, observation: jax.Array) -> Habit:
        task = self.task
        if self.habits is not None:
            action, *case = (x.astype(jnp.int32) for x in self.habits.draw(word, observation))
            if self.attention is None:
                return Habit(action)
            offset = case[0] * task.available.shape[1]
            return Habit(action, self.attention[observation, case[0]], offset)
        state = learner_state(task, observation, 0)
        if task.habit is not None:
            return Habit(task.indexer.read(task.habit, row_of(task, state)))
        chances = task.baseline_at(state)
        drawn = draw_action(chances, to_uniform(word) * chances.sum())
        return Habit(jnp.minimum(drawn, len(chances) - 1))

    def move(self, word: jax.Array, position: Position, action: jax.Array) -> _Outcome[Position]:
        return cast(_Outcome[Position], self.environment.step(word, position, action))

    @property
    def has_own_code(self) -> bool:
        """Then a run is watched for faults, and traced anew at each call."""
        return self.is_simulated or self.has_own_human or self.has_own_learner

    @property
    def counts_episodes(self) -> bool:
        """Whether they end, and a table can tell what the best advice earns in each."""
        return not self.is_simulated and self.task.ending_guess is not None

    def with_task(self, **changes: Any) -> Testbed:  # noqa: ANN401
        return dataclasses.replace(self, task=dataclasses.replace(self.task, **changes))

    def with_indexer(self, indexer: Indexer) -> Testbed:
        return with_indexer(self, indexer).with_task(indexer=indexer)

    def for_learner(self, learner: object) -> Testbed:
        return dataclasses.replace(self, has_own_learner=holds_own_code(learner))


def make_testbed(
    problem: Learnable,
    humans: Sequence[CheckedHuman] = (),
    restart: str = "uniform",
    episode_length: int = DEFAULT_EPISODE_LENGTH,
) -> Testbed:
    """For runs against any of these humans, of whom the adviser sees equally many minds."""
    check_choice("restart", restart, RESTARTS)
    length = np.int32(check_count("episode_length", episode_length))
    if isinstance(problem, MultiItemInventory):
        return _of_items(problem, restart, length)
    task, tables = make_task(problem), [h for h in humans if isinstance(h, HumanTables)]
    habits = None
    if task.habit is None and task.observation is None and not task.has_signals:
        habits = alias_table(cast(np.ndarray, problem.baseline))
    if isinstance(problem, Simulator):
        testbed = _of_simulator(problem, task, jax.device_put(length), habits)
    else:
        testbed = _of_table(problem, restart, task, jax.device_put(length), habits)

    knows_habit = len(tables) == len(humans) and all(each.baseline is None for each in tables)
    if not knows_habit or not all(each.is_the_papers for each in tables):
        task = for_a_human(task, humans[0].num_minds or 1, STANDARD_RESPONSES, knows_habit)
    is_uneven = task.has_signals or any(each.has_uneven_adherence for each in tables)
    return dataclasses.replace(
        testbed,
        task=task,
        has_own_human=len(tables) < len(humans) or holds_own_code(tables),
        tracks_estimand=knows_habit and is_uneven,
    )


def _of_table(
    problem: Problem, restart: str, task: Task, length: jax.Array, habits: AliasTable | None
) -> Testbed:
    mdp = joint_mdp(problem.mdp, problem.signals)
    if not is_traced(mdp) and np.abs(mdp.reward).max() > 1e30:
        raise InputError("rewards beyond 1e30 overflow float32, in which learning runs")
    first = restart_distribution(problem, restart)
    is_uniform = not is_traced(first) and np.ptp(first) == 0
    reset = _starting(len(first), None if is_uniform else first)
    environment = Environment(reset, Partial(_step_by_table, outcome_table(mdp)))
    if (cases := cases_of(problem)) is None:
        return Testbed(task, environment, _ITSELF, length, habits)
    attention = Table(as_float32(cases.adherence_factor))
    return Testbed(task, environment, _ITSELF, length, _habits_by_case(cases), attention)


def _itself(state: jax.Array) -> jax.Array:
    return state


_ITSELF = Partial(_itself)


def _starting(states: int, distribution: Array | None) -> Partial:
    """A `reset`. With no distribution, it draws any state alike."""
    if distribution is None:
        return Partial(StaticPartial(_any_state, states))
    return Partial(AliasTable.draw_index, alias_table(distribution))


def _any_state(states: int, word: jax.Array) -> jax.Array:
    return to_index(word, states)


def _step_by_table(
    outcomes: AliasTable, word: jax.Array, state: jax.Array, action: jax.Array
) -> _Outcome[jax.Array]:
    return *draw_outcome(outcomes, word, state, action), False


def _habits_by_case(cases: Cases) -> AliasTable:
    """For each state, the joint distribution of the habit and the case."""
    habits = cases.habits()
    _, case, action = np.indices(habits.shape, np.int32).reshape(3, len(habits), -1)
    return alias_table(habits.reshape(len(habits), -1), action, case)


def _of_simulator(
    simulator: AnySimulator, task: Task, length: jax.Array, habits: AliasTable | None
) -> Testbed:
    environment = Environment(
        Partial(StaticPartial(_reset_simulator, simulator.environment)),
        Partial(StaticPartial(_step_simulator, simulator.environment)),
    )
    dtype = getattr(task.observation, "dtype", "int32")
    observe = Partial(StaticPartial(_observe_simulator, (simulator.observe, dtype)))
    return Testbed(task, environment, observe, length, habits, is_simulated=True)


def _reset_simulator(environment: Environment[Position], word: jax.Array) -> Position:
    return environment.reset(key_for(word, purpose=0))


def _step_simulator(
    environment: Environment[Position], word: jax.Array, position: Position, action: jax.Array
) -> _Outcome[Position]:
    returned = tuple(environment.step(key_for(word, purpose=1), position, action))
    terminal, *truncated = (jnp.asarray(ending, bool) for ending in returned[2:])
    position, reward = jax.tree.map(jnp.asarray, returned[0]), jnp.asarray(returned[1], jnp.float32)
    return position, reward, terminal, truncated[0] if truncated else False


def _observe_simulator(
    observer: tuple[Callable[[Position], Numeric], np.dtype], position: Position
) -> jax.Array:
    observe, dtype = observer
    return jnp.asarray(observe(position), dtype)


def _of_items(inventory: MultiItemInventory, restart: str, length: np.int32) -> Testbed:
    """Trades are computed, since the tables of 100 items would take 2 GB."""
    items, stocks, _ = shape = table_shape(inventory)
    units = as_float32(np.broadcast_to(np.arange(stocks)[:, None], (items, stocks, 1)))
    task = Task(
        available=jax.device_put(np.ones(shape, bool)),
        baseline=as_float32(np.eye(stocks, dtype=np.float32)[inventory.baseline]),
        discount=jnp.broadcast_to(as_float32(inventory.discount), items),
        state_coordinates=units,
        action_coordinates=units,
        advice_cost=as_float32(np.zeros(items)),
        habit=jax.device_put(inventory.baseline.astype(np.int32)),
        choices=None,
        shares_human=True,
    )
    reset = _starting(stocks, np.eye(stocks)[inventory.start_stock] if restart == "start" else None)
    terms, demand = jax.tree.map(as_float32, inventory.terms), alias_table(inventory.demand)
    step = Partial(StaticPartial(_step_by_trade, stocks - 1), terms, demand)
    return Testbed(task, Environment(reset, step), _ITSELF, jax.device_put(np.full(items, length)))


def _step_by_trade(
    capacity: int,
    terms: Terms[jax.Array],
    demand: AliasTable,
    word: jax.Array,
    stock: jax.Array,
    order: jax.Array,
) -> _Outcome[jax.Array]:
    return *trade(terms, capacity, stock, order, demand.draw_index(word)), jnp.bool_(False), False


def check_learnable(problem: object) -> None:
    if not isinstance(problem, Problem | Simulator | MultiItemInventory):
        raise InputError(
            f"problem must be a Problem or a Simulator, not a {type(problem).__name__}"
        )


def shows_arrays(problem: object) -> bool:
    """Whether its observations are arrays, so that no table can hold Q or advice."""
    return isinstance(problem, Simulator) and problem.observation is not None


def check_episode_length(problem: Learnable, episode_length: int | None) -> int:
    if episode_length is not None:
        return check_count("episode_length", episode_length)
    if isinstance(problem, Simulator) and shows_arrays(problem):
        if problem.horizon is None:
            raise InputError("with a traced discount, give an episode_length or a horizon")
        return problem.horizon
    return DEFAULT_EPISODE_LENGTH


def check_human_of(problem: Learnable, human: HumanLike) -> CheckedHuman:
    if not isinstance(problem, MultiItemInventory):
        return check_human(human, problem)
    refuse_all_but_one_coin(human)
    check_shape("for an inventory of several items, adherence", cast(ArrayLike, human), ())
    return HumanTables.of_adherence(check_adherence(cast(ArrayLike, human), states=(), actions=()))


def table_shape(problem: Learnable, minds: int | None = None) -> Shape:
    """That of one run's Q as users get it: [state, action], with any axis of items or minds."""
    if isinstance(problem, MultiItemInventory):
        items, stocks = problem.baseline.shape
        return items, stocks, stocks
    states, actions = spaces_of(problem).available.shape
    return (states, actions) if minds is None else (states, minds, actions)


def restart_distribution(problem: Problem, restart: str) -> Array:
    """Where episodes begin while learning: anywhere with a decision to make, or at the start."""
    mdp = problem.mdp
    if restart == "start":
        return mdp.start
    live = ~ended_states(problem)
    if is_traced(live):
        weight = live.astype(jax.dtypes.canonicalize_dtype(mdp.start.dtype))
        return jnp.where(live.any(), weight / weight.sum().clip(1), mdp.start)
    return live / live.sum() if live.any() else mdp.start
