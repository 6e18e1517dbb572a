"""A live advisor: one decision at a time, in the user's own labels."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from aaq_jax.files.table_reader import TableSource
from aaq_jax.files.writing import write_csv
from aaq_jax.humans.coin import NO_ADVICE
from aaq_jax.humans.contrast import Counts
from aaq_jax.learning.interface import (
    AnyLearner,
    estimate_in,
)
from aaq_jax.learning.pooled.learner import PooledMemory
from aaq_jax.learning.rates import check_schedules, schedules_in
from aaq_jax.learning.registry import LEARNERS, as_learner
from aaq_jax.learning.task import task_of
from aaq_jax.logs.estimation import AdherenceInterval, estimate_adherence
from aaq_jax.logs.history import LARGEST_REWARD, History, read_decisions
from aaq_jax.model.laws import BaselineLike
from aaq_jax.model.mdp import check_available
from aaq_jax.model.setting import DEFAULT_DISCOUNT, check_setting, check_spaces
from aaq_jax.support.archive import pack, read_archive, unpack, write_archive
from aaq_jax.support.checks import InputError, check_choice, check_count, check_number, notify
from aaq_jax.support.labels import Label, LabelIndex, Labels, name_actions
from aaq_jax.support.random_words import seed_key
from aaq_jax.training import live
from aaq_jax.training.faults import THE_LEARNER, refuse_advice

_STORED_ARRAYS = ("baseline", "available", "state_coordinates", "action_coordinates")
_ROWS_PER_CALL = 2**14


class _Pending(NamedTuple):
    """Advice that awaits its report, as indices, with its chance if the learner knows that."""

    state: int
    advice: int
    propensity: float = 1.0


def _make_learner(
    learner: str | AnyLearner, options: Mapping[str, float], knows_baseline: bool
) -> AnyLearner:
    if not isinstance(learner, str):
        if options:
            raise InputError("options are for a learner given by name")
        return as_learner(learner)
    check_choice("learner", learner, LEARNERS)
    if "learn_baseline" in options and not knows_baseline:
        raise InputError("options: the baseline is learned whenever none is given")
    can_learn_it = "learn_baseline" in inspect.signature(LEARNERS[learner]).parameters
    baseline_option = {"learn_baseline": True} if can_learn_it and not knows_baseline else {}
    try:
        return LEARNERS[learner](**options, **baseline_option)
    except TypeError as error:
        raise InputError(f"options: {error}") from None


class Advisor:
    """Runs a learner on a real person: `advise`, then `report`, over and over.

    Args:
        states, actions: the labels, integers or text.
        baseline: what the person does unadvised: {state: action}, {state: {action: probability}},
            or any other form that Problem takes. Default: unknown, and learned, which "aware" and
            "pooled" can do.
        available: bool [state, action]. Default: all.
        learner: a built-in name, or a Learner. "pooled" needs the fewest decisions.
        options: numbers for a built-in learner, such as {"epsilon": 0.05}; they are saved too.
        seed: of the exploration.
        advice_cost: of each advice shown, for a learner that can keep silent.

    >>> import aaq_jax as aaq
    >>> advisor = aaq.Advisor(["ok", "worn"], ["wait", "repair"])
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
        advice_cost: float = 0.0,
    ) -> None:
        shape = check_count("states", len(states)), check_count("actions", len(actions))
        spaces = check_spaces(states, actions, check_available(available, shape))
        self._find_state = LabelIndex("state", spaces.states)
        self._find_action = LabelIndex("action", spaces.actions)
        self._knows_baseline = baseline is not None
        if baseline is None:
            baseline = "uniform"  # a stand-in, which the learner never reads
        self._setting = check_setting(
            spaces, baseline, discount, state_coordinates, action_coordinates, advice_cost
        )
        self._learner_name = learner if isinstance(learner, str) else None
        self._options = {name: check_number(name, value) for name, value in (options or {}).items()}
        self._seed = check_count("seed", seed, low=0)
        self._learner = jax.device_put(_make_learner(learner, self._options, self._knows_baseline))
        task = task_of(self._setting, spaces.available)
        self._task, self._memory = live.begin(self._learner, task, seed_key(self._seed))
        self._check_learner()
        self._steps = 0
        self._pending: _Pending | None = None
        self._history = History({}) if isinstance(self._memory, PooledMemory) else None

    def _check_learner(self) -> None:
        if not self._knows_baseline and getattr(self._memory, "habits", None) is None:
            raise InputError(
                "this learner needs a `baseline`: only 'aware' and 'pooled' can learn the "
                "baseline, when given by name or made with learn_baseline=True"
            )
        if self._setting.advice_cost > 0 and not hasattr(self._memory, "silence_value"):
            raise InputError("advice_cost needs a learner that can keep silent, such as 'pooled'")

    def advise(self, state: Label, *, explore: bool = True) -> Label | None:
        """The action to advise; None if the learner keeps silent, or has diverged.

        With `explore`, up to a share ε of the advice is drawn at random, which learning needs.
        """
        state_index, propensity = self._find_state(state), 1.0
        if explore:
            integers = np.array([self._seed, state_index, self._steps], np.int32)
            proposed = live.advise(self._learner, self._task, self._memory, integers).item()
            if proposed not in range(NO_ADVICE, len(self._setting.actions)):
                refuse_advice(THE_LEARNER, self._task, self._learner, self._steps, proposed)
            advice = int(proposed)
            if self._history is not None:
                propensity = float(np.asarray(live.chances(self._memory, integers[1]))[advice])
        else:
            advice = int(self._greedy()[state_index])
        self._pending = _Pending(state_index, advice, propensity)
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
        state_index, advice, propensity = self._reported_on(state)
        if next_state is None and not terminal:
            raise InputError("next_state is needed unless the episode has ended")
        taken = self._check_action(action, state_index, advice)
        reached = state_index if next_state is None else self._find_state(next_state)
        reward = check_number("reward", reward, -LARGEST_REWARD, LARGEST_REWARD)
        indices = [state_index, advice, taken, reached, int(bool(terminal))]
        integers = np.array([*indices, self._steps], np.int32)
        self._memory = live.learn(
            self._learner, self._task, self._memory, integers, np.float32(reward)
        )
        self._steps += 1
        if self._history is not None:
            self._history.add(indices, reward, propensity)
        if state is None:
            self._pending = None
        self._check_schedules()

    def learn_from(
        self,
        log: TableSource,
        *,
        columns: Mapping[str, str | None] | None = None,
        no_advice: Label | None = None,
        skip_incomplete: bool = False,
        encoding: str | None = None,
    ) -> None:
        """Learn from a log's rows as if each had been reported. A bad log changes nothing.

        The arguments are those of `fit`, and the log's labels must be among this advisor's. Unlike
        `fit`, it takes on trust that the logged advice depended on the state and on chance alone.
        """
        (indices, reward), notes = read_decisions(
            log, self._setting, columns, no_advice, skip_incomplete, encoding
        )
        for note in notes:
            notify(note)
        for first in range(0, len(reward), _ROWS_PER_CALL):
            used = min(_ROWS_PER_CALL, len(reward) - first)
            offsets = np.arange(_ROWS_PER_CALL).clip(max=used - 1)  # one shape compiles once
            integers = np.column_stack([indices[first + offsets], self._steps + offsets])
            rows = integers.astype(np.int32), reward[first + offsets].astype(np.float32)
            self._memory = live.learn_rows(
                self._learner, self._task, self._memory, *rows, np.int32(used)
            )
            self._steps += used
        if isinstance(self._memory, PooledMemory):
            self._memory = live.settle(self._task, self._memory, np.int32(self._steps))
        self._check_schedules()

    def _check_schedules(self) -> None:
        """A step size that has left [0, 1] shows as a Q that holds NaN."""
        if self._task.own_code and schedules_in(self._learner) and np.isnan(self._memory.q).any():
            check_schedules(THE_LEARNER, self._learner, self._steps)

    def history(
        self, out: str | Path | None = None, *, randomised_only: bool = False
    ) -> dict[str, np.ndarray]:
        """The reported decisions as columns that `fit` reads, with the chance of each advice.

        Only "pooled" keeps them. The rows of `learn_from` are not among them.

        Args:
            out: a CSV file to write them to as well.
            randomised_only: leave out the decisions whose advice, or lack of it, was certain. `fit`
                cannot compare those with the others.
        """
        if self._history is None:
            raise InputError("only the learner 'pooled' keeps a history")
        columns = self._history.columns(self._setting)
        if randomised_only:
            columns = {name: x[columns["propensity"] < 1] for name, x in columns.items()}
        if out is not None:
            write_csv(out, columns)
        return columns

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
        return np.asarray(live.best_advice(self._task, self._memory))

    @property
    def steps(self) -> int:
        """Decisions learned from so far."""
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
            "advice_cost": self._setting.advice_cost,
            "steps": self._steps,
            "pending": self._pending,
        }
        setting = self._setting._asdict()
        arrays = {name: setting[name] for name in _STORED_ARRAYS if setting[name] is not None}
        arrays |= pack(self._memory, "memory")
        arrays |= {} if self._history is None else self._history.arrays()
        # Most of a replay is still zeros, so the compressed file grows with the data.
        write_archive(path, "advisor", header, arrays, compress=True)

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
            advice_cost=header.get("advice_cost", 0.0),  # version 1 has none
        )
        advisor._memory = jax.device_put(unpack(advisor._memory, "memory", arrays))
        advisor._steps = header["steps"]
        advisor._pending = None if header["pending"] is None else _Pending(*header["pending"])
        if advisor._history is not None:
            advisor._history = History(arrays)
        return advisor

    def __repr__(self) -> str:
        states, actions = self._setting.available.shape
        return f"Advisor({states:,} states, {actions:,} actions, {self._steps:,} decisions)"
