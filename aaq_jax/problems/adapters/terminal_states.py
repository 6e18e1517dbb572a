"""What a mask of terminal states does to the outcomes of a model that came as arrays."""

from typing import NamedTuple

import numpy as np

from aaq_jax.problems.mdp import OutcomeRows
from aaq_jax.support.checks import notify
from aaq_jax.support.labels import Labels


class ArrayModel(NamedTuple):
    """A model as any layout gives it.

    Attributes:
        available: bool [state, action].
        own_reward: [state, action]; None if the rewards are by outcome.
        is_by_state: the rewards were given as [state].
    """

    available: np.ndarray
    rows: OutcomeRows
    own_reward: np.ndarray | None
    is_by_state: bool = False


def end_at(
    model: ArrayModel, ends: np.ndarray, start: np.ndarray | None, states: Labels
) -> ArrayModel:
    """The model in which these states end the episode, once their own reward is earned.

    That reward is discounted like any other, so a state that pays takes a step of its own. Arriving
    in one that pays nothing is the end.
    """
    state, action, next_state, probability, reward, _ = map(np.asarray, model.rows)
    # Counts that were divided by their sum leave 0/0 in the row of a state that is never left.
    probability = np.where(ends[state] & np.isnan(probability), 0.0, probability)
    leaves = (next_state != state) & (probability > 0) & model.available[state, action]
    leads_on = ends & np.isin(np.arange(len(ends)), state[leaves])
    # Such as a depot, from which an episode sets out and with the return to which it ends.
    sets_out = leads_on & (False if start is None else start > 0)
    stops = ends & ~sets_out
    _remark(states, sets_out, "is a start too, so its row and reward hold only at the start")
    _remark(states, leads_on & stops, "ends the episode, so where its row leads is not used")

    own = np.zeros(model.available.shape)
    if model.own_reward is None:  # the outcome that arrives has paid already
        reward = np.where(stops[state] & (reward != 0), 0.0, reward)
    else:
        own = np.where(model.available, model.own_reward, 0.0)
    pays = stops & (own != 0).any(axis=1)
    if pays.any() and not model.is_by_state and not _is_plainly_by_state(model, own, pays):
        fault = "has a reward, which is earned once, on the step after arriving"
        _remark(states, pays, fault, "; if arriving is the end, set that reward to 0")

    available = model.available | (stops & ~model.available.any(axis=1))[:, None]
    has_row = np.zeros_like(available)
    has_row[state[probability != 0], action[probability != 0]] = True
    lacking = np.nonzero(stops[:, None] & available & ~(has_row & model.available))
    next_state = np.where(stops[state], state, next_state)
    terminal = stops[state] | (ends & ~pays)[next_state]
    given = state, action, next_state, probability, reward, terminal
    count = len(lacking[0])
    added = *lacking, lacking[0], np.ones(count), own[lacking], np.ones(count, bool)
    is_replaced = np.zeros_like(available)
    is_replaced[lacking] = True
    kept = ~is_replaced[state, action]
    columns = (np.append(old[kept], new) for old, new in zip(given, added, strict=True))
    return model._replace(available=available, rows=OutcomeRows(*columns))


def _is_plainly_by_state(model: ArrayModel, own: np.ndarray, pays: np.ndarray) -> bool:
    """No reward depends on the action, and the ends' are not just the cost of every step."""
    most = np.where(model.available, own, -np.inf).max(axis=1)
    is_flat = ((own == most[:, None]) | ~model.available).all()
    return bool(is_flat and not np.isin(most[pays], most[~pays]).any())


def _remark(states: Labels, marked: np.ndarray, what: str, remedy: str = "") -> None:
    if count := int(marked.sum()):
        others = f" ({count:,} such states)" if count > 1 else ""
        notify(f"the terminal state {states[int(marked.argmax())]!r} {what}{others}{remedy}")
