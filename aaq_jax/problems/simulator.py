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

from aaq_jax.problems.mdp import check_available
from aaq_jax.problems.observations import (
    MaskFunction,
    PolicyFunction,
    among,
    as_observation,
    available_actions,
    baseline_chances,
    is_distribution,
)
from aaq_jax.problems.policies import DEFAULT_DISCOUNT, BaselineLike, check_spaces, check_terms
from aaq_jax.support.checks import InputError, check_count, is_traced
from aaq_jax.support.labels import Labels
from aaq_jax.support.pytrees import as_partial, pytree
from aaq_jax.support.random_words import seed_key
from aaq_jax.support.types import Array, Numeric, Shape

Position = TypeVar("Position")
"""An environment's own state, which may be any pytree. The learner sees what `observe` gives."""

_NEGLIGIBLE_WEIGHT = 1e-4
_TRIAL_STEPS = 1000
_STEP_RETURNS = "the simulator's step must return (next_state, reward, terminal[, truncated])"


class Environment(NamedTuple, Generic[Position]):
    """Two pure functions.

        reset(key) -> state
        step(key, state, action) -> (next_state, reward, terminal)

    `step` may return a fourth value, `truncated`, to cut an episode off without ending it, as a
    time limit does.

    >>> import jax
    >>> import aaq_jax as aaq
    >>> def step(key, floor, goes_up):
    ...     return (floor + goes_up) % 3, 1.0 * (floor == 2), False
    >>> lift = aaq.Environment(reset=lambda key: jax.random.randint(key, (), 0, 3), step=step)
    >>> lift.step(jax.random.key(0), 2, 1)
    (0, 1.0, False)
    """

    reset: Callable[[jax.Array], Position]
    step: Callable[
        [jax.Array, Position, jax.Array],
        tuple[Position, Numeric, Numeric] | tuple[Position, Numeric, Numeric, Numeric],
    ]


