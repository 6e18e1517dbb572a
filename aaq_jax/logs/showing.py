"""The adviser's own advice against none, for a log whose adviser may have seen more than it holds.

Rows with different advice are then different cases, and cannot be compared. Rows with some advice
and rows with none still can, if chance decided which were which. So all advice is taken as one,
"as-logged", and the log is valued like any other with a single advice: by intention to treat.
"""

from dataclasses import replace

import numpy as np

from aaq_jax.humans.coin import NO_ADVICE
from aaq_jax.humans.contrast import AdherenceInterval
from aaq_jax.logs import thresholds
from aaq_jax.logs.adherence import Adherence
from aaq_jax.logs.assignment import propensities_add_to_the_case
from aaq_jax.logs.diagnostics import diagnose
from aaq_jax.logs.inference import Estimate
from aaq_jax.logs.log import Log, OutcomeLog
from aaq_jax.logs.nuisances import Nuisances
from aaq_jax.logs.options import AS_LOGGED, Options
from aaq_jax.logs.random_effects import RandomEffects
from aaq_jax.logs.study import Study
from aaq_jax.support.checks import InputError


class UnidentifiedError(InputError):
    """The log cannot value its advice as it was given."""


def as_one_advice(study: Study, nuisances: Nuisances, options: Options) -> tuple[Study, Nuisances]:
    """With the single advice 0, to show, and no action. Hidden advice is a part of the case."""
    nuisances = nuisances.given_computed_advice()
    log = nuisances.log
    assert isinstance(log, OutcomeLog)
    if log.initial_reward is not None:  # each advised row is its own comparison
        if (advised := log.recommended >= 0).sum() < thresholds.FEW_ROWS:
            raise UnidentifiedError(f"only {advised.sum()} rows show advice")
        log = replace(log, computed=log.recommended, propensity=None, is_assigned=None)
        nuisances = nuisances.of_showing(log.take(advised)).given_computed_advice()
        log = nuisances.log
        assert isinstance(log, OutcomeLog)
    elif study.features is not None and _next_advice_is_unknown(log):
        raise UnidentifiedError(
            "nothing says which hidden advice the next case has; give --columns episode=NAME"
        )
    shown = log.recommended >= 0
    is_assigned = shown if log.is_assigned is None else log.is_assigned
    collapsed = replace(
        log,
        actions=(AS_LOGGED,),
        recommended=np.where(is_assigned, 0, NO_ADVICE),
        action=0 * log.action,
        has_actions=False,
        computed=None,
        initial=None,
        eligible=_can_change(log),
        propensity=_propensity_of_showing(nuisances),
        is_of_showing=True,
        # An adviser who was on, but silent, cost nothing.
        reward=log.reward + options.advice_cost * (is_assigned & ~shown),
    )
    return _in_cases_of(study, collapsed), nuisances.of_showing(collapsed)


def advice_as_logged(nuisances: Nuisances, advice: int = 0) -> np.ndarray:
    """The log's only advice, for all cases of which some had it; [case]."""
    return np.where(nuisances.propensity.overlaps[:, advice], advice, NO_ADVICE)


def whole_states(split: Log, whole: Log) -> np.ndarray:
    """For each state of a log that hidden advice has split, the state of which it is a part."""
    state = np.zeros(len(split.states), np.int64)
    state[split.state] = whole.state
    return state


def _next_advice_is_unknown(log: OutcomeLog) -> bool:
    varies = log.computed is not None and np.ptp(log.computed) > 0
    return bool(varies and log.episode is None and log.goes_on.any())


def _can_change(log: Log) -> np.ndarray | None:
    """Not where there is no advice to show, nor where it is known to echo the first answer."""
    advice = log.sole_advice if log.computed is None else log.computed
    eligible = np.ones(len(log), bool) if log.eligible is None else log.eligible
    if advice is not None:
        eligible = eligible & (advice != NO_ADVICE) & (advice != log.initial)
    return None if eligible.all() else eligible


def is_chance_of_showing(log: Log) -> bool:
    """Whether each row's propensity is that of some advice or of none, and not of which advice.

    The inverse chances of the advised rows then add up to the log once, not once an advice.
    """
    if log.propensity is None or log.is_of_showing or log.sole_advice is not None:
        return True
    stands_for = (log.recommended >= 0) / log.propensity
    excess = Estimate(stands_for.sum() - len(log), stands_for - stands_for.mean(), stands_for)
    return excess.value < thresholds.RULED_OUT_MARGINS * excess.margin(log)


