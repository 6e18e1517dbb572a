"""Finding the roles of a log among the columns of an export."""

from collections.abc import Mapping, Sequence

from aaq_jax.files.header import Wanted, feature_key, list_titles, standard_name
from aaq_jax.files.table import Table
from aaq_jax.files.table_reader import TableSource, read_table
from aaq_jax.support.checks import InputError, notify

ROLES = (
    *("state", "recommended", "shown", "propensity", "action", "reward", "cost", "next_state"),
    *("terminal", "truncated", "episode", "step", "person"),
)
MOST_FEATURES = 50
CATEGORY = ":category"

_AFTER_THE_ADVICE = "shown", "action", "reward", "cost", "next_state", "terminal", "truncated"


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
    for role, other in ("reward", "cost"), ("cost", "reward"):
        if renamed.get(role):
            renamed[other] = ""
    return renamed


def check_features(features: Sequence[str] | str | None, source: TableSource) -> dict[str, bool]:
    """{name: whether it is said to be a category}, by `NAME:category` or by its pandas dtype."""
    listed = [features] if isinstance(features, str) else [] if features is None else features
    dtypes = getattr(source, "dtypes", {})
    dtypes = dtypes if hasattr(dtypes, "get") else {}
    names = {
        name.removesuffix(CATEGORY): name.endswith(CATEGORY) or str(dtypes.get(name)) == "category"
        for name in map(str, listed)
    }
    if len(names) > MOST_FEATURES:
        raise InputError(f"{len(names):,} features are too many; the limit is {MOST_FEATURES}")
    return names


def read_export(
    source: TableSource,
    columns: Mapping[str, str | None] | None,
    features: Sequence[str],
    encoding: str | None,
) -> Table:
    """The table, with its columns under their roles, and each feature under its `feature_key`."""
    required = ("action",) if features else ("state", "action")
    table = read_table(
        source, Wanted(required, _check_roles(columns), features, ROLES, _hint), encoding
    )
    as_features = {table.titles[feature_key(name)] for name in features}
    if "reward" in table.columns and "cost" in table.columns:
        del table.columns["cost"]
        if (title := table.titles.pop("cost")) not in as_features:
            notify(f"{table.source} has a reward, so its column {title!r} is not used")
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


def spare_columns(table: Table) -> str:
    """The end of a message that lists the columns with no role."""
    used = {t for key, t in table.titles.items() if key in ROLES or key.startswith(feature_key(""))}
    spare = [title for title in table.titles.values() if title not in {*used, "format_version"}]
    return f" (unused: {list_titles(spare)})" if spare else ""
