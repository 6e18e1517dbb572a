"""Features from a table: those of a log, which fix the encoding, and those of new rows."""

import dataclasses
import itertools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from aaq_jax.io.cells import feature_key
from aaq_jax.io.columns import outcome_role
from aaq_jax.io.header import standard_name
from aaq_jax.io.numbers import marks_in_numeric, readings
from aaq_jax.io.table import Table, truth_as_number
from aaq_jax.logs.models.features import Encoding, Feature
from aaq_jax.logs.reading.actions import MAY_BE_LABELS
from aaq_jax.logs.reading.roles import with_blanks
from aaq_jax.support.checks import InputError

MOST_CATEGORIES = 100

_FEWEST_MEASUREMENTS = 20
"""Distinct numbers in a column, from which on any text among them is taken for a mistake."""


class Features(NamedTuple):
    """As in `Log`. With columns for the next case, `has_next` marks the rows that fill them."""

    features: tuple[Feature, ...]
    values: np.ndarray
    next_values: np.ndarray | None = None
    has_next: np.ndarray | None = None
    next_keys: tuple[str, ...] = ()


def read_features(table: Table, names: Mapping[str, bool]) -> Features:
    """`names` is {name: whether it is said to be a category}."""
    keys = {table.titles[key]: key for key in map(feature_key, names)}
    categories = {table.titles[feature_key(name)] for name in names if names[name]}
    categories.update(table.categorical)
    following = {title: _next_key(table, title) for title in keys if outcome_role(table)}
    lacking = [title for title, key in following.items() if not key]
    has_other_way = "episode" in table.columns or table.flags("terminal").all()
    if lacking and not has_other_way and (any(following.values()) or "next_state" in table.columns):
        raise InputError(
            f"{table.source} has no column next_{lacking[0]}; the next case needs such a column "
            "for every feature, or else --columns episode=NAME"
        )
    own, has_next = table, None
    if following and not lacking:
        has_next = ~np.all([table.missing(key) for key in following.values()], axis=0)
        columns = {}
        for title, key in keys.items():
            # An empty next case is never used, and must not make a feature look as if it had gaps.
            pairs = zip(table.columns[key], table.columns[following[title]], has_next, strict=True)
            columns[key] = [*table.columns[key], *(b if has else a for a, b, has in pairs)]
        lines = None if table.lines is None else [*table.lines, *table.lines]
        own = dataclasses.replace(table, columns=dict(columns), lines=lines)
    found = [_read_feature(own, key, title, title in categories) for title, key in keys.items()]
    features = tuple(feature for feature, _ in found)
    values = np.column_stack([np.zeros((len(own), 0)), *(column for _, column in found)])
    if has_next is None:
        return Features(features, values)
    values, next_values = np.split(values, 2)
    return Features(features, values, next_values, has_next, tuple(following.values()))


def _next_key(table: Table, title: str) -> str:
    keys = [standard_name(f"next_{title}"), standard_name(f"{title}_next")]
    keys += ["next_state"] * (title == table.titles.get("state"))
    return next((key for key in keys if key in table.columns), "")


def _read_feature(
    table: Table, key: str, name: str, is_category: bool
) -> tuple[Feature, np.ndarray]:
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
    if (count := len(set(table.columns[key]))) <= 3 * MOST_CATEGORIES:
        labels, (index,) = with_blanks(table, key, table.missing(key, MAY_BE_LABELS)).labels(key)
        count = len(labels)
    if count > MOST_CATEGORIES:
        raise InputError(
            f"{table.source}: the feature {name} is text with {count:,} categories, such as "
            f"{str(table.columns[key][known[0]])[:30]!r}; the limit is {MOST_CATEGORIES}. Merge "
            "them, or write it as a number"
        )
    return Feature.category(name, labels, index), np.where(index < 0, np.nan, index)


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
    table: Table, encoding: Encoding, derived: Mapping[str, np.ndarray]
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """The values of new rows; which are like the log's, bool [row]; and notes on the others.

    Args:
        derived: features from the earlier rows. Beyond the log's range, they count as its end.
    """
    columns, is_familiar, notes = [], np.ones(len(table), bool), []
    for feature in encoding.features:
        if feature.name in derived:
            columns.append(derived[feature.name].clip(feature.knots[0], feature.knots[-1]))
            continue
        key = feature_key(feature.name)
        is_missing = table.missing(key)
        if feature.knots:
            values = table.numbers(key, empty=np.nan)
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
