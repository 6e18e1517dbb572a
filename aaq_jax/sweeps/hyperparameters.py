"""The learners of a sweep: one for each name, and each point of a grid of hyper-parameters."""

from __future__ import annotations

import inspect
import itertools
import math
import numbers
from collections import Counter
from collections.abc import Callable, Mapping, Sequence, Sized
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import jax
import numpy as np

from aaq_jax.learners.interface import AnyLearner, Learner
from aaq_jax.learners.registry import as_learner, learner_named
from aaq_jax.support.checks import InputError
from aaq_jax.sweeps.sweep_result import COLUMNS, Cell

Factory: TypeAlias = Callable[..., AnyLearner]
"""From hyper-parameters, as keywords, to a Learner."""

LearnersLike: TypeAlias = str | Sequence[str] | Mapping[str, AnyLearner | Factory | str]
GridLike: TypeAlias = Mapping[str, object] | Sequence[Mapping[str, object]]


@dataclass(frozen=True, eq=False)
class Value:
    """A hyper-parameter as the factory gets it, and as a table shows it. It equals only itself."""

    given: object
    cell: Cell


_Point: TypeAlias = dict[str, Value]


class Configuration(NamedTuple):
    """One learner at one point of the grid. `factory` is None for a ready Learner."""

    name: str
    point: _Point
    learner: AnyLearner
    factory: Factory | None

    @property
    def label(self) -> str:
        return _label(self.name, self.point)

    @property
    def columns(self) -> dict[str, Cell]:
        return {"learner": self.name} | {key: value.cell for key, value in self.point.items()}


def _label(name: str, point: _Point) -> str:
    values = ", ".join(f"{key}={value.cell}" for key, value in point.items())
    return f"{name} ({values})" if values else name


def count_configurations(learners: LearnersLike, grid: GridLike | None, on_arrays: bool) -> int:
    """At most so many come of `check_learners`. There may be too many to list."""
    count = 0
    for given in _by_name(learners).values():
        factory = learner_named(given, on_arrays) if isinstance(given, str) else given
        for part in _parts(grid):
            keys = [key for key in part if callable(factory) and _takes(factory, str(key))]
            lists = [part[key] for key in keys if getattr(part[key], "ndim", 1)]
            count += math.prod(len(values) for values in lists if isinstance(values, Sized))
    return count


def check_learners(
    learners: LearnersLike, grid: GridLike | None, on_arrays: bool
) -> list[Configuration]:
    """Each learner gets those of the hyper-parameters that it takes."""
    parts, configurations = (
        [{key: _values(key, part[key]) for key in part} for part in _parts(grid)],
        [],
    )
    for name, given in _by_name(learners).items():
        factory = learner_named(given, on_arrays) if isinstance(given, str) else given
        if isinstance(factory, Learner) or not callable(factory):
            configurations.append(Configuration(name, {}, as_learner(factory), None))
            continue
        own_parts = [{key: part[key] for key in part if _takes(factory, key)} for part in parts]
        own_points = (
            dict(zip(part, values, strict=True))
            for part in own_parts
            for values in itertools.product(*part.values())
        )
        distinct = {repr([(k, v.cell) for k, v in point.items()]): point for point in own_points}
        configurations += [_configuration(name, factory, point) for point in distinct.values()]
    taken = {key for configuration in configurations for key in configuration.point}
    if unused := {key for part in parts for key in part} - taken:
        raise InputError(
            f"grid: no learner takes {min(unused)!r}. A learner gets it if it is given by its "
            "built-in name, or as a function with that parameter which returns the Learner"
        )
    labels = Counter(configuration.label for configuration in configurations)
    if repeated := [label for label, count in labels.items() if count > 1]:
        raise InputError(f"learners names one twice: {repeated[0]}")
    return configurations


def _by_name(learners: LearnersLike) -> dict[str, AnyLearner | Factory | str]:
    if isinstance(learners, str):
        learners = [learners]
    if not isinstance(learners, Mapping):
        is_listed = not isinstance(learners, Learner) and not callable(learners)
        if not is_listed or not all(isinstance(name, str) for name in learners):
            raise InputError('give your own learners names: learners={"mine": learner}')
        if len(set(learners)) < len(learners):
            raise InputError(f"learners names one twice: {', '.join(learners)}")
        learners = {name: name for name in learners}
    if not learners:
        raise InputError("learners is empty")
    return {str(name): learner for name, learner in learners.items()}


def _parts(grid: GridLike | None) -> Sequence[Mapping[str, object]]:
    """Each stands for every combination of its values, as in scikit-learn's `ParameterGrid`."""
    if grid is None:
        return [{}]
    parts = [grid] if isinstance(grid, Mapping) else grid
    if (
        not isinstance(parts, Sequence)
        or not parts
        or not all(isinstance(p, Mapping) for p in parts)
    ):
        raise InputError("grid must be a dict {hyper-parameter: values}, or a list of such dicts")
    return parts


def _values(key: str, given: object) -> list[Value]:
    if not isinstance(key, str) or key in COLUMNS:
        raise InputError(f"grid: {key!r} cannot name a hyper-parameter, which becomes a column")
    if isinstance(given, np.ndarray | jax.Array) and given.ndim == 1:
        # By way of text, a float32's 0.1 stays 0.1.
        array = np.asarray(given)
        given = (array.astype(str).astype(float) if array.dtype.kind == "f" else array).tolist()
    if isinstance(given, Mapping):
        values = [Value(value, str(label)) for label, value in given.items()]
    elif isinstance(given, Sequence) and not isinstance(given, str):
        values = [_labelled(key, value) for value in given]
    else:
        raise InputError(f"grid: {key} needs a list of values, such as [{given!r}]")
    cells = [repr(value.cell) for value in values]
    if not cells or len(set(cells)) < len(cells):
        raise InputError(f"grid: {key} needs at least one value, and none twice")
    return values


def _labelled(key: str, value: object) -> Value:
    if isinstance(value, np.generic | np.ndarray | jax.Array) and value.ndim == 0:
        value = value.item()
    if isinstance(value, float):
        # Shown as 0.3, where np.linspace has 0.30000000000000004.
        return Value(value, float(f"{value:.12g}"))
    if isinstance(value, bool | int | str | None):
        return Value(value, value)
    if isinstance(value, tuple | list) and all(isinstance(x, numbers.Real | str) for x in value):
        return Value(value, str(value))
    raise InputError(
        f"grid: a value of {key} is a {type(value).__name__}, which needs a name for tables: "
        f'give {key} a dict {{"name": value}}'
    )


def _takes(factory: Factory, key: str) -> bool:
    try:
        inspect.signature(factory).bind_partial(**{key: None})
    except TypeError:
        return False
    return True


def _configuration(name: str, factory: Factory, point: _Point) -> Configuration:
    owner = f"learner {_label(name, point)!r}"
    keywords = {key: value.given for key, value in point.items()}
    try:
        inspect.signature(factory).bind(**keywords)
    except TypeError as error:
        raise InputError(f"{owner}: {error}; give it in grid") from None
    try:
        return Configuration(name, point, as_learner(factory(**keywords)), factory)
    except InputError as error:
        raise InputError(f"{owner}: {error}") from None
