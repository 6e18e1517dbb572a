"""The class behind `to_gymnasium`. Only that function imports this, as it needs Gymnasium."""

from typing import cast

import gymnasium
import numpy as np

from aaq_jax.problems.problem import Problem
from aaq_jax.support.checks import InputError


class AdvisedHuman(gymnasium.Env[int, int]):
    """It calls no JAX, which hangs in the forked workers of a vector environment."""

    def __init__(self, problem: Problem, adherence: np.ndarray, episode_length: float) -> None:
        """`adherence` is [state, advised action]."""
        self.observation_space, self.action_space = (
            cast(gymnasium.Space[int], gymnasium.spaces.Discrete(size))
            for size in problem.mdp.available.shape
        )
        self._mdp, self._baseline = problem.mdp, np.asarray(problem.baseline)
        self._adherence, self._episode_length = adherence, episode_length
        self._state: int | None = None
        self._age = 0

    def _draw(self, probability: np.ndarray) -> int:
        return int(self.np_random.choice(len(probability), p=probability))

    def _info(self, **more: int) -> dict[str, object]:
        return {"action_mask": self._mdp.available[self._state].astype(np.int8), **more}

    def reset(
        self, *, seed: int | None = None, options: object = None
    ) -> tuple[int, dict[str, object]]:
        super().reset(seed=seed)
        self._state, self._age = self._draw(self._mdp.start), 0
        return self._state, self._info()

    def step(self, advice: int) -> tuple[int, float, bool, bool, dict[str, object]]:
        if (state := self._state) is None:
            raise gymnasium.error.ResetNeeded("call reset before step")
        if not self.action_space.contains(advice):
            raise InputError(f"advice {advice!r} is not in {self.action_space}")
        mdp, advice = self._mdp, int(advice)
        habit, coin = self._draw(self._baseline[state]), self.np_random.random()
        follows = mdp.available[state, advice] and coin < self._adherence[state, advice]
        action = advice if follows else habit
        outcome = state, action, self._draw(mdp.probability[state, action])
        self._state, self._age = int(mdp.next_state[outcome]), self._age + 1
        reward, terminated = float(mdp.reward[outcome]), bool(mdp.terminal[outcome])
        truncated = bool(self._age >= self._episode_length)
        return self._state, reward, terminated, truncated, self._info(action=action)
