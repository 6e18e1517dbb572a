"""Finding the roles of a log among the columns of an export."""

import shlex
from collections.abc import Mapping, Sequence

import numpy as np

from aaq_jax.files.cells import feature_key, is_feature_key
from aaq_jax.files.columns import cost_reason, outcome_role
from aaq_jax.files.header import Wanted, list_titles, standard_name
from aaq_jax.files.table import Table
from aaq_jax.files.table_reader import TableSource, read_table
from aaq_jax.files.unused import ending_reasons, unused_note, unused_titles
from aaq_jax.logs.diagnostics import Diagnostic
from aaq_jax.support.checks import InputError
from aaq_jax.support.resources import check_fits

_FOUND_BY_NAME = (
    *("state", "recommended", "shown", "propensity", "action", "reward", "cost", "next_state"),
    *("terminal", "truncated", "episode", "step", "person"),
)
INITIAL, INITIAL_REWARD, ELIGIBLE, COUNT = (
    "initial_action",
    "initial_reward",
    "is_eligible",
    "row_count",
)
_ONLY_IF_NAMED = {
    "initial": INITIAL,
    "initial_reward": INITIAL_REWARD,
    "eligible": ELIGIBLE,
    "count": COUNT,
}
"""A column may have such a name by accident. No standard name equals these roles' keys."""

_KEYS = {role: role for role in _FOUND_BY_NAME} | _ONLY_IF_NAMED
ROLES = tuple(_KEYS.values())
MOST_FEATURES = 50
CATEGORY = ":category"

_BYTES_PER_ROW = 600
_AFTER_THE_ADVICE = "shown", "action", "reward", "cost", "next_state", "terminal", "truncated"
_OF_TRAJECTORIES = "next_state", "terminal", "truncated", "episode", "step"
RANDOMISED_COLUMN = "randomised"
_FIRST_SIMULATED_HEADER = (
    *("state", "recommended", "action", "reward", "next_state", "terminal", "episode"),
    "format_version",
)


def _hint(missing: Sequence[str]) -> str:
    flag = "--columns " + " ".join(f"{role}=NAME" for role in missing)
    others = ", ".join(role for role in _KEYS if role not in missing)
    no_state = " In place of a state, give --features NAME NAME …, or state= if all cases are alike"
    hint = f". Say which is which with {flag} (other roles: {others})."
    return hint + no_state * ("state" in missing)


def _check_roles(columns: Mapping[str, str | None] | None) -> dict[str, str]:
    if columns is not None and not isinstance(columns, Mapping):
        raise InputError(f"columns must be a dict {{role: column name}}, not {columns!r}")
    renamed, keys = {}, {standard_name(role): key for role, key in _KEYS.items()}
    for typed, name in (columns or {}).items():
        if standard_name(typed) not in keys:
            backwards = "; the role comes first" if standard_name(name) in keys else ""
            raise InputError(f"{typed!r} is no role; the roles are {', '.join(_KEYS)}{backwards}")
        renamed[keys[standard_name(typed)]] = "" if name is None else str(name)
    if renamed.get("reward") and renamed.get("cost"):
        raise InputError("name a reward or a cost, not both")
    if renamed.get(INITIAL_REWARD) and not renamed.get(INITIAL):
        raise InputError(
            "initial_reward is the outcome of the answer before the advice, so name that answer "
            "too, with --columns initial=NAME"
        )
    return renamed


def check_features(features: Sequence[str] | str | None) -> dict[str, bool]:
    """{name: whether it is said to be a category}, by `NAME:category`."""
    listed = [features] if isinstance(features, str) else [] if features is None else features
    names = {name.removesuffix(CATEGORY): name.endswith(CATEGORY) for name in map(str, listed)}
    if len(names) > MOST_FEATURES:
        raise InputError(f"{len(names):,} features are too many; the limit is {MOST_FEATURES}")
    return names


