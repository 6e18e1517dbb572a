"""The one pipeline of `fit`, for a log with states and for one with features."""

import contextlib
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from aaq_jax.humans.coin import NO_ADVICE
from aaq_jax.logs import thresholds
from aaq_jax.logs.adherence import Adherence, estimate_adherence
from aaq_jax.logs.assembly import Findings, ValuedAdvice, assemble
from aaq_jax.logs.assignment import (
    check_assignment,
    check_post_treatment,
    hidden_advice_is_informative,
)
from aaq_jax.logs.changes import diagnose_changes, find_changes
from aaq_jax.logs.diagnostics import Diagnostic, diagnose
from aaq_jax.logs.doubly_robust.estimator import DoublyRobust
from aaq_jax.logs.identification import ADVICE, COIN, Identification, identify
from aaq_jax.logs.ignorability import Ignorability, check_ignorability, diagnose_ignorability
from aaq_jax.logs.instrument import (
    REFUTATIONS,
    check_gain,
    check_instrument_inequalities,
    like_cases_got_different_advice,
)
from aaq_jax.logs.log import OutcomeLog
from aaq_jax.logs.models.cross_fitted import CrossFitted
from aaq_jax.logs.nuisances import CellMeans, Nuisances
from aaq_jax.logs.options import RANDOMISED_ADVICE, Options
from aaq_jax.logs.plug_in.estimator import PlugIn
from aaq_jax.logs.policy_value import (
    Estimator,
    PolicyValue,
    Valuation,
    check_interval,
    check_range,
    check_sample,
    confirm_gain,
)
from aaq_jax.logs.reading.study import Study
from aaq_jax.logs.result import Fit
from aaq_jax.logs.showing import (
    UnidentifiedError,
    advice_as_logged,
    as_one_advice,
    bound_adherence,
    is_chance_of_showing,
    whole_states,
)
from aaq_jax.logs.workers import Workers
from aaq_jax.support.checks import InputError

_UNFAIR_SHOWING = (
    *("advice_by_person", "advice_by_period", "extreme_propensities"),
    *("post_treatment_variable", "propensity_model_overfits"),
)
"""If one of these would block a rule, rows with advice are not like rows without."""


class _Trial(NamedTuple):
    """A log, as its outcomes are compared."""

    study: Study
    nuisances: Nuisances
    adherence: Adherence
    identification: Identification

    def estimator(self, options: Options) -> Estimator:
        study, nuisances, adherence, identification = self
        if study.baseline is None and not adherence.overall.identified and options.adherence:
            # What is left for habit to explain depends on the θ that is planned for.
            level = min(options.adherence, adherence.overall.high)
            adherence = adherence._replace(baseline=nuisances.baseline(level))
        if isinstance(nuisances, CrossFitted):
            return DoublyRobust(nuisances, adherence, identification, options)
        return PlugIn(study, nuisances, adherence, identification, options)

    def valuation(self, policy: PolicyValue, options: Options) -> Valuation:
        assert isinstance(self.study.log, OutcomeLog)
        return policy.valuation(self.study.log, options.discount)


def analyse(study: Study, options: Options, workers: Workers) -> Fit:
    """Each step adds what it found to the diagnostics."""
    # Who was advised, who followed, and whether they changed.
    nuisances, adherence, found = _model_decisions(study, options, workers)
    changes = find_changes(nuisances, adherence)
    test, values = Ignorability([], adherence.p_values), None
    has_outcomes = isinstance(study.log, OutcomeLog) and len(study.log) > 1
    if not (has_outcomes and study.context.passes_on):
        found += check_assignment(nuisances)
        found += _check_adviser(study, nuisances, options, found)

    # What the outcomes add, if the log can compare them.
    try:
        if has_outcomes:
            trial = _trial(study, nuisances, adherence, options)
            if study.context.passes_on:
                found += check_assignment(trial.nuisances)
            values, test, found = _value_advice(trial, options, found)
    except UnidentifiedError as error:
        if study.advice is not None:
            raise InputError(f"the rule cannot be valued against no advice: {error}") from None
        found.append(diagnose("showing_unidentified", reason=str(error)))
    if values is None and not study.context.passes_on:
        found += diagnose_ignorability(test, nuisances, adherence, basis=None)

    advised = 0 if values is None else values.advised_rows
    found += diagnose_changes(changes, study.log, advised)
    return assemble(study, options, Findings(nuisances, adherence, test, changes), values, found)


