"""The cases of a log: its states, or the features of each row."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from aaq_jax.files.cells import Cell, feature_key
from aaq_jax.files.state_tables import is_table
from aaq_jax.files.table import Table
from aaq_jax.files.table_reader import read_table
from aaq_jax.logs import thresholds
from aaq_jax.logs.censoring import continue_from_dead_ends
from aaq_jax.logs.inference import people_by_arm
from aaq_jax.logs.log import Log, OutcomeLog
from aaq_jax.logs.models.encoding import Encoding
from aaq_jax.logs.options import Options
from aaq_jax.logs.reading import design
from aaq_jax.logs.reading.earlier_rows import MODERATORS, RECENT_ADVICE, TIME
from aaq_jax.logs.reading.episodes import end_at_rest, end_at_sinks
from aaq_jax.logs.reading.features import (
    MOST_CATEGORIES,
    FeatureTable,
    gather_features,
    learn_encoding,
)
from aaq_jax.logs.reading.new_rows import with_history
from aaq_jax.logs.reading.policies import (
    advice_of,
    is_always,
    is_as_logged,
    labels_of_baseline,
    read_given_baseline,
    read_rule,
    stored_rule,
)
from aaq_jax.logs.reading.roles import unused_columns_note
from aaq_jax.logs.reading.rows import Reading, continuous_state_note, read_log, read_states
from aaq_jax.logs.rule import Lookup, Rule, names_read_by
from aaq_jax.logs.study import Request, Study
from aaq_jax.support.checks import InputError
from aaq_jax.support.labels import LabelIndex
from aaq_jax.support.resources import check_fits

_BYTES_PER_PAIR = 900
MOST_ACTIONS = 20


class Cases(NamedTuple):
    """A study as one of the two readers leaves it. With features, `values` are [case, feature]."""

    study: Study
    reading: Reading
    encoding: Encoding | None = None
    values: np.ndarray = np.zeros(0)


def read_state_cases(table: Table, request: Request, options: Options) -> Cases:
    encoding, case_sensitive = request.encoding, request.case_sensitive
    baseline: object = request.baseline
    if is_table(baseline):
        baseline = read_table(baseline, ("state", "action"), encoding, case_sensitive)
    more_states, more_actions = labels_of_baseline(baseline)
    states = read_states(table, more_states)
    reading = read_log(table, states, more_actions, request.no_advice, request.skip_incomplete)
    log, rows, notes, *_ = reading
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
        start = LabelIndex("state", log.states, case_sensitive)(request.start)
        study = study._replace(start=1.0 * (np.arange(len(log.states)) == start))
    if baseline is not None:
        study = study._replace(baseline=read_given_baseline(table, log, rows, baseline))
    if request.evaluate is not None:
        column = table.titles.get("state", "state")
        advice = read_rule(request.evaluate, log, column, encoding, case_sensitive)
        study = study._replace(advice=advice)
    return Cases(study, reading)


def read_feature_cases(
    table: Table, request: Request, options: Options, passes_on: bool, cause: str
) -> Cases:
    if is_table(request.baseline):
        raise InputError(
            f"with {cause}, a baseline must be always:ACTION or uniform, or be left out"
        )
    if request.start is not None or options.shares_rows:
        name = "learner" if request.start is None else "start"
        raise InputError(f"{name} applies to a log with states, not to one with {cause}")
    names, roles = request.features, design.roles_as_features(table)
    if not (names or roles or options.history or "state" in table.columns):
        roles = ["recommended"]  # hidden advice is all that tells the cases apart
    own, first_notes = gather_features(table, tuple(names), roles, not options.history)
    advice_cells = table.columns.get("recommended")  # as written, before any is read as none
    _, more_actions = labels_of_baseline(request.baseline)
    reading = read_log(table, own.states, more_actions, request.no_advice, request.skip_incomplete)
    log, rows, notes, *_ = reading
    if options.history:
        own = _with_derived_features(own, reading)
    categories = {table.titles[feature_key(name)] for name in names if names[name]}
    categories |= {table.titles[role] for role in roles} - names.keys()
    if not names and len(set(table.columns.get("state", ()))) in range(1, MOST_CATEGORIES + 1):
        categories.add(table.titles["state"])
    encoding, values = learn_encoding(own.table, own.names, {*categories, *table.categorical})
    _check_size(table, log, cause)
    _check_outcomes(table, log, request, options)
    if passes_on and isinstance(request.evaluate, Rule) and advice_cells is not None:
        own = _with_advice_for(request.evaluate, own, advice_cells, log)
    rule, advice = _rule_by_case(request, table, own, log)
    baseline = None
    if request.baseline is not None:
        as_one = replace(log, states=(0,), state=0 * log.state)
        baseline = read_given_baseline(table, as_one, rows, request.baseline)
        baseline = np.broadcast_to(baseline, log.shape)
    notes = first_notes + notes + unused_columns_note(table, own.next_keys)
    return Cases(Study(log, notes, None, baseline, advice, rule), reading, encoding, values)


def _with_derived_features(own: FeatureTable, reading: Reading) -> FeatureTable:
    """The count of earlier decisions stops short of its greatest, so that rows lead back into it.

    Otherwise the last rows would lead to cases that no row shows.
    """
    if reading.whole.earlier is None:
        raise InputError(
            f"--history needs a person or an episode with several rows in order, and "
            f"{own.table.source} has none; give --columns person=NAME step=NAME"
        )
    if taken := set(own.names) & set(MODERATORS):
        raise InputError(f"--history derives the feature {taken.pop()!r}; rename that column")
    earlier = reading.whole.earlier.copy()
    time = earlier[:, MODERATORS.index(TIME)]
    time[:] = time.clip(max=np.quantile(time, 1 - thresholds.SMALL_SHARE, method="higher"))
    known = [name for name, x in zip(MODERATORS, earlier.T, strict=True) if not np.isnan(x).all()]
    if (reading.whole.recommended >= 0).all():
        known.remove(RECENT_ADVICE)  # it would only stand for time, until advice is held back
    return own._replace(table=with_history(own.table, earlier), names=(*own.names, *known))


def _with_advice_for(
    rule: Rule, own: FeatureTable, cells: Sequence[Cell], log: Log
) -> FeatureTable:
    """A rule that reads the advice can be valued only if that is known for every row."""
    title = rule._context.titles.get("recommended")
    if title is None or title not in names_read_by(rule) or title in own.names:
        return own
    has_initial = isinstance(log, OutcomeLog) and log.initial_reward is not None
    if (log.computed is None and not has_initial) or own.next_keys:
        raise InputError(
            f"the rule reads {title}, so the log must hold the advice of every case, hidden advice "
            "too, with --columns shown=NAME; or else the roles initial and initial_reward"
        )
    columns = own.table.columns | {feature_key(title): cells}
    return own._replace(table=replace(own.table, columns=columns))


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


def _check_size(table: Table, log: Log, cause: str) -> None:
    if len(log) < thresholds.MIN_ROWS_FOR_FEATURES:
        raise InputError(
            f"{table.source} has {len(log)} rows; a log with {cause} needs "
            f"{thresholds.MIN_ROWS_FOR_FEATURES} or more"
        )
    if len(log.actions) > MOST_ACTIONS:
        raise InputError(
            f"{table.source} has {len(log.actions):,} actions; a log with {cause} may have "
            f"{MOST_ACTIONS}"
        )


def _rule_by_case(
    request: Request, table: Table, own: FeatureTable, log: Log
) -> tuple[Rule | None, np.ndarray | None]:
    """A table's states are those of the log's state column, or else of its only feature."""
    given = request.evaluate
    if given is None or is_always(given) or is_as_logged(given):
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
