"""A live advisor: one decision at a time, in the user's own labels."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from aaq_jax.humans.coin import NO_ADVICE
from aaq_jax.humans.contrast import Counts
from aaq_jax.learning.interface import (
    AnyLearner,
    Learner,
    Memory,
    MemoryT,
    estimate_in,
    read_memory,
)
from aaq_jax.learning.registry import LEARNERS, as_learner
from aaq_jax.learning.task import Situation, Task, Transition, task_of
from aaq_jax.logs.estimation import AdherenceInterval, estimate_adherence
from aaq_jax.model.laws import BaselineLike
from aaq_jax.model.mdp import check_available
from aaq_jax.model.setting import DEFAULT_DISCOUNT, check_setting, check_spaces
from aaq_jax.support.archive import pack, read_archive, unpack, write_archive
from aaq_jax.support.checks import InputError, check_choice, check_count, check_number
from aaq_jax.support.labels import Label, LabelIndex, Labels, name_actions
from aaq_jax.support.random_words import seed_key, threefry, to_uniform

_STORED_ARRAYS = ("baseline", "available", "state_coordinates", "action_coordinates")


class _Pending(NamedTuple):
    """Advice that awaits its report, as indices."""

    state: int
    advice: int


# These two take their integers as one array: each further argument makes a call slower.
@jax.jit
def _advise(
    learner: Learner[MemoryT], task: Task, memory: MemoryT, integers: jax.Array
) -> jax.Array:
    seed, state, step = integers
    word, _ = threefry(jnp.stack([seed, 0]).astype(jnp.uint32), step, 0)
    return jnp.asarray(learner.recommend(task, memory, Situation(state, step, to_uniform(word))))


@partial(jax.jit, donate_argnames="memory")
def _learn(
    learner: Learner[MemoryT], task: Task, memory: MemoryT, integers: jax.Array, reward: jax.Array
) -> MemoryT:
    state, advice, action, next_state, terminal, step = integers
    seen = Transition(state, advice, action, reward, next_state, terminal > 0, step)
    return learner.update(task, memory, seen)


@jax.jit
def _greedy_advice(task: Task, memory: Memory) -> jax.Array:
    return read_memory(task, memory).advice


def _make_learner(
    learner: str | AnyLearner, options: Mapping[str, float], knows_baseline: bool
) -> AnyLearner:
    if not knows_baseline and learner != "aware":
        raise InputError("only the learner 'aware' can learn the baseline; give one")
    if not isinstance(learner, str):
        if options:
            raise InputError("options are for a learner given by name")
        return as_learner(learner)
    check_choice("learner", learner, LEARNERS)
    baseline_option = {} if knows_baseline else {"learn_baseline": True}
    try:
        return LEARNERS[learner](**options, **baseline_option)
    except TypeError as error:
        raise InputError(f"options: {error}") from None


class Advisor:
    """Runs a learner on a real person: `advise`, then `report`, over and over.

    Args:
        states, actions: the labels, integers or text.
        baseline: what the person does unadvised: {state: action}, {state: {action: probability}},
            or any other form that Problem takes. Default: unknown, and learned (by "aware" only).
        available: bool [state, action]. Default: all.
        learner: a built-in name, or a Learner.
        options: numbers for a built-in learner, such as {"epsilon": 0.05}; they are saved too.
        seed: of the exploration.

    >>> advisor = Advisor(["ok", "worn"], ["wait", "repair"])
    >>> advice = advisor.advise("worn")
    >>> advisor.report("repair", reward=-5.0, next_state="ok")
    """

    def __init__(
        self,
        states: Labels,
        actions: Labels,
        *,
        baseline: BaselineLike | None = None,
        discount: float = DEFAULT_DISCOUNT,
        available: ArrayLike | None = None,
        state_coordinates: ArrayLike | None = None,
        action_coordinates: ArrayLike | None = None,
        learner: str | AnyLearner = "aware",
        options: Mapping[str, float] | None = None,
        seed: int = 0,
    ) -> None:
        shape = check_count("states", len(states)), check_count("actions", len(actions))
        spaces = check_spaces(states, actions, check_available(available, shape))
        self._find_state = LabelIndex("state", spaces.states)
        self._find_action = LabelIndex("action", spaces.actions)
        self._knows_baseline = baseline is not None
        if baseline is None:
            baseline = "uniform"  # a stand-in, which the learner never reads
        self._setting = check_setting(
            spaces, baseline, discount, state_coordinates, action_coordinates
        )
        self._learner_name = learner if isinstance(learner, str) else None
        self._options = {name: check_number(name, value) for name, value in (options or {}).items()}
        self._seed = check_count("seed", seed, low=0)
        self._learner = jax.device_put(_make_learner(learner, self._options, self._knows_baseline))
        self._task = task_of(self._setting, spaces.available)
        self._memory = jax.jit(self._learner.init)(self._task, seed_key(self._seed))
        self._steps = 0
        self._pending: _Pending | None = None

    def advise(self, state: Label, *, explore: bool = True) -> Label | None:
        """The action to advise; None if the learner keeps silent, or has diverged.

        With `explore`, a share ε of the advice is drawn at random, which learning needs.
        """
        state_index = self._find_state(state)
        if explore:
            integers = np.array([self._seed, state_index, self._steps], np.int32)
            advice = int(_advise(self._learner, self._task, self._memory, integers))
        else:
            advice = int(self._greedy()[state_index])
        self._pending = _Pending(state_index, advice)
        return None if advice == NO_ADVICE else self._setting.actions[advice]

    def report(
        self,
        action: Label,
        reward: float,
        next_state: Label | None = None,
        *,
        terminal: bool = False,
        state: Label | None = None,
    ) -> None:
        """Learn from what was done after the latest advice, and from what followed.

        Args:
            next_state: may be left out if `terminal`.
            state: give it for a decision that was made with no advice shown.
        """
        state_index, advice = self._reported_on(state)
        if next_state is None and not terminal:
            raise InputError("next_state is needed unless the episode has ended")
        taken = self._check_action(action, state_index, advice)
        reached = state_index if next_state is None else self._find_state(next_state)
        earned = np.float32(check_number("reward", reward, -1e30, 1e30))
        integers = np.array(
            [state_index, advice, taken, reached, bool(terminal), self._steps], np.int32
        )
        self._memory = _learn(self._learner, self._task, self._memory, integers, earned)
        self._steps += 1
        if state is None:
            self._pending = None

    def _reported_on(self, state: Label | None) -> _Pending:
        """The latest advice; or, given a state, no advice there."""
        if state is None:
            if self._pending is None:
                raise InputError("there is no advice to report on: call advise, or give the state")
            return self._pending
        state_index = self._find_state(state)
        if self._pending is not None and self._pending.state == state_index:
            raise InputError(f"advice for state {state!r} awaits a report: leave `state` out")
        return _Pending(state_index, NO_ADVICE)

    def _check_action(self, action: Label, state_index: int, advice: int) -> int:
        taken = self._find_action(action)
        where = f"in state {self._setting.states[state_index]!r}"
        if not self._setting.available[state_index, taken]:
            raise InputError(f"action {action!r} is not available {where}")
        if taken != advice and self._setting.baseline[state_index, taken] == 0:
            raise InputError(f"action {action!r} is neither the advice nor the baseline {where}")
        return taken

    def _greedy(self) -> np.ndarray:
        return np.asarray(_greedy_advice(self._task, self._memory))

    @property
    def steps(self) -> int:
        """Decisions reported so far."""
        return self._steps

    @property
    def adherence(self) -> AdherenceInterval:
        """θ̂ as (value, low, high), with a 95% interval; NaN until there is evidence."""
        estimate = estimate_in(self._memory)
        if estimate is None:
            raise InputError("this learner does not estimate adherence")
        if getattr(self._memory, "habits", None) is not None:
            counts = np.array(self._memory.habits.counts, np.float64)
            return estimate_adherence(Counts(*counts.swapaxes(0, 1)), None)
        value = float(estimate.value) if estimate.opportunity.total > 0 else np.nan
        low, high = estimate.interval()
        return AdherenceInterval(value, float(low), float(high))

    def recommendation(self) -> dict[Label, Label | None]:
        """The best advice so far for every state, with no exploration."""
        advice = name_actions(self._setting.actions, self._greedy())
        return dict(zip(self._setting.states, advice, strict=True))

    def save(self, path: str | Path) -> None:
        """Write all that `load` needs to go on exactly from here, as one `.npz` file."""
        header = {
            "learner": self._learner_name,
            "options": self._options,
            "seed": self._seed,
            "knows_baseline": self._knows_baseline,
            "states": list(self._setting.states),
            "actions": list(self._setting.actions),
            "discount": self._setting.discount,
            "steps": self._steps,
            "pending": self._pending,
        }
        setting = self._setting._asdict()
        arrays = {name: setting[name] for name in _STORED_ARRAYS if setting[name] is not None}
        write_archive(path, "advisor", header, arrays | pack(self._memory, "memory"))

    @classmethod
    def load(cls, path: str | Path, *, learner: AnyLearner | None = None) -> Advisor:
        """Read a saved advisor. Code is never stored, so pass a Learner again if it had one."""
        header, arrays = read_archive(path, "advisor")
        if learner is None and header["learner"] is None:
            raise InputError(f"{path} was saved with a Learner of your own: pass it as `learner`")
        advisor = cls(
            header["states"],
            header["actions"],
            baseline=arrays["baseline"] if header["knows_baseline"] else None,
            discount=header["discount"],
            available=arrays.get("available"),
            state_coordinates=arrays.get("state_coordinates"),
            action_coordinates=arrays.get("action_coordinates"),
            learner=learner or header["learner"],
            options=None if learner else header["options"],
            seed=header["seed"],
        )
        advisor._memory = jax.device_put(unpack(advisor._memory, "memory", arrays))
        advisor._steps = header["steps"]
        advisor._pending = None if header["pending"] is None else _Pending(*header["pending"])
        return advisor

    def __repr__(self) -> str:
        states, actions = self._setting.available.shape
        return f"Advisor({states:,} states, {actions:,} actions, {self._steps:,} decisions)"
