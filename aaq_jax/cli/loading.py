"""From the PROBLEM argument and its flags to a problem and its human."""

import contextlib
import inspect
import json
from argparse import Namespace
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from aaq_jax import envs
from aaq_jax.envs import MultiItemInventory
from aaq_jax.humans.adherence import DEFAULT_ADHERENCE
from aaq_jax.humans.built_in import fatigue, finite, trust
from aaq_jax.humans.human import AnyHuman
from aaq_jax.humans.tables import HumanTables, tables_in
from aaq_jax.io.human_files import read_human_tables
from aaq_jax.io.problems import adjust_problem, read_problem
from aaq_jax.io.state_tables import read_adherence
from aaq_jax.problems.built_in.icu_sepsis import CREDIT
from aaq_jax.problems.problem import Problem, check_problem, spaces_of
from aaq_jax.support.checks import InputError, check_count, check_number, notify
from aaq_jax.support.display import tell
from aaq_jax.support.labels import LabelIndex

_BUILT_IN: dict[str, Callable[..., Problem | MultiItemInventory]] = {
    "machine-replacement": envs.machine_replacement,
    "inventory": envs.multi_item_inventory,
    "shortcut": envs.shortcut,
    "garnet": envs.garnet,
    "icu-sepsis": envs.icu_sepsis,
}
_HUMANS: dict[str, Callable[..., AnyHuman]] = {"fatigue": fatigue, "trust": trust}
_WHOLE_UNITS = ("max_demand", "reorder_point", "order_up_to", "start_stock")


def load_problem(arguments: Namespace) -> Problem | MultiItemInventory:
    problem = _named_problem(arguments)
    if arguments.advice_cost is None:
        return problem
    if isinstance(problem, MultiItemInventory):
        raise InputError("--advice-cost is for one item: a cost would couple the items' advice")
    return problem.replace(advice_cost=arguments.advice_cost)


def load_human(
    arguments: Namespace, problem: Problem | MultiItemInventory
) -> np.ndarray | AnyHuman:
    """For a command that takes one: that of --human, or else θ."""
    humans = load_humans(arguments)
    if len(humans) > 1:
        raise InputError(f"{arguments.command} takes one --human; only sweep takes several")
    if humans:
        return humans[0]
    return load_adherence(arguments, problem, vars(arguments).get("adherence"))


def describe_human(human: np.ndarray | AnyHuman) -> dict[str, object]:
    """For the JSON. A Human's θ has a mind axis first."""
    if isinstance(human, np.ndarray):
        return {"adherence": human.tolist()}
    tables = tables_in(human)
    assert tables is not None
    by_mind = [HumanTables(own[None]).as_adherence().tolist() for own in tables.adherence]
    return {"adherence": by_mind, "human": human.name}


def load_humans(arguments: Namespace) -> list[AnyHuman]:
    """One for each --human."""
    for flag in "adherence", "adherence_by_state", "adherence_by_advice":
        if arguments.human and vars(arguments).get(flag) is not None:
            raise InputError(
                f"give --human or --{flag.replace('_', '-')}, not both; a human's θ is a "
                "parameter, as in --human fatigue adherence=0.9,0.5,0.1"
            )
    return [_named_human(*words) for words in arguments.human or ()]


def _named_human(kind: str, *assignments: str) -> AnyHuman:
    parameters = _parse_assignments(assignments, "after its kind, --human")
    if kind not in _HUMANS and not Path(kind).exists():
        raise InputError(f"--human: {kind!r} is no file, nor one of {', '.join(_HUMANS)}")
    make = _HUMANS.get(kind, finite)
    _check_parameters(kind, make, parameters)
    stored = {} if kind in _HUMANS else read_human_tables(Path(kind))
    try:
        human = make(**stored | parameters)
    except InputError as error:
        raise InputError(f"--human {kind}: {error}") from None
    return (
        human if "name" in parameters else human.replace(name=" ".join([human.name, *assignments]))
    )


def _check_parameters(name: str, make: Callable[..., object], given: dict[str, object]) -> None:
    known = inspect.signature(make).parameters
    if unknown := [key for key in given if key not in known]:
        raise InputError(f"{name} has no parameter {unknown[0]!r}; it has {', '.join(known)}")


def load_adherence(
    arguments: Namespace, problem: Problem | MultiItemInventory, level: float | None
) -> np.ndarray:
    """θ as one number, [state] or [state, advice]. `level` is that of --adherence, if given."""
    by_state = getattr(arguments, "adherence_by_state", None)
    by_advice = getattr(arguments, "adherence_by_advice", None)
    if by_state is None:
        adherence = np.asarray(
            check_number("adherence", DEFAULT_ADHERENCE if level is None else level, 0, 1)
        )
    elif level is not None:
        raise InputError("give --adherence or --adherence-by-state, not both")
    else:
        spaces = spaces_of(check_problem(problem))
        adherence = read_adherence(by_state, spaces, arguments.encoding, arguments.case_sensitive)
    if by_advice is None:
        return adherence
    if isinstance(problem, MultiItemInventory):
        raise InputError("--adherence-by-advice is for one item: one coin decides on a whole order")
    is_given = level is not None or by_state is not None
    return _with_named_advice(adherence if is_given else np.asarray(np.nan), by_advice, problem)


