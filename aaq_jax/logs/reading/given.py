"""The baseline and the rule that may come with a log."""

from collections.abc import Mapping
from pathlib import Path
from typing import TypeAlias, TypeGuard, cast

import numpy as np

from aaq_jax.humans.coin import NO_ADVICE
from aaq_jax.io.columns import blank_missing_advice, positions_among
from aaq_jax.io.header import Wanted, standard_name
from aaq_jax.io.state_tables import baseline_from_table, is_table
from aaq_jax.io.table import Table
from aaq_jax.io.table_reader import TableSource, read_table
from aaq_jax.io.unused import announce_unused
from aaq_jax.logs.importance import SHOWN
from aaq_jax.logs.log import Log
from aaq_jax.logs.models.features import Feature
from aaq_jax.logs.options import AS_LOGGED, Reading
from aaq_jax.logs.reading.new_rows import Context
from aaq_jax.logs.reading.rows import refuse_rows
from aaq_jax.logs.rule import Lookup, Rule, is_one_row
from aaq_jax.problems.policies import Spaces, check_baseline
from aaq_jax.support.checks import InputError
from aaq_jax.support.labels import Label, LabelIndex, Labels, as_label

RuleLike: TypeAlias = TableSource | Mapping[Label, Label | None] | Rule
"""`as-logged`, `always:ACTION`, a table, {state: action}, a Rule, or its file or folder."""


def _is_always(rule: object) -> TypeGuard[str]:
    return isinstance(rule, str) and rule.startswith("always:")


def open_baseline(baseline: object, reading: Reading) -> tuple[object, Labels, Labels]:
    """As a Table if it is one; and the states and the actions that it names."""
    if is_table(baseline):
        table = read_table(baseline, ("state", "action"), reading.encoding, reading.case_sensitive)
        return table, table.labels("state")[0], table.labels("action")[0]
    actions = [as_label(baseline.removeprefix("always:"))] if _is_always(baseline) else []
    return baseline, (), actions


def read_baseline(table: Table, log: Log, baseline: object) -> np.ndarray:
    """b(u|x), [state, action]. The log must be possible under it."""
    if log.initial is not None or not log.has_actions:
        cause = "the first answer is the habit" if log.has_actions else "there is no action"
        raise InputError(f"{table.source}: {cause}, so give no baseline")
    is_available = np.ones((len(log.states), len(log.actions)), bool)
    spaces = Spaces(log.states, log.actions, available=is_available)
    if isinstance(baseline, Table) and not log.features:
        never_decided = np.bincount(log.state[log.is_complete], minlength=len(log.states)) == 0
        policy = baseline_from_table(baseline, spaces, exempt=never_decided)
    elif isinstance(baseline, str) and baseline != "first":
        policy = check_baseline(baseline, spaces)
    else:  # these would depend on the order in which the log happens to name its actions
        raise InputError("a log's baseline must be uniform, always:ACTION or, with states, a table")
    is_habit = log.is_complete & (log.action >= 0) & (log.action != log.recommended)
    impossible = is_habit & (policy[log.state, log.action] == 0)
    remedy = "; correct the baseline, or leave it out to have it estimated"
    fault = "is neither the advice nor in the given baseline"
    refuse_rows(table, log, impossible, "action", fault, remedy)
    return policy


def stored_rule(rule: RuleLike | None) -> Rule | None:
    """The Rule that this is or names, if any."""
    if isinstance(rule, str | Path) and not _is_always(rule) and rule != AS_LOGGED:
        return Rule.load(rule) if Path(rule).is_dir() or Path(rule).suffix == ".npz" else None
    return rule if isinstance(rule, Rule) else None


