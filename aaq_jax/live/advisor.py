"""A live advisor: one decision at a time, in the user's own labels."""

from __future__ import annotations

import copy
import inspect
import threading
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from aaq_jax.humans.coin import NO_ADVICE
from aaq_jax.humans.contrast import AdherenceInterval, Counts, contrast_interval
from aaq_jax.io.archive import archive_bytes, read_archive
from aaq_jax.io.migrations import is_centred
from aaq_jax.io.packing import pack, unpack
from aaq_jax.io.shared_files import SharedFiles
from aaq_jax.io.table import as_flag
from aaq_jax.io.table_reader import TableSource
from aaq_jax.io.writing import write_csv
from aaq_jax.learners.centre import uncentred
from aaq_jax.learners.interface import AnyLearner, Memory, estimate_in
from aaq_jax.learners.making_tasks import UNKNOWN_ENDING, task_of
from aaq_jax.learners.model_based.learner import PooledMemory
from aaq_jax.learners.rates import check_schedules, schedules_in
from aaq_jax.learners.registry import LEARNERS, as_learner
from aaq_jax.learners.values import read_memory
from aaq_jax.live import memory as live
from aaq_jax.live.open_decisions import DecisionId, OpenDecision, OpenDecisions
from aaq_jax.logs.advisor_log import LARGEST_REWARD, History, read_decisions
from aaq_jax.logs.options import Reading
from aaq_jax.logs.reading.actions import check_values
from aaq_jax.problems.mdp import check_available
from aaq_jax.problems.policies import DEFAULT_DISCOUNT, BaselineLike, check_spaces, check_terms
from aaq_jax.support.checks import (
    InputError,
    check_choice,
    check_count,
    check_flag,
    check_number,
    notify,
)
from aaq_jax.support.labels import Label, LabelIndex, Labels, name_actions
from aaq_jax.support.random_words import seed_key
from aaq_jax.training.faults import THE_LEARNER, refuse_advice

_STORED_ARRAYS = ("baseline", "available", "state_coordinates", "action_coordinates")
_AMBIGUOUS = (
    "advice was given more than once since the last report, so this one may be for another case: "
    "it is taken for this thread's latest advice, and any that this replaced is dropped. To have "
    "several cases open, give advise and report a decision_id; to forget an advice, call drop"
)


class _Progress(NamedTuple):
    """All that changes in an Advisor. A call ends by assigning a new one, so it counts whole or
    not at all.

    Attributes:
        draws: of advice, since `steps` last rose.
    """

    memory: live.JournalledMemory[Any]
    history: History | None
    open: OpenDecisions = OpenDecisions()
    steps: int = 0
    draws: int = 0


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


def _check_terminal(terminal: object) -> bool:
    """As a log's column is read: the text "false" would otherwise count as true."""
    is_cell = isinstance(terminal, str | float | np.floating)
    if (flag := as_flag(terminal) if is_cell else bool(terminal)) is None:
        raise InputError(f"terminal must be true or false, not {terminal!r}")
    return flag