def _with_named_advice(others: np.ndarray, assignments: list[str], problem: Problem) -> np.ndarray:
    """[state, advice]. `others` is for the advice that is not named; NaN if all must be."""
    table = np.broadcast_to(others.T, problem.baseline.T.shape).T.copy()
    find, named = LabelIndex("action", problem.actions), set()
    for assignment in assignments:
        action, equals, level = assignment.rpartition("=")
        if not equals:
            raise InputError(f"--adherence-by-advice takes ACTION=THETA, not {assignment!r}")
        if find(action) in named:
            raise InputError(f"--adherence-by-advice names {action!r} twice")
        named.add(find(action))
        table[:, find(action)] = check_number(f"the adherence to {action!r}", level, 0, 1)
    if np.isnan(table).any():
        missing = problem.actions[int(np.isnan(table[0]).argmax())]
        raise InputError(f"--adherence-by-advice leaves out {missing!r}; add it, or --adherence")
    return table


def _named_problem(arguments: Namespace) -> Problem | MultiItemInventory:
    name, parameters = arguments.problem, _parse_assignments(arguments.set)
    if name not in _BUILT_IN and not name.startswith("gymnasium:"):
        return _from_file(arguments)
    if arguments.layout:
        raise InputError("--layout is for .npz files only")
    if arguments.discount is not None:
        parameters["discount"] = arguments.discount
    problem: Problem | MultiItemInventory
    if name in _BUILT_IN:
        problem = _built_in(name, parameters)
    else:
        make: Callable[..., Problem] = envs.from_gymnasium
        problem = make(name.removeprefix("gymnasium:"), **parameters)
        if arguments.baseline is None:
            notify(f"{problem.name} comes with no baseline, so the human's is taken to be uniform")
    if isinstance(problem, MultiItemInventory):
        if arguments.baseline or arguments.start:
            raise InputError("for several items, --set reorder_point, order_up_to and start_stock")
        return problem
    return adjust_problem(
        problem,
        baseline=arguments.baseline,
        discount=None,  # it was among the parameters
        start=arguments.start,
        coordinates=arguments.coordinates,
        encoding=arguments.encoding,
        case_sensitive=arguments.case_sensitive,
    )


def _from_file(arguments: Namespace) -> Problem:
    path = arguments.problem
    if not Path(path).exists():
        raise InputError(
            f"{path!r} is no file, nor gymnasium:ID, nor one of {', '.join(_BUILT_IN)}"
        )
    if arguments.set:
        raise InputError("--set is for built-in problems, not for files")
    return read_problem(
        path,
        baseline=arguments.baseline,
        discount=arguments.discount,
        start=arguments.start,
        coordinates=arguments.coordinates,
        layout=arguments.layout,
        encoding=arguments.encoding,
        case_sensitive=arguments.case_sensitive,
    )


def _built_in(name: str, parameters: dict[str, object]) -> Problem | MultiItemInventory:
    make = _BUILT_IN[name]
    _check_parameters(name, make, parameters)
    if name == "icu-sepsis":
        tell(CREDIT)
    if name == "inventory":
        items = check_count("items", parameters.get("items", 1), high=10**6)
        parameters = {key: _spread_range(key, value, items) for key, value in parameters.items()}
        parameters["items"] = items
    problem = make(**parameters)
    return problem[0] if isinstance(problem, MultiItemInventory) and len(problem) == 1 else problem


def _spread_range(name: str, value: object, items: int) -> object:
    """`low:high` as one value for each item. The inventory itself judges any other value."""
    if isinstance(value, str):
        with contextlib.suppress(ValueError):
            low, high = map(float, value.split(":"))
            values = np.linspace(low, high, items)
            return values.round() if name in _WHOLE_UNITS else values
    return value


def _parse_assignments(assignments: Sequence[str], flag: str = "--set") -> dict[str, object]:
    parameters = {}
    for assignment in assignments:
        name, equals, text = assignment.partition("=")
        if not equals or not name:
            raise InputError(f"{flag} takes NAME=VALUE, not {assignment!r}")
        parameters[name.replace("-", "_")] = parse_value(text)
    return parameters


def parse_value(text: str) -> object:
    """A number, a truth value, a list of numbers, or else the text."""
    with contextlib.suppress(ValueError):
        return json.loads(text.lower())
    with contextlib.suppress(ValueError):
        return json.loads(f"[{text}]")
    with contextlib.suppress(ValueError):
        return float(text)
    return text
