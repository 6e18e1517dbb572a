"""The identifying assumption, or basis, on which a log values advice, and where it has overlap.

basis      assumes                                  no advice is worth
initial    people left alone keep a first answer    that answer's outcome, row by row
advice     the advice is unconfounded               the mean of the rows with none
informed   also that following is random            that of rows whose action was not the advice
coin       also that the action is unconfounded     Σ b·Q, with Q the mean by the action taken

On the first three, an advice is worth the mean of the rows that showed it. On the coin, which is
the model of Faros, Dave and Malikopoulos, it is worth θ·Q(x, advice) + (1−θ)·Σ b·Q.
"""

from typing import NamedTuple

import numpy as np

from aaq_jax.humans.coin import NO_ADVICE
from aaq_jax.logs import thresholds
from aaq_jax.logs.adherence import Adherence
from aaq_jax.logs.diagnostics import Diagnostic, diagnose
from aaq_jax.logs.log import OutcomeLog
from aaq_jax.logs.nuisances import Nuisances, Probabilities, least_share
from aaq_jax.logs.options import Options
from aaq_jax.support.checks import InputError

ADVICE, INFORMED, COIN = BASES = "advice", "informed", "coin"
"""From the weakest assumption to the strongest."""

INITIAL = "initial"
"""It cannot be assumed, but comes with the role `initial_reward`."""

_NEEDS = {
    ADVICE: "rows with the advice and rows with none",
    INFORMED: "rows under two different advices, some of them not followed",
}


class Overlap(NamedTuple):
    """What a log can value on one basis.

    Attributes:
        of_baseline: bool [case]: it shows what comes of no advice.
        of_advice: bool [case, action]: and also what comes of this advice.
    """

    of_baseline: np.ndarray
    of_advice: np.ndarray


class Identification(NamedTuple):
    """How a log's advice is valued.

    Attributes:
        comparison: the basis by which rows are compared.
        basis: the one that the values rest on. It is stronger if they are scaled to another θ.
    """

    comparison: str
    basis: str
    overlap: Overlap
    diagnostics: list[Diagnostic]


def identify(
    nuisances: Nuisances, adherence: Adherence, rule: np.ndarray | None, options: Options
) -> Identification:
    """The basis that was asked for, or else the weakest that compares a fair share of the cases.

    The other cases are trimmed: they get no advice, and a stronger basis is never assumed for them.

    Args:
        rule: the advice to value, [case]; None if it is to be chosen.
    """
    log, found = nuisances.log, []
    if isinstance(log, OutcomeLog) and log.initial_reward is not None:
        everywhere = np.ones(log.shape, bool)
        return Identification(INITIAL, INITIAL, Overlap(everywhere[:, 0], everywhere), [])
    is_what_if = options.adherence is not None
    overlaps = {basis: _overlap(nuisances, adherence, basis, options) for basis in BASES}
    can_scale = not is_what_if or adherence.overall.low >= thresholds.MIN_SCALABLE_ADHERENCE
    shares = _compared_shares(nuisances, overlaps, rule)
    if not log.has_actions:
        comparison = ADVICE
    elif options.assume is not None:
        comparison = options.assume
        if comparison != COIN and not (can_scale and _share(nuisances, overlaps[comparison], rule)):
            needs = _NEEDS[comparison] if can_scale else "a θ that is clearly above 0, to scale it"
            weakest = _weakest(nuisances, shares, options) if can_scale else COIN
            raise InputError(
                f"the basis {comparison} needs, among like cases, {needs}; this log has none. The "
                f"weakest that it allows is {weakest}"
            )
    elif (comparison := _weakest(nuisances, shares, options)) == COIN:
        found.append(diagnose("no_comparison"))
    elif not can_scale:
        comparison = COIN
        found.append(diagnose("adherence_too_low_to_scale", low=adherence.overall.low))
    overlap = overlaps[comparison]
    if options.shares_rows:
        overlap = _with_neighbours(nuisances, overlap, comparison)
    if (lacking := ~overlap.of_baseline[log.state]).mean() >= thresholds.REPORTED_SHARE:
        where = nuisances.where_most(lacking)
        found.append(diagnose("baseline_unidentified", share=lacking.mean(), where=where))
    basis = INFORMED if is_what_if and comparison == ADVICE else comparison
    return Identification(comparison, basis, overlap, found)


