"""The three kinds of problem in the one form that the learning step runs on."""

import abc
import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, Self, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from aaq_jax.envs._environment import draw_outcome, outcome_table
from aaq_jax.envs._inventory import MultiItemInventory, Terms, refuse_all_but_one_coin, trade
from aaq_jax.humans.adherence import check_adherence
from aaq_jax.humans.events import STANDARD_RESPONSES
from aaq_jax.humans.tables import HumanTables
from aaq_jax.learning.task import Task, count_states, learner_state, row_of
from aaq_jax.learning.task_building import for_a_human, make_task
from aaq_jax.model.alias import AliasTable, alias_table
from aaq_jax.model.observations import draw_action
from aaq_jax.model.people import CheckedHuman, HumanLike, check_human
from aaq_jax.model.problem import Problem, cases_of, ended_states, spaces_of
from aaq_jax.model.signals import Cases, joint_mdp
from aaq_jax.model.simulator import AnySimulator, Environment, Position, Simulator, restart_if
from aaq_jax.support.checks import InputError, check_choice, check_count, check_shape, is_traced
from aaq_jax.support.precision import as_float32
from aaq_jax.support.pytrees import pytree
from aaq_jax.support.random_words import key_for, to_index, to_uniform
from aaq_jax.support.types import Array, Numeric, Shape
from aaq_jax.training.advisees import AnyAdvisee
from aaq_jax.xla.indexing import Indexer

Learnable: TypeAlias = Problem | AnySimulator | MultiItemInventory
"""What `train` and `sweep` run on."""

RESTARTS = ("uniform", "start")
DEFAULT_EPISODE_LENGTH = 100


class Decision(NamedTuple):
    """An action, and the case z that the human noticed; None in a world with no signals."""

    action: jax.Array
    case: jax.Array | None = None


class Outcome(NamedTuple, Generic[Position]):
    """What follows an action. Only a simulator may cut an episode off by itself."""

    position: Position
    reward: jax.Array
    terminal: jax.Array
    truncated: jax.Array | bool = False


@dataclass(frozen=True, eq=False)
class World(abc.ABC, Generic[Position]):
    """An environment and a baseline that draw from random 32-bit words.

    Attributes:
        task: what the learner may know. Its states are pairs, if the adviser sees a mind.
        habits: the alias table of a mixed baseline; None if the task gives each state's habit.
        episode_length: steps after which an episode is cut. A cut is no termination.
    """

    task: Task
    habits: AliasTable | None
    episode_length: jax.Array

    @abc.abstractmethod
    def reset(self, word: jax.Array) -> Position:
        """Where an episode begins."""

    @abc.abstractmethod
    def restart_if(self, over: jax.Array, word: jax.Array, position: Position) -> Position:
        """`reset(word) if over else position`."""

    @abc.abstractmethod
    def observe(self, position: Position) -> jax.Array:
        """What the learner and the human see: a state's index, or an array."""

    @abc.abstractmethod
    def step(self, word: jax.Array, position: Position, decision: Decision) -> Outcome[Position]:
        """It restarts nothing."""

    def habit(self, word: jax.Array, state: jax.Array) -> Decision:
        """What the human would do unadvised."""
        if self.habits is not None:
            return Decision(self.habits.draw_index(self.task.indexer, word, state))
        task, state = self.task, learner_state(self.task, state, 0)
        if task.habit is not None:
            return Decision(task.indexer.read(task.habit, row_of(task, state)))
        chances = task.baseline_at(state)
        drawn = draw_action(chances, to_uniform(word) * chances.sum())
        return Decision(jnp.minimum(drawn, len(chances) - 1))

    def attention(self, state: jax.Array, case: jax.Array | None) -> jax.Array | None:
        """The chance that advice is heeded at all, given what the human has noticed; None for 1."""
        return None

    @property
    def counts_episodes(self) -> bool:
        """Whether they end, and a table can tell what the best advice earns in each."""
        return False

    def with_indexer(self, indexer: Indexer) -> Self:
        return dataclasses.replace(self, task=dataclasses.replace(self.task, indexer=indexer))

    def running(self, program: str, own_code: bool = True) -> Self:
        """For runs whose traced code has this digest. A user's own is watched for faults."""
        task = dataclasses.replace(self.task, program=program, own_code=own_code)
        return dataclasses.replace(self, task=task)


AnyWorld: TypeAlias = World[Any]
"""A world whose kind of position does not matter."""


@dataclass(frozen=True, eq=False)
class IndexWorld(World[jax.Array]):
    """A world whose position is the state's index. With no `starts`, it begins at any state."""

    starts: AliasTable | None

    @property
    def counts_episodes(self) -> bool:
        return self.task.ending_guess is not None

    def reset(self, word: jax.Array) -> jax.Array:
        if self.starts is None:
            return to_index(word, count_states(self.task))
        return self.starts.draw_index(self.task.indexer, word)

    def restart_if(self, over: jax.Array, word: jax.Array, position: jax.Array) -> jax.Array:
        return jnp.where(over, self.reset(word), position)

    def observe(self, position: jax.Array) -> jax.Array:
        return position


@pytree()
@dataclass(frozen=True, eq=False)
class TableWorld(IndexWorld):
    outcomes: AliasTable

    def step(self, word: jax.Array, position: jax.Array, decision: Decision) -> Outcome[jax.Array]:
        action = decision.action
        return Outcome(*draw_outcome(self.outcomes, self.task.indexer, word, position, action))


