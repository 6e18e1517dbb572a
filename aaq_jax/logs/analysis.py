"""The one pipeline of `fit`, for a log with states and for one with features."""

from dataclasses import replace

import numpy as np

from aaq_jax.logs.adherence import Adherence, estimate_adherence
from aaq_jax.logs.assembly import Findings, assemble
from aaq_jax.logs.assignment import (
    check_assignment,
    check_post_treatment,
    hidden_advice_is_informative,
)
from aaq_jax.logs.change_notes import diagnose_changes
from aaq_jax.logs.changes import find_changes
from aaq_jax.logs.diagnostics import Diagnostic, diagnose
from aaq_jax.logs.ignorability import Ignorability, diagnose_ignorability
from aaq_jax.logs.instrument import check_adviser
from aaq_jax.logs.log import OutcomeLog
from aaq_jax.logs.models.cross_fitted import CrossFitted
from aaq_jax.logs.nuisances import CellMeans, Nuisances
from aaq_jax.logs.options import RANDOMISED_ADVICE, Options
from aaq_jax.logs.result import Fit
from aaq_jax.logs.showing import (
    UnidentifiedError,
    bound_adherence,
    is_chance_of_showing,
    whole_states,
)
from aaq_jax.logs.study import Study
from aaq_jax.logs.trial import set_up_trial, value_advice
from aaq_jax.logs.workers import Workers
from aaq_jax.support.checks import InputError


def analyse(study: Study, options: Options, workers: Workers) -> Fit:
    """Each step adds what it found to the diagnostics."""
    # Who was advised, who followed, and whether they changed.
    nuisances, adherence, found = _model_decisions(study, options, workers)
    changes = find_changes(nuisances, adherence)
    test, values = Ignorability([], adherence.p_values), None
    has_outcomes = isinstance(study.log, OutcomeLog) and len(study.log) > 1
    if not (has_outcomes and study.context.passes_on):
        found += check_assignment(nuisances)
        found += check_adviser(study, nuisances, options, found)

    # What the outcomes add, if the log can compare them.
    try:
        if has_outcomes:
            trial = set_up_trial(study, nuisances, adherence, options)
            if study.context.passes_on:
                found += check_assignment(trial.nuisances)
            values, test, found = value_advice(trial, options, found)
    except UnidentifiedError as error:
        if study.advice is not None:
            raise InputError(f"the rule cannot be valued against no advice: {error}") from None
        found.append(diagnose("showing_unidentified", reason=str(error)))
    if values is None and not study.context.passes_on:
        found += diagnose_ignorability(test, nuisances, adherence, basis=None)

    advised = np.zeros(0, bool) if values is None else values.advised_rows
    found += diagnose_changes(changes, study.log, advised, options.history)
    return assemble(study, options, Findings(nuisances, adherence, test, changes), values, found)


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