def trimmed(advice: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """The advice, [case], with none wherever it is not `allowed`, [case, action]."""
    return np.where(allowed[np.arange(len(advice)), advice], advice, NO_ADVICE)


def habit_propensity(nuisances: Nuisances, adherence: Adherence) -> Probabilities:
    """The chance that a habit of u shows as such: no advice, or other advice that is ignored."""
    propensity, least = nuisances.propensity
    ignored = propensity[:, :-1] * (1 - adherence.of_each_advice())
    shows = propensity[:, -1:] + ignored.sum(axis=1, keepdims=True) - ignored
    # It is a product of two chances, so it may be half as small as one.
    return Probabilities(
        shows, least.max(axis=-1, keepdims=True).clip(0, thresholds.MIN_PROPENSITY / 2)
    )


def is_unanimous(nuisances: Nuisances, adherence: Adherence) -> np.ndarray:
    """bool [case]: all took one action, though many must have ignored the advice.

    So it is their habit too, with no need of other advice to show it.
    """
    ignoring = np.nan_to_num(1 - adherence.overall.high) * nuisances.log.visits
    if not adherence.overall.identified or ignoring.max() < thresholds.FEW_ROWS:
        return np.zeros(len(ignoring), bool)
    return (ignoring >= thresholds.FEW_ROWS) & (nuisances.action_propensity.table.max(axis=1) == 1)


def _overlap(nuisances: Nuisances, adherence: Adherence, basis: str, options: Options) -> Overlap:
    def shows_habit(chance: Probabilities) -> np.ndarray:
        return (adherence.baseline * ~chance.overlaps).sum(axis=1) <= thresholds.NEGLIGIBLE_SHARE

    options_seen, is_compared = nuisances.propensity.overlaps, nuisances.is_compared
    if basis == COIN:
        of_baseline = shows_habit(nuisances.action_propensity)
        seen = nuisances.action_propensity.overlaps
    else:
        of_baseline, seen = options_seen[:, -1], options_seen[:, :-1] & is_compared[:, None]
    if basis == INFORMED:
        by_other_advice = is_compared & shows_habit(habit_propensity(nuisances, adherence))
        of_baseline = of_baseline | by_other_advice | is_unanimous(nuisances, adherence)
    if options.shares_rows:
        seen = np.broadcast_to(seen.any(axis=0), seen.shape)
    return Overlap(of_baseline | (nuisances.log.visits == 0), seen & of_baseline[:, None])


def _with_neighbours(nuisances: Nuisances, overlap: Overlap, basis: str) -> Overlap:
    """Where rows are shared, a small state leans on its neighbours for those that it lacks."""
    of_baseline = overlap.of_baseline | (nuisances.log.visits < thresholds.MANY_ROWS)
    of_baseline |= basis == COIN
    return Overlap(of_baseline, of_baseline[:, None] & overlap.of_advice.any(axis=0))


def _share(nuisances: Nuisances, overlap: Overlap, rule: np.ndarray | None) -> float:
    """Of the rows whose cases get advice, in the log or by the rule: those that can be valued."""
    if rule is None or (rule == NO_ADVICE).all():
        matters = nuisances.propensity.overlaps[:, :-1].any(axis=1)
        is_valued = overlap.of_advice.any(axis=1)
    else:
        matters, is_valued = rule != NO_ADVICE, trimmed(rule, overlap.of_advice) != NO_ADVICE
    rows = nuisances.log.visits * matters
    return float(rows @ is_valued / max(rows.sum(), 1))


def _compared_shares(
    nuisances: Nuisances, overlaps: dict[str, Overlap], rule: np.ndarray | None
) -> dict[str, float]:
    """With a single advice, `informed` would only add those who declined it, so it counts for 0."""
    has_two_advices = nuisances.propensity.overlaps[:, :-1].sum(axis=1, keepdims=True) > 1
    informed = overlaps[INFORMED]
    informed = informed._replace(of_advice=informed.of_advice & has_two_advices)
    return {
        ADVICE: _share(nuisances, overlaps[ADVICE], rule),
        INFORMED: _share(nuisances, informed, rule),
    }


def _weakest(nuisances: Nuisances, shares: dict[str, float], options: Options) -> str:
    """`advice` gives way to `informed` if it has few unadvised rows, or compares under half."""
    usable = [basis for basis, share in shares.items() if share >= thresholds.SMALL_SHARE]
    if len(usable) < 2:
        return next(iter(usable), COIN)
    unadvised = nuisances.log.recommended < 0
    has_rows = unadvised.mean() >= least_share(len(unadvised), options.min_visits)
    return ADVICE if has_rows and shares[ADVICE] >= shares[INFORMED] / 2 else INFORMED