class _TrialSteps(NamedTuple):
    """`visited` holds what is observed before and after each step, and `endings` its flags."""

    visited: jax.Array
    reward: jax.Array
    endings: jax.Array
    habit: jax.Array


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
    "observation",
    "may_end",
    "may_truncate",
)
@dataclass(frozen=True, eq=False, repr=False, init=False)
class Simulator(Generic[Position]):
    """A problem with no table, for `train` and `sweep`. A sweep scores advice for it by rollouts.

    Attributes:
        environment: pure JAX `reset` and `step`, whose state may be any pytree.
        num_states, num_actions: how many there are, as the learner and the human see them. Leave
            `num_states` out to show them an array.
        baseline: as in a Problem; or a JAX function from what is observed to an action's index,
            or to the probability of each action.
        observe: maps the environment's state to an index below `num_states`, or to the array.
        available: bool [state, action]; or a JAX function from what is observed to bool [action].
            Default: all. A baseline such as "uniform" keeps to the actions that it allows.
        rollouts: episodes that each score is the mean of.
        horizon: steps after which a rollout is cut. Default: when λᵗ falls below 10⁻⁴.
            With arrays, it is also the default `episode_length` while learning.
        observation: the shape and the dtype of the array; None if states are numbered.
        may_end, may_truncate: False if `step` never sets that flag, whatever it is given.
        hoped_reward: 0; or less, if a trial met no ending and its rewards lay far below 0. Until
            an ending is seen, a learner starts Q no lower than that reward for ever.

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
    num_states: int | None
    num_actions: int
    baseline: np.ndarray | PolicyFunction
    discount: float
    observe: Callable[[Position], Numeric]
    available: np.ndarray | MaskFunction
    rollouts: int
    horizon: int | None
    states: Labels
    actions: Labels
    name: str
    state_coordinates: np.ndarray | None
    action_coordinates: np.ndarray | None
    advice_cost: float
    observation: jax.ShapeDtypeStruct | None = dataclasses.field(init=False)
    may_end: bool = dataclasses.field(init=False)
    may_truncate: bool = dataclasses.field(init=False)
    hoped_reward: Numeric = dataclasses.field(init=False)

    def __init__(
        self,
        environment: Environment[Position],
        num_states: int | None = None,
        num_actions: int | None = None,
        baseline: BaselineLike | PolicyFunction | None = None,
        discount: Numeric = DEFAULT_DISCOUNT,
        observe: Callable[[Position], Numeric] = _identity,
        available: ArrayLike | MaskFunction | None = None,
        rollouts: int = 256,
        horizon: int | None = None,
        states: Labels = (),
        actions: Labels = (),
        name: str = "simulator",
        state_coordinates: ArrayLike | None = None,
        action_coordinates: ArrayLike | None = None,
        advice_cost: Numeric = 0.0,
    ) -> None:
        # In all tables, arrays count as one state.
        rows = 1 if num_states is None else check_count("num_states", num_states)
        shape = rows, check_count("num_actions", num_actions)
        if baseline is None or isinstance(baseline, int):
            raise InputError(
                "a Simulator needs a baseline, which is what the human does without advice: "
                'such as "always:0", or a function of one observation'
            )
        if num_states is None and state_coordinates is not None:
            raise InputError("state_coordinates need numbered states: give num_states")
        function = None
        if callable(baseline) and num_states is None:
            function, baseline = as_partial(baseline), "uniform"
        elif callable(baseline):
            baseline = _tabulated(baseline_chances, baseline, shape)
        mask = None
        if callable(available) and num_states is None:
            mask, available = as_partial(available), None
        elif callable(available):
            available = _tabulated(available_actions, available, shape)
        if not is_traced(available):
            available = check_available(cast(ArrayLike | None, available), shape)
        spaces = check_spaces(states, actions, cast(np.ndarray, available))
        terms = check_terms(
            spaces, baseline, discount, state_coordinates, action_coordinates, advice_cost
        )
        if not is_traced(terms["discount"]):
            horizon = check_horizon(horizon, terms["discount"])
        vars(self).update(
            environment=environment,
            num_states=num_states,
            num_actions=num_actions,
            observe=observe,
            rollouts=check_count("rollouts", rollouts),
            horizon=horizon,
            name=name,
            observation=None if num_states else _form_of_observations(environment, observe),
            **spaces._asdict(),
            **terms,
        )
        vars(self).update(baseline=function or self.baseline, available=mask or self.available)
        self._try_out()

    @property
    def has_default_horizon(self) -> bool:
        is_discounted = not is_traced(self.discount) and self.discount < 1
        return is_discounted and self.horizon == check_horizon(None, self.discount)

    def replace(self, **changes: object) -> Simulator[Position]:
        """A checked copy with some attributes changed. They may be traced, as under `vmap`.

        A default horizon follows a new discount.
        """
        if self.has_default_horizon:
            changes.setdefault("horizon", None)
        return dataclasses.replace(self, **changes)  # type: ignore[arg-type]

    def _try_out(self) -> None:
        """Play a few random steps, because inside `jit` a state out of range would be clamped."""
        reset, step = self.environment

        def play(position: Position, key: jax.Array) -> tuple[Position, _TrialSteps]:
            action_key, step_key, reset_key = jax.random.split(key, 3)
            state = self._observed(position)
            available, habit = self._options_at(state)
            logits = jnp.where(available, 0.0, -jnp.inf)
            action = jax.random.categorical(action_key, logits).astype(jnp.int32)
            outcome = tuple(step(step_key, position, action))
            if len(outcome) not in (3, 4):
                raise InputError(f"{_STEP_RETURNS}, not {len(outcome)} values")
            position, reward, *endings = cast(tuple[Position, Numeric, Numeric], outcome)
            if not all(map(jnp.isscalar, outcome[1:])):
                raise InputError(f"{_STEP_RETURNS}, with one number and one truth value last")
            flags = jnp.array([jnp.float32(ending) for ending in endings])
            if (reached := self._observed(position)).shape != state.shape:
                raise InputError(
                    f"an observation has shape {state.shape} after reset, but {reached.shape} "
                    "after a step"
                )
            visited = jnp.stack([state, reached.astype(state.dtype)])
            seen = _TrialSteps(visited, jnp.asarray(reward), flags, habit)
            return restart_if(flags.any(), lambda: reset(reset_key), position), seen

        keys = jax.random.split(seed_key(0), _TRIAL_STEPS)
        position, trial = jax.lax.scan(play, reset(keys[0]), keys)
        may_be_set = [False, False]
        for flag, seen in enumerate(trial.endings.T):
            may_be_set[flag] = _varies(step, position, flag) or (not is_traced(seen) and seen.any())
        vars(self).update(may_end=bool(may_be_set[0]), may_truncate=bool(may_be_set[1]))
        arrays, trial = (jnp, trial) if is_traced(trial) else (np, jax.device_get(trial))
        if not is_traced(trial):
            self._check_trial(trial)
        rewards = trial.reward.astype(np.float32)
        hoped = arrays.minimum(rewards.max() + arrays.ptp(rewards), 0)
        keeps_zero = (arrays.ptp(rewards) == 0) | trial.endings[:, 0].any()
        vars(self)["hoped_reward"] = arrays.where(keeps_zero, np.float32(0), hoped)

    def _options_at(self, state: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The available actions, and the baseline's chances of those; both [action]."""
        row = state if self.observation is None else 0
        if callable(self.available):
            available = available_actions(self.available, state, self.num_actions)
        else:
            available = jnp.asarray(self.available)[row]
        if not callable(self.baseline):
            return available, among(available, jnp.asarray(self.baseline, jnp.float32)[row])
        chances = baseline_chances(self.baseline, state, self.num_actions)
        return available, jnp.where(available, chances, 0)

    def _observed(self, position: Position) -> jax.Array:
        state = self.observe(position)
        if self.num_states is None:
            return as_observation(state)
        if jnp.shape(state) != () or not jnp.issubdtype(jnp.result_type(state), jnp.integer):
            raise InputError(
                "observe must map the environment's state to one integer; to show an array, "
                "leave num_states out"
            )
        return jnp.asarray(state, jnp.int32)

    def _check_trial(self, trial: _TrialSteps) -> None:
        visited, reward, endings, habit = trial
        if self.num_states is not None:
            if len(outside := visited[(visited < 0) | (visited >= self.num_states)]):
                raise InputError(
                    f"the simulator reached state {outside[0]}, "
                    f"which is not in 0 to {self.num_states - 1}"
                )
        elif not np.isfinite(visited).all():
            raise InputError("the simulator's observations must be finite")
        if not np.isfinite(reward).all():
            raise InputError("the simulator's reward must be one finite number")
        for name, flags in zip(("terminal", "truncated"), endings.T, strict=False):
            if len(not_truth_values := np.setdiff1d(flags, [0, 1])):
                raise InputError(f"{_STEP_RETURNS}, but its {name} was {not_truth_values[0]:g}")
        if not (is_valid := is_distribution(habit)).all():
            seen = jnp.asarray(visited[np.argmin(is_valid), 0])
            found = self.baseline(seen) if callable(self.baseline) else self.baseline[0]
            if not (available := self._options_at(seen)[0]).any():
                raise InputError(f"available allows no action at the observation {seen}")
            raise InputError(
                f"the baseline must give an action from 0 to {self.num_actions - 1}, or "
                f"probabilities that sum to 1; at the observation {seen} it gave {found}"
                + f", where the available actions are {np.flatnonzero(available).tolist()}"
                * (not available.all())
            )

    def __repr__(self) -> str:
        seen = f"{self.num_states} states"
        if self.observation is not None:
            seen = f"observations of shape {self.observation.shape}"
        return f"Simulator({self.name!r}, {seen}, {self.num_actions} actions)"


