"""Environments as pure `reset` and `step`: made from a table, or the user's own."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from aaq_jax.model.mdp import MDP, check_available
from aaq_jax.model.problem import DEFAULT_DISCOUNT, Problem, check_setting
from aaq_jax.support.arrays import Array
from aaq_jax.support.checks import InputError, check_count
from aaq_jax.support.labels import Labels
from aaq_jax.support.sampling import Alias, alias


class Environment(NamedTuple):
    """Two pure functions.

    reset(key) -> state
    step(key, state, action) -> (next_state, reward, terminal)
    """

    reset: Callable[[jax.Array], Any]
    step: Callable[[jax.Array, Any, Array], tuple[Any, Array, Array]]


def outcome_tables(mdp: MDP) -> Alias:
    return alias(mdp.probability, 2 * mdp.next_state + mdp.terminal, mdp.reward.astype(np.float32))


def draw_outcome(tables: Alias, word: Array, state: Array, action: Array) -> tuple[Any, Any, Any]:
    """(next state, reward, terminal) from one random word."""
    packed, reward = tables.draw(word, state, action)
    return (packed >> 1).astype(jnp.int32), reward.view(jnp.float32), (packed & 1) == 1


def environment(problem: Problem) -> Environment:
    """The pure `reset` and `step` of a Problem's MDP. States and actions are indices."""
    starts, outcomes = jax.device_put((alias(problem.mdp.start), outcome_tables(problem.mdp)))

    def reset(key: jax.Array) -> jax.Array:
        return starts.draw_index(jax.random.bits(key, dtype=jnp.uint32))

    def step(key: jax.Array, state: Array, action: Array) -> tuple[Any, Any, Any]:
        return draw_outcome(outcomes, jax.random.bits(key, dtype=jnp.uint32), state, action)

    return Environment(reset, step)


def _identity(state: Any) -> Any:
    return state


@dataclass(frozen=True, eq=False, repr=False)
class Simulator:
    """A problem with no table. `sweep` scores advice for it by rollouts.

    Attributes:
        environment: pure JAX `reset` and `step`, whose state may be any pytree.
        num_states, num_actions: how many there are, as the learner and the human see them.
        observe: maps the environment's state to an index below `num_states`.
        available: bool [state, action]. Default: all.
        rollouts: episodes that each score is the mean of.
        horizon: steps after which a rollout is cut. Default: when λᵗ falls below 10⁻⁴.

    The other attributes are a Problem's.
    """

    environment: Environment
    num_states: int
    num_actions: int
    baseline: Array
    discount: float = DEFAULT_DISCOUNT
    observe: Callable[[Any], Array] = _identity
    available: Array = None
    rollouts: int = 256
    horizon: int | None = None
    states: Labels = ()
    actions: Labels = ()
    name: str = "simulator"
    state_coordinates: Array = None
    action_coordinates: Array = None

    def __post_init__(self) -> None:
        shape = tuple(check_count(n, getattr(self, n)) for n in ("num_states", "num_actions"))
        available = check_available(self.available, shape)
        vars(self).update(check_setting(self, available), available=available)
        horizon = self.horizon
        if horizon is None:
            if self.discount == 1:
                raise InputError("a Simulator with discount 1 needs a horizon for its rollouts")
            horizon = np.ceil(np.log(1e-4) / np.log(max(self.discount, 1e-4)))
        vars(self).update(
            horizon=check_count("horizon", horizon), rollouts=check_count("rollouts", self.rollouts)
        )
        self._try_out()

    def _try_out(self) -> None:
        """Play a few random steps, because inside `jit` a state out of range would be clamped."""
        reset, step = self.environment

        def play(state: Any, key: jax.Array) -> tuple[Any, tuple[Array, Array]]:
            choice, move, restart = jax.random.split(key, 3)
            seen = self.observe(state)
            if jnp.shape(seen) != () or not jnp.issubdtype(jnp.result_type(seen), jnp.integer):
                raise InputError("observe must map the environment's state to one integer")
            action = jax.random.categorical(
                choice, jnp.log(jnp.asarray(self.available)[seen] * 1.0)
            )
            state, reward, terminal = step(move, state, action)
            after = self.observe(state)
            state = jax.tree.map(lambda a, b: jnp.where(terminal, a, b), reset(restart), state)
            return state, (jnp.stack([seen, after]), reward)

        keys = jax.random.split(jax.random.key(0), 1000)
        seen, rewards = map(np.asarray, jax.lax.scan(play, reset(keys[0]), keys)[1])
        if (outside := (seen < 0) | (seen >= self.num_states)).any():
            raise InputError(
                f"the simulator reached state {seen[outside][0]}, "
                f"which is not in 0 to {self.num_states - 1}"
            )
        if rewards.ndim != 1 or not np.isfinite(rewards).all():
            raise InputError("the simulator's reward must be one finite number")

    def __repr__(self) -> str:
        return f"Simulator({self.name!r}, {self.num_states} states, {self.num_actions} actions)"
