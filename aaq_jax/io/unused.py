"""The one note on the columns, or the entries, that a reader leaves unused."""

import re
from collections.abc import Iterable, Mapping, Sequence

from aaq_jax.io.header import list_titles, standard_name
from aaq_jax.io.table import Table
from aaq_jax.support.checks import notify

MISSPELT = "in case it is misspelt"
_INDEX = re.compile(r"Unnamed: \d+(_level_\d+)?|\.\.\.\d+|__index_level_\d+__")
"""What pandas, R and Parquet call a column with no name."""

_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+")
_ENDING_WORD = re.compile(
    r"(is|not|non)?(dones?|terminals?|terminat(e|ed|es|eds|ion|ions)|absorb(ing|ed)|finished|ended)"
)
_ENDING_NAME = re.compile(
    r"(is|has)?(episode|ep|game)?(ends?|over|final|last|goal|stop|complete|completed)(state|step)?s?"
    r"|endofepisode|masks?|continues?"
)
_CUT_OFF_NAME = re.compile(r".*(truncat|timeout|timedout|timelimit|censored|cutoff).*")


def means_ending(title: str) -> bool:
    words = (word.casefold() for word in _WORD.findall(title))
    return any(map(_ENDING_WORD.fullmatch, words)) or bool(
        _ENDING_NAME.fullmatch(standard_name(title))
    )


def means_cut_off(title: str) -> bool:
    return bool(_CUT_OFF_NAME.fullmatch(standard_name(title)))


def unused_titles(table: Table, used: Iterable[str]) -> list[str]:
    """The columns with none of these keys, but for an index and for what aaq-jax itself wrote.

    `write_csv` puts `format_version` last, so whatever follows it was added later.
    """
    names = [standard_name(title) for title in table.header]
    own = names.index("formatversion") + 1 if "formatversion" in names else 0
    taken = {table.titles[key] for key in used if key in table.titles}
    unused = []
    for position, title in enumerate(table.header):
        is_ours = position < own and (title == "terminal" or not means_ending(title))
        if title in taken:
            taken.remove(title)  # a second column of that name is unused
        elif not is_ours and not _INDEX.fullmatch(title):
            unused.append(title)
    return unused


def unused_note(
    source: str, titles: Sequence[str], reasons: Mapping[str, str], otherwise: str = MISSPELT
) -> list[str]:
    """One note, or none. `reasons` says of some titles why they are unused, and what to do."""
    groups: dict[str, list[str]] = {}
    for title in sorted(titles, key=lambda title: title not in reasons):
        groups.setdefault(reasons.get(title, otherwise), []).append(title)
    parts = [f"not used, {reason}: {list_titles(own)}" for reason, own in groups.items()]
    return [f"{source}: {'; '.join(parts)}"] if parts else []


def announce_unused(table: Table, used: Iterable[str], reasons: Mapping[str, str] = {}) -> None:
    for note in unused_note(table.source, unused_titles(table, used), reasons):
        notify(note, "unused_columns")


def ending_reasons(table: Table, as_terminal: str, for_cut_offs: str) -> dict[str, str]:
    """For each column that seems to mark endings or cut-offs, why it may be unused.

    Args:
        as_terminal: what makes a column the terminal one, as in "name it terminal".
    """
    reason = f"so it ends no episode (if it is true on the rows that end one, {as_terminal})"
    if "terminal" in table.titles:
        reason = (
            f"since {table.titles['terminal']} says which rows end (to change that, {as_terminal})"
        )
    endings = dict.fromkeys(filter(means_ending, table.header), reason)
    return endings | dict.fromkeys(filter(means_cut_off, table.header), for_cut_offs)
