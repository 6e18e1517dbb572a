"""What a trial reports first: arms, the intention-to-treat effect, compliers, groups, balance.

All are of a row's own outcome, among the cases in which both arms occur.
"""

from typing import NamedTuple

import numpy as np

from aaq_jax.humans.coin import NO_ADVICE
from aaq_jax.logs.adherence import Adherence, action_weights
from aaq_jax.logs.importance import SHOWN
from aaq_jax.logs.intervals import Clusters, Estimate, Interval, bonferroni, differ, rare_size
from aaq_jax.logs.log import FEW_ROWS, commonest
from aaq_jax.logs.nuisances import Nuisances
from aaq_jax.logs.options import AS_LOGGED
from aaq_jax.logs.scores import Scores, Valuer
from aaq_jax.support.labels import Label

_MOST_ARMS, _MOST_GROUPS = 4, 500


class Arm(NamedTuple):
    """The rows with one advice, with any ("as-logged") or with none (None).

    `mean` is their outcome's, adjusted to the mix of cases. `effect` is against the first arm.
    """

    recommendation: Label | None
    rows: int
    mean: float
    mean_low: float
    mean_high: float
    effect: float = np.nan
    effect_low: float = np.nan
    effect_high: float = np.nan

    @property
    def mean_interval(self) -> Interval:
        return Interval(self.mean, self.mean_low, self.mean_high)

    @property
    def effect_interval(self) -> Interval:
        return Interval(self.effect, self.effect_low, self.effect_high)


class Group(NamedTuple):
    """The second arm against the first, in a state or in a group of cases by one feature."""

    variable: str
    group: str
    rows: int
    effect: float
    effect_low: float
    effect_high: float

    @property
    def effect_interval(self) -> Interval:
        return Interval(self.effect, self.effect_low, self.effect_high)


class Balance(NamedTuple):
    """The mean of a feature, or the share of a category, in the second arm and in the first.

    `difference` is in standard deviations.
    """

    feature: str
    advised: float
    control: float
    difference: float
    p_value: float


class Effects(NamedTuple):
    """`contrast` holds the scores of the second arm less the first, in the rows `among`."""

    arms: tuple[Arm, ...] = ()
    groups: tuple[Group, ...] = ()
    groups_p_value: float = np.nan
    balance: tuple[Balance, ...] = ()
    contrast: Scores | None = None
    among: np.ndarray = np.zeros(1, bool)
    first_stage: Interval = Interval()
    complier: Interval = Interval()

    @property
    def intention_to_treat(self) -> Interval:
        has_control = self.arms and self.arms[0].recommendation is None
        return self.arms[1].effect_interval if has_control else Interval()


def estimate_effects(valuer: Valuer, adherence: Adherence) -> Effects:
    """Against no advice; or, if the log never went without, against its commonest advice."""
    log, nuisances, importance = valuer.log, valuer.nuisances, valuer.importance
    options = commonest(log.advice, _MOST_ARMS) or np.unique(log.advice[log.shown])[:1].tolist()
    is_one = log.passes_on or log.sole_advice is not None
    if not importance.is_practice:  # of many advices, any few would be an arbitrary choice
        is_few = len(commonest(log.advice, _MOST_ARMS + 1)) <= _MOST_ARMS
        options = [NO_ADVICE, *[SHOWN] * (not is_one), *options * is_few]

    def allows(option: int) -> np.ndarray:
        return valuer.allows(np.full(len(log), option)) | (option == NO_ADVICE)

    def rows_of(option: int) -> np.ndarray:
        return log.shown if option == SHOWN else log.advice == option

    def arm(option: int, scores: Scores, among: np.ndarray, *effect: float) -> Arm:
        action = log.sole_advice if log.passes_on or option == SHOWN else option
        label = AS_LOGGED if action is None else log.actions[action]
        rows = np.sum(among & (rows_of(option) | importance.is_reference_known))
        mean = nuisances.clusters.interval(scores.mean(among))
        return Arm(None if option == NO_ADVICE else label, int(rows), *mean, *effect)

    pairs = [(option, allows(option) & allows(options[0])) for option in options[1:]]
    pairs = [(option, among) for option, among in pairs if (among & rows_of(option)).any()]
    if not pairs:
        return Effects()
    control, arms, contrasts = valuer.scores(valuer.fixed(options[0])), [], list[Scores]()
    for option, among in pairs:
        scores = valuer.scores(valuer.fixed(option))
        contrasts = [*contrasts[:1], scores.minus(control)]
        effect = nuisances.clusters.interval(contrasts[-1].mean(among))
        arms.append(arm(option, scores, among, *effect))
    (option, among), contrast = pairs[0], contrasts[0]
    can_change = among
    if log.initial_reward is not None and importance.is_reference_known:
        can_change = among & (log.recommended != log.initial)
    groups, p_value = _groups(nuisances, contrast, can_change, rare_size(contrast.errors[among]))
    balance = _balance(nuisances, among & rows_of(option), among & rows_of(options[0]))
    arms.insert(0, arm(options[0], control, among))
    effects = Effects(tuple(arms), groups, p_value, balance, contrast, among)
    if importance.is_practice or not adherence.overall.is_known:
        return effects
    moved = _first_stage(valuer, adherence, among)
    first_stage = nuisances.clusters.interval(moved)
    if first_stage.low <= 0:  # a ratio over what may be 0 has no bounds
        return effects._replace(first_stage=first_stage)
    complier = nuisances.clusters.interval(contrast.mean(among).over(moved))
    return effects._replace(first_stage=first_stage, complier=complier)


