"""What learned advice is truly worth, and the reference values to hold it against.

Each score is what `evaluate` gives for that advice, from the start: exact for a Problem and a human
with tables, and otherwise the mean of the same rollouts.
"""

import copy
import dataclasses
from functools import cache, lru_cache
from operator import itemgetter
from typing import NamedTuple, Self, TypeAlias

import jax
import numpy as np
from numpy.typing import ArrayLike

from aaq_jax.humans.coin import NO_ADVICE
from aaq_jax.humans.tables import HumanTables
from aaq_jax.learners.policy import Policy, read_policy
from aaq_jax.learners.task import split_state
from aaq_jax.problems.built_in.inventory import MultiItemInventory
from aaq_jax.problems.problem import Problem
from aaq_jax.problems.simulator import Simulator
from aaq_jax.support.devices import host_device, on
from aaq_jax.support.programs import program
from aaq_jax.sweeps.exact_scores import ExactModel, adherence_of
from aaq_jax.sweeps.intervals import mean_interval
from aaq_jax.sweeps.levels import Levels
from aaq_jax.sweeps.rollout_scores import Pairing, Player, RolloutBatch
from aaq_jax.training.advice_functions import as_advice_function
from aaq_jax.training.people import for_runs
from aaq_jax.training.testbed import Learnable, Testbed, make_testbed

Scores: TypeAlias = dict[str, np.ndarray]
"""Some curves of a SweepResult at one checkpoint, each [run]."""

_MODELS_KEPT = 4


class References(NamedTuple):
    """As in a SweepResult, for one level. The optimum's are NaN where no table gives them."""

    baseline_value: float
    baseline_reward: float
    optimal_reward: np.ndarray
    optimal_value: float = np.nan
    optimal_return: float = np.nan
    blind_value: float = np.nan
    baseline_margin: float = 0.0
    baseline_return: float = np.nan