def _propensity_of_showing(nuisances: Nuisances) -> np.ndarray | None:
    """The chance of one advice does not tell that of any. It is not needed if the case does."""
    log = nuisances.log
    if log.is_assigned is None and is_chance_of_showing(log):
        return log.propensity
    if propensities_add_to_the_case(nuisances):
        raise UnidentifiedError(
            "the chance of no advice differs between like cases, and the advised rows do not say "
            "what it was; give the chance that any advice is shown as the propensity"
        )
    return None


def _in_cases_of(study: Study, log: OutcomeLog) -> Study:
    """Hidden advice may have split the states, whose rule and start their parts then share."""
    whole, advice, start = study.log, study.advice, study.start
    if log.states is not whole.states:
        assert isinstance(whole, OutcomeLog)
        state = whole_states(log, whole)
        advice = None if advice is None else advice[state]
        if start is not None or log.begins is None:
            start = whole.start_distribution() if start is None else start
            start = start[state] * log.visits / whole.visits[state].clip(1)
    return study._replace(log=log, baseline=None, advice=advice, start=start)


def bound_adherence(adherence: Adherence, nuisances: Nuisances, has_baseline: bool) -> Adherence:
    """With an interval for θ that holds however the advice went with the habit.

    θ = s / (s + m), where advice switched a share s of the actions and was missed in a share m.
    Without the advice of the unadvised rows, s is only bounded, as by Fréchet. For any set U of
    actions, and for any one action u,

        s ≥ P(action in U | shown) − b(U)
        s ≤ P(followed) − b(u) + P(missed, and took u) + P(followed, and did not take u)
    """
    log, habit = nuisances.log, adherence.baseline[nuisances.log.state]
    if not adherence.overall.identified or log.initial is not None:
        return adherence
    if log.computed is not None or log.sole_advice is not None:
        return adherence
    propensity, shown = nuisances.propensity.table[log.state], log.recommended >= 0
    of_none, followed = propensity[:, -1], log.followed
    used = nuisances.propensity.overlaps[log.state, :-1].any(axis=1)
    used &= nuisances.propensity.overlaps[log.state, -1] | has_baseline
    low, high = 0.0, float(followed[shown].mean())
    if (used & shown).any():
        rows = np.arange(len(log))
        weights = [
            nuisances.weights * used * own / chance.clip(thresholds.MIN_PROPENSITY / 2)
            for own, chance in ((shown, 1 - of_none), (~shown & (not has_baseline), of_none))
        ]
        if_shown, if_not = (each / max(each.sum(), 1e-300) for each in weights)

        def bound(when_shown: np.ndarray, actions: np.ndarray, side: int) -> float:
            """θ at s = E[when_shown] − b(actions), and one margin further out."""
            usual = (habit * actions).sum(axis=1)
            of_shown, of_habit = when_shown - usual, actions[rows, log.action] - usual
            switched = if_shown @ of_shown - if_not @ of_habit
            errors = if_shown * (of_shown - if_shown @ of_shown) - if_not * of_habit
            margin = Estimate(switched, errors, if_shown - if_not).margin(log)
            switched = np.clip(switched + side * margin, 0, if_shown @ followed)
            return float(switched / max(switched + if_shown @ ~followed, 1e-300))

        favoured = propensity[:, :-1] > (1 - of_none[:, None]) * habit
        is_usual = habit.argmax(axis=1)[:, None] == np.arange(len(log.actions))
        took_usual = is_usual[rows, log.action]
        low = bound(1.0 * favoured[rows, log.action], favoured, -1)
        high = bound(1.0 * followed + (followed != took_usual), is_usual, 1)
    value, narrow_low, narrow_high = adherence.overall
    wide = AdherenceInterval(value, min(low, narrow_low), max(high, narrow_high))
    if (wide.high - wide.low) - (narrow_high - narrow_low) <= thresholds.SMALL_SHARE:
        return adherence._replace(overall=wide)
    found = [diagnose("adherence_bounded", low=wide.low, high=wide.high)]
    return adherence._replace(overall=wide, by_advice={}, people=RandomEffects(), diagnostics=found)
