"""Finding the roles of a log among the columns of an export."""

from collections.abc import Mapping, Sequence

from aaq_jax.files.cells import feature_key, is_feature_key
from aaq_jax.files.columns import cost_reason, outcome_role
from aaq_jax.files.header import Wanted, standard_name
from aaq_jax.files.table import Table
from aaq_jax.files.table_reader import TableSource, read_table
from aaq_jax.files.unused import ending_reasons, unused_note, unused_titles
from aaq_jax.logs.diagnostics import Diagnostic
from aaq_jax.support.checks import InputError

ROLES = (
    *("state", "recommended", "shown", "propensity", "action", "reward", "cost", "next_state"),
    *("terminal", "truncated", "episode", "step", "person"),
)
MOST_FEATURES = 50
CATEGORY = ":category"

_AFTER_THE_ADVICE = "shown", "action", "reward", "cost", "next_state", "terminal", "truncated"
_OF_TRAJECTORIES = "next_state", "terminal", "truncated", "episode", "step"


def _hint(missing: Sequence[str]) -> str:
    flag = "--columns " + " ".join(f"{role}=NAME" for role in missing)
    others = ", ".join(role for role in ROLES if role not in missing)
    features = " In place of a state, give --features NAME NAME …" if "state" in missing else ""
    return f". Say which is which with {flag} (other roles: {others}).{features}"


def _check_roles(columns: Mapping[str, str | None] | None) -> dict[str, str]:
    if columns is not None and not isinstance(columns, Mapping):
        raise InputError(f"columns must be a dict {{role: column name}}, not {columns!r}")
    renamed = {}
    for typed, name in (columns or {}).items():
        if standard_name(typed) not in ROLES:
            backwards = "; the role comes first" if standard_name(name) in ROLES else ""
            raise InputError(f"{typed!r} is no role; the roles are {', '.join(ROLES)}{backwards}")
        renamed[standard_name(typed)] = "" if name is None else str(name)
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


def read_export(
    source: TableSource,
    columns: Mapping[str, str | None] | None,
    features: Sequence[str],
    encoding: str | None,
    case_sensitive: bool = False,
) -> Table:
    """The table, with its columns under their roles, and each feature under its `feature_key`."""
    required = ("action",) if features else ("state", "action")
    renamed = _check_roles(columns)
    wanted = Wanted(required, renamed, features, ROLES, _hint)
    table = read_table(source, wanted, encoding, case_sensitive)
    as_features = {table.titles[feature_key(name)] for name in features}
    if "reward" in table.columns and "cost" in table.columns:
        other = "reward" if renamed.get("cost") else "cost"
        del table.columns[other], table.titles[other]
    if "shown" in table.columns and "recommended" not in table.columns:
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
    return table


def _used(table: Table) -> list[str]:
    """The keys of the roles and the features. With no outcome, it is moot where a row leads."""
    moot = () if outcome_role(table) else _OF_TRAJECTORIES
    features = [key for key in table.columns if is_feature_key(key)]
    return [*(role for role in ROLES if role not in moot), *features]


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
    if not outcome_role(table):
        of_trajectories = [table.titles[role] for role in _OF_TRAJECTORIES if role in table.titles]
        reasons |= dict.fromkeys(of_trajectories, "since there is no outcome")
    titles = unused_titles(table, used)
    notes = unused_note(table.source, titles, reasons, "having no role")
    return [Diagnostic("unused_columns", note, figures={"columns": titles}) for note in notes]
