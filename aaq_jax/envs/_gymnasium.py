"""To and from Gymnasium."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from aaq_jax.humans.adherence import AdherenceLike, check_adherence
from aaq_jax.humans.coin import NO_ADVICE, action_given_coin
from aaq_jax.model.laws import BaselineLike
from aaq_jax.model.mdp import OutcomeRows, from_outcomes
from aaq_jax.model.problem import Problem, refuse_signals
from aaq_jax.model.setting import DEFAULT_DISCOUNT
from aaq_jax.support.checks import InputError, check_count, notify
from aaq_jax.support.extras import import_extra

if TYPE_CHECKING:
    from gymnasium import Env

_HARMLESS_WRAPPERS = ("TimeLimit", "OrderEnforcing", "PassiveEnvChecker", "RecordEpisodeStatistics")


def from_gymnasium(
    env: Env | str,
    *,
    baseline: BaselineLike = "uniform",
    discount: float = DEFAULT_DISCOUNT,
    **options: object,
) -> Problem:
    """A Problem from a toy-text environment's table `P`. A time limit is no part of the MDP.

    Args:
        env: an environment, wrapped or not, or its id; then `options` go to `gymnasium.make`.
    """
    if isinstance(env, str):
        env = _make(env, options)
    elif options:
        raise InputError(f"{', '.join(options)}: options need an id, not an environment")
    core: Any = env.unwrapped  # the attributes of toy-text environments are in no interface
    name = core.spec.id if core.spec else type(core).__name__
    if not hasattr(core, "P"):
        raise InputError(f"{name} has no transition table P; only toy-text environments do")
    if getattr(core, "fickle_passenger", False):
        raise InputError(f"{name}: the table P does not describe a fickle passenger")
    for wrapper in _wrapper_names(env):
        if wrapper not in _HARMLESS_WRAPPERS:
            notify(f"{name}: what the wrapper {wrapper} changes is not in the table P")
    rows = [
        (state, action, next_state, float(probability), float(reward), bool(terminal))
        for state, actions in core.P.items()
        for action, outcomes in actions.items()
        for probability, next_state, reward, terminal in outcomes
    ]
    shape = int(core.observation_space.n), int(core.action_space.n)
    start = getattr(core, "initial_state_distrib", None)
    columns = (np.array(column) for column in zip(*rows, strict=True))
    mdp = from_outcomes(shape, OutcomeRows(*columns), start=start)
    return Problem(mdp, baseline, discount, name=name)


def _make(env_id: str, options: dict[str, object]) -> Env:
    gymnasium = import_extra("gymnasium", "gymnasium")
    try:
        return gymnasium.make(env_id, **options)
    except (gymnasium.error.Error, ImportError, TypeError, KeyError, ValueError) as error:
        raise InputError(f"Gymnasium cannot make {env_id!r}: {error}") from None


def _wrapper_names(env: Env) -> list[str]:
    if env is env.unwrapped or not hasattr(env, "env"):
        return []
    return [type(env).__name__, *_wrapper_names(env.env)]


def to_gymnasium(
    problem: Problem, adherence: AdherenceLike, *, episode_length: int | None = None
) -> Env[int, int]:
    """A Gymnasium environment whose actions are advice to the problem's human.

    `info["action"]` is what the human did, and `info["action_mask"]` what is available now.
    Advice to take an unavailable action is not followed.
    """
    gymnasium = import_extra("gymnasium", "gymnasium")
    mdp = problem.mdp
    refuse_signals(problem, "to_gymnasium", "use train or simulate")
    if problem.advice_cost > 0:
        raise InputError("to_gymnasium has no action for silence, so it takes no cost of advice")
    given = check_adherence(adherence, problem.states, problem.actions)
    levels = np.broadcast_to(given.T, mdp.available.T.shape).T  # [state, advised action]
    limit = np.inf if episode_length is None else check_count("episode_length", episode_length)

    class AdvisedHuman(gymnasium.Env):  # type: ignore[name-defined]
        def __init__(self) -> None:
            self.observation_space = gymnasium.spaces.Discrete(mdp.num_states)
            self.action_space = gymnasium.spaces.Discrete(mdp.num_actions)
            self._state: int | None = None
            self._age = 0

        def _draw(self, probability: np.ndarray) -> int:
            return int(self.np_random.choice(len(probability), p=probability))

        def _info(self, **more: int) -> dict[str, object]:
            return {"action_mask": mdp.available[self._state].astype(np.int8), **more}

        def reset(
            self, *, seed: int | None = None, options: object = None
        ) -> tuple[int, dict[str, object]]:
            super().reset(seed=seed)
            self._state, self._age = self._draw(mdp.start), 0
            return self._state, self._info()

        def step(self, advice: int) -> tuple[int, float, bool, bool, dict[str, object]]:
            if (state := self._state) is None:
                raise gymnasium.error.ResetNeeded("call reset before step")
            if not self.action_space.contains(advice):
                raise InputError(f"advice {advice!r} is not in {self.action_space}")
            advice = advice if mdp.available[state, advice] else NO_ADVICE
            habit, coin = self._draw(problem.baseline[state]), self.np_random.random()
            action = int(action_given_coin(coin, advice, habit, levels[state, advice]))
            outcome = state, action, self._draw(mdp.probability[state, action])
            self._state, self._age = int(mdp.next_state[outcome]), self._age + 1
            reward, terminated = float(mdp.reward[outcome]), bool(mdp.terminal[outcome])
            truncated = bool(self._age >= limit)
            return self._state, reward, terminated, truncated, self._info(action=action)

    return AdvisedHuman()
