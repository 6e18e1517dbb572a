"""Problems from files: a table of transitions or an `.npz`, with a baseline and a start."""

from __future__ import annotations

import dataclasses
from pathlib import Path

import numpy as np

from aaq_jax.io.array_files import read_npz
from aaq_jax.io.columns import cost_note, cost_reason, successors
from aaq_jax.io.header import Wanted
from aaq_jax.io.rounding import Rounding
from aaq_jax.io.signal_tables import has_signals, read_signals, with_habits, with_signals
from aaq_jax.io.state_tables import is_table
from aaq_jax.io.table import Table, factorise
from aaq_jax.io.table_reader import TableSource, read_table
from aaq_jax.io.unused import announce_unused, ending_reasons
from aaq_jax.problems.mdp import MDP, OutcomeRows, PairError, from_outcomes
from aaq_jax.problems.policies import DEFAULT_DISCOUNT, BaselineLike
from aaq_jax.problems.problem import Problem
from aaq_jax.problems.signals import Signal
from aaq_jax.support.checks import SUM_TOLERANCE, InputError, check_flag, notify
from aaq_jax.support.labels import Label, LabelIndex, Labels, label_coordinates

_COLUMNS = ("state", "action", "next_state", "probability", "reward")
_TRANSITIONS = Wanted(
    _COLUMNS,
    hint=lambda missing: "; a column cost will do for reward" * ("reward" in missing),
    stand_ins={"reward": "cost"},
)
_SIGNAL_COLUMNS = ("signal", "signal_probability", "adherence_factor")


def read_problem(
    source: TableSource,
    *,
    baseline: TableSource | BaselineLike | None = None,
    discount: float | None = None,
    start: Label | None = None,
    coordinates: bool = False,
    layout: str | None = None,
    encoding: str | None = None,
    case_sensitive: bool = False,
) -> Problem:
    """A Problem from a table `state,action,next_state,probability,reward[,terminal]` or an `.npz`.

    A column `cost` may stand in for `reward`; each value is then minus a cost.

    With the columns `signal` and `signal_probability`, a row that names a signal holds when the
    human notices it in private. So does such a row of the baseline's table.

    Args:
        source: a CSV, `.xlsx` or `.npz` file, a DataFrame, or a mapping from names to columns.
        baseline: a table `state,action[,probability]`, or anything that Problem takes.
            Default: an `.npz` file's own, or else "uniform", with a warning.
        discount: λ. Default: an `.npz` file's own, or else 0.9.
        start: the label of the first state. Default: uniform over the states that have rows.
        coordinates: read numeric labels as coordinates, for the `fitted` learner.
        layout: of an `.npz` file that does not name its own: "pymdptoolbox" or "quantecon".
        encoding: of a text file that is not UTF-8, UTF-16 or Windows-1252.
        case_sensitive: keep apart the labels that differ only in case, such as Aa and AA.

    >>> import aaq_jax as aaq
    >>> table = {
    ...     "state": ["worn", "worn"],
    ...     "action": ["wait", "oil"],
    ...     "next_state": ["worn", "worn"],
    ...     "probability": [1, 1],
    ...     "reward": [0, 1],
    ... }
    >>> problem = aaq.read_problem(table, baseline="always:wait")  # or the path of such a table
    >>> round(float(aaq.solve(problem, 0.7).start_value), 4)  # θ / (1 − λ)
    7.0
    """
    case_sensitive = check_flag("case_sensitive", case_sensitive)
    name = Path(source).stem if isinstance(source, str | Path) else "table"
    if isinstance(source, str | Path) and Path(source).suffix.lower() == ".npz":
        problem, stored = read_npz(source, layout)
    elif layout is not None:
        raise InputError("layout is for .npz files only")
    else:
        problem, stored = (
            _from_table(read_table(source, _TRANSITIONS, encoding, case_sensitive)),
            {},
        )
    if baseline is None:
        baseline = stored.get("baseline")
    if baseline is None:
        notify(f"{name} comes with no baseline, so the human's is taken to be uniform")
    if discount is None:
        discount = stored.get("discount")
    problem = adjust_problem(
        problem.replace(name=name),
        baseline=baseline,
        discount=discount,
        start=start,
        coordinates=coordinates,
        encoding=encoding,
        case_sensitive=case_sensitive,
    )
    if problem.signals and all(signal.baseline is None for signal in problem.signals):
        notify(f"{name}: no habit is given for any signal, so the human acts alike under all")
    return problem


def adjust_problem(
    problem: Problem,
    *,
    baseline: TableSource | BaselineLike | None,
    discount: float | None,
    start: Label | None,
    coordinates: bool,
    encoding: str | None,
    case_sensitive: bool = False,
) -> Problem:
    """The problem with whichever of these were given, as `read_problem` describes them."""
    changes: dict[str, object] = {}
    if is_table(baseline):
        habits = read_table(baseline, ("state", "action"), encoding, case_sensitive)
        problem = with_habits(problem, habits)
    elif baseline is not None:
        changes["baseline"] = baseline
    if discount is not None:
        changes["discount"] = discount
    if start is not None:
        find = LabelIndex("state", problem.states, case_sensitive)
        is_start = np.arange(problem.mdp.num_states) == find(start)
        changes["mdp"] = dataclasses.replace(problem.mdp, start=is_start)
    if coordinates:
        by_state, by_action = label_coordinates(problem.states, problem.actions)
        changes |= {"state_coordinates": by_state, "action_coordinates": by_action}
    return problem.replace(**changes) if changes else problem