class Scorer:
    """For all the levels of one sweep. Their indices come as `levels`, [run].

    States are the learner's. Those of several items stand end to end, and their values add up.

    Attributes:
        rollout_steps: the most that one score takes. With 0 all are exact, and made on the host.
    """

    def __init__(
        self, problem: Learnable, testbed: Testbed, levels: Levels, restart: str, length: int
    ) -> None:
        self._problem, self._levels, self._episodes = problem, levels, (restart, length)
        self._humans = [levels.checked(level) for level in range(len(levels))]
        self._is_exact = np.array([isinstance(each, HumanTables) for each in self._humans])
        self._is_exact &= not isinstance(problem, Simulator)
        # Blind advice is the best for the paper's human at θ = 1. In the shape of the levels' θ,
        # it spares a compilation.
        ones = np.ones(() if levels.humans else levels.adherence.shape[1:])
        self._obedient = HumanTables.of_adherence(ones)
        self._models_of = lru_cache(_MODELS_KEPT)(self._models_of)  # type: ignore[method-assign]
        self._first_states = cache(self._first_states)  # type: ignore[method-assign]
        self.rollout_steps = 0
        if self._is_exact.any():
            self._models(int(self._is_exact.argmax()))  # before any threads ask for them
        if not self._is_exact.all():
            assert not isinstance(problem, MultiItemInventory)
            self._restarting = self._player = Player(problem, jax.device_put(testbed))
            if isinstance(problem, Problem):
                from_the_start = make_testbed(problem, levels.kinds, "start")
                from_the_start = from_the_start.with_task(program=testbed.task.program)
                self._player = Player(problem, jax.device_put(from_the_start))
            self.rollout_steps = self._player.count * self._player.horizon

    def side_by_side(self, batch: RolloutBatch) -> Self:
        """Its form for an accelerator."""
        scorer = copy.copy(self)
        if self.rollout_steps:
            scorer._player = dataclasses.replace(self._player, batch=batch)
        return scorer

    def of_tables(self, advice: np.ndarray, believed: np.ndarray, levels: np.ndarray) -> Scores:
        """From each run's advice and its own estimate of V, both [run, state]."""
        rows = np.ascontiguousarray(np.column_stack([levels.astype(advice.dtype), advice]))
        row_bytes = rows.view(f"V{rows.shape[1] * rows.itemsize}").ravel()
        _, distinct, inverse = np.unique(row_bytes, return_index=True, return_inverse=True)
        value, margin = self._values(advice[distinct], levels[distinct])[:, inverse]
        estimated = np.empty(len(levels))
        for level, own in self._alike(levels):
            estimated[own] = (believed[own] * self._start(level)).sum(axis=1)
        return {"value": value, "value_margin": margin, "estimated_value": estimated}

    def of_policies(self, policies: Policy, levels: np.ndarray) -> Scores:
        each = [jax.tree.map(itemgetter(run), policies) for run in range(len(levels))]
        pairings = [self._pairing(*pair) for pair in zip(levels, each, strict=True)]
        found, rollouts = [], self._player.play_each(pairings)
        for policy, pairing, played in zip(each, pairings, rollouts, strict=True):
            with on(host_device()):
                value = np.nan if policy.diverged else _believed_value(policy, played.first_state)
            returns = played.discounted_return, self._player.whole_returns(pairing, played)
            found.append([*_mean_and_margin(returns[0]), *_mean_and_margin(returns[1]), value])
        names = "value", "value_margin", "episode_return", "return_margin", "estimated_value"
        return dict(zip(names, np.array(found).T, strict=True))

    def references(self, checkpoints: np.ndarray) -> dict[str, np.ndarray | float | None]:
        """Each is [level, …]; but one number for the baseline, if the humans share it."""
        played = cache(lambda level: self._played_references(level, checkpoints))
        each = [
            self._exact_references(level, checkpoints)
            if is_exact
            else played(level if self._levels.humans else 0)
            for level, is_exact in enumerate(self._is_exact)
        ]
        found: dict[str, np.ndarray | float | None] = {}
        for name, by_level in zip(References._fields, zip(*each, strict=True), strict=True):
            values = np.array(by_level)
            is_shared = "baseline" in name and np.allclose(values, values[0], 1e-9, 0, True)
            found[name] = float(values[0]) if is_shared else values
        if not self.rollout_steps or self._player.testbed.task.observation is None:
            found["baseline_return"] = None
        return found

    def _alike(self, levels: np.ndarray) -> list[tuple[int, np.ndarray]]:
        """Runs whose humans differ in θ alone, as a level and a mask. Unadvised, they are one."""
        if not self._levels.humans:
            return [(0, np.ones(len(levels), bool))]
        return [(level, levels == level) for level in np.unique(levels).tolist()]

    def _values(self, advice: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """The value of each row, and half of the 95% interval that its rollouts leave; [2, row]."""
        scores, is_exact = np.zeros((2, len(levels))), self._is_exact[levels]
        for level, own in self._alike(levels):
            if not self._is_exact[level]:
                continue
            adherence = self._levels.adherence[levels[own]]
            if self._levels.humans:
                adherence = np.stack([adherence_of(self._tables(level))] * own.sum())
            models = self._models(level)
            for model, part in zip(models, np.split(advice[own], len(models), axis=1), strict=True):
                scores[0, own] += model.values(part, adherence)
        if len(played := np.flatnonzero(~is_exact)):
            pairings = [self._pairing(levels[row], advice[row]) for row in played]
            for row, rollouts in zip(played, self._player.play_each(pairings), strict=True):
                scores[:, row] = _mean_and_margin(rollouts.discounted_return)
        return scores

    def _start(self, level: int) -> np.ndarray:
        """The distribution of the learner's first state."""
        if not self._is_exact[level]:
            return self._first_states(level)
        start = np.concatenate([model.start for model in self._models(level)])
        human = self._tables(level)
        return start if human.is_seen else start.reshape(-1, len(human.adherence)).sum(axis=1)

    # Exact

    def _tables(self, level: int) -> HumanTables:
        human = self._humans[level]
        assert isinstance(human, HumanTables)
        return human

    def _models(self, level: int) -> list[ExactModel]:
        human = self._tables(level)
        return self._models_of(human if human.dynamics else self._obedient)

    def _models_of(self, human: HumanTables) -> list[ExactModel]:
        problem = self._problem
        assert not isinstance(problem, Simulator)
        items = problem if isinstance(problem, MultiItemInventory) else [problem]
        return [ExactModel(item, human, *self._episodes) for item in items]

    def _exact_references(self, level: int, checkpoints: np.ndarray) -> References:
        human, by_item = self._tables(level), []
        for model, plain in zip(self._models(level), self._models_of(self._obedient), strict=True):
            optimal, earned, returned = model.optimum(human, checkpoints)
            blind = model.values(plain.best_advice[None], adherence_of(human)[None]).item()
            by_item.append(References(*model.baseline, earned, optimal, returned, blind))
        return References(*map(sum, zip(*by_item, strict=True)))  # type: ignore[arg-type]

    # By rollouts

    def _pairing(self, level: int, advice: np.ndarray | Policy | None) -> Pairing:
        """None is no advice."""
        human, task = for_runs(self._humans[level]), self._player.testbed.task
        if task.observation is not None:
            return human, as_advice_function(NO_ADVICE if advice is None else advice, task)
        silence = np.full(len(task.available), NO_ADVICE, np.int32)
        return human, np.asarray(silence if advice is None else advice)[None]

    def _first_states(self, level: int) -> np.ndarray:
        player = self._player
        states = player.play(self._pairing(level, None), 1, player.count).first_state
        return np.bincount(states, minlength=len(player.testbed.task.available)) / len(states)

    def _played_references(self, level: int, checkpoints: np.ndarray) -> References:
        player, unadvised = self._player, self._pairing(level, None)
        played = player.play(unadvised, player.horizon, player.count)
        value, margin = _mean_and_margin(played.discounted_return)
        reward = self._restarting.reward_per_step(unadvised, self._episodes[1])
        found = References(value, reward, np.full(len(checkpoints), np.nan), baseline_margin=margin)
        if player.testbed.task.observation is None:
            return found
        returned, _ = _mean_and_margin(player.whole_returns(unadvised, played))
        return found._replace(baseline_return=returned)


def _mean_and_margin(returns: ArrayLike) -> tuple[float, float]:
    """Of some rollouts. From one, the margin is NaN."""
    mean, _, high = mean_interval(np.asarray(returns, np.float64))
    return float(mean), float(high - mean)


@program()
def _believed_value(policy: Policy, states: jax.Array) -> jax.Array:
    def at(state: jax.Array) -> jax.Array:
        return read_policy(policy, *split_state(policy.task, state)).values.believed_value

    return jax.vmap(at)(states).mean()
