"""From the PROBLEM argument and its flags to a problem."""

import contextlib
import inspect
import json
import sys
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from aaq_jax import envs
from aaq_jax.envs._icu_sepsis import CREDIT
from aaq_jax.files.problems import adjusted, read_problem
from aaq_jax.support.checks import InputError, check_count, notify

_BUILT_IN: dict[str, Callable[..., Any]] = {
    "machine-replacement": envs.machine_replacement,
    "inventory": envs.multi_item_inventory,
    "shortcut": envs.shortcut,
    "garnet": envs.garnet,
    "icu-sepsis": envs.icu_sepsis,
}
_WHOLE_UNITS = ("max_demand", "reorder_point", "order_up_to", "start_stock")


def load_problem(arguments: Namespace) -> Any:
    name, parameters = arguments.problem, _parameters(arguments.set)
    changes = {
        key: getattr(arguments, key) for key in ("baseline", "discount", "start", "coordinates")
    }
    if name not in _BUILT_IN and not name.startswith("gymnasium:"):
        if not Path(name).exists():
            known = ", ".join(_BUILT_IN)
            raise InputError(f"{name!r} is no file, nor gymnasium:ID, nor one of {known}")
        if parameters:
            raise InputError("--set is for built-in problems, not for files")
        return read_problem(name, **changes, layout=arguments.layout, encoding=arguments.encoding)
    if arguments.layout:
        raise InputError("--layout is for .npz files only")
    if arguments.discount is not None:
        parameters["discount"] = arguments.discount
    if name.startswith("gymnasium:"):
        problem = envs.from_gymnasium(name.removeprefix("gymnasium:"), **parameters)
        if arguments.baseline is None:
            notify(f"{problem.name} comes with no baseline, so the human's is taken to be uniform")
    else:
        problem = _built_in(name, parameters)
    if isinstance(problem, envs.MultiItemInventory):
        if arguments.baseline or arguments.start:
            raise InputError("for several items, --set reorder_point, order_up_to and start_stock")
        return problem
    return adjusted(
        problem,
        arguments.baseline,
        None,
        arguments.start,
        arguments.coordinates,
        arguments.encoding,
    )


def _built_in(name: str, parameters: dict[str, Any]) -> Any:
    known = inspect.signature(_BUILT_IN[name]).parameters
    if unknown := [key for key in parameters if key not in known]:
        raise InputError(f"{name} has no parameter {unknown[0]!r}; it has {', '.join(known)}")
    if name == "icu-sepsis":
        print(CREDIT, file=sys.stderr)
    if name != "inventory":
        return _BUILT_IN[name](**parameters)
    items = check_count("items", parameters.pop("items", 1), high=10**6)
    for key, value in parameters.items():
        if isinstance(value, str) and value.count(":") == 1:
            with contextlib.suppress(ValueError):  # then the inventory names the bad value
                low, high = map(float, value.split(":"))
                spread = np.linspace(low, high, items)
                parameters[key] = spread.round() if key in _WHOLE_UNITS else spread
    shop = envs.multi_item_inventory(items, **parameters)
    return shop if items > 1 else shop[0]


def _parameters(assignments: list[str]) -> dict[str, Any]:
    parameters = {}
    for assignment in assignments:
        name, equals, text = assignment.partition("=")
        if not equals or not name:
            raise InputError(f"--set takes NAME=VALUE, not {assignment!r}")
        parameters[name.replace("-", "_")] = _value(text)
    return parameters


def _value(text: str) -> Any:
    """A number, a truth value, a list of numbers, or else the text."""
    for read in (
        lambda: json.loads(text.lower()),
        lambda: json.loads(f"[{text}]"),
        lambda: float(text),
    ):
        with contextlib.suppress(ValueError):
            return read()
    return text
