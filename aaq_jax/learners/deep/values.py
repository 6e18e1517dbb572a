"""What the outputs of `dqn`'s network mean, and the targets that they learn.

The outputs form a table [column, response, mind] for each observation.

    target      a column is              V(x')
    aware       the action taken         θ̂·max_a Q(x',a) + (1−θ̂)·Σ_u b(u|x')·Q(x',u)
    blind       the action taken         max_a Q(x',a)
    blackbox    the advice, or silence   max_a Q(x',a)

Only `aware` with a seen mind has several responses. One outcome then teaches all of them and all
minds, by `advice_values` and `after_moves`. The others learn for the mind that was met.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from aaq_jax.humans.coin import NO_ADVICE
from aaq_jax.humans.estimate import AdherenceEstimate
from aaq_jax.humans.events import RESPONSES
from aaq_jax.humans.transition import Transition
from aaq_jax.learners.centre import Centre
from aaq_jax.learners.deep.habits import HabitNetwork
from aaq_jax.learners.deep.scales import Scales
from aaq_jax.learners.equations import advice_values, after_moves, habitual_values
from aaq_jax.learners.moves import event_by_response, future_by_response
from aaq_jax.learners.networks import Network, encode
from aaq_jax.learners.parameters import Parameters
from aaq_jax.learners.replay import Replay
from aaq_jax.learners.task import Task, count_states, split_decision, split_state
from aaq_jax.learners.values import StateValues, winning_ties
from aaq_jax.support.types import Shape

TARGETS = ("aware", "blind", "blackbox")


class Design(NamedTuple):
    """What sets the form of a run's program."""

    target: str
    weighs_silence: bool
    normalises: bool
    dtypes: tuple[np.dtype, ...]  # in which the network takes its arrays

    def teaches_all_minds(self, task: Task) -> bool:
        return self.target == "aware" and task.num_minds > 1

    def in_own_dtypes(self, parameters: Parameters) -> Parameters:
        leaves, structure = jax.tree.flatten(parameters)
        pairs = zip(leaves, self.dtypes, strict=True)
        return jax.tree.unflatten(
            structure, [x if x.dtype == dtype else x.astype(dtype) for x, dtype in pairs]
        )

    def output_shape(self, task: Task) -> Shape:
        columns = task.available.shape[1] + (self.weighs_silence and self.target == "blackbox")
        return columns, len(RESPONSES) if self.teaches_all_minds(task) else 1, task.num_minds


