"""The three kinds of problem in the one form that the learning loop runs on."""

from dataclasses import dataclass
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from aaq_jax.envs._environment import Simulator, draw_outcome, outcome_tables
from aaq_jax.envs._inventory import MultiItemInventory, Terms, trade
from aaq_jax.learning.interface import Task, make_task
from aaq_jax.model.mdp import MDP, final_states
from aaq_jax.model.problem import Problem
from aaq_jax.support.arrays import Array, pytree
from aaq_jax.support.checks import InputError, check_choice
from aaq_jax.support.sampling import Alias, alias, below, spin
from aaq_jax.xla.kernel_indexing import read

Sweepable: TypeAlias = Problem | Simulator | MultiItemInventory
RESTARTS = ("uniform", "start")


@dataclass(frozen=True, eq=False)
class World:
    """An environment and a baseline that draw from random 32-bit words.

    Attributes:
        task: what the learner may know.
        habits: alias tables of a mixed baseline, or None.
        starts: the alias table of an episode's first state, or None for a uniform one.
        episode_length: steps after which an episode is cut. A cut is no termination.
    """

    task: Task
    habits: Any
    starts: Any
    episode_length: Array

    def reset(self, word: Array) -> Any:
        if self.starts is None:
            return below(word, self.task.available.shape[0])
        return self.starts.draw_index(word)

    def restart(self, over: Array, word: Array, position: Any) -> Any:
        return jnp.where(over, self.reset(word), position)

    def observe(self, position: Any) -> Array:
        return position

    def habit(self, word: Array, state: Array) -> Array:
        if self.habits is None:
            return read(self.task.habit, state)
        return self.habits.draw_index(word, state)

    def step(self, word: Array, position: Any, action: Array) -> tuple[Any, Array, Array]:
        raise NotImplementedError


@pytree()
@dataclass(frozen=True, eq=False)
class TableWorld(World):
    outcomes: Alias

    def step(self, word: Array, position: Any, action: Array) -> tuple[Any, Array, Array]:
        return draw_outcome(self.outcomes, word, position, action)


@pytree()
@dataclass(frozen=True, eq=False)
class ItemWorld(World):
    """Every array has a leading item axis. Trades are computed: 100 tables would take 2 GB."""

    terms: Terms
    demand: Alias

    def step(self, word: Array, position: Any, action: Array) -> tuple[Any, Array, Array]:
        capacity = self.task.available.shape[0] - 1
        stock, reward = trade(self.terms, capacity, position, action, self.demand.draw_index(word))
        return stock, reward, jnp.bool_(False)


@pytree("environment", "observer")
@dataclass(frozen=True, eq=False)
class SimulatedWorld(World):
    environment: Any
    observer: Any

    def reset(self, word: Array) -> Any:
        return self.environment.reset(_key(word, 0))

    def restart(self, over: Array, word: Array, position: Any) -> Any:
        def fresh() -> Any:
            return jax.tree.map(lambda a, b: jnp.asarray(a, b.dtype), self.reset(word), position)

        return lax.cond(over, fresh, lambda: position)

    def observe(self, position: Any) -> Array:
        return jnp.asarray(self.observer(position), jnp.int32)

    def step(self, word: Array, position: Any, action: Array) -> tuple[Any, Array, Array]:
        position, reward, terminal = self.environment.step(_key(word, 1), position, action)
        position = jax.tree.map(jnp.asarray, position)
        return position, jnp.asarray(reward, jnp.float32), jnp.asarray(terminal, bool)


def _key(word: Array, purpose: int) -> jax.Array:
    return jax.random.wrap_key_data(jnp.stack([word, spin(word) + purpose]), impl="threefry2x32")


def table_shape(problem: Sweepable) -> tuple[int, ...]:
    """The shape of one run's Q: [state, action], after an item axis if there is one."""
    if isinstance(problem, MultiItemInventory):
        return (*problem.baseline.shape, problem.baseline.shape[1])
    if isinstance(problem, Problem | Simulator):
        return problem.baseline.shape
    raise InputError(f"problem must be a Problem or a Simulator, not a {type(problem).__name__}")


def restart_distribution(mdp: MDP, restart: str) -> np.ndarray:
    """Where episodes begin while learning: anywhere with a decision to make, or at the start."""
    live = ~final_states(mdp)
    return live / live.sum() if restart == "uniform" and live.any() else mdp.start


def make_world(problem: Sweepable, restart: str, episode_length: int) -> World:
    check_choice("restart", restart, RESTARTS)
    length = np.int32(episode_length)
    if isinstance(problem, MultiItemInventory):
        return _item_world(problem, restart, length)
    available = problem.available if isinstance(problem, Simulator) else problem.mdp.available
    task = make_task(problem, available)
    habits = alias(problem.baseline) if task.habit is None else None
    if isinstance(problem, Simulator):
        return SimulatedWorld(task, habits, None, length, problem.environment, problem.observe)
    mdp = problem.mdp
    if np.abs(mdp.reward).max() > 1e30:
        raise InputError("rewards beyond 1e30 overflow float32, in which learning runs")
    first = restart_distribution(mdp, restart)
    starts = None if np.ptp(first) == 0 else alias(first)
    return TableWorld(task, habits, starts, length, outcome_tables(mdp))


def _item_world(shop: MultiItemInventory, restart: str, length: Array) -> ItemWorld:
    items, stocks, _ = shape = table_shape(shop)
    units = np.broadcast_to(np.arange(stocks, dtype=np.float32)[:, None], (items, stocks, 1))
    task = Task(
        available=np.ones(shape, bool),
        baseline=np.eye(stocks, dtype=np.float32)[shop.baseline],
        discount=np.full(items, shop.discount, np.float32),
        state_coordinates=units,
        action_coordinates=units,
        habit=shop.baseline.astype(np.int32),
        choices=None,
        shares_human=True,
    )
    starts = alias(np.eye(stocks)[shop.start_stock]) if restart == "start" else None
    terms = Terms(*(term.astype(np.float32) for term in shop.terms))
    return ItemWorld(task, None, starts, np.full(items, length), terms, alias(shop.demand))
