"""The advice of a fit, ready for new rows, and its file."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple, TypeAlias, TypeGuard

import numpy as np

from aaq_jax.humans.coin import NO_ADVICE
from aaq_jax.io.archive import DamagedFileError, archive_bytes, read_archive
from aaq_jax.io.cells import feature_key
from aaq_jax.io.header import Wanted, standard_name
from aaq_jax.io.replacing import write_whole
from aaq_jax.io.table import Table
from aaq_jax.io.table_reader import TableSource, read_table
from aaq_jax.logs.history import MODERATORS
from aaq_jax.logs.models.feature_rule import FeatureRule, form_from, stored_form
from aaq_jax.logs.models.features import Feature
from aaq_jax.logs.models.surrogate import EVERY_CASE
from aaq_jax.logs.reading.features import read_values, unfamiliar_note
from aaq_jax.logs.reading.new_rows import Context, by_role, eligible_rows, own_advice, read_history
from aaq_jax.logs.reading.roles import CATEGORY
from aaq_jax.support.checks import InputError, notify
from aaq_jax.support.display import printable
from aaq_jax.support.labels import Label, Labels, differ_only_in_case, name_actions

RULE_FILE, ADVICE_FILE = "rule.npz", "advice.csv"


class Lookup(NamedTuple):
    """An action index or `NO_ADVICE` for each state that the `column` may hold.

    With "" for a column, there is one state, which every row is in.
    """

    column: str
    states: Labels
    advice: np.ndarray

    @staticmethod
    def everywhere(advice: int) -> Lookup:
        return Lookup("", (EVERY_CASE,), np.array([advice]))

    @property
    def features(self) -> list[Feature]:
        """The state, as a category."""
        return [Feature(self.column, (), tuple(self.states), False)] if self.column else []

    def at(self, position: np.ndarray) -> np.ndarray:
        """The advice for these positions in `states`; none for NaN, which is an unknown state."""
        return np.append(self.advice, NO_ADVICE)[np.nan_to_num(position, nan=-1).astype(int)]


Form: TypeAlias = Lookup | FeatureRule


@dataclass(frozen=True, eq=False, repr=False)
class Rule:
    """What to advise, for any row. It is the `rule` of a `Fit`, or comes from `Rule.load`.

    Attributes:
        caveat: why the rule gives no advice, or what an earlier release stored beside it; or "".

    >>> import aaq_jax as aaq
    >>> log = aaq.simulate(aaq.envs.machine_replacement(), 0.7, unadvised=0.3)
    >>> rule = aaq.fit(log, advice_cost=0.5).rule
    >>> rule.features, rule.advise({"state": [1, 7]})
    (('state',), [None, 'repair'])
    """

    actions: Labels
    _form: Form
    caveat: str = ""
    _case_sensitive: bool = False
    _context: Context = field(default_factory=Context)

    @property
    def features(self) -> tuple[str, ...]:
        """The columns that every new row must have."""
        derived = MODERATORS if self._context.history_of else ()
        names = [each.name for each in self._form.features if each.name not in derived]
        return tuple(dict.fromkeys([*names, *self._context.required]))

    def __repr__(self) -> str:
        return printable(f"Rule(features={self.features}, actions={tuple(self.actions)})")

    def advise(
        self, rows: TableSource, *, encoding: str | None = None, whole_history: bool = False
    ) -> list[Label | None]:
        """An action or None for each row of a file, a DataFrame or a dict of columns or of values.

        A row with an unseen state or category, or with a number far outside the log, gets None,
        and a warning says why. Nor is advice given where the log could not compare it with none.

        A rule of when to show gives each row's own advice, or None. A rule for people who change
        needs all of each person's earlier rows among `rows`, with the columns that its log had.
        Unless their steps show that none is missing, say so with `whole_history`.
        """
        advice, notes = apply_rule(self, read_rows_for(self, rows, encoding), whole_history)
        for note in notes:
            notify(note)
        return name_actions(self.actions, advice)

    def save(self, path: str | Path) -> None:
        """An `.npz` file of plain arrays."""
        write_whole(path, rule_bytes(self))

    @staticmethod
    def load(path: str | Path) -> Rule:
        """From a file of `save`, or from the folder that `aaq fit` wrote."""
        path = Path(path)
        if path.is_dir() and not (path / RULE_FILE).exists():
            return _from_advice_table(path)
        path = path / RULE_FILE if path.is_dir() else path
        header, arrays = read_archive(path, "rule")
        try:
            form: Form = (
                form_from(header, arrays)
                if "features" in header
                else Lookup(header["column"], tuple(header["states"]), arrays["advice"])
            )
            case_sensitive = header["case_sensitive"]
            context = Context(**header["context"])
            return Rule(tuple(header["actions"]), form, header["caveat"], case_sensitive, context)
        except (KeyError, TypeError, ValueError):
            raise DamagedFileError(f"{path} is damaged: a part of the rule is missing") from None


def rule_bytes(rule: Rule) -> bytes:
    form = rule._form
    if isinstance(form, Lookup):
        header: dict[str, object] = {"column": form.column, "states": list(form.states)}
        arrays = {"advice": form.advice}
    else:
        header, arrays = stored_form(form)
    if rule._case_sensitive:
        header["case_sensitive"] = True
    header["context"] = rule._context._asdict()
    header = {"actions": list(rule.actions), "caveat": rule.caveat, **header}
    return archive_bytes("rule", header, arrays)


def _from_advice_table(folder: Path) -> Rule:
    """Earlier releases stored only the table of advice."""
    if not (folder / ADVICE_FILE).exists():
        raise InputError(f"{folder} holds no rule; give the --out of a fit")
    table = read_table(folder / ADVICE_FILE, ("state", "recommended"), case_sensitive=True)
    (states, (state,)), (actions, (advice,)) = table.labels("state"), table.labels("recommended")
    form = Lookup("state", [states[own] for own in state], advice)
    return Rule(actions, form, _case_sensitive=differ_only_in_case(states))


def features_learned_from(rule: Rule) -> list[str]:
    """As `fit` takes them; none for a rule over states."""
    features = () if isinstance(rule._form, Lookup) else rule._form.features
    given = [each for each in features if not rule._context.is_supplied(each.name)]
    return [each.name + (CATEGORY if each.categories else "") for each in given]


def is_one_row(rows: object) -> TypeGuard[Mapping[str, Label | None]]:
    """Whether it maps names to single values, and not to columns."""
    return isinstance(rows, Mapping) and all(x is None or np.isscalar(x) for x in rows.values())


def read_rows_for(
    rule: Rule, rows: TableSource, encoding: str | None, case_sensitive: bool = False
) -> Table:
    if is_one_row(rows):
        rows = {name: [cell] for name, cell in rows.items()}
    titles = [standard_name(title) for title in rule._context.titles.values()]
    wanted = Wanted((), features=rule.features, optional=titles, whole=True)
    return read_table(rows, wanted, encoding, case_sensitive)


def apply_rule(rule: Rule, table: Table, whole_history: bool) -> tuple[np.ndarray, list[str]]:
    """Each row's action index or `NO_ADVICE`, and notes on the rows that are unlike the log."""
    context, derived = rule._context, {}
    table = replace(table, case_sensitive=table.case_sensitive or rule._case_sensitive)
    roles = by_role(table, context, rule.actions)
    if context.history_of:
        needed = [each.name for each in rule._form.features]
        derived = read_history(table, roles, context, rule.actions, needed, whole_history)
    advice, notes = _apply_to_cases(rule._form, table, derived)
    if context.passes_on:
        own, remarks = own_advice(len(table), roles, context, rule.actions)
        advice, notes = np.where(advice == NO_ADVICE, NO_ADVICE, own), notes + remarks
    eligible, remarks = eligible_rows(len(table), roles, context)
    return np.where(eligible, advice, NO_ADVICE), notes + remarks


def _apply_to_cases(
    form: Form, table: Table, derived: Mapping[str, np.ndarray]
) -> tuple[np.ndarray, list[str]]:
    """As `apply_rule`, by the state or the features alone. A rule that passes on says 0 to show."""
    if isinstance(form, Lookup) and not form.column:
        return np.full(len(table), form.advice[0]), []
    if isinstance(form, Lookup):
        key = feature_key(form.column)
        position = form.features[0].positions(*table.identifiers(key), table.case_sensitive)
        notes = unfamiliar_note(table, key, np.isnan(position), "is no state of the log")
        return form.at(position), notes
    values, is_familiar, notes = read_values(table, form.encoding, derived)
    cases = form.encoding.encode(values)
    uncovered = is_familiar & ~form.overlap.allows(cases).any(axis=1)
    # With a history, that is how the rule rests people.
    if uncovered.any() and form.advantages and not derived:
        notes.append(
            f"{uncovered.sum():,} of {len(table):,} rows get no advice because the log could not "
            "compare advice with none for such cases"
        )
    return np.where(is_familiar, form.advise(cases), NO_ADVICE), notes
