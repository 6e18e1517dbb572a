"""A digest of what a computation depends on, to tell whether stored work belongs to it.

Stored sweeps hold these digests. Whatever goes into one must therefore stay as it is: the fields
of a problem, and the names and bound arguments of the built-in learners' functions. A field that
is added later is marked OPTIONAL.
"""

import dataclasses
import functools
import hashlib
import inspect
import json
import sysconfig
import types
from typing import TypeAlias

import jax
import numpy as np

Description: TypeAlias = "bool | int | str | list[Description] | dict[str, Description] | None"

OPTIONAL = {"optional": True}
"""The metadata of a dataclass field that counts only if it is not 0 or empty."""

IGNORED = {"ignored": True}
"""The metadata of a dataclass field on which no run depends."""

_LIBRARY_FOLDERS = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))


def digest(thing: object) -> str:
    return _hash(json.dumps(describe(thing), sort_keys=True).encode())


def describe(thing: object) -> Description:
    """Plain data that changes when `thing` does: its values, and a user's function's code."""
    return _describe({}, thing)


def _describe(visited: dict[int, tuple[object, Description]], thing: object) -> Description:
    """`visited` maps an object's id to the object, which keeps the id in use, and its result."""
    recurse = functools.partial(_describe, visited)
    if thing is None or isinstance(thing, bool | int | str):
        return thing
    if isinstance(thing, jax.Array) and jax.dtypes.issubdtype(thing.dtype, jax.dtypes.prng_key):
        return recurse(jax.random.key_data(thing))
    if isinstance(thing, float | np.generic | np.ndarray | jax.Array):
        array = np.asarray(thing)
        if array.dtype == object:
            return recurse(array.tolist())
        return str(array[()]) if array.ndim == 0 else f"{array.shape} {_hash(array.tobytes())}"
    if isinstance(thing, functools.partial):
        return [recurse(part) for part in (thing.func, *thing.args, *thing.keywords.items())]
    if isinstance(thing, tuple | list):
        return [recurse(part) for part in thing]
    if isinstance(thing, dict):
        return {str(key): recurse(value) for key, value in thing.items()}
    if isinstance(thing, range | type | types.ModuleType):
        return getattr(thing, "__name__", None) or repr(thing)
    if isinstance(thing, types.MethodType):
        return [recurse(thing.__func__), recurse(thing.__self__)]
    if isinstance(thing, types.CodeType):
        return [_hash(thing.co_code), recurse(thing.co_names), recurse(thing.co_consts)]
    if id(thing) not in visited:  # functions and objects can refer to themselves
        visited[id(thing)] = thing, "…"
        visited[id(thing)] = thing, recurse(_dependencies(thing))
    return visited[id(thing)][1]


def _dependencies(thing: object) -> object:
    """What a function or an object depends on."""
    if dataclasses.is_dataclass(thing):
        fields = [
            (field, getattr(thing, field.name))
            for field in dataclasses.fields(thing)
            if field.metadata != IGNORED
        ]
        return {field.name: value for field, value in fields if field.metadata != OPTIONAL or value}
    function = getattr(thing, "fun", thing)
    if callable(function):
        function = inspect.unwrap(function)
    if not isinstance(function, types.FunctionType):
        attributes = getattr(thing, "__dict__", {})
        public = {name: value for name, value in attributes.items() if not name.startswith("_")}
        return [getattr(thing, "__name__", type(thing).__name__), public]
    closed_over = [cell.cell_contents for cell in function.__closure__ or ()]
    if _is_from_a_library(function):
        # It is known by its name, so that an upgrade does not orphan a sweep.
        return [function.__qualname__, *closed_over] if closed_over else function.__qualname__
    code = function.__code__
    used_globals = [function.__globals__.get(name) for name in _global_names(code)]
    return code, function.__defaults__, function.__kwdefaults__, closed_over, used_globals


def _is_from_a_library(function: types.FunctionType) -> bool:
    is_ours = str(function.__module__).startswith("aaq_jax.")
    return is_ours or function.__code__.co_filename.startswith(_LIBRARY_FOLDERS)


def _global_names(code: types.CodeType) -> list[str]:
    """The names that the code looks up, with those of the functions that it defines."""
    names = list(code.co_names)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            names += _global_names(constant)
    return names


def _hash(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]
