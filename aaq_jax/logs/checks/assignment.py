"""Whether the arms of a log can be compared: was the advice left to chance, given the case?"""

import functools
import itertools
from collections.abc import Iterator

import numpy as np

from aaq_jax.logs.checks import ASSUMPTION_LEVEL, FEW, LEVEL
from aaq_jax.logs.cross_fitting import log_loss
from aaq_jax.logs.diagnostics import Diagnostic, Veto, block, p_text, share_text
from aaq_jax.logs.effects import standardised_difference
from aaq_jax.logs.intervals import FEWEST_CLUSTERS, Estimate, Interval, differ_by_group
from aaq_jax.logs.log import Log, commonest, group_means
from aaq_jax.logs.models.trees import sample_rows
from aaq_jax.logs.nuisances import CERTAIN, NEGLIGIBLE_SHARE, Nuisances
from aaq_jax.logs.reading.roles import INITIAL
from aaq_jax.support.checks import InputError

_ENOUGH_ROWS = 100_000
_RECORDS_ACTION = 0.6
"""A difference between those who took an action and the others, in standard deviations."""


def check_assignment(nuisances: Nuisances) -> Iterator[Diagnostic]:
    """Given the case, nothing but chance should tell which rows got which advice."""
    log, table, clusters = nuisances.log, nuisances.propensity, nuisances.clusters
    option = log.option
    causes = [("advice_by_period", *each) for each in zip(log.clocks, log.periods.T, strict=True)]
    if log.person is not None and not clusters.is_cluster_randomised:
        causes.append(("advice_by_person", log.title("person"), log.person + 1))
    # A cluster's advice is drawn once. How long the cluster then stays is an outcome.
    drawn = clusters.first_rows()
    for (code, title, group), k in itertools.product(causes, commonest(option, 4)[::-1]):
        surprise = nuisances.weight * ((option == k) - table[nuisances.case, k])
        p_value, spread = differ_by_group(surprise[drawn] - surprise[drawn].mean(), group[drawn])
        if not (p_value < LEVEL / 4 and spread > FEW):
            continue
        if code == "advice_by_period" or _goes_with_outcomes(nuisances, surprise, group):
            message = (
                f"the share of advice differs by {title} ({p_text(p_value)}), so anything else "
                "that does could pass for its effect"
            )
            remedy = (
                f"give each row's chance of advice as the propensity, or make {title} a feature"
            )
            yield block(Veto.ADHERENCE, code, message, remedy, column=title, p_value=p_value)
            return
    if nuisances.options.propensity_model is not None and log.features:
        shares = np.broadcast_to(np.bincount(option) / len(log), (len(log), option.max() + 1))
        if log_loss(table, option) > (1 + NEGLIGIBLE_SHARE) * log_loss(shares, option) + 1e-9:
            message = "propensity_model predicts the advice worse than a constant does"
            yield block(Veto.ADHERENCE, "propensity_model_overfits", message, "give a smoother one")


def check_cluster_sizes(nuisances: Nuisances) -> Iterator[Diagnostic]:
    """Where advice went by person and changed how many rows they have, their rows are no sample."""
    log, clusters = nuisances.log, nuisances.clusters
    if not clusters.is_cluster_randomised or log.is_sequence:
        return
    size, arm = np.log(np.bincount(clusters.assignment)), log.advice[clusters.first_rows()] + 1
    if np.ptp(size) and differ_by_group(size - size.mean(), arm)[0] < LEVEL:
        yield block(
            Veto.ADHERENCE,
            "differential_attrition",
            "people in one arm have more rows than those in another, so advice decides which "
            "decisions occur",
            "give each one's total as a row; or --columns episode=NAME step=NAME with --last-row",
        )


def _outcomes(log: Log, actions: list[int]) -> list[np.ndarray]:
    """Whether each of these actions was taken, and the reward if there is one."""
    taken = [1.0 * (log.action == action) for action in actions]
    return taken if log.reward is None else [*taken, log.reward]


def _goes_with_outcomes(nuisances: Nuisances, surprise: np.ndarray, person: np.ndarray) -> bool:
    """Whether those with more advice differ otherwise too (Mundlak 1978), or are too few to tell.

    If not, their shares are as good as random, and the clustered interval allows for them.
    """
    log = nuisances.log
    share, outcomes = group_means(person, surprise), _outcomes(log, commonest(log.action, 1))
    errors = (nuisances.residuals(each, by=log.advice) for each in outcomes)
    is_few = len(np.unique(person)) < 3 * FEWEST_CLUSTERS
    return is_few or any(nuisances.clusters.slope(each, share).p_value < 0.05 for each in errors)