def _first_stage(valuer: Valuer, adherence: Adherence, among: np.ndarray) -> Estimate:
    """The effect of advice on doing what it says. The paper's human serves as the outcome model."""
    log, nuisances, importance = valuer.log, valuer.nuisances, valuer.importance
    known = action_weights(nuisances) / nuisances.weight
    if log.initial is not None:
        weight = known * among * (log.recommended >= 0)
        moved = 1.0 * log.followed - (log.recommended == log.initial)
        return Estimate.ratio(weight * moved, weight)
    drawn = nuisances.advice_chances / (1 - nuisances.propensity[:, -1:]).clip(1e-300)
    agrees = np.where(log.shown, log.followed, drawn[nuisances.case, log.action])
    by_habit = (drawn * adherence.baseline).sum(axis=1)[nuisances.case]
    effect = adherence.overall.value * (1 - by_habit)
    errors = agrees - by_habit - log.shown * effect
    weight = known * (importance.to_shown - importance.to_reference)
    return Scores(effect, weight * errors, weight, known, errors).mean(among)


def _groups(
    nuisances: Nuisances, contrast: Scores, among: np.ndarray, rare: float
) -> tuple[tuple[Group, ...], float]:
    """And the p-value of the test that they differ, by Bonferroni's bound over the variables."""
    groups, p_values = [], []
    for variable, labels, group in nuisances.log.partitions:
        order = np.flatnonzero(among)[np.argsort(group[among], kind="stable")]
        edges, found = np.searchsorted(group[order], np.arange(len(labels) + 1)), {}
        for number in sorted(commonest(group[among], _MOST_GROUPS)):
            rows = order[edges[number] : edges[number + 1]]
            own = Scores(*(column[rows] for column in contrast))
            controls = np.sum(own.leverage < 0) if (contrast.leverage < 0).any() else len(rows)
            if min(np.sum(own.leverage > 0), controls) >= FEW_ROWS / 2:
                estimate = own.mean(np.ones(len(rows), bool))._replace(rare_size=rare)
                found[labels[number], len(rows)] = nuisances.clusters.take(rows).interval(estimate)
        if len(found) > 1 and any(map(any, found.values())):
            groups += [Group(variable, *name, *effect) for name, effect in found.items()]
            p_values.append(differ(list(found.values())))
    return tuple(groups), bonferroni(p_values)


def standardised_difference(
    clusters: Clusters, values: np.ndarray, treated: np.ndarray, control: np.ndarray
) -> Interval:
    """Of the means of two sets of rows, in the standard deviations of all."""
    is_known = ~np.isnan(values)
    treated, both = treated & is_known, (treated | control) & is_known
    if not 2 <= treated.sum() <= both.sum() - 2 or not (spread := values[is_known].std()):
        return Interval()
    scaled = np.where(both, values - values[both].mean(), 0) / spread
    return clusters.slope(scaled, both * (treated - treated.sum() / both.sum()))


def _balance(nuisances: Nuisances, treated: np.ndarray, control: np.ndarray) -> tuple[Balance, ...]:
    found = []
    for _, name, values in nuisances.log.covariates():
        difference = standardised_difference(nuisances.clusters, values, treated, control)
        if difference.is_known:
            one, other = (float(np.nanmean(values[rows])) for rows in (treated, control))
            found.append(Balance(name, one, other, difference.value, difference.p_value))
    return tuple(found)
