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
from jax import lax

from aaq_jax.humans.coin import NO_ADVICE, state_value
from aaq_jax.humans.events import RESPONSES, Events, advice_for
from aaq_jax.humans.tables import HumanTables
from aaq_jax.humans.transition import Transition
from aaq_jax.problems.mdp import MDP
from aaq_jax.problems.signals import Cases
from aaq_jax.support.checks import InputError, first_true, is_traced
from aaq_jax.support.programs import Program, program
from aaq_jax.support.types import Array

_einsum = partial(jnp.einsum, precision="highest")


class Groups(NamedTuple):
    """The pairs of an option and an action that have the same events form a group.

    Attributes:
        silence: its group, one index.
        taken: that of an advice that is the action, [advice].
        ignored: that of one that is not, [advice]; or [1], if it is the same for all.
    """

    silence: jax.Array
    taken: jax.Array
    ignored: jax.Array


class MindModel(NamedTuple):
    """π is kept in its parts, since as a table it would grow with the square of the actions.

    Attributes:
        case: p(z|x), [state, mind, case]; 0 where nothing follows.
        heeds: the chance that the advice is followed, [state, mind, advice, case].
        habit: [state, mind, option, case, action], where an axis of length 1 stands for all.
        transitions: T, [event, mind, next mind].
        weight: P(outcome, not terminal | x, u), [state, action, outcome]; or, if dense,
            P(event, x', not terminal | x, u, group), [group, state, action, event, state].
        destination: event·states + x', [group, state, action, outcome]; None if dense.
    """

    case: jax.Array
    heeds: jax.Array
    habit: jax.Array
    groups: Groups
    transitions: jax.Array
    weight: jax.Array
    destination: jax.Array | None

    def mean(self, table: Array) -> jax.Array:
        """Over the action that the human takes: [state, action] → [state · mind, option]."""
        return _mean_by_option(self, table)

    def shape_by_group(self) -> tuple[int, ...]:
        """[state, mind, group, action]."""
        states, minds, actions, cases = self.heeds.shape
        groups = len(self.weight if self.destination is None else self.destination)
        return states, minds, groups, cases * actions

    def expected_next(self, value: jax.Array) -> jax.Array:
        """E[V(x', m') | x, m, option]: [state · mind] → [state · mind, option]."""
        states, minds, _ = self.case.shape
        after_event = _einsum("emn,yn->eym", self.transitions, value.reshape(states, minds))
        if self.destination is None:
            return _mean_by_option(self, _einsum("gxuey,eym->xmgu", self.weight, after_event))
        reached = after_event.reshape(-1, minds)[self.destination]
        return _mean_by_option(self, _einsum("xuo,gxuom->xmgu", self.weight, reached))

    def moves_under(self, advice: Array) -> jax.Array:
        """P(x', m' | x, m) of a dense model, [state · mind, state · mind].

        Args:
            advice: indices [state · mind], or probabilities [state · mind, advised action].
        """
        dtype, actions = self.case.dtype, self.heeds.shape[2]
        shown = jax.nn.one_hot(advice, actions, dtype=dtype) if advice.ndim == 1 else advice
        chances = jnp.column_stack([shown, 1 - shown.sum(axis=1)])
        # The mean is linear, so its transpose gives the chance of each group and action.
        nothing = jnp.zeros(self.shape_by_group(), dtype)
        (taken,) = jax.vjp(partial(_mean_by_option, self), nothing)[1](chances)
        by_event = _einsum("xmgu,gxuey->gxmey", taken, self.weight).sum(axis=0)
        return _einsum("xmey,emn->xmyn", by_event, self.transitions).reshape(len(chances), -1)

    def ending_at(self, pairs: jax.Array) -> MindModel:
        """The model in which nothing follows these pairs, bool [state · mind]."""
        return self._replace(case=jnp.where(pairs.reshape(*self.case.shape[:2], 1), 0, self.case))


