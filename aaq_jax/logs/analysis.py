"""The one pipeline of `fit`, for a log with states and for one with features."""

import functools
from dataclasses import replace

import numpy as np

from aaq_jax.humans.coin import NO_ADVICE
from aaq_jax.logs.adherence import Adherence, estimate_adherence
from aaq_jax.logs.assembly import ValuedAdvice, assemble
from aaq_jax.logs.assignment import check_assignment, hidden_advice_is_informative
from aaq_jax.logs.diagnostics import Diagnostic, diagnose
from aaq_jax.logs.doubly_robust.estimator import DoublyRobust
from aaq_jax.logs.identification import COIN, Identification, identify
from aaq_jax.logs.ignorability import Ignorability, check_ignorability, diagnose_ignorability
from aaq_jax.logs.log import OutcomeLog
from aaq_jax.logs.models.cross_fitted import CrossFitted
from aaq_jax.logs.nuisances import CellMeans, Nuisances
from aaq_jax.logs.options import Options
from aaq_jax.logs.plug_in.estimator import PlugIn
from aaq_jax.logs.policy_value import (
    Estimator,
    PolicyValue,
    check_interval,
    check_sample,
    confirm_gain,
)
from aaq_jax.logs.reading.study import Study
from aaq_jax.logs.result import Fit
from aaq_jax.logs.workers import Workers


def analyse(study: Study, options: Options, workers: Workers) -> Fit:
    """Each step adds what it found to the diagnostics."""
    # Who was advised, and who followed.
    nuisances, adherence, found = _model_decisions(study, options, workers)
    found += check_assignment(nuisances, adherence.overall)
    if not isinstance(study.log, OutcomeLog) or len(study.log) < 2:
        test = Ignorability([], adherence.p_values)
        found += diagnose_ignorability(test, nuisances, adherence, basis=None)
        return assemble(study, options, nuisances, adherence, test, None, found)

    # The assumption on which outcomes can be compared, and whether the log rejects it.
    identification = identify(nuisances, adherence, study.advice, options)
    planned, remarks = _plan_adherence(adherence, identification, study.advice, options)
    estimator_at = functools.partial(_estimator, study, nuisances, adherence, identification)
    estimator = estimator_at(planned)
    test = check_ignorability(nuisances, adherence, estimator.targets, estimator.censoring)
    found += identification.diagnostics + remarks + check_sample(estimator.targets)
    found += diagnose_ignorability(test, nuisances, adherence, identification.basis)

    # The advice, and its value.
    policy, found = _choose_advice(estimator, study, options, found)
    found += estimator.diagnostics(policy.advice)
    valuation = policy.valuation(study.log, options.discount)
    if planned.adherence != options.adherence and policy.advises:  # θ is only known to a range
        at_zero = estimator_at(options._replace(adherence=0)).evaluate(policy.advice)
        valuation = at_zero.valuation(study.log, options.discount).widened_to(valuation)
        if study.advice is None:
            policy = policy._replace(tentative=np.flatnonzero(policy.advice != NO_ADVICE))
    found += check_interval(policy, valuation)
    valued = ValuedAdvice(identification, policy, valuation)
    return assemble(study, options, nuisances, adherence, test, valued, found)


def _choose_advice(
    estimator: Estimator, study: Study, options: Options, found: list[Diagnostic]
) -> tuple[PolicyValue, list[Diagnostic]]:
    """The given advice; or the best, unless a diagnostic blocks it or it shows no gain.

    Returns the diagnostics too. None blocks what the user has asked for, or has said to assume.
    """
    if study.advice is not None or options.assume is not None:
        found = [replace(each, blocks_rule=False) for each in found]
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

    A rule over states cannot read it, so there it serves θ alone, and no rule is chosen.
    """
    nuisances: Nuisances
    compared: Nuisances
    found, baseline = [], study.baseline
    if study.features is None:
        nuisances = compared = CellMeans(study.log)
    else:
        nuisances = compared = CrossFitted(study.log, study.features, options, workers)
    names = [each.variable for each in nuisances.partitions]
    if study.log.titles.get("recommended") not in names and hidden_advice_is_informative(nuisances):
        compared = nuisances.given_computed_advice()
        if study.features is None:
            found, baseline = [diagnose("hidden_advice_informative")], None
        else:
            nuisances = compared
            found = [diagnose("computed_advice_is_feature", column=study.log.titles["recommended"])]
    adherence = estimate_adherence(compared, baseline)
    if compared is not nuisances:
        by_state = nuisances.baseline(np.nan_to_num(adherence.overall.value))
        adherence = adherence._replace(
            baseline=by_state if study.baseline is None else study.baseline
        )
    found = [*study.diagnostics, *nuisances.diagnostics, *found, *adherence.diagnostics]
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


def _estimator(
    study: Study,
    nuisances: Nuisances,
    adherence: Adherence,
    identification: Identification,
    options: Options,
) -> Estimator:
    if study.baseline is None and not adherence.overall.identified and options.adherence:
        # What is left for habit to explain depends on the θ that is planned for.
        level = min(options.adherence, adherence.overall.high)
        adherence = adherence._replace(baseline=nuisances.baseline(level))
    if isinstance(nuisances, CrossFitted):
        return DoublyRobust(nuisances, adherence, identification, options)
    return PlugIn(study, nuisances, adherence, identification, options)
