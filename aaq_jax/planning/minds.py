"""A problem and a human with finitely many minds, as one MDP over the pairs (x, m).

Its options are each advice and then silence, and (x, m) has the index x·minds + m:

    P(x', m' | x, m, a) = Σ_u π(u | x, m, a) Σ_r P(r, x' | x, u) · T(m' | m, event(x, a, u, r, x'))

That table would have (states · minds)² entries for each option, so its three factors stay apart.
With private signals, u runs over the columns of the joint MDP.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from aaq_jax.humans.coin import NO_ADVICE, state_value
from aaq_jax.humans.events import Events, advice_for, response_to
from aaq_jax.humans.tables import HumanTables
from aaq_jax.humans.transition import Transition
from aaq_jax.model.mdp import MDP
from aaq_jax.model.signals import Cases
from aaq_jax.support.checks import InputError, first_true, is_traced
from aaq_jax.support.types import Array

_einsum = partial(jnp.einsum, precision="highest")


class MindModel(NamedTuple):
    """The options after which an action has the same events form a group.

    Attributes:
        policy: π, [state, mind, option, action].
        group: [option, action].
        transitions: T, [event, mind, next mind].
        weight: P(outcome, not terminal | x, u), [state, action, outcome]; or, if dense,
            P(event, x', not terminal | x, u, group), [group, state, action, event, state].
        destination: event·states + x', [group, state, action, outcome]; None if dense.
    """

    policy: jax.Array
    group: jax.Array
    transitions: jax.Array
    weight: jax.Array
    destination: jax.Array | None

    def mean(self, table: Array) -> jax.Array:
        """Over the action that the human takes: [state, action] → [state · mind, option]."""
        return _einsum("xmau,xu->xma", self.policy, table).reshape(-1, len(self.group))

    def expected_next(self, value: jax.Array) -> jax.Array:
        """E[V(x', m') | x, m, option]: [state · mind] → [state · mind, option]."""
        states, minds, options, actions = self.policy.shape
        after_event = _einsum("emn,yn->eym", self.transitions, value.reshape(states, minds))
        if self.destination is None:
            future = _einsum("gxuey,eym->xmgu", self.weight, after_event)
        else:
            reached = after_event.reshape(-1, minds)[self.destination]
            future = _einsum("xuo,gxuom->xmgu", self.weight, reached)
        by_option = future[:, :, self.group, jnp.arange(actions, dtype=jnp.int32)[None]]
        return (self.policy * by_option).sum(axis=-1).reshape(-1, options)

    def moves_under(self, advice: Array) -> jax.Array:
        """P(x', m' | x, m) of a dense model, [state · mind, state · mind].

        Args:
            advice: indices [state · mind], or probabilities [state · mind, advised action].
        """
        states, minds, options, _ = self.policy.shape
        dtype = self.policy.dtype
        shown = jax.nn.one_hot(advice, options - 1, dtype=dtype) if advice.ndim == 1 else advice
        chances = jnp.column_stack([shown, 1 - shown.sum(axis=1)]).reshape(states, minds, -1)
        in_group = jax.nn.one_hot(self.group, len(self.weight), dtype=dtype, axis=0)
        taken = _einsum("xmau,gau->gxmu", chances[..., None] * self.policy, in_group)
        by_event = _einsum("gxmu,gxuey->gxmey", taken, self.weight).sum(axis=0)
        return _einsum("xmey,emn->xmyn", by_event, self.transitions).reshape(states * minds, -1)

    def ending_at(self, pairs: jax.Array) -> MindModel:
        """The model in which nothing follows these pairs, bool [state · mind]."""
        is_over = pairs.reshape(*self.policy.shape[:2], 1, 1)
        return self._replace(policy=jnp.where(is_over, 0, self.policy))


def count_groups(events: Events, actions: int) -> int:
    """A user's function may tell every option from the others."""
    return events.responses if events.function is None else actions + 1


def mind_model(mdp: MDP, cases: Cases, human: HumanTables, dense: bool) -> MindModel:
    """From the joint MDP of all `cases`."""
    assert human.dynamics is not None
    events, actions = human.dynamics.events, cases.baseline.shape[-1]
    # No `jit` for a user's function, since it would remember what that did with older globals.
    tabulate = _standard_events if events.function is None else _events_by_group
    group, event = tabulate(mdp, events, actions)
    if events.function is not None and not is_traced(event, mdp):
        _check_events(np.asarray(event), events.count, mdp, actions)
    weight, destination = _outcomes(mdp, event, events.count, dense)
    transitions = jnp.asarray(human.dynamics.transitions, weight.dtype)
    return MindModel(_policy(cases, human), group, transitions, weight, destination)


@jax.jit
def _policy(cases: Cases, human: HumanTables) -> jax.Array:
    """p(z|x)·π(u | x, z, m, option), [state, mind, option, case · action]."""
    (states, _, actions), dtype = cases.baseline.shape, cases.baseline.dtype
    minds = len(human.adherence)
    # All of these broadcast to [mind, state, option, case, action].
    adherence = jnp.broadcast_to(human.adherence.astype(dtype), (minds, states, actions))
    adherence = jnp.pad(adherence, ((0, 0), (0, 0), (0, 1)))[..., None, None]
    probability, factor = (table[None, :, None, :, None] for table in cases[:2])
    habit = cases.baseline[None, :, None]
    if human.baseline is not None:
        habit = human.baseline.astype(dtype)[:, :, :, None]
    advised = jnp.eye(actions + 1, actions, dtype=dtype)[None, None, :, None]
    policy = jnp.asarray(probability) * state_value(advised, jnp.asarray(habit), adherence * factor)
    return policy.swapaxes(0, 1).reshape(states, minds, actions + 1, -1)


def _events_by_group(mdp: MDP, events: Events, actions: int) -> tuple[jax.Array, jax.Array]:
    """`group`, and the event of each outcome, [group, state, action, outcome]."""
    states, columns, _ = mdp.reward.shape
    action = jnp.arange(columns, dtype=jnp.int32) % actions
    options = jnp.append(jnp.arange(actions, dtype=jnp.int32), jnp.int32(NO_ADVICE))[:, None]
    if events.function is None:
        group = jnp.minimum(response_to(options, action[None]), events.responses - 1)
        advice = jnp.stack([advice_for(each, action, actions) for each in range(events.responses)])
    else:
        group = jnp.broadcast_to(jnp.arange(actions + 1)[:, None], (actions + 1, columns))
        advice = jnp.broadcast_to(options, group.shape)
    fields = jnp.broadcast_arrays(
        jnp.arange(states, dtype=jnp.int32)[:, None, None],
        advice[:, None, :, None],
        action[:, None],
        jnp.asarray(mdp.reward, jnp.float32),
        jnp.asarray(mdp.next_state),
        jnp.asarray(mdp.terminal),
        jnp.int32(0),
    )
    event = jax.vmap(events.of)(Transition(*(field.ravel() for field in fields)))
    return group, event.reshape(fields[0].shape)


_standard_events = jax.jit(_events_by_group, static_argnames="actions")


def _check_events(event: np.ndarray, count: int, mdp: MDP, actions: int) -> None:
    is_wrong = ((event < 0) | (event >= count)) & (mdp.probability > 0)
    if is_wrong.any():
        index = first_true(is_wrong)
        raise InputError(
            f"the human's event gives {event[index]}, which is not in 0 to {count - 1}, for the "
            f"state of index {index[1]} and the action of index {index[2] % actions}"
        )


@partial(jax.jit, static_argnames=("events", "dense"))
def _outcomes(
    mdp: MDP, event: jax.Array, events: int, dense: bool
) -> tuple[jax.Array, jax.Array | None]:
    """`weight` and `destination`."""
    states = len(mdp.reward)
    weight = jnp.where(mdp.terminal, 0, mdp.probability)
    destination = event.clip(0, events - 1) * states + mdp.next_state[None]
    if not dense:
        return weight, destination
    rows = destination.reshape(-1, weight.shape[-1])
    weights = jnp.broadcast_to(weight, destination.shape).reshape(rows.shape)
    by_destination = jax.vmap(partial(jnp.bincount, length=events * states))(rows, weights)
    return by_destination.reshape(*event.shape[:3], events, states), None
