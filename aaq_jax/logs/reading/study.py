"""All that `fit` reads, checked and as arrays. The table itself is let go, since it is large."""

from aaq_jax.files.table import Table
from aaq_jax.logs.diagnostics import Diagnostic, diagnose
from aaq_jax.logs.log import Log, OutcomeLog
from aaq_jax.logs.models.expansion import FeatureSet
from aaq_jax.logs.models.policy import Policy
from aaq_jax.logs.options import Options
from aaq_jax.logs.reading import design
from aaq_jax.logs.reading.actions import implied_no_advice
from aaq_jax.logs.reading.cases import Cases, read_feature_cases, read_state_cases
from aaq_jax.logs.reading.policies import is_as_logged
from aaq_jax.logs.reading.roles import COUNT, read_export, spare_columns
from aaq_jax.logs.rule import Rule, names_read_by
from aaq_jax.logs.study import Request, Study
from aaq_jax.support.checks import collecting_notes


def read_study(request: Request, options: Options) -> Study:
    with collecting_notes() as notes:
        study, _, encoding, values = _read(request, options)
    if encoding is not None:
        study = study._replace(features=FeatureSet.of(encoding, values))
    if isinstance(study.log, OutcomeLog):
        study = study._replace(log=study.log.centred())
    found = [*study.diagnostics, *(Diagnostic(*note) for note in dict.fromkeys(notes))]
    found += [diagnose("own_rows")] if isinstance(request.evaluate, Rule) else []
    return study._replace(diagnostics=found, case_sensitive=request.case_sensitive)


def _read(request: Request, options: Options) -> Cases:
    given = request.evaluate
    reads_no_state = is_as_logged(given) or (isinstance(given, Rule) and not names_read_by(given))
    needs_state = not (options.randomised or options.history or reads_no_state)
    spelling = request.encoding, request.case_sensitive
    table = read_export(
        request.log, request.columns, tuple(request.features), *spelling, needs_state
    )
    no_advice, notes = (request.no_advice, []) if request.no_advice else implied_no_advice(table)
    request = request._replace(no_advice=no_advice)
    passing_on = design.cause_of_passing_on(table, given, options)
    passes_on = passing_on is not None
    design.check_assumptions(table, passing_on, options)
    if request.baseline is not None:
        design.check_baseline(table)
    table = design.arranged(table, passes_on, options)

    if why := _cause_of_features(table, request, options, passes_on):
        cases = read_feature_cases(table, request, options, passes_on, why)
    else:
        cases = read_state_cases(table, request, options)
    study, history_of = cases.study, cases.reading.ordered_by if options.history else None
    log, remarks = design.with_usable_initial_reward(study.log, passes_on, options)
    if _people_lack_order(table, log):
        remarks.append(diagnose("change_untested"))
    advice = study.advice
    says_when = is_as_logged(given) or (isinstance(given, Rule) and given._context.passes_on)
    if advice is not None and passing_on and not says_when:
        advice = design.as_showing(advice, log, passing_on)
    study = study._replace(
        log=log,
        diagnostics=notes + study.diagnostics + remarks,
        advice=advice,
        is_as_logged=is_as_logged(given),
        randomised=design.what_chance_decided(table, log, options),
        context=design.context_of(table, log, no_advice, passes_on, history_of),
    )
    return cases._replace(study=study)


def _people_lack_order(table: Table, log: Log) -> bool:
    """Whether people have several rows each, and some unused column might order them."""
    if log.earlier is not None or "step" in table.left_out or COUNT in table.columns:
        return False
    return log.person is not None and len(log.people) < len(log) / 2 and bool(spare_columns(table))


def _cause_of_features(
    table: Table, request: Request, options: Options, passes_on: bool
) -> str | None:
    """In the user's words, why a case is more than its state; None if it is not."""
    if request.features:
        return "features"
    if options.history:
        return "--history"
    if roles := design.roles_as_features(table):
        return f"{table.title(roles[0])} as a part of the case"
    if passes_on and request.evaluate is None and design.hidden_advice_adds_to_state(table):
        return "hidden advice as a part of the case"
    given = request.evaluate
    return "features" if isinstance(given, Rule) and isinstance(given._form, Policy) else None