def check_positivity(nuisances: Nuisances) -> Iterator[Diagnostic]:
    """Logged propensities must have left every row a chance of what like cases got."""
    log = nuisances.log
    if log.propensity is None:
        return
    overlaps = nuisances.overlaps(nuisances.propensity_by_case)
    has_choice, is_certain = (overlaps.sum(axis=1) > 1)[nuisances.case], log.propensity > CERTAIN
    if log.features and not is_certain.all():
        # A smooth model leaves a case on the edge of eligibility half the choice of one inside.
        choice = 1 - nuisances.propensity_by_case.max(axis=1)
        has_choice &= choice > 2 / 3 * np.median(choice[~is_certain])
    remedy = "make what decided that a feature, or leave those rows out"
    if (share := float(np.mean(is_certain & has_choice))) > FEW:
        rows = f"in {share_text(share)} of the rows"
        message = f"{rows} the advice was certain, though like cases got other"
        yield block(Veto.ADHERENCE, "extreme_propensities", message, remedy, share=share)
        return
    for k in () if log.is_of_showing or log.is_ours else commonest(log.option, 10):
        if not (could := overlaps[nuisances.case, k] & ~is_certain).any():
            continue
        reach = Estimate.ratio(could * (log.option == k) / log.propensity, 1.0 * could)
        found = nuisances.clusters.interval(reach)
        if found.value + 4 * found.error < 1 - FEW:  # inverse propensities are skewed
            message = "some advice is rarer than its propensities allow, as if ruled out for some"
            yield block(Veto.ADHERENCE, "advice_ruled_out", message, remedy, share=found.value)
            return


def check_hidden_advice(nuisances: Nuisances) -> Iterator[Diagnostic]:
    """Unseen advice is a negative control: it should predict neither action nor outcome."""
    log = nuisances.log
    if log.computed is None or log.passes_on or log.shown.all():
        return
    hidden, tests = log.computed[~log.shown], []
    for advice in commonest(hidden, 4) if np.ptp(hidden) else ():
        own = nuisances.residuals(1.0 * (log.computed == advice), ~log.shown)
        for outcome in _outcomes(log, [advice]):
            tests.append(nuisances.clusters.slope(nuisances.residuals(outcome, ~log.shown), own))
    if p_values := [x.p_value for x in tests if x.p_value < ASSUMPTION_LEVEL / len(tests)]:
        yield block(
            Veto.ADHERENCE,
            "hidden_advice_informative",
            "advice that nobody saw predicts what followed, so the adviser knew more than the log",
            "give --randomised showing",
            p_value=min(p_values),
        )


def check_attrition(whole: Log, effect: Interval, gain: Interval) -> Iterator[Diagnostic]:
    """One arm lost more rows than another. At worst the other would have lost its best or its worst
    outcomes (Lee 2009). That must be unable to move the effect by a quarter, or to undo a gain.

    Args:
        gain: of the rule, for each decision.
    """
    rows = whole.is_eligible & (whole.is_complete | whole.is_lost)
    lost, advice = whole.is_lost[rows], whole.recommended[rows] + 1
    tests = (differ_by_group(lost - lost.mean(), arm) for arm in (advice.clip(0, 1), advice))
    if not lost.any() or min(tests)[0] >= ASSUMPTION_LEVEL:
        return
    shares = (np.bincount(advice, lost) / np.bincount(advice).clip(1))[np.unique(advice)]
    shift = np.inf
    if whole.reward is not None:
        ordered = np.sort(whole.reward[rows & whole.is_complete])
        kept = max(round(len(ordered) * (1 - shares.max()) / (1 - shares.min())), 1)
        shift = max(ordered.mean() - ordered[:kept].mean(), ordered[-kept:].mean() - ordered.mean())
    if not shift < abs(effect.value) / 4 or 0 < gain.low <= shift:
        yield block(
            Veto.ADHERENCE,
            "differential_attrition",
            f"{share_text(shares.max())} of the rows are incomplete in one arm and "
            f"{share_text(shares.min())} in another, which could explain what the others show",
            "recover their outcomes, or fill in the worst that they could have been",
        )


def refuse_mediators(nuisances: Nuisances, is_randomised: bool) -> None:
    """A feature that advice goes with only through the action was recorded after the advice.

    One that decided the advice would go with it just as much among those who did not follow,
    unless it also decided who followed. Without randomisation that is common, so the feature must
    then be close to a record of the action.
    """
    rows = sample_rows(len(nuisances.log), _ENOUGH_ROWS)
    log, clusters = nuisances.log.take(rows), nuisances.clusters.take(rows)
    roles = {log.title("recommended"), log.title(INITIAL)}
    columns = [(name, values) for name, _, values in log.covariates() if name not in roles]
    for advice in commonest(log.recommended, 3) if log.has_actions and not log.is_ours else ():
        # What an adviser said goes with all that they saw, so then only its showing is compared.
        advised = log.shown if log.passes_on else log.recommended == advice
        others = log.is_eligible & (~advised if log.shown.all() else ~log.shown)
        took, declined = log.action == advice, (log.action != advice) & (log.action >= 0)
        for name, values in columns:
            difference = functools.partial(standardised_difference, clusters, values)
            overall = difference(advised, others)
            if not overall.p_value < LEVEL / 10:
                continue
            left, taken = (difference(advised & rows, others & rows) for rows in (declined, took))
            size = abs(overall.value)
            vanishes = size - abs(left.value) > max(3 * left.error, size * 2 / 3)
            by_action = difference(advised & took, advised & declined)
            vanishes &= abs(by_action.value) > _RECORDS_ACTION / (3 if is_randomised else 1)
            if vanishes and not any(abs(x.value) > 3 * x.error + 1e-9 for x in (left, taken)):
                raise InputError(
                    f"{log.source}: {name} goes with the advice only through the action, so it was "
                    "recorded after the advice, and would hide its effect; leave it out of "
                    + ("--features" if log.features else "the log, with --columns state=")
                )
