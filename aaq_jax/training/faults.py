"""The faults of a user's learner, simulator or human that JAX would clamp or cast in silence.

A compiled step cannot raise. It notes its first fault, and the host makes that an error.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import chex
import jax
import jax.numpy as jnp
import numpy as np

from aaq_jax.humans.acting import NOT_AN_ACTION
from aaq_jax.humans.coin import NO_ADVICE
from aaq_jax.humans.human import AnyHuman
from aaq_jax.humans.transition import Transition
from aaq_jax.learners.interface import AnyLearner
from aaq_jax.learners.rates import check_schedules
from aaq_jax.learners.task import Situation, Task, count_states, learner_state
from aaq_jax.problems.observations import is_distribution
from aaq_jax.support.checks import InputError
from aaq_jax.support.types import Array, Numeric

State = TypeVar("State")

THE_LEARNER = "the learner"
"""How a message names a learner that is not one of several."""

_NONE, _BAD_ADVICE, _BAD_STATE, _BAD_ACTION, _BAD_MIND, _BAD_EVENT, _NAN_IN_MIND = range(7)
_BAD_OBSERVATION, _BAD_BASELINE = range(7, 9)

NOT_CHANCES = -(2**29)
"""The advice that is drawn from numbers which are no probabilities."""


class Fault(NamedTuple):
    """The first index of a run that was none, or out of range."""

    kind: Array
    step: Array
    value: Array

    @staticmethod
    def none() -> "Fault":
        return Fault(jnp.int32(_NONE), jnp.int32(0), jnp.float32(0))

    @property
    def happened(self) -> Array:
        return self.kind != _NONE

    def with_advice(self, task: Task, step: jax.Array, advice: jax.Array) -> "Fault":
        return self._with(_BAD_ADVICE, ~is_advice(task, advice), step, advice)

    def with_state(self, task: Task, step: jax.Array, state: jax.Array) -> "Fault":
        if task.observation is not None:
            return self._with(_BAD_OBSERVATION, ~jnp.isfinite(state).all(), step, jnp.float32(0))
        return self._with(_BAD_STATE, _is_outside(state, count_states(task)), step, state)

    def with_baseline(self, task: Task, felt: Transition) -> "Fault":
        if task.baseline_function is None and task.available_function is None:
            return self
        state = learner_state(task, felt.state, 0)
        chances = jnp.where(task.available_at(state), task.baseline_at(state), 0)
        return self._with(_BAD_BASELINE, ~is_distribution(chances), felt.step, chances.sum())

    def with_response(self, task: Task, human: AnyHuman, felt: Transition) -> "Fault":
        """The human's action, and the event that moves their mind."""
        action, actions = felt.action, task.available.shape[-1]
        is_allowed = task.allows(learner_state(task, felt.state, 0), action.clip(0, actions - 1))
        fault = self._with(
            _BAD_ACTION, _is_outside(action, actions) | ~is_allowed, felt.step, action
        )
        event = human.events.of(felt)
        return fault._with(_BAD_EVENT, _is_outside(event, human.events.count), felt.step, event)

    def with_mind(self, human: AnyHuman, step: jax.Array, mind: object) -> "Fault":
        """A θ of NaN would pass for 0, since no coin falls below it."""
        fault, seen = self, jnp.asarray(human.seen(mind))
        for leaf in jax.tree.leaves(mind):
            if jnp.issubdtype(leaf.dtype, jnp.floating):
                fault = fault._with(_NAN_IN_MIND, jnp.isnan(leaf).any(), step, jnp.float32(0))
        return fault._with(_BAD_MIND, _is_outside(seen, human.num_minds or 1), step, seen)

    def _with(self, kind: int, wrong: jax.Array, step: jax.Array, value: jax.Array) -> "Fault":
        is_first = wrong & ~self.happened
        found = jnp.int32(kind), step.astype(jnp.int32), value.astype(jnp.float32)
        return Fault(*(jnp.where(is_first, new, old) for new, old in zip(found, self, strict=True)))


def _is_outside(index: jax.Array, count: int) -> jax.Array:
    return (index < 0) | (index >= count)


def as_mind(function: str, returned: State) -> State:
    """What a human's `init` or `update` has returned, with arrays for leaves."""
    try:
        return jax.tree.map(jnp.asarray, returned)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"the human's {function} must return a pytree of numbers: {error}"
        ) from None


def as_proposal(returned: Numeric | None) -> jax.Array:
    """What a learner's `recommend` has returned, as an array."""
    if returned is None:
        raise InputError("the learner's recommend returned None; for silence, return NO_ADVICE")
    proposed = jnp.asarray(returned)
    chex.assert_rank(proposed, 0, custom_message="recommend must return one action index")
    return proposed


def checked(learner: AnyLearner, is_own: bool) -> AnyLearner:
    """A learner whose functions, as they are traced, must return what a loop can take."""

    def recommend(task: Task, memory: object, situation: Situation) -> jax.Array:
        return as_proposal(learner.recommend(task, memory, situation))

    def update(task: Task, memory: State, seen: Transition) -> State:
        learn = partial(learner.update, task, memory, seen)
        after = task.indexer.adapt_writes(learn) if is_own else learn()
        check_update(memory, after)
        return after

    return learner._replace(recommend=recommend, update=update)


