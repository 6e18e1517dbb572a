"""`fit`: from a decision log, in a file or in columns, to adherence and advice."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence

from tqdm import tqdm

from aaq_jax.files.table_reader import TableSource
from aaq_jax.logs.actions import check_no_advice
from aaq_jax.logs.analysis import analyse
from aaq_jax.logs.bases import BASES
from aaq_jax.logs.clusters import FOLDS
from aaq_jax.logs.features.study import study_features
from aaq_jax.logs.features.threads import libraries_on_one_thread
from aaq_jax.logs.fit_result import Fit
from aaq_jax.logs.givens import RuleLike, stored_rule
from aaq_jax.logs.intake import Request, take_cases, take_states
from aaq_jax.logs.question import Question
from aaq_jax.logs.roles import check_features
from aaq_jax.logs.rule import Lookup, Rule, features_learned_from
from aaq_jax.model.setting import DEFAULT_DISCOUNT
from aaq_jax.support.checks import (
    InputError,
    check_choice,
    check_count,
    check_flag,
    check_number,
    notify,
)
from aaq_jax.support.display import has_error_stream
from aaq_jax.support.labels import Label, Labels

_OWN_ROWS_FLATTER = (
    "a rule looks too good on the rows that it was learned from; if this log holds them, go by "
    "the value in that fit, which allows for it"
)


def fit(
    log: TableSource,
    *,
    baseline: TableSource | None = None,
    adherence: float | None = None,
    discount: float = DEFAULT_DISCOUNT,
    start: Label | None = None,
    learner: str = "aware",
    min_visits: int = 10,
    seed: int = 0,
    encoding: str | None = None,
    assume: str | None = None,
    advice_cost: float = 0.0,
    evaluate: RuleLike | None = None,
    columns: Mapping[str, str | None] | None = None,
    features: Sequence[str] | None = None,
    no_advice: Label | Labels | None = None,
    skip_incomplete: bool = False,
    progress: bool = False,
    case_sensitive: bool = False,
) -> Fit:
    """Estimate adherence from a log, and find advice that the log shows to be better than habit.

    The values rest on the weakest assumption that the log allows, which the result names.

    Args:
        log: a file (CSV, `.xlsx`, Parquet, Stata or R), a data frame, or a mapping from names to
            columns. Its roles are `state`, `recommended` (empty if no advice was shown), `action`,
            and for advice `reward` or `cost`; optionally `shown`, `propensity`, `next_state`,
            `terminal`, `truncated`, `episode`, `step` and `person`. With no next state and no
            episode, each row is one decision.
        baseline: a table `state,action[,probability]`, "uniform" or "always:ACTION".
            Default: estimated from the log.
        adherence: plan for this θ in place of the estimate: "what if people followed more?"
        discount: λ, by which each later row of an episode counts less than the one before.
        start: the state to value from. Default: the episodes' first states; all rows, if each is
            one decision; or else all states.
        learner: "aware" estimates each pair on its own; "fitted" reads numeric labels as
            coordinates and shares rows between neighbours.
        min_visits: the fewest rows (for "fitted": their equivalent) behind an advised action.
        seed: of the folds that correct the value of advice for having been chosen.
        encoding: of a text file that is not UTF-8, UTF-16 or Windows-1252.
        assume: the basis of the values. "advice" compares rows by the advice shown, and needs some
            with none. "informed" takes following to be a coin, and needs two different advices.
            "coin" compares rows by the action taken, and trusts that nothing unlogged matters.
        advice_cost: of each advice shown, which the log's rewards do not include.
        evaluate: value this rule in place of choosing one: "always:ACTION", {state: action}, a
            table `state,recommended`, or a `Rule` or its file. A state left out gets no advice.
        columns: {role: the log's own name for it}. None as a name leaves the role out.
        features: columns of numbers or categories that describe a case, in place of `state`.
            `NAME:category` says that numbers are codes with no order. Default: those of a
            stored rule that is given to `evaluate`.
        no_advice: the value of `recommended` that means none, or a list of such. A row with a
            blank is then left out as unknown, unless "" is in the list.
        skip_incomplete: leave out the rows with no state, action or outcome, and count them.
        progress: show a bar on standard error while features are fitted.
        case_sensitive: keep apart the labels that differ only in case. The rule then does so too.

    >>> import aaq_jax as aaq
    >>> log = aaq.simulate(aaq.envs.machine_replacement(), 0.7, unadvised=0.3)
    >>> found = aaq.fit(log, evaluate={7: "repair"})
    >>> found.basis, found.improvement_low > 0
    ('advice', True)
    """
    check_choice("learner", learner, ("aware", "fitted"))
    adherence = None if adherence is None else check_number("adherence", adherence, 0, 1)
    discount = check_number("discount", discount, 0, 1)
    min_visits = check_count("min_visits", min_visits)
    seed = check_count("seed", seed, low=0)
    advice_cost = check_number("advice_cost", advice_cost, low=0)
    case_sensitive = check_flag("case_sensitive", case_sensitive)
    if assume is not None:
        check_choice("assume", assume, BASES)
    if assume == "advice" and adherence is not None:
        raise InputError("another adherence than the log's needs the basis informed, or coin")
    if stored := stored_rule(evaluate):
        evaluate, features = stored, features_learned_from(stored) if features is None else features
    no_advice = check_no_advice(no_advice)
    request = Request(
        log, encoding, columns, no_advice, skip_incomplete, baseline, evaluate, case_sensitive
    )
    question = Question(adherence, discount, min_visits, seed, assume, advice_cost)
    if names := check_features(features):
        if start is not None or learner != "aware":
            name = "learner" if start is None else "start"
            raise InputError(f"{name} applies to a log with states, not to one with features")
        result = _fit_features(request, names, question, progress)
    else:
        result = _fit_states(request, question, start, is_smooth=learner == "fitted")
    if stored:
        result = dataclasses.replace(result, notes=(*result.notes, _OWN_ROWS_FLATTER))
    for note in result.notes:
        notify(note)
    caveat = result.caveat if result.basis else "comes from a log that could not value any advice"
    if result.advised_share and result.improvement_low <= 0:
        caveat = ", and ".join(filter(None, ["is not confirmed to beat no advice", caveat]))
    rule = result.rule and dataclasses.replace(result.rule, caveat=caveat)
    if rule and case_sensitive:
        rule = dataclasses.replace(rule, _case_sensitive=True)
    return dataclasses.replace(result, rule=rule)


def _fit_states(request: Request, question: Question, start: Label | None, is_smooth: bool) -> Fit:
    log, question, column, notes = take_states(request, question, start, is_smooth)
    result = analyse(log, question)
    rule = Rule(log.actions, Lookup(column, log.states, result.recommendation))
    notes += result.notes
    return dataclasses.replace(result, notes=tuple(notes), rule=rule)


def _fit_features(
    request: Request, names: Mapping[str, bool], question: Question, progress: bool
) -> Fit:
    layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}"
    bar = tqdm(
        total=3 * FOLDS + 2,
        desc="reading",
        bar_format=layout,
        disable=not (progress and has_error_stream()),
        leave=False,
    )
    with bar, libraries_on_one_thread():
        cases, question, given, notes = take_cases(request, names, question)
        bar.set_description_str("cross-fitting", refresh=False)
        bar.update()
        result = study_features(cases, question, bar.update)
    return dataclasses.replace(result, notes=(*notes, *result.notes), rule=given or result.rule)
