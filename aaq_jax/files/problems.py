"""Problems from files: a table of transitions or an `.npz`, with a baseline and a start."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from aaq_jax.envs._from_arrays import LAYOUTS, from_arrays
from aaq_jax.files.table import Table, factorised, read_table
from aaq_jax.model.mdp import MDP, PairError, final_states, from_outcomes
from aaq_jax.model.problem import DEFAULT_DISCOUNT, Problem, check_baseline, is_baseline_rule
from aaq_jax.support.archive import read_arrays
from aaq_jax.support.arrays import Array
from aaq_jax.support.checks import SUM_TOLERANCE, InputError, notify
from aaq_jax.support.labels import Index, Label, Labels, numeric

_TRANSITIONS = ("state", "action", "next_state", "probability", "reward")
_ARRAY_NAMES = {"P": "transitions", "Q": "transitions", "R": "rewards"}
_ARRAY_NAMES |= {"s_indices": "state_indices", "a_indices": "action_indices", "beta": "discount"}
_ARRAYS = ("transitions", "rewards", "state_indices", "action_indices", "terminal", "start")


def read_problem(
    source: Any,
    *,
    baseline: Any = None,
    discount: float | None = None,
    start: Label | None = None,
    coordinates: bool = False,
    layout: str | None = None,
    encoding: str | None = None,
) -> Problem:
    """A Problem from a table `state,action,next_state,probability,reward[,terminal]` or an `.npz`.

    Args:
        source: a CSV, `.xlsx` or `.npz` file, a DataFrame, or a mapping from names to columns.
        baseline: a table `state,action[,probability]`, or anything that Problem takes.
            Default: an `.npz` file's own, or else "uniform", with a warning.
        discount: λ. Default: an `.npz` file's own, or else 0.9.
        start: the label of the first state. Default: uniform over the states that have rows.
        coordinates: read numeric labels as coordinates, for the `fitted` learner.
        layout: of an `.npz` file that does not name its own: "pymdptoolbox" or "quantecon".
        encoding: of a text file that is not UTF-8, UTF-16 or Windows-1252.
    """
    name = Path(source).stem if isinstance(source, str | Path) else "table"
    if isinstance(source, str | Path) and Path(source).suffix.lower() == ".npz":
        problem, stored = _from_npz(source, layout)
    elif layout is not None:
        raise InputError("layout is for .npz files only")
    else:
        problem, stored = _from_table(read_table(source, _TRANSITIONS, encoding)), {}
    if baseline is None:
        baseline = stored.get("baseline")
    if baseline is None:
        notify(f"{name} comes with no baseline, so the human's is taken to be uniform")
    if discount is None:
        discount = stored.get("discount")
    return adjusted(problem.replace(name=name), baseline, discount, start, coordinates, encoding)


def adjusted(
    problem: Problem,
    baseline: Any,
    discount: float | None,
    start: Label | None,
    coordinates: bool,
    encoding: str | None,
) -> Problem:
    """A problem with whichever of these were given."""
    mdp, changes = problem.mdp, dict[str, Any]()
    if is_table(baseline):
        table = read_table(baseline, ("state", "action"), encoding)
        labels = problem.states, problem.actions
        baseline = baseline_from_table(table, *labels, mdp.available, final_states(mdp))
    if baseline is not None:
        changes["baseline"] = baseline
    if discount is not None:
        changes["discount"] = discount
    if start is not None:
        first = np.arange(mdp.num_states) == Index("state", problem.states)(start)
        changes["mdp"] = MDP(**{**vars(mdp), "start": first})
    if coordinates:
        changes.update(
            zip(
                ("state_coordinates", "action_coordinates"), label_coordinates(problem), strict=True
            )
        )
    return problem.replace(**changes) if changes else problem


def label_coordinates(labelled: Any) -> tuple[np.ndarray, np.ndarray | None]:
    """States must be numbers. Actions may be names, and then each is on its own."""
    states = numeric("state", labelled.states)
    try:
        return states, numeric("action", labelled.actions)
    except InputError:
        return states, None


def is_table(baseline: Any) -> bool:
    """Whether a baseline is still to be read, and not a rule or an array."""
    if isinstance(baseline, str) and not is_baseline_rule(baseline) and not Path(baseline).exists():
        raise InputError(f"baseline {baseline!r} is no file, nor uniform, first or always:ACTION")
    readable = isinstance(baseline, str | Path | dict) or hasattr(baseline, "columns")
    return readable and not is_baseline_rule(baseline)


def indices(table: Table, column: str, labels: Labels) -> np.ndarray:
    """A column's cells as positions among known labels."""
    own, (positions,) = table.labels(column)
    table.refuse(positions < 0, column, "is empty")
    index, known = Index(column, labels), []
    for position, label in enumerate(own):
        try:
            known.append(index(label))
        except InputError as error:
            raise table.error(np.argmax(positions == position), str(error)) from None
    return np.array(known)[positions]


