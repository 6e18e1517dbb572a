"""θ from a log: for all, by advice and by person."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.special

from aaq_jax.humans.contrast import NORMAL_95, agreement_bound, contrast_variance, ratio_interval
from aaq_jax.logs.diagnostics import Diagnostic
from aaq_jax.logs.intervals import Estimate, Interval, differ, differ_by_group
from aaq_jax.logs.log import FEW_ROWS, Log, commonest, group_means
from aaq_jax.logs.nuisances import NEGLIGIBLE_SHARE, CellMeans, Nuisances
from aaq_jax.logs.random_effects import Contrast, RandomEffects, fit_random_effects

_MOST_ADVICES = 10
"""The commonest, of which each gets a θ or a bound of its own."""


class Adherence(NamedTuple):
    """What the decisions alone tell of the people in a log.

    Attributes:
        overall: if θ is not identified, NaN with the range that the data allow.
        baseline: b(u|x), given or estimated, [case, action].
        contrast: each row's part in θ̂.
        by_advice: θ for each advice, by index; empty unless it differs.
    """

    overall: Interval
    baseline: np.ndarray
    contrast: Contrast | None = None
    by_advice: dict[int, Interval] = {}  # noqa: RUF012
    people: RandomEffects = RandomEffects()
    diagnostics: tuple[Diagnostic, ...] = ()

    @property
    def differs_by_case(self) -> bool:
        return any(each.code == "adherence_differs" for each in self.diagnostics)


def action_weights(nuisances: Nuisances) -> np.ndarray:
    """Rows whose action is known stand in for those of their arm whose action is not."""
    known, arm = nuisances.log.action >= 0, nuisances.log.advice + 1
    return nuisances.weight * known / group_means(arm, known).clip(1e-9)


def estimate_adherence(nuisances: Nuisances, given: np.ndarray | None) -> Adherence:
    """`given` is the baseline, [case, action], if it is known."""
    log = nuisances.log
    if not (log.action >= 0).any():
        return Adherence(Interval(), np.full((len(nuisances.propensity), len(log.actions)), np.nan))
    if log.initial is not None:
        return _from_first_answers(nuisances)
    is_only_advice = log.sole_advice is not None and log.is_assigned is None
    if log.passes_on and log.computed is None and not is_only_advice:
        return _bounded(nuisances)
    return _g_estimate(nuisances, given)


def _g_estimate(nuisances: Nuisances, given: np.ndarray | None) -> Adherence:
    """θ as a doubly robust instrumental-variable ratio: g-estimation, after Robins (1994).

    With T = 1[a was taken] and D = 1[a was advised, or taken unadvised], T − θ·D has the mean
    (1−θ)·b(a|x) whatever the advice. So it is unrelated to Z = 1[a was advised] − e(a|x), and

        θ = Σ Z·(T − b) / Σ Z·(D − b),    summed over rows and actions a.

    That holds if either e or b is right, so with a known baseline e may be 0. The interval is the
    score interval, widened for clusters.
    """
    log, weight, propensity = nuisances.log, action_weights(nuisances), nuisances.advice_chances
    if given is None:
        has_choice = nuisances.overlaps(nuisances.propensity, 1).sum(axis=1) > 1
        weight = weight * has_choice[nuisances.case]
    else:
        propensity = 0 * propensity
    baseline = 0 * propensity if given is None else given
    contrast = _contrast(nuisances, weight, propensity, baseline)
    if contrast.opportunity.sum() <= 1e-9:
        return _unidentified(nuisances, given)
    if given is None:  # the baseline only lowers the variance, so a first θ will do to estimate it
        baseline = nuisances.baseline(contrast.ratio())
        contrast = _contrast(nuisances, weight, propensity, baseline)
    total, clusters = Contrast(*(column.sum() for column in contrast)), nuisances.clusters
    z = NORMAL_95
    if len(clusters.groupings) > 1:
        clustered = clusters.interval(contrast.estimate()).error * total.opportunity
        z *= max(clustered / np.sqrt(total.variance(contrast.ratio()).clip(0.25)), 1)
    overall, people = Interval(*ratio_interval(*total, z=z)), RandomEffects()
    if not clusters.is_cluster_randomised:
        people = fit_random_effects(log, contrast)
    by_advice = _by_advice(nuisances, weight, baseline)
    return Adherence(overall, baseline, contrast, by_advice, people, _by_case(nuisances, contrast))


def _contrast(
    nuisances: Nuisances, weight: np.ndarray, propensity: np.ndarray, baseline: np.ndarray
) -> Contrast:
    log, case, shown = nuisances.log, nuisances.case, nuisances.log.recommended >= 0
    of_advice, of_action = (case, log.recommended), propensity[case, log.action]
    by_habit = shown * baseline[of_advice] - (propensity * baseline).sum(axis=1)[case]
    agreement = log.followed - of_action - by_habit
    opportunity = np.where(shown, 1 - propensity[of_advice], -of_action) - by_habit
    linear, quadratic = (
        weight**2 * term[of_advice] for term in contrast_variance(propensity, baseline)
    )
    return Contrast(weight * agreement, weight * opportunity, linear, quadratic)


def _from_first_answers(nuisances: Nuisances) -> Adherence:
    """With the first answer as the state, θ is the share who switch to advice that differs from it,
    less the share who switch that way unasked. If no row shows those, they are taken to be none."""
    log, habit = nuisances.log, np.eye(len(nuisances.log.actions))
    assert log.initial is not None
    by_answer = replace(
        log, states=log.actions, state=log.initial, features=(), passes_on=False, propensity=None
    )
    cells = CellMeans(by_answer, nuisances.clusters, nuisances.options, nuisances.workers)
    if not (found := _g_estimate(cells, None)).overall.is_known:
        found = _g_estimate(cells, habit)
    notes = () if found.overall.is_known else found.diagnostics
    return found._replace(baseline=habit[log.initial], by_advice={}, diagnostics=notes)


def switching(log: Log) -> tuple[float, float]:
    """The shares who switched to the advice from their first answer, and away from it."""
    if log.initial is None:
        return np.nan, np.nan
    known, agrees = log.could_follow, log.recommended == log.initial
    switched = log.followed[known & ~agrees], ~log.followed[known & agrees]
    toward, against = (float(each.mean()) if len(each) else np.nan for each in switched)
    return toward, against


def _by_advice(
    nuisances: Nuisances, weight: np.ndarray, baseline: np.ndarray
) -> dict[int, Interval]:
    """The same ratio from the rows with one advice or with none."""
    log, case, found = nuisances.log, nuisances.case, {}
    overlaps, of_none = nuisances.overlaps(nuisances.propensity), nuisances.propensity[:, -1]
    for advice in [] if log.passes_on else sorted(commonest(log.recommended, _MOST_ADVICES)):
        advised, taken = log.recommended == advice, log.action == advice
        rows = (advised | ~log.shown) & (overlaps[:, advice] & overlaps[:, -1])[case]
        of_advice = nuisances.propensity[:, advice]
        chance = of_advice / (of_advice + of_none).clip(1e-300)
        z, habit = weight * rows * (advised - chance[case]), baseline[case, advice]
        if (opportunity := z * ((advised | taken) - habit)).sum() >= FEW_ROWS:
            estimate = Estimate.ratio(z * (taken - habit), opportunity, rare_size=1)
            found[advice] = nuisances.clusters.interval(estimate)
    levels = list(found.values())
    if differ(levels) < 0.001 and np.ptp([each.value for each in levels]) > NEGLIGIBLE_SHARE:
        return {advice: Interval(*np.clip(own, 0, 1).tolist()) for advice, own in found.items()}
    return {}


def _by_case(nuisances: Nuisances, contrast: Contrast) -> tuple[Diagnostic, ...]:
    """A note, if θ clearly differs between states, or between the groups by some feature."""
    errors, partitions = contrast.errors(contrast.ratio()), nuisances.log.partitions
    for variable, _, group in partitions:
        p_value, spread = differ_by_group(errors, group, nuisances.clusters.groupings[-1])
        is_large = spread > NEGLIGIBLE_SHARE * contrast.opportunity.mean()
        if is_large and p_value < 0.001 / len(partitions):
            message = f"θ differs by {variable}, so the θ that is given is a weighted mean"
            return (Diagnostic("adherence_differs", message, "", {"variable": variable}),)
    return ()


def _unidentified(nuisances: Nuisances, given: np.ndarray | None) -> Adherence:
    """Habit alone could explain all agreement, but θ cannot exceed that of any group."""
    log = nuisances.log
    if given is None:
        cells = [x.group * (len(log.actions) + 1) + log.recommended + 1 for x in log.partitions]
        followed = np.hstack([np.bincount(cell, log.followed) for cell in cells])
        advised = np.hstack([np.bincount(cell, log.could_follow) for cell in cells])
        baseline, high = nuisances.baseline(0), agreement_bound(followed, advised)
        cause = "like cases always got the same advice, or always did as it says"
    else:
        baseline, high, cause = given, 1.0, "the advice always equals the baseline"
    cause = cause if log.could_follow.any() else "no advice was shown"
    message = f"{cause}, so θ cannot be told from habit"
    found = Diagnostic("adherence_unidentified", message, "", {"high": high})
    return Adherence(Interval(np.nan, 0.0, high), baseline, diagnostics=(found,))


def _bounded(nuisances: Nuisances) -> Adherence:
    """The range of θ, however the adviser's own advice went with the habit.

    θ = s / (s + m), where advice switched a share s of the actions and was missed in a share m.
    Without the advice of the unadvised rows, s is at least the change in any one action's share,
    and at most the share who agreed with the advice (Fréchet's bounds).
    """
    log, case, clusters = nuisances.log, nuisances.case, nuisances.clusters
    weight = action_weights(nuisances) / nuisances.floored(nuisances.propensity)[case, log.advice]
    if (is_compared := nuisances.overlaps(nuisances.propensity)[case].all(axis=1)).any():
        weight = weight * is_compared
    if_shown, if_not = weight * log.shown, weight * ~log.shown
    if not (advised := weight * (log.recommended >= 0)).any():
        return _unidentified(nuisances, None)
    agreement = clusters.interval(Estimate.ratio(advised * log.followed, advised, rare_size=1))
    actions, switched = commonest(log.action, _MOST_ADVICES) if is_compared.any() else [], 0.0
    for action in actions:
        took = log.action == action
        one, other = (Estimate.ratio(own * took, own) for own in (if_shown, if_not))
        opposite = Estimate(-other.value, -other.influence, other.leverage)
        change = clusters.interval(one.plus(opposite))
        margin = -scipy.special.ndtri(0.025 / len(actions)) * change.error
        switched = max(switched, abs(change.value) - margin)
    missed = (1 - agreement.low) * advised.sum() / if_shown.sum()
    high = min(agreement.high, 1.0)
    low = min(float(switched / max(switched + missed, 1e-300)), high)
    found = Diagnostic(
        "adherence_bounded",
        "people may have agreed with the adviser because both saw the same thing, so θ is only "
        "bounded",
        "log the advice that was withheld, or the first answer",
        {"low": low, "high": high},
    )
    unadvised = nuisances.chances(np.where(log.shown, -1, log.action), len(log.actions))
    return Adherence(Interval(np.nan, low, high), unadvised, diagnostics=(found,))
