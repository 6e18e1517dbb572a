"""Features from a table: those of a log, which fix the encoding, and those of new rows."""

import dataclasses
import itertools
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from aaq_jax.files.cells import feature_key
from aaq_jax.files.columns import outcome_role
from aaq_jax.files.decimal_mark import marks_in_numeric
from aaq_jax.files.header import standard_name
from aaq_jax.files.numbers import readings
from aaq_jax.files.table import Table, truth_as_number
from aaq_jax.logs.diagnostics import Diagnostic, diagnose
from aaq_jax.logs.models.encoding import Encoding, Feature
from aaq_jax.logs.reading.rows import States
from aaq_jax.support.checks import InputError

MOST_CATEGORIES, MOST_LEVELS = 100, 1200
_ALSO_CATEGORIES = "none", "-"

_FEWEST_MEASUREMENTS = 20
"""Distinct numbers in a column, from which on any text among them is taken for a mistake."""


class FeatureTable(NamedTuple):
    """A log's cases: its rows, and then their next ones if it has columns for those."""

    table: Table
    names: tuple[str, ...]
    states: States
    next_keys: tuple[str, ...]


def gather_features(
    table: Table, names: Sequence[str], roles: Sequence[str], reads_next: bool
) -> tuple[FeatureTable, list[Diagnostic]]:
    """A `state` column is a feature too, since the advice may have depended on it.

    Args:
        roles: further roles whose columns are features.
        reads_next: columns such as next_age may give the next case.
    """
    keys, notes = {table.titles[feature_key(name)]: feature_key(name) for name in names}, []
    if "state" in table.columns and table.titles["state"] not in keys:
        keys[table.titles["state"]] = "state"
        notes += [diagnose("state_is_feature", column=table.titles["state"])] if names else []
    keys |= {table.titles[role]: role for role in roles if table.titles[role] not in keys}
    columns = {feature_key(name): table.columns[key] for name, key in keys.items()}
    rows, next_state, lines = np.arange(len(table)), None, table.lines
    following = {name: _next_key(table, name, is_only=len(keys) == 1) for name in keys}
    reads_next &= bool(outcome_role(table) and keys)
    if reads_next and all(following.values()):
        is_empty = np.all([table.missing(key) for key in following.values()], axis=0)
        next_state = np.where(is_empty, -1, len(table) + rows)
        for name, key in following.items():
            # An empty next case is never used, and must not make a feature look as if it had gaps.
            pairs = zip(columns[feature_key(name)], table.columns[key], is_empty, strict=True)
            later = [own if gap else cell for own, cell, gap in pairs]
            columns[feature_key(name)] = [*columns[feature_key(name)], *later]
        lines = None if lines is None else [*lines, *lines]
    elif reads_next and any(following.values()) and not _has_other_transitions(table):
        lacking = next(name for name, key in following.items() if not key)
        raise InputError(
            f"{table.source} has no column next_{lacking}; the next case needs such a column for "
            "every feature, or else --columns episode=NAME"
        )
    titles = {feature_key(name): name for name in keys}
    own = dataclasses.replace(table, columns=columns, lines=lines, titles=titles)
    states = States(range(len(table) if next_state is None else len(own)), rows, next_state)
    next_keys = () if next_state is None else tuple(following.values())
    return FeatureTable(own, tuple(keys), states, next_keys), notes


def _has_other_transitions(table: Table) -> bool:
    return "episode" in table.columns or bool(table.flags("terminal").all())


def _next_key(table: Table, name: str, is_only: bool) -> str:
    is_state = name == table.titles.get("state") or is_only
    keys = [standard_name(f"next_{name}"), standard_name(f"{name}_next")]
    keys += ["next_state"] if is_state else []
    return next((key for key in keys if key in table.columns), "")


def learn_encoding(
    table: Table, names: Sequence[str], categories: Collection[str]
) -> tuple[Encoding, np.ndarray]:
    """Each feature's kind, and the values, [case, feature]. The limits are checked as it goes."""
    features, columns = zip(
        *(_learn_feature(table, name, name in categories) for name in names), strict=True
    )
    if (levels := sum(feature.levels for feature in features)) > MOST_LEVELS:
        raise InputError(
            f"the features have {levels:,} categories and spline knots in all; the limit is "
            f"{MOST_LEVELS:,}. Drop some features, or merge categories"
        )
    return Encoding(features), np.column_stack(columns)