def _check_adviser(
    study: Study, nuisances: Nuisances, options: Options, found: list[Diagnostic]
) -> list[Diagnostic]:
    """Whether chance is known to have picked the advice, and else whether the log refutes it."""
    if study.context.passes_on or not like_cases_got_different_advice(nuisances):
        return []
    if options.randomised is not None:  # then advice acts on the outcome, which does no harm
        return [
            replace(each, blocks_rule=False) for each in check_instrument_inequalities(nuisances)
        ]
    is_doubted = any(each.code in ("advice_ruled_out", "extreme_propensities") for each in found)
    if study.randomised is not None and not is_doubted:
        return []
    return [diagnose("adviser_sees_more"), *check_instrument_inequalities(nuisances)]


def _trial(study: Study, nuisances: Nuisances, adherence: Adherence, options: Options) -> _Trial:
    """With the assumption on which outcomes can be compared."""
    if study.context.passes_on:
        study, nuisances = as_one_advice(study, nuisances, options)
        adherence = estimate_adherence(nuisances, None)
    if study.is_as_logged:
        study = study._replace(advice=advice_as_logged(nuisances))
    elif study.advice is not None:
        study = study._replace(advice=np.where(study.log.eligible_cases, study.advice, NO_ADVICE))
    identification = identify(nuisances, adherence, study.advice, options)
    if not study.log.has_actions and not identification.overlap.of_advice.any():
        raise UnidentifiedError(
            "no like cases were seen with advice and without; withhold some at random, or give "
            "--no-advice VALUE if that value means none"
        )
    return _Trial(study, nuisances, adherence, identification)


def _value_advice(
    trial: _Trial, options: Options, found: list[Diagnostic]
) -> tuple[ValuedAdvice, Ignorability, list[Diagnostic]]:
    study, nuisances, adherence, identification = trial
    assert isinstance(study.log, OutcomeLog)
    planned, remarks = _plan_adherence(adherence, identification, study.advice, options)
    estimator, test = trial.estimator(planned), Ignorability([], [])
    as_logged = _value_as_logged(trial, estimator, options, found)
    found = found + identification.diagnostics + remarks + check_sample(estimator.targets)
    if study.log.has_actions:
        # Advice moves the features of a history whatever is done, so only the reward can tell.
        targets = study.log.reward if options.history else estimator.targets
        test = check_ignorability(nuisances, adherence, targets, estimator.censoring)
        found += diagnose_ignorability(test, nuisances, adherence, identification.basis)

    policy, found = _choose_advice(estimator, study, options, found)
    valuation = trial.valuation(policy, options)
    refuted = check_range(study.log, valuation, options) if options.adherence is None else []
    if any(each.code == "adviser_sees_more" for each in found) and identification.basis != COIN:
        refuted += check_gain(study.log, estimator.targets, valuation, adherence, options)
    found += [replace(each, blocks_rule=study.advice is None) for each in refuted]
    if refuted and study.advice is None:
        valuation = trial.valuation(policy := policy.without_advice(), options)
    found += estimator.diagnostics(policy.advice)
    if planned.adherence != options.adherence and policy.advises:  # θ is only known to a range
        at_zero = trial.estimator(options._replace(adherence=0)).evaluate(policy.advice)
        valuation = trial.valuation(at_zero, options).widened_to(valuation)
        if study.advice is None:
            policy = policy._replace(tentative=np.flatnonzero(policy.advice != NO_ADVICE))
    found += check_interval(policy, valuation)
    as_logged = valuation if study.is_as_logged else as_logged
    return ValuedAdvice(nuisances, identification, policy, valuation, as_logged), test, found