def _list_some(labels: Labels) -> str:
    listed = ", ".join(map(repr, labels[:5]))
    return listed if len(labels) <= 5 else f"{listed} and {len(labels) - 5:,} more"


def _from_table(table: Table) -> Problem:
    states, (state, next_state) = table.labels("state", "next_state")
    actions, (action,) = table.labels("action")
    table.refuse(state < 0, "state", "is empty")
    table.refuse(action < 0, "action", "is empty")
    probability, is_cost = table.numbers("probability"), "reward" not in table.columns
    reward = 0.0 - table.numbers("cost") if is_cost else table.numbers("reward")  # never −0
    table.refuse(probability < 0, "probability", "is negative")
    next_state, terminal = successors(table, state, next_state)
    has_rows = np.bincount(state, minlength=len(states)) > 0
    terminal = terminal | ~has_rows[next_state]
    destinations_only = np.flatnonzero(~has_rows)
    given = OutcomeRows(state, action, next_state, probability, reward, terminal)
    added = _ending_in_place(destinations_only, len(actions))

    def build(probability: np.ndarray) -> tuple[MDP, list[Signal]]:
        def of_rows(used: np.ndarray) -> MDP:
            columns = zip(given._replace(probability=probability), added, strict=True)
            rows = OutcomeRows(*(np.append(np.asarray(own)[used], more) for own, more in columns))
            return from_outcomes((len(states), len(actions)), rows, start=has_rows / has_rows.sum())

        if signal_rows is None:
            return of_rows(np.ones(len(table), bool)), []
        return with_signals(table, signal_rows, state, action, of_rows)

    def wrong_sum(rows: np.ndarray, total: str) -> str:
        pair = f"state {states[state[rows[0]]]!r}, action {actions[action[rows[0]]]!r}"
        cause = _likely_cause(table, rows, probability[rows])
        return f"{pair}: the probabilities sum to {total}{cause}"

    signal_rows = read_signals(table, states, state) if has_signals(table) else None
    try:
        mdp, signals = build(probability)
    except PairError:  # only now, so that a table which the MDP accepts keeps its last bits
        case = 0 if signal_rows is None else signal_rows.signal + 1
        _, pair = np.unique(
            (case * len(states) + state) * len(actions) + action, return_inverse=True
        )
        # The MDP adds in another order, so its sum may lie just beyond the tolerance.
        misses = np.abs(np.bincount(pair, probability) - 1) > SUM_TOLERANCE * (1 - 1e-6)
        rounding = Rounding(table, "probability")
        mdp, signals = build(rounding.undo(probability, pair, misses[pair], wrong_sum))
        rounding.announce()
    _announce_unused(table)
    if is_cost:
        notify(f"{table.source}: {cost_note(table)}")
    if len(destinations_only):
        labels = [states[position] for position in destinations_only.tolist()]
        notify(
            f"{table.source}: treated as terminal, with value 0, since they appear only as "
            f"destinations: state {_list_some(labels)}"
        )
    return Problem(mdp, "uniform", DEFAULT_DISCOUNT, states, actions, signals=signals)


def _announce_unused(table: Table) -> None:
    used = [*_COLUMNS, "terminal", *(_SIGNAL_COLUMNS if has_signals(table) else ())]
    cut_off = "since a model has no cut-offs (if its rows do end an episode, name it terminal)"
    if "terminal" in table.titles:
        cut_off = (
            f"since a model has no cut-offs (every row that {table.titles['terminal']} marks ends)"
        )
    reasons = ending_reasons(table, "name it terminal", cut_off) | cost_reason(table)
    for key in table.titles.keys() & _SIGNAL_COLUMNS:
        reasons[table.titles[key]] = "since a signal needs both signal and signal_probability"
    announce_unused(table, used if "reward" in table.columns else [*used, "cost"], reasons)


def _ending_in_place(states: np.ndarray, num_actions: int) -> OutcomeRows:
    """For every action in these states, one outcome that ends the episode there for no reward."""
    state = np.repeat(states, num_actions)
    return OutcomeRows(
        state=state,
        action=np.tile(np.arange(num_actions), len(states)),
        next_state=state,
        probability=np.ones(len(state)),
        reward=np.zeros(len(state)),
        terminal=np.ones(len(state), bool),
    )


def _likely_cause(table: Table, rows: np.ndarray, probability: np.ndarray) -> str:
    """Why the probabilities in one pair's rows may not sum to 1, as a sentence to append."""
    extra = [name for name in table.columns if name not in (*_COLUMNS, "cost", "terminal")]
    for name in sorted(extra, key=lambda name: name != "signal"):
        distinct, group = factorise([table.columns[name][row] for row in rows])
        if len(distinct) > 1 and np.allclose(np.bincount(group, probability), 1):
            if name == "signal" and not has_signals(table):
                return ". If the human notices that signal, add a column signal_probability"
            return (
                f". The likely cause is the column {name}, which tells {len(distinct)} models "
                "apart; keep the rows of one"
            )
    if np.isclose(probability.sum(), 100):
        return ". Write percentages with a % sign"
    return ""
