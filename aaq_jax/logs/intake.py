"""All that `fit` reads, checked and as arrays. The table itself is let go, since it is large."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from aaq_jax.files.cells import feature_key
from aaq_jax.files.state_tables import is_table
from aaq_jax.files.table import Table
from aaq_jax.files.table_reader import TableSource, read_table
from aaq_jax.logs.clusters import arms_of_people
from aaq_jax.logs.episodes import end_at_rest, end_at_sinks, fill_cut_offs
from aaq_jax.logs.features.case_log import CaseLog
from aaq_jax.logs.features.cases import FeatureTable, gather_features, learn_encoding
from aaq_jax.logs.features.encoding import Encoding, Feature
from aaq_jax.logs.givens import (
    RuleLike,
    advice_of,
    is_always,
    labels_of_baseline,
    read_given_baseline,
    read_rule,
    stored_rule,
)
from aaq_jax.logs.hidden import hidden_advice_tells
from aaq_jax.logs.log import Log, OutcomeLog
from aaq_jax.logs.propensities import with_capped_weights
from aaq_jax.logs.question import Question
from aaq_jax.logs.reading import continuous_state_note, read_log, read_states
from aaq_jax.logs.roles import read_export, unused_columns_note
from aaq_jax.logs.rule import Lookup, Rule
from aaq_jax.logs.smoothers import smooth_features
from aaq_jax.support.checks import InputError
from aaq_jax.support.labels import Label, LabelIndex, Labels
from aaq_jax.support.resources import check_fits

_BYTES_PER_PAIR = 900
_FEWEST_PEOPLE_AN_ARM = 3
FEWEST_CASES, MOST_ACTIONS = 100, 20


class Request(NamedTuple):
    """The arguments of `fit` that say what to read, and how."""

    log: TableSource
    encoding: str | None
    columns: Mapping[str, str | None] | None
    no_advice: Labels
    skip_incomplete: bool
    baseline: TableSource | None
    evaluate: RuleLike | None
    case_sensitive: bool = False


def take_states(
    request: Request, question: Question, start: Label | None, is_smooth: bool
) -> tuple[Log, Question, str, list[str]]:
    """The log, the question in its indices, the name of its state column, and notes."""
    table = read_export(request.log, request.columns, (), request.encoding, request.case_sensitive)
    baseline: object = request.baseline
    if is_table(baseline):
        baseline = read_table(
            baseline, ("state", "action"), request.encoding, request.case_sensitive
        )
    more_states, more_actions = labels_of_baseline(baseline)
    states = read_states(table, more_states)
    log, rows, notes = read_log(
        table, states, more_actions, request.no_advice, request.skip_incomplete
    )
    notes += [] if is_smooth else continuous_state_note(table, log.states)
    size = f"a log of {len(log.states):,} states × {len(log.actions):,} actions"
    check_fits(size, _BYTES_PER_PAIR * len(log.states) * len(log.actions))
    if log.weight is not None:
        log, capped = with_capped_weights(log)
        notes += capped
    if isinstance(log, OutcomeLog):
        log, ended = end_at_sinks(log)
        if question.discount == 1:
            log, resting = end_at_rest(log)
            ended += resting
        log, filled = fill_cut_offs(log)
        notes += ended + filled
    _check_outcomes(table, log, request, question)
    column, rule = table.titles["state"], request.evaluate
    question = question._replace(
        start=None
        if start is None
        else LabelIndex("state", log.states, request.case_sensitive)(start),
        features=smooth_features(log) if is_smooth else None,
        given_baseline=None
        if baseline is None
        else read_given_baseline(table, log, rows, baseline),
        rule=None
        if rule is None
        else read_rule(rule, log, column, request.encoding, request.case_sensitive),
    )
    return log, question, column, notes + unused_columns_note(table)


def _check_outcomes(table: Table, log: Log, request: Request, question: Question) -> None:
    if question.discount == 1 and isinstance(log, OutcomeLog) and not log.terminal.any():
        raise InputError(
            f"discount 1 needs episodes that end, but {table.source} has no terminal row"
        )
    arms = arms_of_people(log) if isinstance(log, OutcomeLog) else None
    if arms is not None and np.sort(arms)[-2:].min() < _FEWEST_PEOPLE_AN_ARM:
        raise InputError(
            f"{table.source}: the advice went by {table.title('person')}, and {arms.sum()} of them "
            "are too few to tell its effect from their own; if they are alike, give "
            "--columns person="
        )
    if request.evaluate is not None and not isinstance(log, OutcomeLog):
        raise InputError(
            f"to value a rule, {table.source} needs outcomes; give --columns reward=NAME"
        )


def take_cases(
    request: Request, names: Mapping[str, bool], question: Question
) -> tuple[CaseLog, Question, Rule | None, list[str]]:
    """The log, the question in its indices, any rule to value but `always`, and notes."""
    if is_table(request.baseline):
        raise InputError(
            "with features, a baseline must be always:ACTION or uniform, or be left out"
        )
    table = read_export(
        request.log, request.columns, tuple(names), request.encoding, request.case_sensitive
    )
    own, first_notes = gather_features(table, tuple(names))
    categories = {table.titles[feature_key(name)] for name in names if names[name]}
    encoding, values = learn_encoding(own.table, own.names, {*categories, *table.categorical})
    _, more_actions = labels_of_baseline(request.baseline)
    log, rows, notes = read_log(
        table, own.states, more_actions, request.no_advice, request.skip_incomplete
    )
    _check_size(table, log)
    _check_outcomes(table, log, request, question)
    given, advice = _rule_by_case(request, table, own, log)
    question = question._replace(has_cases=True, rule=advice)
    if request.baseline is not None:
        as_one = replace(log, states=(0,), state=0 * log.state)
        question = question._replace(
            given_baseline=read_given_baseline(table, as_one, rows, request.baseline)
        )
    title = table.titles.get("recommended", "")
    unused = unused_columns_note(table, own.next_keys)
    del table, own
    cases = CaseLog(log, encoding, values)
    if title not in (each.name for each in encoding.features) and hidden_advice_tells(
        log, cases.residuals(log)
    ):
        cases = _with_computed_advice(cases, title, request.no_advice)
        notes.append(
            f"hidden advice goes with what people did or with the outcome, beyond the features; "
            f"so {title} is a feature too, and the rule says when to show it"
        )
    return cases, question, given, first_notes + notes + unused


def _check_size(table: Table, log: Log) -> None:
    if len(log) < FEWEST_CASES:
        raise InputError(
            f"{table.source} has {len(log)} rows; features need {FEWEST_CASES} or more"
        )
    if len(log.actions) > MOST_ACTIONS:
        raise InputError(
            f"{table.source} has {len(log.actions):,} actions; features allow {MOST_ACTIONS}"
        )


def _rule_by_case(
    request: Request, table: Table, own: FeatureTable, log: Log
) -> tuple[Rule | None, np.ndarray | None]:
    """A table's states are those of the log's state column, or else of its only feature."""
    given = request.evaluate
    if given is None or is_always(given):
        return None, None if given is None else read_rule(given, log, "state", None)
    if not (rule := stored_rule(given)):
        if "state" not in table.columns and len(own.names) > 1:
            raise InputError(
                "with features, a rule to value is always:ACTION or the folder of a fit; for a "
                "table, say which feature its states are, with --columns state=NAME"
            )
        column = table.titles.get("state", own.names[0])
        states, _ = own.table.labels(feature_key(column))
        advice = read_rule(
            given, replace(log, states=states), column, request.encoding, request.case_sensitive
        )
        rule = Rule(log.actions, Lookup(column, states, advice))
    return rule, advice_of(rule, own.table, log.actions)


def _with_computed_advice(cases: CaseLog, title: str, no_advice: Labels) -> CaseLog:
    log = cases.log
    assert log.computed is not None
    named = [value for value in no_advice if value != ""][:1]
    column = np.full(len(log.states), np.nan)
    column[log.state] = np.where(
        log.computed < 0, len(log.actions) if named else np.nan, log.computed
    )
    categories = (*log.actions, *named)
    feature = Feature(title, (), categories, bool(np.isnan(column).any()))
    encoding, values = (
        Encoding([*cases.encoding.features, feature]),
        np.column_stack([cases.cases.values, column]),
    )
    return CaseLog(log, encoding, values)
