"""A problem with no table: the user's own pure `reset` and `step`."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from aaq_jax.model.laws import BaselineLike
from aaq_jax.model.mdp import check_available
from aaq_jax.model.setting import DEFAULT_DISCOUNT, check_setting, check_spaces
from aaq_jax.support.checks import InputError, check_count, is_traced
from aaq_jax.support.digests import OPTIONAL
from aaq_jax.support.labels import Labels
from aaq_jax.support.pytrees import pytree
from aaq_jax.support.random_words import seed_key
from aaq_jax.support.types import Numeric

Position = TypeVar("Position")
"""An environment's own state, which may be any pytree. The learner sees only an index of it."""

_NEGLIGIBLE_WEIGHT = 1e-4
_TRIAL_STEPS = 1000
_STEP_RETURNS = "the simulator's step must return (next_state, reward, terminal)"


class Environment(NamedTuple, Generic[Position]):
    """Two pure functions.

        reset(key) -> state
        step(key, state, action) -> (next_state, reward, terminal)

    >>> import jax
    >>> import aaq_jax as aaq
    >>> def step(key, floor, goes_up):
    ...     return (floor + goes_up) % 3, 1.0 * (floor == 2), False
    >>> lift = aaq.Environment(reset=lambda key: jax.random.randint(key, (), 0, 3), step=step)
    >>> lift.step(jax.random.key(0), 2, 1)
    (0, 1.0, False)
    """

    reset: Callable[[jax.Array], Position]
    step: Callable[[jax.Array, Position, jax.Array], tuple[Position, Numeric, Numeric]]


class _TrialSteps(NamedTuple):
    """`visited` holds the states before and after each step."""

    visited: jax.Array
    reward: jax.Array
    terminal: jax.Array


def _identity(state: object) -> Numeric:
    return cast(Numeric, state)


