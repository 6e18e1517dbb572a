"""Cautious advice from a log, valued on rows that had no part in choosing it."""

from typing import Any, NamedTuple

import numpy as np
import scipy.special

from aaq_jax.humans.adherence import NO_ADVICE
from aaq_jax.humans.contrast import estimate_baseline
from aaq_jax.logs.empirical import EmpiricalModel, Estimate
from aaq_jax.logs.estimation import cautions, estimate_adherence
from aaq_jax.logs.fit_result import Fit
from aaq_jax.logs.log import Log
from aaq_jax.support.checks import notify

RISK = 0.05
"""The chance allowed that any action is taken for better than the baseline when it is not."""

HELD_OUT = 1 / 3
_FEW_ROWS = 300
_FEWEST_EPISODES = 30
_FEWEST_HABIT_ROWS = 30


class Options(NamedTuple):
    """The checked arguments of `fit`."""

    adherence: float | None
    discount: float
    start: int | None
    features: np.ndarray | None
    min_visits: int
    seed: int


def choose_advice(model: EmpiricalModel, adherence: float, min_visits: int) -> np.ndarray:
    """Policy iteration that leaves the baseline only for a well-supported, clear advantage."""
    advice = np.full(model.log.shape[0], NO_ADVICE)
    supported = (model.smoother.support >= min_visits) & (model.baseline < 1)
    # Among many actions some look good by luck, so the risk is shared out over all the tests.
    tests = np.clip(supported.sum(), 1, model.smoother.unknowns)
    needed = scipy.special.stdtrit(model.smoother.support.clip(2) - 1, 1 - RISK / tests)
    for _ in range(8):  # a test can flip back and forth; any advice in such a cycle has passed it
        _, value, q, errors = model.evaluate(advice, adherence)
        advantage = q - (model.baseline * q).sum(axis=1, keepdims=True)
        variance = model.smoother.advantage_variance(model.noise(errors), model.baseline)
        error = np.sqrt(variance.clip(0)) + 1e-7 * np.abs(value).max()
        clear = supported & (advantage > needed * error)
        best = np.where(clear, advantage - error, -np.inf).argmax(axis=1)
        advice, before = np.where(clear.any(axis=1), best, NO_ADVICE), advice
        if np.array_equal(advice, before):
            break
    return advice


def _estimates(
    model: EmpiricalModel, advice: np.ndarray, adherence: float, start: np.ndarray
) -> dict[str, Estimate]:
    advised = model.estimate(advice, adherence, start)
    habitual = model.estimate(np.full_like(advice, NO_ADVICE), 0.0, start)
    return {"value": advised, "improvement": advised.minus(habitual)}


def _stands_as_a_whole(
    model: EmpiricalModel, advice: np.ndarray, adherence: float, habit_rows: np.ndarray
) -> bool:
    """A test in one state takes the values of later states on trust. This one does not."""
    everywhere = model.smoother.counts.any(axis=1)
    # At θ = 0 no advice improves anything, so ask what it does when it is sometimes followed.
    level, start = max(adherence, 0.01), everywhere / everywhere.sum()
    improvement = _estimates(model, advice, level, start)["improvement"]
    return improvement.value > model.margin(improvement, habit_rows, 0)


def _held_out(log: Log, seed: int) -> np.ndarray:
    """A random third of the episodes, or of the rows if there are few episodes."""
    many = log.episode is not None and log.episode.max() + 1 >= _FEWEST_EPISODES
    group = log.episode if many else np.arange(len(log.state))
    rank = np.random.default_rng(seed).permutation(group.max() + 1)
    return rank[group] < HELD_OUT * len(rank)


def _start(log: Log, named: int | None) -> np.ndarray:
    if named is not None:
        firsts = np.array([named])
    elif log.episode is not None:
        firsts = log.state[np.unique(log.episode, return_index=True)[1]]
    else:
        firsts = np.unique(log.state)
    return np.bincount(firsts, minlength=log.shape[0]) / len(firsts)


