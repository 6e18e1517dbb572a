"""A live advisor: one decision at a time, in the user's own labels."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from aaq_jax.humans.adherence import NO_ADVICE
from aaq_jax.humans.contrast import Counts
from aaq_jax.learning.interface import (
    Learner,
    Situation,
    Task,
    Transition,
    greedy_advice,
    make_task,
)
from aaq_jax.learning.registry import LEARNERS, as_learner
from aaq_jax.logs.estimation import Adherence, estimate_adherence
from aaq_jax.model.mdp import check_available
from aaq_jax.model.problem import DEFAULT_DISCOUNT, check_setting
from aaq_jax.support.archive import pack, read_archive, unpack, write_archive
from aaq_jax.support.arrays import Array
from aaq_jax.support.checks import InputError, check_choice, check_count, check_number
from aaq_jax.support.labels import Index, Label, Labels, name_actions
from aaq_jax.support.sampling import threefry, uniform

_ARRAYS = ("baseline", "available", "state_coordinates", "action_coordinates")


@jax.jit
def _advise(learner: Learner, task: Task, memory: Any, numbers: Array) -> jax.Array:
    seed, state, step = numbers
    word, _ = threefry(jnp.stack([seed, 0]).astype(jnp.uint32), step, 0)
    return learner.recommend(task, memory, Situation(state, step, uniform(word)))


@partial(jax.jit, donate_argnames="memory")
def _learn(learner: Learner, task: Task, memory: Any, numbers: Array, reward: Array) -> Any:
    state, advice, action, next_state, terminal, step = numbers
    seen = Transition(state, advice, action, reward, next_state, terminal > 0, step)
    return learner.update(task, memory, seen)


class Advisor:
    """Runs a learner on a real person: `advise`, then `report`, over and over.

    Args:
        states, actions: the labels, integers or text.
        baseline: what the person does unadvised: {state: action}, {state: {action: probability}},
            or anything that Problem takes. Default: unknown, and learned (by "aware" only).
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
        baseline: Any = None,
        discount: float = DEFAULT_DISCOUNT,
        available: Array = None,
        state_coordinates: Array = None,
        action_coordinates: Array = None,
        learner: str | Learner = "aware",
        options: Mapping[str, float] | None = None,
        seed: int = 0,
    ) -> None:
        shape = check_count("states", len(states)), check_count("actions", len(actions))
        available = check_available(available, shape)
        self._state, self._action = Index("state", states), Index("action", actions)
        law = self._law(baseline, shape) if isinstance(baseline, Mapping) else baseline
        given = SimpleNamespace(
            states=states,
            actions=actions,
            baseline="uniform" if law is None else law,
            discount=discount,
            state_coordinates=state_coordinates,
            action_coordinates=action_coordinates,
        )
        self._setting = SimpleNamespace(**check_setting(given, available), available=available)
        self._header: dict[str, Any] = {
            "learner": learner if isinstance(learner, str) else None,
            "options": {name: check_number(name, value) for name, value in (options or {}).items()},
            "seed": check_count("seed", seed, low=0),
            "knows_baseline": law is not None,
        }
        self._learner, self._task = jax.device_put(
            (self._make_learner(learner), make_task(self._setting, available))
        )
        key = jax.random.key(seed, impl="threefry2x32")
        self._memory = jax.jit(self._learner.init)(self._task, key)
        self._steps = 0
        self._pending: list[int] | None = None  # the state and the advice that await a report

    def _law(self, baseline: Mapping[Label, Any], shape: tuple[int, int]) -> np.ndarray:
        law = np.zeros(shape)
        for state, habit in baseline.items():
            for action, share in habit.items() if isinstance(habit, Mapping) else [(habit, 1)]:
                law[self._state(state), self._action(action)] = check_number("a probability", share)
        return law

    def _make_learner(self, learner: str | Learner) -> Learner:
        options, known = self._header["options"], self._header["knows_baseline"]
        if not known and learner != "aware":
            raise InputError("only the learner 'aware' can learn the baseline; give one")
        if not isinstance(learner, str):
            if options:
                raise InputError("options are for a learner given by name")
            return as_learner(learner)
        check_choice("learner", learner, LEARNERS)
        try:
            return LEARNERS[learner](**options, **({} if known else {"learn_baseline": True}))
        except TypeError as error:
            raise InputError(f"options: {error}") from None

    def advise(self, state: Label, *, explore: bool = True) -> Label | None:
        """The action to advise; None if the learner has diverged.

        With `explore`, a share ε of the advice is drawn at random, which learning needs.
        """
        index = self._state(state)
        if explore:
            numbers = np.array([self._header["seed"], index, self._steps], np.int32)
            advice = int(_advise(self._learner, self._task, self._memory, numbers))
        else:
            advice = int(np.asarray(self._greedy())[index])
        self._pending = [index, advice]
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
        if state is None and self._pending is None:
            raise InputError("there is no advice to report on: call advise, or give the state")
        if next_state is None and not terminal:
            raise InputError("next_state is needed unless the episode has ended")
        if state is not None and self._pending and self._pending[0] == self._state(state):
            raise InputError(f"advice for state {state!r} awaits a report: leave `state` out")
        awaited = self._pending if state is None else None
        index, advice = awaited or (self._state(state), NO_ADVICE)
        taken, where = self._action(action), f"in state {self._setting.states[index]!r}"
        if not self._setting.available[index, taken]:
            raise InputError(f"action {action!r} is not available {where}")
        if taken != advice and self._setting.baseline[index, taken] == 0:
            raise InputError(f"action {action!r} is neither the advice nor the baseline {where}")
        reached = index if next_state is None else self._state(next_state)
        earned = np.float32(check_number("reward", reward, -1e30, 1e30))
        numbers = np.array([index, advice, taken, reached, bool(terminal), self._steps], np.int32)
        self._memory = _learn(self._learner, self._task, self._memory, numbers, earned)
        self._steps += 1
        if state is None:
            self._pending = None

    def _greedy(self) -> jax.Array:
        return jax.jit(greedy_advice)(self._task, self._memory.q)[0]

    @property
    def steps(self) -> int:
        """Decisions reported so far."""
        return self._steps

    @property
    def adherence(self) -> Adherence:
        """θ̂ as (value, low, high), with a 95% interval; NaN until there is evidence."""
        estimate = getattr(self._memory, "estimate", None)
        if estimate is None:
            raise InputError("this learner does not estimate adherence")
        if getattr(self._memory, "habits", None) is not None:
            counts = np.array(self._memory.habits.counts, np.float64)
            return estimate_adherence(Counts(*counts.swapaxes(0, 1)), None)
        value = float(estimate.value) if estimate.opportunity.total > 0 else np.nan
        return Adherence(value, *map(float, estimate.interval()))

    def recommendation(self) -> dict[Label, Label | None]:
        """The best advice so far for every state, with no exploration."""
        advice = name_actions(self._setting.actions, self._greedy())
        return dict(zip(self._setting.states, advice, strict=True))

    def save(self, path: str | Path) -> None:
        """Write all that `load` needs to go on exactly from here, as one `.npz` file."""
        setting = vars(self._setting)
        header = self._header | {name: list(setting[name]) for name in ("states", "actions")}
        header |= {"discount": setting["discount"], "steps": self._steps, "pending": self._pending}
        arrays = {name: setting[name] for name in _ARRAYS if setting[name] is not None}
        write_archive(path, "advisor", header, arrays | pack(self._memory, "memory"))

    @classmethod
    def load(cls, path: str | Path, *, learner: Learner | None = None) -> "Advisor":
        """Read a saved advisor. Code is never stored, so pass a Learner again if it had one."""
        header, arrays = read_archive(path, "advisor")
        if learner is None and header["learner"] is None:
            raise InputError(f"{path} was saved with a Learner of your own: pass it as `learner`")
        setting = {name: arrays.get(name) for name in _ARRAYS}
        if not header["knows_baseline"]:
            setting["baseline"] = None
        setting |= {name: header[name] for name in ("states", "actions", "discount", "seed")}
        chosen: Any = (
            {"learner": learner} if learner else {k: header[k] for k in ("learner", "options")}
        )
        advisor = cls(**setting, **chosen)  # type: ignore[arg-type]
        advisor._memory = jax.device_put(unpack(advisor._memory, "memory", arrays))
        advisor._steps, advisor._pending = header["steps"], header["pending"]
        return advisor

    def __repr__(self) -> str:
        states, actions = self._setting.available.shape
        return f"Advisor({states:,} states, {actions:,} actions, {self._steps:,} decisions)"