def _varies(step: Callable[..., tuple[object, ...]], position: object, flag: int) -> bool:
    """Whether `terminal` (0) or `truncated` (1) depends on anything that `step` is given."""

    def of_a_batch(position: object) -> object:
        batch = jax.tree.map(lambda leaf: leaf[None], (seed_key(0), position, jnp.int32(0)))
        return jax.vmap(lambda *inputs: step(*inputs)[2 + flag], out_axes=None)(*batch)

    try:
        jax.eval_shape(of_a_batch, position)
    except (ValueError, NotImplementedError):  # it has a batch axis, or a callback hides that
        return True
    return False


def _form_of_observations(
    environment: Environment[Position], observe: Callable[[Position], Numeric]
) -> jax.ShapeDtypeStruct:
    """After a step, since a state that begins as a Python integer may become a float."""

    def second_observation() -> jax.Array:
        first = jax.tree.map(jnp.asarray, environment.reset(seed_key(0)))
        return as_observation(observe(environment.step(seed_key(0), first, jnp.int32(0))[0]))

    form = jax.eval_shape(second_observation)
    return jax.ShapeDtypeStruct(form.shape, form.dtype)


def _tabulated(
    row_of: Callable[[PolicyFunction, jax.Array, int], jax.Array],
    function: PolicyFunction,
    shape: Shape,
) -> Array:
    states, actions = shape
    table = jax.vmap(lambda state: row_of(function, state, actions))(jnp.arange(states))
    return table if is_traced(table) else np.asarray(table)


AnySimulator: TypeAlias = Simulator[Any]
"""A Simulator whose kind of state does not matter."""


def restart_if(
    over: Numeric, reset: Callable[[], Position], position: Position, is_costly: bool = True
) -> Position:
    """`reset() if over else position`, in the dtypes of `position`.

    A reset that is not costly is computed at every step, which spares a branch.
    """
    position = jax.tree.map(jnp.asarray, position)

    def fresh() -> Position:
        return jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), reset(), position)

    def branch(over: jax.Array) -> Position:
        return jax.lax.cond(over, fresh, lambda: position)

    def select(over: jax.Array) -> Position:  # at a branch, a GPU would wait for its host
        return jax.tree.map(lambda new, old: jnp.where(over, new, old), fresh(), position)

    over = jnp.asarray(over, bool)
    if not is_costly:
        return select(over)
    return jax.lax.platform_dependent(over, cpu=branch, default=select)


def check_horizon(horizon: int | None, discount: float) -> int:
    """The given horizon, or else the steps after which λᵗ is negligible."""
    if horizon is not None:
        return check_count("horizon", horizon)
    if discount == 1:
        raise InputError("a Simulator with discount 1 needs a horizon for its rollouts")
    steps = np.ceil(np.log(_NEGLIGIBLE_WEIGHT) / np.log(max(discount, _NEGLIGIBLE_WEIGHT)))
    return check_count("horizon", steps)
