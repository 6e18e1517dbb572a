"""`dqn` as three pure functions."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jax.tree_util import Partial

from aaq_jax.humans.coin import NO_ADVICE
from aaq_jax.humans.estimate import AdherenceEstimate
from aaq_jax.humans.transition import Transition
from aaq_jax.learners.centre import Centre
from aaq_jax.learners.deep.habits import HabitNetwork
from aaq_jax.learners.deep.scales import Scales
from aaq_jax.learners.deep.values import TARGETS, DeepMemory, Design, network_input
from aaq_jax.learners.estimates import count_decision, count_evidence, initial_estimate
from aaq_jax.learners.interface import AnyLearner, Learner
from aaq_jax.learners.moves import events_of, move_index, with_move
from aaq_jax.learners.networks import Network, NetworkLike, own_network, perceptron
from aaq_jax.learners.parameters import (
    Parameters,
    check_optimizer,
    descend,
    in_float32,
    learned_part,
    with_learned_part,
)
from aaq_jax.learners.q_functions import QFunction
from aaq_jax.learners.rates import Rate, check_rate, rate_at
from aaq_jax.learners.replay import Replay, check_capacity
from aaq_jax.learners.task import Situation, Task, blank_state, split_decision, split_state
from aaq_jax.learners.values import best_advice
from aaq_jax.support.checks import InputError, check_choice, check_count, check_flag, is_traced
from aaq_jax.support.pytrees import StaticPartial
from aaq_jax.support.random_words import threefry, words_of_key
from aaq_jax.support.types import Numeric
from aaq_jax.xla.portable import write_before_reading

HIDDEN, LEARNING_RATE = (64, 64), 1e-3

_AVERAGING = 0.002
"""The weight of each step in `average_parameters`, once there have been enough of them."""

_Learned: TypeAlias = tuple[Parameters, optax.OptState, HabitNetwork | None]


class _Choices(NamedTuple):
    """The arguments that set shapes, or the program."""

    target: str
    learn_silence: bool | None
    normalise: bool
    optimizer: optax.GradientTransformation | None
    capacity: int
    batch_size: int
    gradient_steps: int

    def transformation(self, learning_rate: Numeric = 0.0) -> optax.GradientTransformation:
        """Its state does not depend on the rate."""
        adam = optax.scale_by_adam()

        def update(
            updates: Parameters, state: optax.OptState, params: Parameters = None
        ) -> tuple[Parameters, optax.OptState]:
            directions, state = adam.update(updates, state)
            return jax.tree.map(lambda direction: -learning_rate * direction, directions), state

        return self.optimizer or optax.GradientTransformation(adam.init, update)


def _init(choices: _Choices, network: Network, task: Task, key: jax.Array) -> DeepMemory:
    silence = choices.learn_silence
    if silence is None:
        silence = task.weighs_silence or (task.has_signals and choices.target == "blackbox")
    design = Design(choices.target, silence, choices.normalise, ())
    inputs = network_input(task, blank_state(task))
    network_key, batches_key = jax.random.split(key)
    parameters = network.init(math.prod(design.output_shape(task)), network_key, inputs)
    design = design._replace(dtypes=tuple(leaf.dtype for leaf in jax.tree.leaves(parameters)))
    parameters, habits = in_float32(parameters), None
    if not task.knows_habit and choices.target != "blackbox":
        habits = HabitNetwork.init(task, inputs, jax.random.fold_in(network_key, 1))
    keeps_advice = choices.target == "blackbox" or habits is not None
    moves = None
    if design.teaches_all_minds(task):
        moves = jnp.zeros((events_of(task).count, task.num_minds, task.num_minds), jnp.int32)
    return DeepMemory(
        parameters=parameters,
        target_parameters=parameters,
        average_parameters=parameters,
        optimizer_state=choices.transformation().init(learned_part(parameters)),
        replay=Replay.init(choices.capacity, keeps_advice, task.observation),
        scales=Scales.init(inputs),
        estimate=initial_estimate(task) if choices.target == "aware" else None,
        moves=moves,
        key=words_of_key(batches_key),
        network=network,
        centre=Centre.init(task),
        habits=habits,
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
    centre = memory.centre.update(task, seen)
    size = jnp.maximum(jnp.abs(centre.centred(task, seen).reward), task.advice_cost)
    return replace(
        memory,
        replay=write_before_reading(
            lambda seen, replay: replay.add(task, seen), seen, memory.replay, seen.step
        ),
        scales=memory.scales.update(network_input(task, seen.state), size, seen.step),
        estimate=memory.estimate and _counted(task, memory, memory.estimate, seen),
        moves=moves,
        centre=centre,
    )


def _counted(
    task: Task, memory: DeepMemory, estimate: AdherenceEstimate, seen: Transition
) -> AdherenceEstimate:
    """An error in a learned baseline cancels while advice is random, as it is at first."""
    if memory.habits is None:
        return count_decision(task, estimate, seen)
    silent, mind = jnp.equal(seen.recommended, NO_ADVICE), split_state(task, seen.state)[1]
    chance = jnp.where(silent, 1, memory.baseline_at(task, seen.state)[seen.recommended, mind])
    matched = silent | jnp.equal(seen.action, seen.recommended)
    return count_evidence(task, estimate, seen.state, matched, chance)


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
    optimizer = choices.transformation(rate_at(learning_rate, step))

    def learn_batch(number: Numeric, learned: _Learned) -> _Learned:
        parameters, optimizer_state, habits = learned
        words, _ = threefry(memory.key, step, number * len(rows) + rows)
        batch = memory.replay.recall(task, (words % filled).astype(jnp.int32))

        def loss(parameters: Parameters) -> jax.Array:
            return jax.vmap(lambda row: memory.squared_error(parameters, task, row))(batch).mean()

        if habits is not None:
            habits = habits.update(task, batch, jax.vmap(partial(memory.inputs, task))(batch.state))
        return *descend(optimizer, loss, parameters, optimizer_state), habits

    learned = memory.parameters, memory.optimizer_state, memory.habits
    parameters, optimizer_state, habits = lax.fori_loop(
        0, choices.gradient_steps, learn_batch, learned, unroll=choices.gradient_steps == 1
    )
    averaging = jnp.maximum(10 / (step.astype(jnp.float32) + 10), _AVERAGING)
    return replace(
        memory,
        parameters=parameters,
        optimizer_state=optimizer_state,
        habits=habits,
        target_parameters=_toward(parameters, memory.target_parameters, rate_at(target_rate, step)),
        average_parameters=_toward(parameters, memory.average_parameters, averaging),
    )


def _toward(new: Parameters, old: Parameters, share: jax.Array) -> Parameters:
    parts = learned_part(new), learned_part(old)
    return with_learned_part(
        old,
        jax.tree.map(
            lambda new, old: old + share.astype(old.dtype) * (new.astype(old.dtype) - old), *parts
        ),
    )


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
        learn_silence: weigh giving no advice, which then wins a tie. Default: if advice has a cost,
            for a Human, and for "blackbox" with private signals.
        normalise: standardise each input by its running mean and variance, and learn Q in units
            of the centred rewards' root mean square. Rewards are centred either way.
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
    check_optimizer(optimizer)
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