def _learn_feature(table: Table, name: str, is_category: bool) -> tuple[Feature, np.ndarray]:
    key = feature_key(name)
    is_missing = table.missing(key)
    if is_missing.all():
        raise InputError(f"{table.source}: the feature {name} is empty in every row")
    known = np.flatnonzero(~is_missing)
    sample = {table.columns[key][row] for row in known[:: len(known) // 2000 + 1]}
    numbers = sum(bool(readings(truth_as_number(cell))) for cell in sample)
    if not is_category and numbers >= min(len(sample), max(_FEWEST_MEASUREMENTS, len(sample) / 2)):
        try:
            values = table.numbers(key, empty=np.nan if is_missing.any() else None)
            return Feature.number(name, values), values
        except InputError as error:
            if numbers >= _FEWEST_MEASUREMENTS:
                raise InputError(
                    f"{error}; leave it empty if unknown, or give the feature as {name}:category"
                ) from None
    is_missing = table.missing(key, but=_ALSO_CATEGORIES)
    if (count := len(set(table.columns[key]))) <= 3 * MOST_CATEGORIES:
        labels, (position,) = _without_gaps(table, key, is_missing).labels(key)
        count = len(labels)
    if count > MOST_CATEGORIES:
        raise InputError(
            f"{table.source}: the feature {name} is text with {count:,} categories, such as "
            f"{str(table.columns[key][known[0]])[:30]!r}; the limit is {MOST_CATEGORIES}. Merge "
            "them, or write it as a number"
        )
    feature = Feature(name, (), tuple(labels), bool(is_missing.any()))
    return feature, np.where(is_missing, np.nan, position)


def _without_gaps(table: Table, key: str, is_missing: np.ndarray) -> Table:
    cells = [
        "" if gap else cell
        for cell, gap in zip(table.columns[key], is_missing.tolist(), strict=True)
    ]
    return dataclasses.replace(table, columns={key: cells})


def _may_be_thousands(feature: Feature, table: Table, values: np.ndarray) -> np.ndarray:
    """Cells such as 3.200 whose table shows no decimal mark, and that fit the log as thousands."""
    cells, inner = table.columns[feature_key(feature.name)], feature.knots[1:-1] or feature.knots
    is_rare = (values < inner[0]) | (values > inner[-1])
    rows = is_rare & (feature.knots[0] <= 1000 * values) & (1000 * values <= feature.knots[-1])
    rows[rows] = [len(set(readings(c).values())) > 1 for c in itertools.compress(cells, rows)]
    if rows.any() and marks_in_numeric((table.neighbours or table.columns).values()):
        rows[:] = False
    return rows


def read_values(
    table: Table, encoding: Encoding, unbounded: Collection[str] = ()
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """The values of new rows; which are like the log's, bool [row]; and notes on the others.

    Args:
        unbounded: the numbers that count as the log's least or greatest if they lie beyond it.
    """
    columns, is_familiar, notes = [], np.ones(len(table), bool), []
    for feature in encoding.features:
        key = feature_key(feature.name)
        is_missing = table.missing(key)
        if feature.knots:
            values = table.numbers(key, empty=np.nan)
            if feature.name in unbounded:
                values = values.clip(feature.knots[0], feature.knots[-1])
            is_new = feature.is_far(values)
            in_doubt = _may_be_thousands(feature, table, values) & ~is_new
            notes += unfamiliar_note(table, key, in_doubt, "may have a thousands mark")
            is_familiar &= ~in_doubt
            fault = f"is far outside the log's {feature.knots[0]:g} to {feature.knots[-1]:g}"
        else:
            values = feature.positions(*table.identifiers(key), table.case_sensitive)
            is_missing &= np.isnan(values)
            is_new, fault = np.isnan(values) & ~is_missing, "is a category that the log never had"
        never_missing = is_missing & (not feature.has_missing)
        for rows, why in (is_new, fault), (never_missing, "is missing, as it never was in the log"):
            notes += unfamiliar_note(table, key, rows, why)
        is_familiar &= ~is_new & ~never_missing
        columns.append(np.where(is_new | never_missing, 0, values))
    return np.column_stack(columns), is_familiar, notes


def unfamiliar_note(table: Table, key: str, rows: np.ndarray, fault: str) -> list[str]:
    if not rows.any():
        return []
    first, count = int(rows.argmax()), int(rows.sum())
    cell = table.columns[key][first]
    what = f"{table.title(key)}{'' if cell == '' else f' {cell!r}'} {fault}"
    who = "this row gets" if count == 1 else f"{count:,} such rows get"
    return [str(table.error(first, f"{what}, so {who} no advice"))]
