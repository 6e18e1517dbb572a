"""All that `fit` reads, checked and as arrays. The table itself is let go, since it is large."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from aaq_jax.files.cells import feature_key
from aaq_jax.files.state_tables import is_table
from aaq_jax.files.table import Table
from aaq_jax.files.table_reader import TableSource, read_table
from aaq_jax.logs import thresholds
from aaq_jax.logs.censoring import continue_from_dead_ends
from aaq_jax.logs.diagnostics import Diagnostic, diagnose
from aaq_jax.logs.inference import people_by_arm
from aaq_jax.logs.log import Log, OutcomeLog
from aaq_jax.logs.models.expansion import FeatureSet
from aaq_jax.logs.options import Options
from aaq_jax.logs.reading.episodes import end_at_rest, end_at_sinks
from aaq_jax.logs.reading.features import FeatureTable, gather_features, learn_encoding
from aaq_jax.logs.reading.policies import (
    RuleLike,
    advice_of,
    is_always,
    labels_of_baseline,
    read_given_baseline,
    read_rule,
    stored_rule,
)
from aaq_jax.logs.reading.roles import read_export, unused_columns_note
from aaq_jax.logs.reading.rows import continuous_state_note, read_log, read_states
from aaq_jax.logs.rule import Lookup, Rule
from aaq_jax.support.checks import InputError, collecting_notes
from aaq_jax.support.labels import Label, LabelIndex, Labels
from aaq_jax.support.resources import check_fits

_BYTES_PER_PAIR = 900
MOST_ACTIONS = 20


class Request(NamedTuple):
    """The arguments of `fit` that say what to read, and how.

    `features` is {name: whether it is said to be a category}.
    """

    log: TableSource
    features: Mapping[str, bool]
    columns: Mapping[str, str | None] | None
    encoding: str | None
    no_advice: Labels
    skip_incomplete: bool
    case_sensitive: bool
    baseline: TableSource | None
    evaluate: RuleLike | None
    start: Label | None


class Study(NamedTuple):
    """A log, and what came with it, in the log's own indices.

    Attributes:
        diagnostics: on how it was read.
        features: of each case; None if the cases are states.
        baseline: b(u|x) if it was given, [case, action].
        advice: to be valued, [case]; None to choose it.
        rule: with features, the table or the stored rule that gave that advice.
        start: the state to value from.
    """

    log: Log
    diagnostics: list[Diagnostic]
    features: FeatureSet | None = None
    baseline: np.ndarray | None = None
    advice: np.ndarray | None = None
    rule: Rule | None = None
    start: int | None = None
    case_sensitive: bool = False


def read_study(request: Request, options: Options) -> Study:
    with collecting_notes() as notes:
        study = (_read_features if request.features else _read_states)(request, options)
    if isinstance(study.log, OutcomeLog):
        study = study._replace(log=study.log.centred())
    found = [*study.diagnostics, *(Diagnostic(*note) for note in dict.fromkeys(notes))]
    found += [diagnose("own_rows")] if isinstance(request.evaluate, Rule) else []
    return study._replace(diagnostics=found, case_sensitive=request.case_sensitive)


def _read_states(request: Request, options: Options) -> Study:
    encoding, case_sensitive = request.encoding, request.case_sensitive
    table = read_export(request.log, request.columns, (), encoding, case_sensitive)
    baseline: object = request.baseline
    if is_table(baseline):
        baseline = read_table(baseline, ("state", "action"), encoding, case_sensitive)
    more_states, more_actions = labels_of_baseline(baseline)
    states = read_states(table, more_states)
    log, rows, notes = read_log(
        table, states, more_actions, request.no_advice, request.skip_incomplete
    )
    notes += [] if options.shares_rows else continuous_state_note(table, log.states)
    size = f"a log of {len(log.states):,} states × {len(log.actions):,} actions"
    check_fits(size, _BYTES_PER_PAIR * len(log.states) * len(log.actions))
    if isinstance(log, OutcomeLog):
        log, ended = end_at_sinks(log)
        log, resting = end_at_rest(log) if options.discount == 1 else (log, [])
        log, continued = continue_from_dead_ends(log) if options.discount else (log, [])
        notes += ended + resting + continued
    _check_outcomes(table, log, request, options)
    study = Study(log, notes + unused_columns_note(table))
    if request.start is not None:
        study = study._replace(start=LabelIndex("state", log.states, case_sensitive)(request.start))
    if baseline is not None:
        study = study._replace(baseline=read_given_baseline(table, log, rows, baseline))
    if request.evaluate is not None:
        advice = read_rule(request.evaluate, log, table.titles["state"], encoding, case_sensitive)
        study = study._replace(advice=advice)
    return study


def _read_features(request: Request, options: Options) -> Study:
    if is_table(request.baseline):
        raise InputError(
            "with features, a baseline must be always:ACTION or uniform, or be left out"
        )
    names = request.features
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
    _check_outcomes(table, log, request, options)
    rule, advice = _rule_by_case(request, table, own, log)
    baseline = None
    if request.baseline is not None:
        as_one = replace(log, states=(0,), state=0 * log.state)
        baseline = read_given_baseline(table, as_one, rows, request.baseline)
        baseline = np.broadcast_to(baseline, log.shape)
    notes = first_notes + notes + unused_columns_note(table, own.next_keys)
    del table, own
    return Study(log, notes, FeatureSet.of(encoding, values), baseline, advice, rule)


def _check_outcomes(table: Table, log: Log, request: Request, options: Options) -> None:
    if options.discount == 1 and isinstance(log, OutcomeLog) and not log.terminal.any():
        raise InputError(
            f"discount 1 needs episodes that end, but {table.source} has no terminal row"
        )
    arms = people_by_arm(log) if isinstance(log, OutcomeLog) else None
    if arms is not None and np.sort(arms)[-2:].min() < thresholds.MIN_CLUSTERS_AN_ARM:
        raise InputError(
            f"{table.source}: the advice went by {table.title('person')}, and {arms.sum()} of them "
            "are too few to tell its effect from their own; if they are alike, give "
            "--columns person="
        )
    if request.evaluate is not None and not isinstance(log, OutcomeLog):
        raise InputError(
            f"to value a rule, {table.source} needs outcomes; give --columns reward=NAME"
        )


def _check_size(table: Table, log: Log) -> None:
    if len(log) < thresholds.MIN_ROWS_FOR_FEATURES:
        raise InputError(
            f"{table.source} has {len(log)} rows; features need "
            f"{thresholds.MIN_ROWS_FOR_FEATURES} or more"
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