@pytree()
@dataclass(frozen=True, eq=False)
class InformedWorld(IndexWorld):
    """A table with private signals. One draw from `habits` gives the case and its habit.

    Attributes:
        outcomes: those of the joint MDP, [state, case · action].
        adherence_factor: [state, case].
    """

    outcomes: AliasTable
    adherence_factor: jax.Array

    def habit(self, word: jax.Array, state: jax.Array) -> Decision:
        assert self.habits is not None
        drawn = self.habits.draw(self.task.indexer, word, state)
        return Decision(*(index.astype(jnp.int32) for index in drawn))

    def attention(self, state: jax.Array, case: jax.Array | None) -> jax.Array:
        assert case is not None
        return self.task.indexer.read(self.adherence_factor, state, case)

    def step(self, word: jax.Array, position: jax.Array, decision: Decision) -> Outcome[jax.Array]:
        assert decision.case is not None
        column = decision.case * self.task.available.shape[1] + decision.action
        return Outcome(*draw_outcome(self.outcomes, self.task.indexer, word, position, column))


@pytree()
@dataclass(frozen=True, eq=False)
class ItemWorld(IndexWorld):
    """Every array has a leading item axis. Trades are computed: 100 tables would take 2 GB."""

    terms: Terms[jax.Array]
    demand: AliasTable

    def step(self, word: jax.Array, position: jax.Array, decision: Decision) -> Outcome[jax.Array]:
        capacity = self.task.available.shape[0] - 1
        demand = self.demand.draw_index(self.task.indexer, word)
        stock, reward = trade(self.terms, capacity, position, decision.action, demand)
        return Outcome(stock, reward, jnp.bool_(False))


@pytree("environment", "observer")
@dataclass(frozen=True, eq=False)
class SimulatedWorld(World[Position]):
    environment: Environment[Position]
    observer: Callable[[Position], Numeric]

    def reset(self, word: jax.Array) -> Position:
        return self.environment.reset(key_for(word, purpose=0))

    def restart_if(self, over: jax.Array, word: jax.Array, position: Position) -> Position:
        return restart_if(over, lambda: self.reset(word), position)

    def observe(self, position: Position) -> jax.Array:
        return jnp.asarray(
            self.observer(position), getattr(self.task.observation, "dtype", "int32")
        )

    def step(self, word: jax.Array, position: Position, decision: Decision) -> Outcome[Position]:
        key = key_for(word, purpose=1)
        returned = tuple(self.environment.step(key, position, decision.action))
        flags = (jnp.asarray(ending, bool) for ending in returned[2:])
        position = jax.tree.map(jnp.asarray, returned[0])
        return Outcome(position, jnp.asarray(returned[1], jnp.float32), *flags)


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


def make_world(
    problem: Learnable, restart: str, episode_length: int, human: AnyAdvisee | None = None
) -> AnyWorld:
    """Of the human, only what a learner is told counts."""
    check_choice("restart", restart, RESTARTS)
    length = np.int32(check_count("episode_length", episode_length))
    if isinstance(problem, MultiItemInventory):
        return _item_world(problem, restart, length)
    task = make_task(problem)
    if human is not None and not human.is_the_papers:
        task = for_a_human(task, human.num_minds, STANDARD_RESPONSES, not human.has_own_habit)
    cases = None if isinstance(problem, Simulator) else cases_of(problem)
    if cases is not None:
        habits: AliasTable | None = _habits_by_case(cases)
    else:
        is_mixed_table = task.habit is None and task.observation is None
        habits = alias_table(cast(np.ndarray, problem.baseline)) if is_mixed_table else None
    common = task, habits, jax.device_put(length)
    if isinstance(problem, Simulator):
        return SimulatedWorld(*common, problem.environment, problem.observe)
    mdp = joint_mdp(problem.mdp, problem.signals)
    if not is_traced(mdp) and np.abs(mdp.reward).max() > 1e30:
        raise InputError("rewards beyond 1e30 overflow float32, in which learning runs")
    first_state = restart_distribution(problem, restart)
    is_uniform = not is_traced(first_state) and np.ptp(first_state) == 0
    starts = None if is_uniform else alias_table(first_state)
    if cases is None:
        return TableWorld(*common, starts, outcome_table(mdp))
    return InformedWorld(*common, starts, outcome_table(mdp), as_float32(cases.adherence_factor))


def _habits_by_case(cases: Cases) -> AliasTable:
    """For each state, the joint distribution of the fields of a Decision."""
    habits = cases.habits()
    _, case, action = np.indices(habits.shape, np.int32).reshape(3, len(habits), -1)
    return alias_table(habits.reshape(len(habits), -1), action, case)


def _item_world(inventory: MultiItemInventory, restart: str, length: np.int32) -> ItemWorld:
    shape = table_shape(inventory)
    items, stocks, _ = shape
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
    return ItemWorld(
        task,
        habits=None,
        episode_length=jax.device_put(np.full(items, length)),
        starts=alias_table(np.eye(stocks)[inventory.start_stock]) if restart == "start" else None,
        terms=jax.tree.map(as_float32, inventory.terms),
        demand=alias_table(inventory.demand),
    )