def _value_as_logged(
    trial: _Trial, estimator: Estimator, options: Options, found: list[Diagnostic]
) -> Valuation:
    """Beside another rule, it is given only where it needs no caveat of its own. Else it is NaN."""
    study, nuisances, adherence, identification = trial
    is_unfair = any(each.blocks_rule and each.code in _UNFAIR_SHOWING for each in found)
    if study.is_as_logged or is_unfair:
        return Valuation()
    log, advice = study.log, study.log.sole_advice
    is_same = isinstance(nuisances, CrossFitted) and identification.basis == ADVICE
    is_same &= log.is_assigned is None and (log.computed is None or np.ptp(log.computed) == 0)
    with contextlib.suppress(InputError):
        if advice is None or not (is_same or study.context.passes_on):
            if not (log.recommended < 0).any():
                return Valuation()
            options = options._replace(assume=None, adherence=None)
            context = study.context._replace(passes_on=True)
            as_logged = study._replace(context=context, is_as_logged=True)
            trial, advice = _trial(as_logged, nuisances, adherence, options), 0
            estimator = trial.estimator(options)
        policy = estimator.evaluate(advice_as_logged(trial.nuisances, advice))
        own = trial.study.log
        if (policy.advice[own.state][own.recommended >= 0] < 0).mean() <= thresholds.SMALL_SHARE:
            return trial.valuation(policy, options)
    return Valuation()


def _choose_advice(
    estimator: Estimator, study: Study, options: Options, found: list[Diagnostic]
) -> tuple[PolicyValue, list[Diagnostic]]:
    """The given advice; or the best, unless a diagnostic blocks it or it shows no gain.

    Returns the diagnostics too. None blocks what the user has asked for, or has said to assume.
    """
    if study.advice is not None or options.assume is not None:
        stand = REFUTATIONS if study.advice is None else ()
        found = [each if each.code in stand else replace(each, blocks_rule=False) for each in found]
    if study.advice is not None:
        policy = estimator.evaluate(study.advice)
        if dropped := np.mean((policy.advice != study.advice)[study.log.state]):
            found.append(diagnose("rule_outside_overlap", share=dropped))
        return policy, found
    if any(each.blocks_rule for each in found):
        return estimator.evaluate(np.full(len(study.log.states), NO_ADVICE)), found
    policy, verdict = confirm_gain(estimator.learn(), options)
    return policy, found + verdict


def _model_decisions(
    study: Study, options: Options, workers: Workers
) -> tuple[Nuisances, Adherence, list[Diagnostic]]:
    """Hidden advice that knew more than the log becomes a part of the case.

    A rule over states cannot read it, so there it serves θ alone, and no rule is chosen. If advice
    is only passed on, it is a part of the case without a test.
    """
    nuisances: Nuisances
    compared: Nuisances
    found, baseline, log, passes_on = [], study.baseline, study.log, study.context.passes_on
    if passes_on and options.randomised != RANDOMISED_ADVICE and is_chance_of_showing(log):
        log = replace(log, is_of_showing=True)
    if study.features is None:
        nuisances = compared = CellMeans(log)
    else:
        nuisances = compared = CrossFitted(log, study.features, options, workers)
    names = [each.variable for each in nuisances.partitions]
    if passes_on:
        nuisances = compared = nuisances.given_computed_advice()
        if baseline is not None and nuisances.log.states is not log.states:
            baseline = baseline[whole_states(nuisances.log, log)]
    elif log.titles.get("recommended") not in names and hidden_advice_is_informative(nuisances):
        compared = nuisances.given_computed_advice()
        if study.features is None:
            found, baseline = [diagnose("hidden_advice_informative")], None
        else:
            nuisances = compared
            found = [diagnose("computed_advice_is_feature", column=study.log.titles["recommended"])]
    adherence = estimate_adherence(compared, baseline)
    if compared is not nuisances and log.has_actions:
        by_state = nuisances.baseline(np.nan_to_num(adherence.overall.value))
        adherence = adherence._replace(
            baseline=by_state if study.baseline is None else study.baseline
        )
    misread = check_post_treatment(nuisances, adherence.overall, passes_on)
    if passes_on and study.randomised != RANDOMISED_ADVICE:
        adherence = bound_adherence(adherence, nuisances, baseline is not None)
    found = [*study.diagnostics, *nuisances.diagnostics, *found, *adherence.diagnostics, *misread]
    return nuisances, adherence, found


def _plan_adherence(
    adherence: Adherence, identification: Identification, given: np.ndarray | None, options: Options
) -> tuple[Options, list[Diagnostic]]:
    """The coin needs a θ. Without one, advice is chosen at the highest, and only on request."""
    if (
        identification.basis != COIN
        or adherence.overall.identified
        or options.adherence is not None
    ):
        return options, []
    if given is None and options.assume is None:
        return options, [diagnose("adherence_needed")]
    high = adherence.overall.high
    return options._replace(adherence=high), [diagnose("adherence_range", high=high)]