class Advisor:
    """Runs a learner beside real people: `advise`, then `report`, over and over.

    Threads may share it. A call that fails or is interrupted counts either whole or not at all.

    Args:
        states, actions: the labels, integers or text.
        baseline: what the person does unadvised: {state: action}, {state: {action: probability}},
            or any other form that Problem takes. Default: unknown, and learned, which "aware" and
            "pooled" can do.
        available: bool [state, action]. Default: all.
        learner: a built-in name, or a Learner. "pooled" needs the fewest decisions.
        options: numbers for a built-in learner, such as {"epsilon": 0.05}; they are saved too.
        seed: of the exploration.
        advice_cost: of each advice shown. With one, every built-in learner can keep silent.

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
        self._spaces = spaces
        self._terms = check_terms(
            spaces, baseline, discount, state_coordinates, action_coordinates, advice_cost
        )
        self._learner_name = learner if isinstance(learner, str) else None
        self._options = {name: check_number(name, value) for name, value in (options or {}).items()}
        self._seed = check_count("seed", seed, low=0)
        self._learner = jax.device_put(_make_learner(learner, self._options, self._knows_baseline))
        self._has_schedules = bool(schedules_in(self._learner))
        task = task_of(spaces.available, **self._terms, ending_guess=UNKNOWN_ENDING)
        self._task, memory = live.begin(self._learner, task, seed_key(self._seed))
        self._check_learner(memory)
        self._progress = _Progress(
            live.JournalledMemory(self._learner, self._task, memory),
            History([], 0) if isinstance(memory, PooledMemory) else None,
        )
        self._files = SharedFiles()
        self._lock = threading.RLock()  # reentrant, so that a signal's handler can save

    def _check_learner(self, memory: Memory) -> None:
        if not self._knows_baseline and getattr(memory, "habits", None) is None:
            raise InputError(
                "this learner needs a `baseline`: only 'aware' and 'pooled' can learn the "
                "baseline, when given by name or made with learn_baseline=True"
            )
        if (
            self._terms["advice_cost"] > 0
            and jax.eval_shape(read_memory, self._task, memory).silence_value is None
        ):
            raise InputError(
                "advice_cost needs a learner that can keep silent, as the built-in ones can"
            )

    def advise(
        self, state: Label, *, explore: bool = True, decision_id: DecisionId | None = None
    ) -> Label | None:
        """The action to advise; None if the learner keeps silent, or has diverged.

        Args:
            explore: draw up to a share ε of the advice at random, which learning needs.
            decision_id: an integer, a text or a UUID for `report` to name. With it, any number of
                decisions can be open at once.
        """
        state_index = self._find_state(state)
        with self._lock:
            before = self._progress
            if explore:
                decision = self._draw(before, state_index)
            else:
                decision = OpenDecision(state_index, int(self._greedy()[state_index]))
            self._progress = before._replace(
                open=before.open.opened(decision_id, decision), draws=before.draws + bool(explore)
            )
        return self._name_advice(decision.advice)

    def _draw(self, progress: _Progress, state: int) -> OpenDecision:
        memory = progress.memory.read()
        integers = np.array([self._seed, state, progress.steps, progress.draws], np.int32)
        proposed = live.advise(self._learner, self._task, memory, integers).item()
        if proposed not in range(NO_ADVICE, len(self._spaces.actions)):
            refuse_advice(THE_LEARNER, self._task, self._learner, progress.steps, proposed)
        if progress.history is None:
            return OpenDecision(state, int(proposed))
        chances = np.asarray(live.chances(memory, integers[1]))
        return OpenDecision(state, int(proposed), float(chances[int(proposed)]))

    def _name_advice(self, advice: int) -> Label | None:
        return None if advice == NO_ADVICE else self._spaces.actions[advice]

    def report(
        self,
        action: Label,
        reward: float,
        next_state: Label | None = None,
        *,
        terminal: bool = False,
        state: Label | None = None,
        decision_id: DecisionId | None = None,
        truncated: bool = False,
    ) -> None:
        """Learn from what was done after an advice, and from what followed.

        Args:
            next_state: may be left out if `terminal`.
            state: give it for a decision that was made without calling `advise`.
            decision_id: as it was given to `advise`. Default: the latest advice that had none.
            truncated: the episode is cut off here, as in a Transition.
        """
        terminal = _check_terminal(terminal)
        truncated = check_flag("truncated", truncated)
        ending = live.TERMINAL if terminal else live.TRUNCATED * truncated
        with self._lock:
            before = self._progress
            (state_index, advice, propensity), still_open = self._reported_on(state, decision_id)
            if next_state is None and not terminal:
                raise InputError("next_state is needed unless the episode has ended")
            taken = self._check_action(action, state_index, advice)
            reached = state_index if next_state is None else self._find_state(next_state)
            reward = check_number("reward", reward, -LARGEST_REWARD, LARGEST_REWARD)
            if state is None and decision_id is None and before.open.is_ambiguous:
                notify(_AMBIGUOUS)
            indices = [state_index, advice, taken, reached, int(terminal)]
            integers = np.array([*indices[:-1], ending, before.steps], np.int32)
            memory = before.memory.after(integers, np.float32(reward))
            history = before.history and before.history.after(indices, reward, propensity)
            self._accept(_Progress(memory, history, still_open, before.steps + 1))

    def drop(self, decision_id: DecisionId | None = None) -> None:
        """Close a decision that will never be reported. Nothing is learned from it.

        With no `decision_id`, all the advice that was given without one is forgotten.
        """
        with self._lock:
            before = self._progress
            if decision_id is None:
                still_open = before.open._replace(anonymous=())
            else:
                _, still_open = before.open.closed(decision_id)
            self._progress = before._replace(open=still_open)

    @property
    def open_decisions(self) -> dict[int | str, dict[str, Label | None]]:
        """{decision_id: {"state": …, "recommended": …}} for those that await their reports."""
        return {
            name: {"state": self._spaces.states[state], "recommended": self._name_advice(advice)}
            for name, (state, advice, _) in self._progress.open.identified().values()
        }

    def learn_from(
        self,
        log: TableSource,
        *,
        columns: Mapping[str, str | None] | None = None,
        no_advice: Label | Labels | None = None,
        skip_incomplete: bool = False,
        encoding: str | None = None,
    ) -> None:
        """Learn from a log's rows as if each had been reported. A bad log changes nothing.

        The arguments are those of `fit`, and the log's labels must be among this advisor's. Unlike
        `fit`, it takes on trust that the logged advice depended on the state and on chance alone.
        """
        reading = Reading(columns, check_values(no_advice), skip_incomplete, encoding)
        indices, reward = read_decisions(log, self._spaces, self._terms["baseline"], reading)
        with self._lock:
            before = self._progress
            memory = before.memory.after_log(indices, reward, before.steps)
            self._accept(before._replace(memory=memory, steps=before.steps + len(reward), draws=0))

    def _accept(self, progress: _Progress) -> None:
        """Unless a step size has left [0, 1], which shows as a Q that holds NaN."""
        if self._has_schedules and live.has_nan(self._task, progress.memory.read()):
            check_schedules(THE_LEARNER, self._learner, progress.steps)
        self._progress = progress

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
        if (history := self._progress.history) is None:
            raise InputError("only the learner 'pooled' keeps a history")
        columns = history.columns(self._spaces)
        if randomised_only:
            columns = {name: x[columns["propensity"] < 1] for name, x in columns.items()}
        if out is not None:
            write_csv(out, columns)
        return columns

    def _reported_on(
        self, state: Label | None, decision_id: DecisionId | None
    ) -> tuple[OpenDecision, OpenDecisions]:
        """An open decision or, given a state, one with no advice; and those that stay open."""
        decisions = self._progress.open
        if state is None:
            return decisions.closed(decision_id)
        if decision_id is not None:
            raise InputError("a decision_id names the state too: leave `state` out")
        state_index = self._find_state(state)
        if decisions.awaits_report_in(state_index):
            raise InputError(f"advice for state {state!r} awaits a report: leave `state` out")
        return OpenDecision(state_index, NO_ADVICE), decisions

    def _check_action(self, action: Label, state_index: int, advice: int) -> int:
        taken = self._find_action(action)
        where = f"in state {self._spaces.states[state_index]!r}"
        if not self._spaces.available[state_index, taken]:
            raise InputError(f"action {action!r} is not available {where}")
        if taken != advice and self._terms["baseline"][state_index, taken] == 0:
            raise InputError(f"action {action!r} is neither the advice nor the baseline {where}")
        return taken

    def _greedy(self) -> np.ndarray:
        with self._lock:
            return np.asarray(live.best_advice(self._task, self._progress.memory.read()))

    @property
    def steps(self) -> int:
        """Decisions learned from so far."""
        return self._progress.steps

    @property
    def adherence(self) -> AdherenceInterval:
        """θ̂ as (value, low, high), with a 95% interval; NaN until there is evidence."""
        with self._lock:
            memory = self._progress.memory.read()
            if (estimate := estimate_in(memory)) is None:
                raise InputError("this learner does not estimate adherence")
            if getattr(memory, "habits", None) is None:
                value = float(estimate.value) if estimate.opportunity.total > 0 else np.nan
                low, high = estimate.interval()
                return AdherenceInterval(value, float(low), float(high))
            counts = np.array(memory.habits.counts, np.float64)
        return contrast_interval(Counts(*counts.swapaxes(0, 1)))

    def recommendation(self) -> dict[Label, Label | None]:
        """The best advice so far for every state, with no exploration."""
        advice = name_actions(self._spaces.actions, self._greedy())
        return dict(zip(self._spaces.states, advice, strict=True))

    def save(self, path: str | Path, *, overwrite: bool = False) -> None:
        """Write all that `load` needs to go on exactly from here, as one `.npz` file.

        Args:
            overwrite: save even if the file has changed since this advisor loaded or saved it.
        """
        overwrite = check_flag("overwrite", overwrite)
        with self._lock:
            self._files.write(path, self._stored(self._progress), overwrite)

    def _stored(self, progress: _Progress) -> bytes:
        header = {
            "learner": self._learner_name,
            "options": self._options,
            "seed": self._seed,
            "knows_baseline": self._knows_baseline,
            "states": list(self._spaces.states),
            "actions": list(self._spaces.actions),
            "discount": self._terms["discount"],
            "advice_cost": self._terms["advice_cost"],
            "steps": progress.steps,
            "draws": progress.draws,
            **progress.open.stored(),
        }
        given = self._spaces._asdict() | self._terms
        arrays = {name: given[name] for name in _STORED_ARRAYS if given[name] is not None}
        arrays |= pack(progress.memory.read(), "memory")
        arrays |= {} if progress.history is None else progress.history.arrays()
        # Most of a replay is still zeros, so the compressed file grows with the data.
        return archive_bytes("advisor", header, arrays, compress=True)

    @classmethod
    def load(cls, path: str | Path, *, learner: AnyLearner | None = None) -> Advisor:
        """Read a saved advisor. Code is never stored, so pass a Learner again if it had one."""
        files = SharedFiles()
        header, arrays = read_archive(path, "advisor", files.read(path))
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
            advice_cost=header["advice_cost"],
        )
        blank = advisor._progress
        form = blank.memory.read()
        form = form if is_centred(arrays) else uncentred(form)
        memory = jax.device_put(unpack(form, "memory", arrays))
        advisor._progress = _Progress(
            live.JournalledMemory(advisor._learner, advisor._task, memory),
            blank.history and History.from_arrays(arrays),
            OpenDecisions.from_stored(header),
            header["steps"],
            header["draws"],
        )
        advisor._files = files
        return advisor

    def __getstate__(self) -> dict[str, object]:
        """For `copy`: a lock cannot be copied, and arrays that are updated in place must be."""
        with self._lock:
            progress = self._progress._replace(memory=self._progress.memory.detached())
            own = {"_progress": progress, "_files": copy.deepcopy(self._files), "_lock": None}
            return vars(self) | own

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state, _lock=threading.RLock())

    def __repr__(self) -> str:
        states, actions = self._spaces.available.shape
        return f"Advisor({states:,} states, {actions:,} actions, {self.steps:,} decisions)"
