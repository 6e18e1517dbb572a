"""Episodes that are cut off, and endings that the case does not explain."""

from dataclasses import replace

import numpy as np

from aaq_jax.logs import thresholds
from aaq_jax.logs.diagnostics import Diagnostic, diagnose
from aaq_jax.logs.inference import correlation_p_value
from aaq_jax.logs.log import OutcomeLog
from aaq_jax.logs.nuisances import Nuisances, least_propensity
from aaq_jax.support.checks import InputError


def censoring_weights(log: OutcomeLog, nuisances: Nuisances, discount: float) -> np.ndarray:
    """Inverse-probability-of-censoring weights (Robins and Rotnitzky 1992), [row].

    A row that is cut off has no r + λ·V(x'), and gets 0. One that goes on gets
    1 / P(not cut off | x, advice, u, no ending), and one that ends gets 1. Merely dropping the
    first kind would make endings look likelier than they are.
    """
    is_cut = log.next_state < 0
    if not is_cut.any() or not discount:
        return np.ones(len(log))
    _require_transitions(log)
    weight, at_risk = 1.0 * ~is_cut, 1.0 * ~log.terminal
    least = least_propensity(weight[~log.terminal].mean())
    # Where all like rows were cut off, those of the same advice stand in, and then all of the case.
    for group in log.option * len(log.actions) + log.action, log.option, 0 * log.option:
        chance = weight - nuisances.residuals_within(group, weight, at_risk)
        weight = weight / chance.clip(least, 1)
        if chance[is_cut].min() >= least:
            break
    return weight


def _require_transitions(log: OutcomeLog) -> None:
    if not log.goes_on.any():
        raise InputError("no row of the log leads to another; mark the endings as terminal")


def continue_from_dead_ends(log: OutcomeLog) -> tuple[OutcomeLog, list[Diagnostic]]:
    """In a state that no row is seen to leave, rows that are cut off go on as the whole log does.

    No other row could stand in for them, so their rewards would be lost.
    """
    is_left = np.bincount(log.state, log.goes_on, len(log.states)) > 0
    is_stuck = (log.next_state < 0) & ~is_left[log.state]
    if not is_stuck.any():
        return log, []
    _require_transitions(log)
    first = log.states[log.state[is_stuck.argmax()]]
    note = diagnose("censored_states", rows=is_stuck.sum(), state=first)
    return borrow_next_states(log, is_stuck, np.zeros(len(log), np.int64)), [note]


def borrow_next_states(log: OutcomeLog, takes: np.ndarray, cell: np.ndarray) -> OutcomeLog:
    """The rows that `takes` marks go on as any others of their cell did, in proportion."""
    next_state, takers, donors = (
        log.next_state.copy(),
        np.flatnonzero(takes),
        np.flatnonzero(log.goes_on),
    )
    takers = takers[np.argsort(cell[takers], kind="stable")]
    donors = donors[np.lexsort((next_state[donors], cell[donors]))]
    first, last = (np.searchsorted(cell[donors], cell[takers], s) for s in ("left", "right"))
    begin, end = (np.searchsorted(cell[takers], cell[takers], s) for s in ("left", "right"))
    place = (np.arange(len(takers)) - begin + 0.5) / (end - begin)
    chosen = (first + place * (last - first)).astype(np.int64)[last > first]
    next_state[takers[last > first]] = next_state[donors[chosen]]
    return replace(log, next_state=next_state)


def endings_depend_on_visit(log: OutcomeLog, nuisances: Nuisances, discount: float) -> bool:
    """Given the case and the action, as when every episode has four visits."""
    if log.begins is None or log.begins.all() or not log.terminal.any() or not discount:
        return False
    ends, visit = (
        nuisances.residuals_within(log.action, values, np.ones(len(log)))
        for values in (1.0 * log.terminal, log.visit_numbers())
    )
    scale = np.linalg.norm(ends) * np.linalg.norm(visit)
    p_value = correlation_p_value(ends, visit, np.arange(len(log)))
    is_large = abs(ends @ visit) > thresholds.SMALL_SHARE * scale
    return bool(is_large and p_value < thresholds.STRICT_TEST_LEVEL)
