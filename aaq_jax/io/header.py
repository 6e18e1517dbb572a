"""Which of a table's columns plays which role."""

import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from aaq_jax.io.cells import Cell, feature_key
from aaq_jax.io.table import NUMERIC_COLUMNS
from aaq_jax.support.checks import InputError

_OTHER_NAMES = {
    "idstatefrom": "state",
    "idaction": "action",
    "idstateto": "next_state",
    "nextstate": "next_state",
    "recommendation": "recommended",
    "signalprobability": "signal_probability",
    "adherencefactor": "adherence_factor",
    "terminated": "terminal",
}
FALLBACKS = {
    "terminal": (
        *("isterminal", "terminals", "terminations", "isdone", "dones", "done"),
        *("terminateds", "isterminated", "terminalflag", "doneflag", "episodedone", "gameover"),
    ),
    "truncated": ("istruncated", "truncations", "timeouts", "truncateds", "timelimittruncated"),
}
"""Names that other tools use, in order of preference. They count only if the role is still free."""

_MOST_LISTED = 60


def _bare_name(cell: Cell) -> str:
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", str(cell)).casefold())


def standard_name(cell: Cell) -> str:
    name = _bare_name(cell)
    return _OTHER_NAMES.get(name, name)


def list_titles(titles: Sequence[Cell]) -> str:
    listed = ", ".join(repr(str(title)[:40]) for title in titles[:_MOST_LISTED])
    more = len(titles) - _MOST_LISTED
    return f"{listed} and {more:,} more" if more > 0 else listed


class Wanted(NamedTuple):
    """The columns to look for.

    Attributes:
        required: roles that must be there.
        renamed: {role: the column that plays it}; "" leaves the role out.
        features: further columns that must be there.
        optional: roles that help to tell this table from others in its file.
        whole: keep every column, every cell as it is, and any empty row among the others, as
            when the table is to be written back with an answer for each row.
        hint: from the missing roles to what the user should type.
        stand_ins: {a required role: another that will do in its place}.
    """

    required: Sequence[str]
    renamed: Mapping[str, str] = {}
    features: Sequence[str] = ()
    optional: Sequence[str] = ()
    hint: Callable[[Sequence[str]], str] = lambda missing: ""
    whole: bool = False
    stand_ins: Mapping[str, str] = {}

    @property
    def names(self) -> set[str]:
        """The standard names that the header must have."""
        own = [role for role in self.required if role not in self.renamed]
        return {*own, *map(standard_name, [*self.renamed.values(), *self.features])} - {""}

    def score(self, cells: Sequence[Cell]) -> float:
        """How many of the wanted names a row holds. A stand-in counts less, so it loses a tie."""
        found = set(map(standard_name, cells))
        standing_in = sum(
            other in found for own, other in self.stand_ins.items() if own not in found
        )
        return len(found & {*self.names, *self.optional}) + standing_in / 2

    def offered(self, header: Sequence[Cell]) -> tuple[str, ...]:
        """The titles of the named columns, but for those whose role was left out on purpose."""
        left_out = [role for role, name in self.renamed.items() if not name]
        skipped = {"", *left_out, *(name for role in left_out for name in FALLBACKS.get(role, ()))}
        return tuple(str(cell).strip() for cell in header if standard_name(cell) not in skipped)

    def positions(self, place: str, header: Sequence[Cell]) -> dict[str, int]:
        """Of every named column: by its role, its `feature_key` or else its standard name."""
        given = {role: _find(place, header, name) for role, name in self.renamed.items() if name}
        names = ["" if i in given.values() else standard_name(c) for i, c in enumerate(header)]
        names = ["" if name in self.renamed else name for name in names]
        if (
            "terminal" in map(_bare_name, header) and "terminal" in names
        ):  # it outranks `terminated`
            pairs = zip(names, header, strict=True)
            names = [name if name != "terminal" else _bare_name(cell) for name, cell in pairs]
        found = {name: position for position, name in enumerate(names) if name} | given
        if self.whole:  # no column plays a role, so any may share a name
            return found | self._feature_positions(place, header)
        for role, fallbacks in FALLBACKS.items():
            fallback = next((name for name in fallbacks if name in found), None)
            if fallback and role not in found and role not in self.renamed:
                if names.count(fallback) > 1:
                    raise InputError(
                        f"{place}: {names.count(fallback)} columns are named {fallback}"
                    )
                found[role] = found.pop(fallback)
        required = [self.stand_ins.get(r, r) if r not in found else r for r in self.required]
        if missing := [
            own for own, r in zip(self.required, required, strict=True) if r not in found
        ]:
            raise InputError(
                f"{place}: no column named {', '.join(missing)}; the table needs "
                f"{', '.join(self.required)}, and has {list_titles(header)}{self.hint(missing)}"
            )
        for name in {*required, *NUMERIC_COLUMNS, *_OTHER_NAMES.values(), "episode"}:
            if names.count(name) > 1:
                raise InputError(f"{place}: {names.count(name)} columns are named {name}")
        return found | self._feature_positions(place, header)

    def _feature_positions(self, place: str, header: Sequence[Cell]) -> dict[str, int]:
        return {feature_key(name): _find(place, header, name) for name in self.features}


def _find(place: str, header: Sequence[Cell], name: str) -> int:
    """The column of just this name; or else the one that differs only in case and punctuation."""
    matches = [i for i, cell in enumerate(header) if str(cell).strip() == name.strip()]
    if not matches and standard_name(name):
        matches = [i for i, cell in enumerate(header) if standard_name(cell) == standard_name(name)]
    if len(matches) > 1:
        raise InputError(f"{place}: {len(matches)} columns are named {name}")
    if not matches:
        spaces = "; put spaces between names, not commas" if "," in name else ""
        raise InputError(
            f"{place}: no column named {name!r}; the table has {list_titles(header)}{spaces}"
        )
    return matches[0]