def _values(
    scoring: EmpiricalModel,
    choosing: EmpiricalModel,
    advice: np.ndarray,
    levels: tuple[float, float, float],
    start: np.ndarray,
    habit_rows: np.ndarray,
) -> dict[str, float]:
    """The value fields of a Fit, at θ = levels[0] with the interval levels[1:]."""
    swing = np.ptp([scoring.evaluate(advice, level).value @ start for level in levels[1:]]) / 2
    held_out, chosen = (_estimates(part, advice, levels[0], start) for part in (scoring, choosing))
    values: dict[str, float] = {}
    fewer = len(choosing.log.state) / len(scoring.log.state)
    for name, estimate in held_out.items():
        # Rows that miss a rare, costly outcome look both too good and too certain. The other rows
        # may have seen it, and using their spread does not move the estimate.
        margin = max(
            scoring.margin(estimate, habit_rows, swing),
            choosing.margin(chosen[name], habit_rows, swing, fewer),
        )
        mean = estimate.value
        values |= {name: mean, f"{name}_low": mean - margin, f"{name}_high": mean + margin}
    return values | {"baseline_value": values["value"] - values["improvement"]}


def fit_log(log: Log, given: np.ndarray | None, options: Options) -> Fit:
    counts = log.counts()
    found = estimate_adherence(counts, given)
    notes = cautions(counts, given, found, log.states)
    identified = not np.isnan(found.value)
    if options.adherence is not None:
        levels = (options.adherence,) * 3
    else:  # with only a range, the low end's advice has the best worst case
        levels = (found.value, found.low, found.high) if identified else (found.low,) * 3
    baseline, habit_rows = given, np.full(log.shape[0], np.inf)
    if baseline is None:
        baseline = estimate_baseline(
            counts, found.value if identified else min(levels[0], found.high)
        )
        baseline[baseline.sum(axis=1) == 0] = 1 / log.shape[1]
        habit_rows = (counts.instead + counts.unadvised).sum(axis=1)

    advice, values = np.full(log.shape[0], NO_ADVICE), dict[str, Any]()
    if log.reward is not None and len(log.state) < 2:
        notes.append("one row is too few to choose and to value advice")
    elif log.reward is not None:
        held_out = _held_out(log, options.seed)
        choosing, scoring = (
            EmpiricalModel(log.only(rows), baseline, options.discount, options.features)
            for rows in (~held_out, held_out)
        )
        advice = choose_advice(choosing, levels[0], options.min_visits)
        if not _stands_as_a_whole(choosing, advice, levels[0], habit_rows):
            advice[:] = NO_ADVICE
        values = _values(scoring, choosing, advice, levels, _start(log, options.start), habit_rows)
        if (rows := held_out.sum()) < _FEW_ROWS:
            notes.append(f"only {rows} rows value the advice, so its interval may be too narrow")
        if not identified and options.adherence is None:
            notes.append(
                "values are for θ = 0, the low end of the range; set adherence to ask more"
            )
        reached = np.unique(log.next_state[~log.terminal])
        if len(unseen := np.setdiff1d(reached, log.state)):
            notes.append(
                f"{len(unseen):,} states, such as {log.states[unseen[0]]!r}, are reached but have "
                "no rows, so they take the log's average value; if episodes end there, add a "
                "terminal column"
            )
    for note in notes:
        notify(note)

    # Advising the one action that the human takes anyway is the same as keeping quiet.
    sure = baseline.max(axis=1) > 1 - 1e-6
    if given is None:  # one mixed state suggests that the others only look deterministic
        sure &= (habit_rows >= _FEWEST_HABIT_ROWS) & sure[habit_rows >= 2].all()
    named = np.where(advice >= 0, advice, np.where(sure, baseline.argmax(axis=1), NO_ADVICE))
    taken = log.total().astype(np.int64)
    return Fit(
        *found,
        agreement=counts.followed.sum() / counts.advised.sum() if counts.advised.any() else np.nan,
        baseline=baseline,
        recommendation=named,
        keeps_baseline=advice < 0,
        visits=taken.sum(axis=1),
        support=np.where(named >= 0, taken[np.arange(len(taken)), named], 0),
        planned_adherence=levels[0],
        discount=options.discount,
        states=log.states,
        actions=log.actions,
        notes=tuple(notes),
        **values,
    )
