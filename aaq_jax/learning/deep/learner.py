"""`dqn` as three pure functions.

Stored sweeps know it by the names of `_init`, `_recommend` and `_update`, which must stay.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jax.tree_util import Partial

from aaq_jax.humans.transition import Transition
from aaq_jax.learning.adherence import count_decision, initial_estimate
from aaq_jax.learning.deep.scales import Scales
from aaq_jax.learning.deep.values import TARGETS, DeepMemory, Design, network_input
from aaq_jax.learning.interface import AnyLearner, Learner
from aaq_jax.learning.networks import Network, NetworkLike, Parameters, own_network, perceptron
from aaq_jax.learning.prospects import events_of, move_index, with_move
from aaq_jax.learning.q_functions import QFunction
from aaq_jax.learning.rates import Rate, check_rate, rate_at
from aaq_jax.learning.replay import Replay, check_capacity
from aaq_jax.learning.task import Situation, Task, best_advice, blank_state, split_decision
from aaq_jax.support.checks import InputError, check_choice, check_count, check_flag, is_traced
from aaq_jax.support.precision import standard_promotion
from aaq_jax.support.pytrees import StaticPartial
from aaq_jax.support.random_words import threefry, words_of_key
from aaq_jax.support.types import Numeric
from aaq_jax.xla.portable import write_before_reading

HIDDEN, LEARNING_RATE = (64, 64), 1e-3

_AVERAGING = 0.002
"""The weight of each step in `average_parameters`, once there have been enough of them."""


class _Choices(NamedTuple):
    """The arguments that set shapes, or the program."""

    target: str
    learn_silence: bool | None
    normalise: bool
    optimizer: optax.GradientTransformation | None
    capacity: int
    batch_size: int
    gradient_steps: int

    @property
    def transformation(self) -> optax.GradientTransformation:
        return self.optimizer or optax.scale_by_adam()


def _init(choices: _Choices, network: Network, task: Task, key: jax.Array) -> DeepMemory:
    silence = choices.learn_silence
    if silence is None:
        silence = choices.target != "blind" and (task.has_cost or task.num_minds > 1)
    design = Design(choices.target, silence, choices.normalise)
    inputs = network_input(task, blank_state(task))
    network_key, batches_key = jax.random.split(key)
    parameters = network.init(math.prod(design.output_shape(task)), network_key, inputs)
    moves = None
    if design.teaches_all_minds(task):
        moves = jnp.zeros((events_of(task).count, task.num_minds, task.num_minds), jnp.int32)
    return DeepMemory(
        parameters=parameters,
        target_parameters=parameters,
        average_parameters=parameters,
        optimizer_state=choices.transformation.init(parameters),
        replay=Replay.init(choices.capacity, choices.target == "blackbox", task.observation),
        scales=Scales.init(inputs),
        estimate=initial_estimate(task) if choices.target == "aware" else None,
        moves=moves,
        key=words_of_key(batches_key),
        network=network,
        design=design,
    )


def _recommend(
    epsilon: Rate, warmup: Numeric, task: Task, memory: DeepMemory, situation: Situation
) -> jax.Array:
    q, silence, _ = memory.values_by(memory.parameters, task, situation.state)
    greedy = best_advice(q, silence)
    step = jnp.asarray(situation.step)
    at_first = 1 - (step.astype(jnp.float32) + 1) / (jnp.float32(warmup) + 1)
    share = jnp.maximum(rate_at(epsilon, step), at_first)
    return task.explore(situation, greedy, share, silence=memory.design.weighs_silence)


def _record(task: Task, memory: DeepMemory, seen: Transition) -> DeepMemory:
    moves = memory.moves
    if moves is not None:
        moves = with_move(moves, move_index(task, *split_decision(task, seen)))
    largest = jnp.maximum(jnp.abs(seen.reward), task.advice_cost)
    return replace(
        memory,
        replay=write_before_reading(
            lambda seen, replay: replay.add(task, seen), seen, memory.replay, seen.step
        ),
        scales=memory.scales.update(network_input(task, seen.state), largest, seen.step),
        estimate=memory.estimate and count_decision(task, memory.estimate, seen),
        moves=moves,
    )


def _update(
    choices: _Choices,
    learning_rate: Rate,
    target_rate: Rate,
    task: Task,
    memory: DeepMemory,
    seen: Transition,
) -> DeepMemory:
    """Store the decision, and descend the mean squared error of a batch that is drawn uniformly."""
    step = jnp.asarray(seen.step, jnp.int32)
    memory = _record(task, memory, seen._replace(step=step, reward=jnp.float32(seen.reward)))
    filled = (jnp.minimum(step, len(memory.replay.pair) - 1) + 1).astype(jnp.uint32)
    rows = jnp.arange(choices.batch_size, dtype=jnp.int32)

    def descend(
        number: Numeric, learned: tuple[Parameters, optax.OptState]
    ) -> tuple[Parameters, optax.OptState]:
        parameters, optimizer_state = learned
        words, _ = threefry(memory.key, step, number * len(rows) + rows)
        batch = memory.replay.recall(task, (words % filled).astype(jnp.int32))

        def loss(parameters: Parameters) -> jax.Array:
            return jax.vmap(lambda row: memory.squared_error(parameters, task, row))(batch).mean()

        with standard_promotion():
            updates, optimizer_state = choices.transformation.update(
                jax.grad(loss)(parameters), optimizer_state, parameters
            )
            if choices.optimizer is None:
                rate = rate_at(learning_rate, step)
                updates = jax.tree.map(lambda update: -rate * update, updates)
            return optax.apply_updates(parameters, updates), optimizer_state

    learned = memory.parameters, memory.optimizer_state
    parameters, optimizer_state = lax.fori_loop(
        0, choices.gradient_steps, descend, learned, unroll=choices.gradient_steps == 1
    )
    averaging = jnp.maximum(10 / (step.astype(jnp.float32) + 10), _AVERAGING)
    return replace(
        memory,
        parameters=parameters,
        optimizer_state=optimizer_state,
        target_parameters=_toward(parameters, memory.target_parameters, rate_at(target_rate, step)),
        average_parameters=_toward(parameters, memory.average_parameters, averaging),
    )


def _toward(new: Parameters, old: Parameters, share: jax.Array) -> Parameters:
    return jax.tree.map(lambda new, old: old + share.astype(old.dtype) * (new - old), new, old)


def is_dqn(learner: AnyLearner) -> bool:
    """Whether its update is the built-in one, and not a user's wrapper."""
    return getattr(getattr(learner.update, "func", None), "function", None) is _update


