"""A basis as importance weights: α, such that the mean of α·Y given x is the value of an option.

basis      an advice a                          no advice
advice     1[a was advised] / e(a)              1[none was] / e(none)
informed   the same                             1[u was not the advice] / P(a habit of u would show)
coin       (θ·1[u = a] + (1−θ)·b(u)) / P(u)     b(u) / P(u)
"""

from typing import NamedTuple

import numpy as np

from aaq_jax.logs.bases import ADVICE, BASES, COIN, INFORMED, MINOR_SHARE, NEEDS
from aaq_jax.logs.features.decisions import RARE, Chances, least_chance
from aaq_jax.logs.log import Log
from aaq_jax.support.checks import InputError

_LEAST_COVERED_SHARE = 0.1


class Importance(NamedTuple):
    """All [row, option], with no advice last, or [row, action].

    Attributes:
        precision: of a row's estimate of an advice's advantage, up to a factor.
        is_covered: bool: the log has enough such cases under the option.
        realised: how much of each advice's advantage the log's own mean outcome holds.
    """

    weights: np.ndarray
    precision: np.ndarray
    is_covered: np.ndarray
    realised: np.ndarray

    @property
    def may_advise(self) -> np.ndarray:
        return self.is_covered[:, :-1] & self.is_covered[:, -1:]

    def take(self, rows: np.ndarray) -> "Importance":
        return Importance(*(table[rows] for table in self))

    def of(self, advice: np.ndarray) -> np.ndarray:
        """Each row's α for its own entry of `advice`."""
        return self.weights[np.arange(len(advice)), advice]


class Behaviour(NamedTuple):
    """The people of a log with features.

    Attributes:
        baseline: [row, action].
        logged: the θ of each advice in the log, [action].
        planned: the θ to plan for, if it is not the log's.
    """

    chances: Chances
    baseline: np.ndarray
    logged: np.ndarray
    planned: float | None


def choose_basis(
    log: Log, behaviour: Behaviour, assume: str | None, weakest: int, min_visits: int
) -> tuple[int, Importance]:
    """The one asked for; or the weakest that compares a fair part of what the next would."""
    allowed = range(weakest, COIN + 1) if assume is None else [BASES.index(assume)]
    found = {basis: _importance(log, behaviour, basis, min_visits) for basis in allowed}
    covered = {basis: each.may_advise.any(axis=1).mean() for basis, each in found.items()}
    if assume is not None and allowed[0] != COIN and not covered[allowed[0]]:
        raise InputError(
            f"the basis {assume} needs, among similar cases, {NEEDS[allowed[0]]}; this log has none"
        )
    least = {
        ADVICE: max(_LEAST_COVERED_SHARE, covered.get(INFORMED, 0) / 2),
        INFORMED: _LEAST_COVERED_SHARE,
    }
    basis = next((basis for basis in allowed[:-1] if covered[basis] >= least[basis]), allowed[-1])
    return basis, found[basis]


def _importance(log: Log, behaviour: Behaviour, basis: int, min_visits: int) -> Importance:
    if basis == COIN:
        return _by_coin(log, behaviour, min_visits)
    chances, rows = behaviour.chances, np.arange(len(log))
    inverse = 1 / np.maximum(chances.advised, chances.least / 2)
    option = log.recommended % inverse.shape[1]
    weights, is_covered = np.zeros(inverse.shape), chances.is_seen
    weights[rows, option] = inverse[rows, option]
    if basis == INFORMED:
        ignored = chances.advised[:, :-1] * (1 - behaviour.logged)
        shows = chances.advised[:, -1:] + ignored.sum(axis=1, keepdims=True) - ignored
        least = min(RARE / 2, chances.least.max())
        weights[:, -1] = (log.action != log.recommended) / shows[rows, log.action].clip(least / 2)
        inverse[:, -1] = (behaviour.baseline / shows.clip(least / 2)).sum(axis=1)
        is_covered[:, -1] = (behaviour.baseline * (shows < least)).sum(axis=1) <= MINOR_SHARE
        is_covered[:, -1] &= chances.is_compared | chances.is_seen[:, -1]
    weights *= chances.weight[:, None]
    weights[~is_covered[:, -1], -1] = 1  # the log's own outcome stands in, and is marked as a guess
    scale = np.ones(len(log.actions))
    if behaviour.planned is not None:
        scale = behaviour.planned / behaviour.logged.clip(0.05)
        weights[:, :-1] += (scale - 1) * (weights[:, :-1] - weights[:, -1:])
    precision = 1 / (inverse[:, :-1] + inverse[:, -1:])
    return Importance(weights, precision, is_covered, chances.advised[:, :-1] / scale.clip(1e-3))


def _by_coin(log: Log, behaviour: Behaviour, min_visits: int) -> Importance:
    chances, baseline, rows = behaviour.chances, behaviour.baseline, np.arange(len(log))
    logged = float(behaviour.logged.mean())
    adherence = logged if behaviour.planned is None else behaviour.planned
    least = least_chance(log.action, len(log.actions), min_visits)
    inverse = 1 / np.maximum(chances.taken, least / 2)
    of_habit = (baseline * inverse)[rows, log.action]
    weights = np.outer(of_habit, [*[1 - adherence] * len(log.actions), 1])
    weights[rows, log.action] += adherence * inverse[rows, log.action]
    is_seen = chances.taken >= least
    shows_habit = (baseline * ~is_seen).sum(axis=1) <= MINOR_SHARE
    weights[~shows_habit, -1] = 1
    spread = (baseline**2 * inverse).sum(axis=1, keepdims=True) + (1 - 2 * baseline) * inverse
    realised = chances.advised[:, :-1] * logged / max(adherence, 1e-3)
    return Importance(weights, 1 / (spread + 1), np.column_stack([is_seen, shows_habit]), realised)
