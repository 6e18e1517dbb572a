"""Finding the roles of a log among the columns of an export."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from aaq_jax.io.cells import feature_key, is_feature_key
from aaq_jax.io.columns import cost_reason, outcome_role
from aaq_jax.io.header import Wanted, list_titles, standard_name
from aaq_jax.io.table import Table
from aaq_jax.io.table_reader import TableSource, read_table
from aaq_jax.io.unused import announce_unused, ending_reasons, unused_titles
from aaq_jax.logs.options import Reading
from aaq_jax.support.checks import InputError
from aaq_jax.support.resources import check_fits

INITIAL, INITIAL_REWARD = "initial_action", "initial_reward"
ELIGIBLE, COUNT = "is_eligible", "row_count"
_SAME_KEY = (
    *("state", "recommended", "shown", "propensity", "action", "reward", "cost", "next_state"),
    *("terminal", "truncated", "episode", "step", "person"),
)
_OTHER_KEY = {
    "initial": INITIAL,
    "initial_reward": INITIAL_REWARD,
    "eligible": ELIGIBLE,
    "count": COUNT,
}
KEYS = {role: role for role in _SAME_KEY} | _OTHER_KEY
"""Where a Table keeps the column of each role. Stored rules hold these keys."""

MOST_FEATURES = 50
CATEGORY = ":category"
MARKER = "randomised"

_BYTES_PER_ROW = 600
_AFTER_THE_ADVICE = "shown", "action", "reward", "cost", "next_state", "terminal", "truncated"
_UNMARKED_HEADERS = (
    "state recommended action reward next_state terminal episode format_version",
    "state recommended propensity action reward next_state terminal format_version",
)
"""Of the simulated logs and the histories that were written with no `MARKER`."""


def _hint(missing: Sequence[str]) -> str:
    flag = "--columns " + " ".join(f"{role}=NAME" for role in missing)
    others = ", ".join(role for role in KEYS if role not in missing)
    return f". Say which is which with {flag} (other roles: {others})."


def _check_roles(columns: Mapping[str, str | None] | None) -> dict[str, str]:
    if columns is not None and not isinstance(columns, Mapping):
        raise InputError(f"columns must be a dict {{role: column name}}, not {columns!r}")
    renamed, keys = {}, {standard_name(role): key for role, key in KEYS.items()}
    for typed, name in (columns or {}).items():
        if standard_name(typed) not in keys:
            backwards = "; the role comes first" if standard_name(name) in keys else ""
            raise InputError(f"{typed!r} is no role; the roles are {', '.join(KEYS)}{backwards}")
        renamed[keys[standard_name(typed)]] = "" if name is None else str(name)
    if renamed.get("reward") and renamed.get("cost"):
        raise InputError("name a reward or a cost, not both")
    return renamed


def check_features(features: Sequence[str] | str | None) -> dict[str, bool]:
    """{name: whether it is said to be a category}, by `NAME:category`."""
    listed = [features] if isinstance(features, str) else [] if features is None else features
    names = {name.removesuffix(CATEGORY): name.endswith(CATEGORY) for name in map(str, listed)}
    if len(names) > MOST_FEATURES:
        raise InputError(f"{len(names):,} features are too many; the limit is {MOST_FEATURES}")
    return names


def read_export(source: TableSource, reading: Reading) -> Table:
    """The table, with its columns under their roles, and each feature under its `feature_key`."""
    renamed = _check_roles(reading.columns)
    stand_ins = {"action": "shown" if renamed.get("shown") else "recommended"}
    optional = tuple(KEYS.values())
    wanted = Wanted(
        ("action",), renamed, tuple(reading.features), optional, _hint, False, stand_ins
    )
    table = read_table(source, wanted, reading.encoding, reading.case_sensitive)
    features = {table.titles[feature_key(name)] for name in reading.features}
    for role, key in _OTHER_KEY.items():
        name = standard_name(role)
        is_free = key not in renamed and name in table.columns
        if is_free and (key == ELIGIBLE or table.titles[name] not in features):
            table.columns[key], table.titles[key] = table.columns.pop(name), table.titles.pop(name)
    if "reward" in table.columns and "cost" in table.columns:
        other = "reward" if renamed.get("cost") else "cost"
        del table.columns[other], table.titles[other]
    _check_combination(table, features)
    return _one_row_a_decision(table, COUNT in renamed) if COUNT in table.columns else table


def _check_combination(table: Table, features: Collection[str]) -> None:
    needs = {"action": INITIAL in table.columns or not outcome_role(table)}
    needs["recommended"] = {"shown", "action"} <= table.columns.keys()
    needs["initial"] = INITIAL_REWARD in table.columns
    if lacking := [role for role in needs if needs[role] and KEYS[role] not in table.columns]:
        lacking += ["reward"] * (lacking == ["action"] and INITIAL not in table.columns)
        raise InputError(
            f"{table.source}: no column named {' or '.join(lacking)}; the table has "
            f"{list_titles(table.header)}{_hint(lacking)}"
        )
    # Advice that may be hidden is computed first, and showing it is then the decision.
    decided = [] if "shown" in table.columns else ["recommended"]
    for role in *_AFTER_THE_ADVICE, INITIAL_REWARD, *decided:
        if role in table.columns and table.titles[role] in features:
            raise InputError(
                f"{table.titles[role]!r} is the log's {role}, which is not known before the "
                f"advice, so it cannot be a feature; if it is not that, give --columns {role}="
            )


def _one_row_a_decision(table: Table, is_named: bool) -> Table:
    """Counted rows are a frequency table: alike but for the outcome, of which they list each."""
    counts, title = table.numbers(COUNT), table.titles[COUNT]
    table.refuse((counts < 0) | (counts % 1 != 0), COUNT, "is not a whole number of rows")
    if not counts.any():
        raise InputError(f"{table.source}: {title} is 0 in every row")
    outcome = outcome_role(table)
    rest = [cells for key, cells in table.columns.items() if key not in (COUNT, outcome)]
    cells = len(set(zip(*rest, strict=True)))
    rows = len(set(zip(*rest, table.columns[outcome or COUNT], strict=True)))
    if "episode" in table.columns or not (is_named or len(table) == rows <= 12 * cells):
        raise InputError(
            f"{table.source}: {title} would say for how many separate decisions a row stands, but "
            "the rows look like single ones; give --columns count= if it means something else, or "
            f"else count={title}, with no episode"
        )
    if outcome and rows == cells and len(set(table.columns[outcome])) > 2:
        raise InputError(
            f"{table.source}: like rows have one {table.title(outcome)} each, which seems to be "
            "their mean, and hides how much they vary; give a row for each outcome, with its count"
        )
    check_fits(f"{table.source}, as {counts.sum():,.0f} rows,", _BYTES_PER_ROW * counts.sum())
    return table.repeated(counts.astype(np.int64))


def is_ours(table: Table) -> bool:
    """Whether `simulate` or an Advisor wrote it."""
    is_marked = set(table.columns.get(MARKER, ())) == {"advice"}
    return is_marked or " ".join(table.header) in _UNMARKED_HEADERS


def _used(table: Table, also: Sequence[str] = ()) -> list[str]:
    marker = [MARKER] if is_ours(table) else []
    return [*KEYS.values(), *filter(is_feature_key, table.columns), *marker, *also]


def spare_keys(table: Table) -> list[str]:
    """Of the columns that have no role."""
    spare = set(unused_titles(table, _used(table)))
    return [key for key, title in table.titles.items() if title in spare]


def announce_spare(table: Table, used: Sequence[str]) -> None:
    cut_off = "so it cuts off no episode (if it should, give --columns truncated=NAME)"
    reasons = dict.fromkeys(table.header, "having no role") | cost_reason(table)
    reasons |= ending_reasons(table, "give --columns terminal=NAME", cut_off)
    announce_unused(table, _used(table, used), reasons)


def with_blanks(table: Table, key: str, is_blank: np.ndarray) -> Table:
    if not is_blank.any():
        return table
    cells = [
        "" if gap else cell for cell, gap in zip(table.columns[key], is_blank.tolist(), strict=True)
    ]
    return dataclasses.replace(table, columns=table.columns | {key: cells})