def network_input(task: Task, state: jax.Array) -> jax.Array:
    """The observation as float32; or a numbered state's coordinates, or its one-hot code."""
    observed, _ = split_state(task, state)
    if task.observation is not None:
        return observed.astype(jnp.float32)
    coordinates = task.state_coordinates
    if coordinates is not None and task.num_minds > 1:  # the mind is the last coordinate
        coordinates = coordinates[:: task.num_minds, :-1]
    return encode(coordinates, observed, count_states(task))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class DeepMemory:
    """All that `dqn` keeps. Stored progress names its arrays by these fields.

    Attributes:
        parameters: those that the optimiser moves, and by which it advises while it learns.
            Like their averages they are float32, and give Q less the `centre`.
        target_parameters: a moving average of them, which gives V(x').
        average_parameters: a slower one, which is what the run has learned.
        estimate: of θ; only `aware` has one.
        moves: how often each mind became each other, [event, mind, next mind]; or None.
        key: the two words of the key from which batches are drawn.
        habits: the baseline, if it is learned.
    """

    parameters: Parameters
    target_parameters: Parameters
    average_parameters: Parameters
    optimizer_state: optax.OptState
    replay: Replay
    scales: Scales
    estimate: AdherenceEstimate | None
    moves: jax.Array | None
    key: jax.Array
    network: Network
    centre: Centre
    habits: HabitNetwork | None
    design: Design = field(metadata={"static": True})

    def centred_values_at(self, task: Task, state: jax.Array) -> StateValues:
        return self.values_by(self.average_parameters, task, state)

    def values_by(self, parameters: Parameters, task: Task, state: jax.Array) -> StateValues:
        """Q(x,·) itself where that ranks the advice, and else what each advice is worth."""
        outputs, mind = self.outputs(parameters, task, state), split_state(task, state)[1]
        advised, silent = (values[..., mind] for values in self._worth(task, state, outputs))
        if self.design.weighs_silence:
            return StateValues(advised, winning_ties(silent), jnp.maximum(advised.max(), silent))
        q = advised
        if not self.design.teaches_all_minds(task):
            q = jnp.where(task.available_at(state), outputs[:, 0, mind], -jnp.inf)
        return StateValues(q, None, advised.max())

    def outputs(self, parameters: Parameters, task: Task, state: jax.Array) -> jax.Array:
        """[column, response, mind], centred, in the units of the rewards."""
        shape, own = self.design.output_shape(task), self.design.in_own_dtypes(parameters)
        values = self.network.apply(math.prod(shape), own, self.inputs(task, state))
        return self.unit * values.reshape(shape)

    def inputs(self, task: Task, state: jax.Array) -> jax.Array:
        inputs = network_input(task, state)
        return self.scales.standardised(inputs) if self.design.normalises else inputs

    def baseline_at(self, task: Task, state: jax.Array) -> jax.Array:
        """b(u|x), [action, mind]. The task's is one for all minds."""
        if self.habits is None:
            return task.baseline_at(state)[:, None]
        return self.habits.baseline(task, state, self.inputs(task, state)).T

    @property
    def unit(self) -> jax.Array:
        return self.scales.reward_unit if self.design.normalises else jnp.float32(1)

    def _worth(
        self, task: Task, state: jax.Array, outputs: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """Of each advice, [action, mind], and of silence if that is weighed, [mind]."""
        available = task.available_at(state) if task.restricts_actions else None
        if self.design.target == "blackbox":
            advised = outputs[: task.available.shape[1], 0]
            if available is not None:
                advised = jnp.where(available[:, None], advised, -jnp.inf)
            return advised, outputs[-1, 0]
        baseline, has_responses = self.baseline_at(task, state), outputs.shape[1] > 1
        return advice_values(
            taken=outputs[:, -1],
            ignored=outputs[:, 1] if has_responses else None,
            habitual=habitual_values(outputs, baseline),
            adherence=jnp.ones(1, jnp.float32)
            if self.estimate is None
            else self.estimate.value.ravel(),
            baseline=baseline if has_responses else None,
            available=available,
            advice_cost=task.advice_cost,
        )

    def squared_error(self, parameters: Parameters, task: Task, seen: Transition) -> jax.Array:
        """Of the outputs that one decision teaches, against r + λ·V(x')."""
        reached = self.outputs(self.target_parameters, task, seen.next_state)
        advised, silent = self._worth(task, seen.next_state, reached)
        value = advised.max(axis=0)
        value = jnp.maximum(value, silent) if self.design.weighs_silence else value
        outcome, mind, next_mind = split_decision(task, seen)
        column = seen.action
        if self.design.target == "blackbox":
            silence = task.available.shape[1] if self.design.weighs_silence else seen.action
            column = jnp.where(seen.recommended == NO_ADVICE, silence, seen.recommended)
            seen = seen._replace(reward=task.net_reward(seen))
        outputs, seen = self.outputs(parameters, task, seen.state), self.centre.centred(task, seen)
        # A mask in place of an index, whose gradient would be a scatter.
        is_taught = jnp.arange(len(outputs), dtype=jnp.int32)[:, None, None] == column
        if self.moves is None:
            future = value[next_mind]
            is_taught &= jnp.arange(task.num_minds, dtype=jnp.int32)[None, None] == mind
        else:
            events = event_by_response(task, outcome, len(RESPONSES))
            future = future_by_response(after_moves(self.moves, value), events)[None]
        errors = jnp.where(is_taught, outputs - task.target(seen, future), 0) / self.unit
        return jnp.square(errors).sum() / (1 if self.moves is None else outputs[0].size)