@program()
def _mean_by_option(model: MindModel, by_group: jax.Array) -> jax.Array:
    """The mean under p(z|x)·π: [state, mind, group, case · action] → [state · mind, option].

    A table [state, case · action] stands for every mind and group.
    """
    if by_group.ndim == 2:
        by_group = jnp.broadcast_to(by_group[:, None, None], model.shape_by_group())
    (states, minds, actions, cases), groups = model.heeds.shape, model.groups
    values = by_group.reshape(states, minds, -1, cases, actions)
    silent = (model.habit[:, :, -1] * values[:, :, groups.silence]).sum(axis=-1)
    habit = model.habit[:, :, :actions]
    advice = jnp.arange(actions, dtype=jnp.int32)

    def at_the_advice(table: jax.Array, row: jax.Array) -> jax.Array:
        """table[x, m, row[a], z, a] as [state, mind, advice, case]."""
        return table.swapaxes(3, 4)[:, :, row, advice]

    terms = habit * values[:, :, groups.ignored]
    own_row = jnp.minimum(advice, terms.shape[2] - 1)
    otherwise = at_the_advice(_sums_of_the_others(terms), own_row)
    is_habit = at_the_advice(habit, jnp.minimum(advice, habit.shape[2] - 1))
    taken = at_the_advice(values, groups.taken)
    advised = (
        state_value(jnp.ones_like(taken), is_habit, model.heeds) * taken
        + (1 - model.heeds) * otherwise
    )
    by_option = jnp.concatenate([advised, silent[:, :, None]], axis=2)
    return (by_option * model.case[:, :, None]).sum(axis=-1).reshape(states * minds, -1)


def _sums_of_the_others(terms: jax.Array) -> jax.Array:
    """Along the last axis. Not the total less one term, since a chance of 0 must stay exact."""
    zero, last = jnp.zeros_like(terms[..., :1]), terms.ndim - 1
    padded = jnp.concatenate([zero, terms, zero], axis=last)
    return lax.cumsum(padded, last)[..., :-2] + lax.cumsum(padded, last, reverse=True)[..., 2:]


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
    return MindModel(*_policy(cases, human), group, transitions, weight, destination)


@program()
def _policy(cases: Cases, human: HumanTables) -> tuple[jax.Array, jax.Array, jax.Array]:
    """A MindModel's `case`, `heeds` and `habit`."""
    (states, count, actions), dtype = cases.baseline.shape, cases.baseline.dtype
    minds = len(human.adherence)
    adherence = jnp.broadcast_to(human.adherence.astype(dtype), (minds, states, actions))
    heeds = adherence.swapaxes(0, 1)[..., None] * cases.adherence_factor[:, None, None]
    habit = cases.baseline[:, None, None]
    if human.baseline is not None:
        habit = human.baseline.astype(dtype).swapaxes(0, 1)[:, :, :, None]
    case = jnp.broadcast_to(cases.probability[:, None], (states, minds, count))
    return case, jnp.asarray(heeds), jnp.asarray(habit)


def _events_by_group(mdp: MDP, events: Events, actions: int) -> tuple[Groups, jax.Array]:
    """The groups, and the event of each outcome, [group, state, action, outcome]."""
    states, columns, _ = mdp.reward.shape
    action, each = (
        jnp.arange(columns, dtype=jnp.int32) % actions,
        jnp.arange(actions, dtype=jnp.int32),
    )
    if events.function is None:
        silence, ignored, taken = (jnp.int32(min(k, events.responses - 1)) for k in RESPONSES)
        group = Groups(silence, jnp.full(actions, taken), ignored[None])
        advice = jnp.stack([advice_for(k, action, actions) for k in range(events.responses)])
    else:
        group = Groups(jnp.int32(actions), each, each)
        options = jnp.append(each, jnp.int32(NO_ADVICE))[:, None]
        advice = jnp.broadcast_to(options, (actions + 1, columns))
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


_standard_events = Program(_events_by_group, ("actions",))


def _check_events(event: np.ndarray, count: int, mdp: MDP, actions: int) -> None:
    is_wrong = ((event < 0) | (event >= count)) & (mdp.probability > 0)
    if is_wrong.any():
        index = first_true(is_wrong)
        raise InputError(
            f"the human's event gives {event[index]}, which is not in 0 to {count - 1}, for the "
            f"state of index {index[1]} and the action of index {index[2] % actions}"
        )


@program("events", "dense")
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