def dqn(
    *,
    target: str = "aware",
    hidden: int | Sequence[int] | None = None,
    network: NetworkLike | None = None,
    learning_rate: Rate | None = None,
    optimizer: optax.GradientTransformation | None = None,
    epsilon: Rate = 0.1,
    warmup: Numeric = 5_000,
    target_rate: Rate = 0.02,
    learn_silence: bool | None = None,
    normalise: bool = True,
    capacity: int = 2**16,
    batch_size: int = 32,
    gradient_steps: int = 1,
) -> Learner[DeepMemory]:
    """Deep Q-learning (Mnih and others, 2015), for observations that are arrays, or for states.

    After each decision it draws a batch from its replay, and descends (r + λ·V(x') − Q(x,u))², with
    V from a target network. What a run has learned is an average of its last 500 or so networks.
    Theorem 1 does not cover it. If Q diverges, the run is reported, and scores as no advice.

    Args:
        target: "aware" learns Q of the action taken, with V = θ̂·max Q + (1−θ̂)·Σ b·Q. "blind" has
            V = max Q. "blackbox" is plain DQN on the advice, with the human in the environment.
        hidden: the widths of the built-in perceptron's layers. Default: (64, 64).
        network: your own, as (init, apply) or a Linen module: `init(key, observation)` gives the
            parameters, and `apply(parameters, observation)` a value for each action. Silence and
            seen minds may need more outputs; for those, give a function from their number to that.
        learning_rate: Adam's, a number or a schedule of the step. Default: 0.001.
        optimizer: one of optax's, in place of Adam.
        epsilon: the share of advice drawn at random, a number or a schedule of the step.
        warmup: decisions over which a line falls from 1 to 0. The random share is at least that.
        target_rate: the share of the way to the network that the target network goes in a step.
        learn_silence: weigh giving no advice, which then wins a tie. Default: if advice has a cost
            or the mind is seen, but never for "blind".
        normalise: standardise each input by its running mean and variance, and learn Q in units
            of the largest reward so far.
        capacity: decisions kept for replay, rounded up to a multiple of 2,048.
        batch_size, gradient_steps: the rows of a batch, and the batches for each decision.

    >>> import jax
    >>> import aaq_jax as aaq
    >>> learner = aaq.learners.dqn(target="aware", hidden=(16,))
    >>> run = aaq.train(jax.random.key(0), aaq.envs.shortcut(), 0.7, learner, steps=3_000)
    >>> run.recommendation[:2].tolist()  # keep to the road; on the ledge, turn
    [0, 1]
    """
    check_choice("target", target, TARGETS)
    if isinstance(network, QFunction):
        raise InputError("a QFunction is for fitted; give dqn hidden=(…), or network=(init, apply)")
    if network is not None and hidden is not None:
        raise InputError("hidden is for the built-in network; give it or network, not both")
    if optimizer is not None and learning_rate is not None:
        raise InputError("learning_rate is for the default optimizer; give yours its own")
    if not isinstance(optimizer, optax.GradientTransformation | None):
        raise InputError(
            f"optimizer must be one of optax's, such as optax.adam(1e-3); not {optimizer!r}"
        )
    choices = _Choices(
        target,
        None if learn_silence is None else check_flag("learn_silence", learn_silence),
        check_flag("normalise", normalise),
        optimizer,
        check_capacity(capacity, most=2**30),
        check_count("batch_size", batch_size),
        check_count("gradient_steps", gradient_steps),
    )
    if not is_traced(warmup):
        warmup = np.float32(check_count("warmup", warmup, low=0))
    rates = (
        check_rate("learning_rate", LEARNING_RATE if learning_rate is None else learning_rate),
        check_rate("target_rate", target_rate),
    )
    functions = (
        perceptron(HIDDEN if hidden is None else hidden)
        if network is None
        else own_network(network)
    )
    return Learner(
        init=Partial(StaticPartial(_init, choices), functions),
        recommend=Partial(_recommend, check_rate("epsilon", epsilon), warmup),
        update=Partial(StaticPartial(_update, choices), *rates),
    )