def read_rule(rule: RuleLike, log: Log, reading: Reading) -> Rule:
    """Any that is not stored, in the log's own actions."""
    if isinstance(rule, str) and rule == AS_LOGGED:
        return Rule(log.actions, Lookup.everywhere(0), _context=Context(passes_on=True))
    if _is_always(rule):
        action = LabelIndex("action", log.actions)(rule.removeprefix("always:"))
        return Rule(log.actions, Lookup.everywhere(action))
    if isinstance(rule, str) and not Path(rule).exists():
        raise InputError(f"the rule {rule!r} is no file, nor always:ACTION, nor {AS_LOGGED}")
    if is_one_row(rule):
        rule = {"state": list(rule), "recommended": list(rule.values())}
    wanted = Wanted(("state",), optional=("recommended",))
    table = read_table(cast(TableSource, rule), wanted, reading.encoding, reading.case_sensitive)
    role = next((name for name in ("recommended", "action") if name in table.columns), None)
    if role is None:
        raise InputError(f"{table.source}: a rule needs the columns state and recommended")
    if "state" not in log.titles and len(log.features) != 1:
        raise InputError(f"{table.source} gives advice by state, so give --columns state=NAME")
    announce_unused(table, ["state", role])
    blank_missing_advice(table, role, log.actions)
    states, (state,) = table.labels("state")
    table.refuse(state < 0, "state", "is empty")
    table.refuse(np.bincount(state)[state] > 1, "state", "has several rows")
    advice = positions_among(table, role, log.actions, may_be_empty=True)
    column = log.titles["state"] if "state" in log.titles else log.features[0].name
    named = [states[own] for own in state]
    if not log.features:  # a state that is left out gets no advice
        place = np.array([*map(LabelIndex("state", named, reading.case_sensitive).get, log.states)])
        if (place < 0).all():
            raise InputError(
                f"{table.source} names none of the log's states, such as {log.states[0]!r}"
            )
        named, advice = list(log.states), np.append(advice, NO_ADVICE)[place]
    return Rule(log.actions, Lookup(column, named, advice))


def policy_of(rule: Rule, log: Log) -> np.ndarray:
    """What a rule gives in each row of a log: one of its options, or `SHOWN`."""
    form = rule._form
    columns = np.array([_values_of(each, rule, log) for each in form.features])
    if not isinstance(form, Lookup):
        is_new = np.any(list(map(Feature.is_new, form.features, columns)), axis=0)
        advice = form.advise(form.encoding.encode(np.where(is_new, 0, columns).T))
        advice[is_new] = NO_ADVICE
    elif not form.column:
        advice = np.full(len(log), form.advice[0])
    elif np.isnan(columns).all():
        raise InputError(f"the rule names none of the log's states; it has {form.states[0]!r}")
    else:
        advice = form.at(columns[0])
    advice = np.where(log.is_eligible, advice, NO_ADVICE)
    if rule._context.passes_on:
        return np.where(advice == NO_ADVICE, NO_ADVICE, 0 if log.passes_on else SHOWN)
    find, index = LabelIndex("action", log.actions), np.full(len(rule.actions) + 1, NO_ADVICE)
    for used in np.unique(advice[advice >= 0]):
        index[used] = find(rule.actions[used])
    advice, own = index[advice], log.own_advice
    if log.passes_on and ((own >= 0) & (advice >= 0) & (own != advice)).any():
        raise InputError(
            "this log values only the advice that its adviser gave, and the rule picks other "
            "advice; give --evaluate as-logged, or --randomised advice if chance picked the "
            "advice too"
        )
    return np.where(advice == NO_ADVICE, NO_ADVICE, 0) if log.passes_on else advice


def _values_of(wanted: Feature, rule: Rule, log: Log) -> np.ndarray:
    """A feature of a rule, in the rows of a log that may call it or encode it otherwise."""
    roles = [role for role, title in rule._context.titles.items() if title == wanted.name]
    roles += ["state"] * isinstance(rule._form, Lookup)
    names = [standard_name(name) for name in (wanted.name, *map(log.title, roles))]
    if not log.features and "state" in roles:
        return wanted.positions(log.states, log.state, rule._case_sensitive)
    places = {standard_name(each.name): place for place, each in enumerate(log.features)}
    place = next((places[name] for name in names if name in places), None)
    if place is None or (wanted.knots and not log.features[place].knots):
        raise InputError(
            f"the rule reads {wanted.name}, which this log must hold for every case, as a feature "
            "or in its role; hidden advice needs --columns shown=NAME"
        )
    feature, values = log.features[place], log.values[:, place]
    if wanted.knots:
        is_derived = rule._context.is_supplied(wanted.name)
        return values.clip(wanted.knots[0], wanted.knots[-1]) if is_derived else values
    numbers, index = np.unique(np.nan_to_num(values), return_inverse=True)
    labels = numbers.tolist() if feature.knots else [feature.categories[int(k)] for k in numbers]
    return wanted.positions(labels, np.where(np.isnan(values), -1, index), rule._case_sensitive)