@pytree(
    "environment",
    "num_states",
    "num_actions",
    "observe",
    "rollouts",
    "horizon",
    "states",
    "actions",
    "name",
)
@dataclass(frozen=True, eq=False, repr=False, init=False)
class Simulator(Generic[Position]):
    """A problem with no table, for `train` and `sweep`. A sweep scores advice for it by rollouts.

    Attributes:
        environment: pure JAX `reset` and `step`, whose state may be any pytree.
        num_states, num_actions: how many there are, as the learner and the human see them.
        observe: maps the environment's state to an index below `num_states`.
        available: bool [state, action]. Default: all.
        rollouts: episodes that each score is the mean of.
        horizon: steps after which a rollout is cut. Default: when λᵗ falls below 10⁻⁴.

    The other attributes are a Problem's. It takes no signals.

    >>> import jax
    >>> import aaq_jax as aaq
    >>> def step(key, floor, goes_up):
    ...     return (floor + goes_up) % 3, 1.0 * (floor == 2), False
    >>> lift = aaq.Environment(reset=lambda key: jax.random.randint(key, (), 0, 3), step=step)
    >>> simulator = aaq.Simulator(lift, num_states=3, num_actions=2, baseline="always:0")
    >>> aaq.train(jax.random.key(0), simulator, 0.7, steps=5_000).recommendation.tolist()
    [1, 1, 0]
    """

    environment: Environment[Position]
    num_states: int
    num_actions: int
    baseline: np.ndarray
    discount: float
    observe: Callable[[Position], Numeric]
    available: np.ndarray
    rollouts: int
    horizon: int | None
    states: Labels
    actions: Labels
    name: str
    state_coordinates: np.ndarray | None
    action_coordinates: np.ndarray | None
    advice_cost: float = dataclasses.field(metadata=OPTIONAL)

    def __init__(
        self,
        environment: Environment[Position],
        num_states: int,
        num_actions: int,
        baseline: BaselineLike,
        discount: Numeric = DEFAULT_DISCOUNT,
        observe: Callable[[Position], Numeric] = _identity,
        available: ArrayLike | None = None,
        rollouts: int = 256,
        horizon: int | None = None,
        states: Labels = (),
        actions: Labels = (),
        name: str = "simulator",
        state_coordinates: ArrayLike | None = None,
        action_coordinates: ArrayLike | None = None,
        advice_cost: Numeric = 0.0,
    ) -> None:
        shape = check_count("num_states", num_states), check_count("num_actions", num_actions)
        if not is_traced(available):
            available = check_available(available, shape)
        spaces = check_spaces(states, actions, cast(np.ndarray, available))
        setting = check_setting(
            spaces, baseline, discount, state_coordinates, action_coordinates, advice_cost
        )
        if not is_traced(setting.discount):
            horizon = check_horizon(horizon, setting.discount)
        vars(self).update(
            environment=environment,
            num_states=num_states,
            num_actions=num_actions,
            observe=observe,
            rollouts=check_count("rollouts", rollouts),
            horizon=horizon,
            name=name,
            **setting._asdict(),
        )
        self._try_out()

    def replace(self, **changes: object) -> Simulator[Position]:
        """A checked copy with some attributes changed. They may be traced, as under `vmap`.

        A default horizon follows a new discount.
        """
        has_default = not is_traced(self.discount) and self.discount < 1
        if has_default and self.horizon == check_horizon(None, self.discount):
            changes.setdefault("horizon", None)
        return dataclasses.replace(self, **changes)  # type: ignore[arg-type]

    def _try_out(self) -> None:
        """Play a few random steps, because inside `jit` a state out of range would be clamped."""
        reset, step = self.environment
        logits = jnp.where(self.available, 0.0, -jnp.inf)

        def play(position: Position, key: jax.Array) -> tuple[Position, _TrialSteps]:
            action_key, step_key, reset_key = jax.random.split(key, 3)
            state = self.observe(position)
            if jnp.shape(state) != () or not jnp.issubdtype(jnp.result_type(state), jnp.integer):
                raise InputError("observe must map the environment's state to one integer")
            action = jax.random.categorical(action_key, logits[state]).astype(jnp.int32)
            outcome = tuple(step(step_key, position, action))
            if len(outcome) != 3:
                raise InputError(f"{_STEP_RETURNS}, not {len(outcome)} values")
            position, reward, terminal = cast(tuple[Position, Numeric, Numeric], outcome)
            if jnp.shape(reward) != () or jnp.shape(terminal) != ():
                raise InputError(f"{_STEP_RETURNS}, with one number and one truth value last")
            visited = jnp.array([state, self.observe(position)], jnp.int32)
            seen = _TrialSteps(visited, jnp.asarray(reward), jnp.asarray(terminal))
            return restart_if(terminal, lambda: reset(reset_key), position), seen

        keys = jax.random.split(seed_key(0), _TRIAL_STEPS)
        _, trial = jax.lax.scan(play, reset(keys[0]), keys)
        if not is_traced(trial):
            self._check_trial(*jax.device_get(trial))

    def _check_trial(self, visited: np.ndarray, reward: np.ndarray, terminal: np.ndarray) -> None:
        outside = (visited < 0) | (visited >= self.num_states)
        if outside.any():
            raise InputError(
                f"the simulator reached state {visited[outside][0]}, "
                f"which is not in 0 to {self.num_states - 1}"
            )
        if not np.isfinite(reward).all():
            raise InputError("the simulator's reward must be one finite number")
        if len(not_truth_values := np.setdiff1d(terminal, [0, 1])):
            raise InputError(f"{_STEP_RETURNS}, but its terminal was {not_truth_values[0]:g}")

    def __repr__(self) -> str:
        return f"Simulator({self.name!r}, {self.num_states} states, {self.num_actions} actions)"


AnySimulator: TypeAlias = Simulator[Any]
"""A Simulator whose kind of state does not matter."""


def restart_if(over: Numeric, reset: Callable[[], Position], position: Position) -> Position:
    """`reset() if over else position`, in the dtypes of `position`."""
    position = jax.tree.map(jnp.asarray, position)

    def fresh() -> Position:
        return jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), reset(), position)

    return jax.lax.cond(jnp.asarray(over, bool), fresh, lambda: position)


def check_horizon(horizon: int | None, discount: float) -> int:
    """The given horizon, or else the steps after which λᵗ is negligible."""
    if horizon is not None:
        return check_count("horizon", horizon)
    if discount == 1:
        raise InputError("a Simulator with discount 1 needs a horizon for its rollouts")
    steps = np.ceil(np.log(_NEGLIGIBLE_WEIGHT) / np.log(max(discount, _NEGLIGIBLE_WEIGHT)))
    return check_count("horizon", steps)