def as_advice(task: Task, state: jax.Array, proposed: jax.Array, is_watched: bool) -> jax.Array:
    """What a learner has proposed, as an int32. What cannot be taken counts as no advice."""
    advice = proposed.astype(jnp.int32)
    if is_watched:
        advice = jnp.where(is_advice(task, proposed), advice, NO_ADVICE)
    advice = task.indexer.compute_once(advice)
    if not task.restricts_actions:
        return advice
    return jnp.where(task.allows(state, advice), advice, NO_ADVICE)


def is_advice(task: Task, advice: jax.Array) -> jax.Array:
    """Whether a number of any dtype is an action's index or `NO_ADVICE`."""
    number = advice.astype(jnp.float32)
    is_in_range = (number >= NO_ADVICE) & (number < task.available.shape[-1])
    return is_in_range & (number == jnp.floor(number))


def refuse_faults(owner: str, task: Task, learner: AnyLearner | None, faults: Fault) -> None:
    """Raise the earliest of any number of runs' faults. `owner` names the learner, if any."""
    kinds, steps, values = (np.ravel(field) for field in jax.device_get(faults))
    if not kinds.any():
        return
    first = np.where(kinds == _NONE, np.inf, steps).argmin()
    kind, step, value = kinds[first], int(steps[first]), values[first]
    if kind == _BAD_ADVICE and learner is not None:
        refuse_advice(owner, task, learner, step, value)
    if kind == _BAD_ACTION and value == NOT_AN_ACTION:
        raise InputError(
            f"at step {step:,} the human gave human_action a θ outside [0, 1]; clip it"
        )
    action = "which is no action that is available there"
    if value == NO_ADVICE:
        action = "which is NO_ADVICE; with no advice, return an action, such as the habit"

    def outside(count: int) -> str:
        return f"which is not in 0 to {count - 1}"

    action_index = f"action from 0 to {task.available.shape[-1] - 1}"
    faults_in_words = {
        _BAD_STATE: f"the simulator reached state {value:g}, {outside(count_states(task))}",
        _BAD_ACTION: f"the human's act returned {value:g}, {action}",
        _BAD_MIND: f"the human's observe returned {value:g}, {outside(task.num_minds)}",
        _BAD_EVENT: f"the human's event returned {value:g}, which is no index of its transitions",
        _NAN_IN_MIND: "the human's mind holds a NaN, which its init or its update has made",
        _BAD_OBSERVATION: "the simulator's observation was not finite",
        _BAD_BASELINE: f"the baseline gave no available {action_index}, nor probabilities of such "
        "that sum to 1",
        _BAD_ADVICE: f"the recommendation gave {value:g}, which is neither NO_ADVICE nor an "
        f"{action_index}",
    }
    if value == NOT_CHANCES:
        faults_in_words[_BAD_ADVICE] = (
            "the recommendation gave probabilities that are negative, or sum to more than 1; for "
            "Q, take its argmax"
        )
    raise InputError(f"at step {step:,} {faults_in_words[kind]}")


def refuse_advice(
    owner: str, task: Task, learner: AnyLearner | None, step: int, advice: Numeric
) -> None:
    check_schedules(owner, learner, step + 1)
    fault = f"advised {advice:g}"
    if advice == NOT_AN_ACTION:
        fault = "gave task.explore a greedy action that is no whole number, or an ε that is NaN"
    is_fraction = advice == NOT_AN_ACTION or advice != np.floor(advice)
    raise InputError(
        f"at step {step:,} {owner} {fault}. Its recommend must return an action index from 0 to "
        f"{task.available.shape[-1] - 1}, or NO_ADVICE"
        + "; is there a max where an argmax was meant?"
        * bool(is_fraction)
    )


def check_update(
    before: object, after: object, whose: str = "the learner's", what: str = "memory"
) -> None:
    """The state of a loop must keep its form. Only a Python number may be promoted."""
    own: object = jax.tree.structure(before)
    if own != (new := jax.tree.structure(after)):
        raise InputError(f"{whose} init gives a {own}, but its update a {new}")
    for (path, old_leaf), new_leaf in zip(
        jax.tree.leaves_with_path(before), jax.tree.leaves(after), strict=True
    ):
        old, made = jax.typeof(old_leaf), jax.typeof(new_leaf)
        if old.shape != made.shape or (old.dtype != made.dtype and not old.weak_type):
            raise InputError(
                f"{whose} {what}{jax.tree_util.keystr(path)} starts as {old.str_short()}, "
                f"but its update makes it {made.str_short()}; give it that form in init"
            )


def strongly_typed(leaf: Numeric) -> jax.Array:
    array = jnp.asarray(leaf)
    return array.astype(array.dtype) if jax.typeof(array).weak_type else array


def promoted(step: Callable[[State], State], state: State) -> State:
    """The state in the dtypes that it has after some steps, as `scan` would make them.

    Only what began as a Python number changes, such as an ε of 1 that decays.
    """

    def promote(old: jax.Array, new: jax.Array) -> jax.Array:
        if not jax.typeof(old).weak_type or jax.typeof(old).dtype == new.dtype:
            return old
        return jnp.asarray(old, jnp.result_type(old, new))

    def dtypes(state: State) -> list[object]:
        return [jax.typeof(leaf).dtype for leaf in jax.tree.leaves(state)]

    while any(jax.typeof(leaf).weak_type for leaf in jax.tree.leaves(state)):
        before = dtypes(state)
        state = jax.tree.map(promote, state, jax.eval_shape(lambda state: step(state), state))
        if dtypes(state) == before:
            break
    return state