def read_export(
    source: TableSource,
    columns: Mapping[str, str | None] | None,
    features: Sequence[str],
    encoding: str | None,
    case_sensitive: bool = False,
    needs_state: bool = True,
) -> Table:
    """The table, with its columns under their roles, and each feature under its `feature_key`."""
    renamed = _check_roles(columns)
    needs_state &= not features and not renamed.get(INITIAL) and renamed.get("state") != ""
    required = ("state", "action") if needs_state else ("action",)
    stand_ins = {"action": "shown" if renamed.get("shown") else "recommended"}
    wanted = Wanted(required, renamed, features, ROLES, _hint, stand_ins=stand_ins)
    table = read_table(source, wanted, encoding, case_sensitive)
    if "action" not in table.columns and (INITIAL in table.columns or not outcome_role(table)):
        lacking = ["action"] if INITIAL in table.columns else ["action", "reward"]
        raise InputError(
            f"{table.source}: no column named {' or '.join(lacking)}; the table has "
            f"{list_titles(table.header)}{_hint(lacking)}"
        )
    as_features = {table.titles[feature_key(name)] for name in features}
    if "reward" in table.columns and "cost" in table.columns:
        other = "reward" if renamed.get("cost") else "cost"
        del table.columns[other], table.titles[other]
    if {"shown", "action"} <= table.columns.keys() and "recommended" not in table.columns:
        raise InputError(
            f"{table.source}: {table.title('shown')} says when advice was shown, but no column "
            "says which; give --columns recommended=NAME"
        )
    # Advice that may be hidden is computed first, and showing it is then the decision.
    unfit = [*_AFTER_THE_ADVICE, *([] if "shown" in table.columns else ["recommended"])]
    for role in unfit:
        if role in table.columns and table.titles[role] in as_features:
            raise InputError(
                f"{table.titles[role]!r} is the log's {role}, which is not known before the "
                f"advice, so it cannot be a feature; if it is not that, give --columns {role}="
            )
    if table.titles.get(INITIAL_REWARD) in as_features:
        raise InputError(
            f"{table.titles[INITIAL_REWARD]!r} is the outcome of the first answer, which is not "
            "known when advice is given, so it cannot be a feature"
        )
    return _one_row_a_decision(table) if COUNT in table.columns else table


def _one_row_a_decision(table: Table) -> Table:
    if "episode" in table.columns:
        raise InputError(
            f"{table.source}: rows with a count stand for separate decisions, so they can be in no "
            "episode; give --columns episode= and, for a sequence, next_state=NAME"
        )
    counts = table.numbers(COUNT)
    table.refuse((counts < 0) | (counts % 1 != 0), COUNT, "is not a whole number of rows")
    if not counts.any():
        raise InputError(f"{table.source}: {table.title(COUNT)} is 0 in every row")
    check_fits(f"{table.source}, as {counts.sum():,.0f} rows,", _BYTES_PER_ROW * counts.sum())
    return table.repeated(counts.astype(np.int64))


def says_randomised(table: Table) -> bool:
    """Whether `simulate` wrote it. Its files of earlier releases are known by their columns."""
    is_marked = set(table.columns.get(RANDOMISED_COLUMN, ())) == {"advice"}
    return is_marked or tuple(table.header) == _FIRST_SIMULATED_HEADER


def _used(table: Table) -> list[str]:
    """The keys of the roles and the features."""
    features = [key for key in table.columns if is_feature_key(key)]
    mark = [RANDOMISED_COLUMN] * says_randomised(table)
    return [*(role for role in ROLES if role not in _moot(table)), *features, *mark]


def _moot(table: Table) -> list[str]:
    """With no outcome, it does not matter where a row leads. Its order still shows changes."""
    if outcome_role(table):
        return []
    is_ordered = "episode" in table.columns or {"person", "step"} <= table.columns.keys()
    return [role for role in _OF_TRAJECTORIES if not (is_ordered and role in ("episode", "step"))]


def spare_columns(table: Table) -> list[str]:
    """The titles of the columns that might still be given a role."""
    return unused_titles(table, [*_used(table), *_OF_TRAJECTORIES])


def unused_columns_note(table: Table, next_keys: Sequence[str] | None = None) -> list[Diagnostic]:
    """`next_keys`, in a log with features, are those of the columns that hold the next case."""
    used = _used(table)
    if next_keys is not None:
        used = [*(key for key in used if key != "next_state"), *next_keys]
    cut_off = "so it cuts off no episode (if it should, give --columns truncated=NAME)"
    reasons = ending_reasons(table, "give --columns terminal=NAME", cut_off) | cost_reason(table)
    moot = [table.titles[role] for role in _moot(table) if role in table.titles]
    reasons |= dict.fromkeys(moot, "since there is no outcome")
    titles = unused_titles(table, used)
    for role in _ONLY_IF_NAMED:
        for title in (own for own in titles if standard_name(own) == standard_name(role)):
            reasons[title] = f"unless you give --columns {shlex.quote(f'{role}={title}')}"
    notes = unused_note(table.source, titles, reasons, "having no role")
    return [Diagnostic("unused_columns", note, figures={"columns": titles}) for note in notes]