def baseline_from_table(
    table: Table, states: Labels, actions: Labels, available: np.ndarray, exempt: np.ndarray
) -> np.ndarray:
    """b(u|x), [state, action]. The `exempt` states have nothing to decide and need no row."""
    state, action = indices(table, "state", states), indices(table, "action", actions)
    mixed = "probability" in table.columns
    probability = table.numbers("probability") if mixed else np.ones(len(table))
    if mixed:
        table.refuse(probability < 0, "probability", "is negative")
    table.refuse(~available[state, action] & (probability > 0), "action", "is not available there")
    law = np.zeros(available.shape)
    np.add.at(law, (state, action), probability)
    listed = np.isin(np.arange(len(states)), state)
    if (missing := ~listed & ~exempt).any():
        raise InputError(f"{table.source} has no row for state {states[int(missing.argmax())]!r}")
    law[~listed, available[~listed].argmax(axis=1)] = 1
    if (off := np.abs(law.sum(axis=1) - 1)[state] > SUM_TOLERANCE).any():
        wrong = state[off.argmax()]
        fault = f"has probabilities that sum to {law[wrong].sum():.9g}, not 1"
        fault = fault if mixed else "has several rows; add a probability column"
        raise table.error(off.argmax(), f"state {states[wrong]!r} {fault}")
    return check_baseline(law, available, states, actions)


def read_adherence(source: Any, states: Labels, encoding: str | None) -> np.ndarray:
    """θ for each state, from a table `state,adherence`."""
    table = read_table(source, ("state", "adherence"), encoding)
    state, values = indices(table, "state", states), table.numbers("adherence")
    table.refuse((values < 0) | (values > 1), "adherence", "is not in [0, 1]")
    rows = np.bincount(state, minlength=len(states))
    table.refuse(rows[state] > 1, "state", "has several rows")
    if not rows.all():
        raise InputError(f"{table.source} has no row for state {states[int(rows.argmin())]!r}")
    return values[np.argsort(state)]


def successors(table: Table, state: np.ndarray, next_state: np.ndarray) -> tuple[Array, Array]:
    """(next state, terminal) of each row. A terminal row may leave `next_state` empty."""
    terminal = table.flags("terminal")
    table.refuse((next_state < 0) & ~terminal, "next_state", "is empty")
    return np.where(next_state < 0, state, next_state), terminal


def some(labels: Sequence[Any]) -> str:
    return ", ".join(map(repr, labels[:5])) + f" and {len(labels) - 5:,} more" * (len(labels) > 5)


def _from_table(table: Table) -> Problem:
    states, (state, next_state) = table.labels("state", "next_state")
    actions, (action,) = table.labels("action")
    table.refuse(state < 0, "state", "is empty")
    table.refuse(action < 0, "action", "is empty")
    probability, reward = table.numbers("probability"), table.numbers("reward")
    table.refuse(probability < 0, "probability", "is negative")
    next_state, terminal = successors(table, state, next_state)
    has_rows = np.bincount(state, minlength=len(states)) > 0
    ends = np.flatnonzero(~has_rows)
    # Each gets every action, as an outcome that ends the episode in place for nothing.
    end, idle = np.repeat(ends, len(actions)), np.tile(np.arange(len(actions)), len(ends))
    ones = np.ones(len(end))
    given = state, action, next_state, probability, reward, terminal | ~has_rows[next_state]
    columns = map(
        np.concatenate, zip(given, (end, idle, end, ones, 0 * ones, ones > 0), strict=True)
    )
    try:
        mdp = from_outcomes((len(states), len(actions)), columns, start=has_rows / has_rows.sum())
    except PairError as error:
        rows = np.flatnonzero((state == error.state) & (action == error.action))
        cause = _likely_cause(table, rows, probability[rows])
        raise table.error(rows[0], error.labelled(states, actions) + cause) from None
    if len(ends):
        notify(
            f"{table.source}: treated as terminal, with value 0, since they appear only as "
            f"destinations: state {some([states[end] for end in ends.tolist()])}"
        )
    return Problem(mdp, "uniform", DEFAULT_DISCOUNT, states, actions)


def _likely_cause(table: Table, rows: np.ndarray, probability: np.ndarray) -> str:
    for name in table.columns.keys() - {*_TRANSITIONS, "terminal"}:
        distinct, group = factorised([table.columns[name][row] for row in rows])
        if len(distinct) > 1 and np.allclose(np.bincount(group, probability), 1):
            return (
                f". The likely cause is the column {name}, which tells {len(distinct)} models "
                "apart; keep the rows of one"
            )
    return ". Write percentages with a % sign" * bool(np.isclose(probability.sum(), 100))


def _from_npz(path: str | Path, layout: str | None) -> tuple[Problem, dict[str, Any]]:
    stored: dict[str, Any] = {
        _ARRAY_NAMES.get(name, name): array for name, array in read_arrays(path).items()
    }
    stored = {name: array.item() if array.ndim == 0 else array for name, array in stored.items()}
    if missing := [name for name in _ARRAYS[:2] if name not in stored]:
        raise InputError(f"{path} has no array {missing[0]!r}; it holds {some(list(stored))}")
    if layout is None and "layout" not in stored:
        raise InputError(f"{path}: name the layout of its arrays (--layout {' or '.join(LAYOUTS)})")
    arrays = {name: stored[name] for name in (*_ARRAYS, "states", "actions") if name in stored}
    try:
        return from_arrays(**arrays, layout=layout or stored["layout"], baseline="uniform"), stored
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
