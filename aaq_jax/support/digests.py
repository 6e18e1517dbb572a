"""A digest of what a computation depends on, to tell whether stored work belongs to it."""

import dataclasses
import functools
import hashlib
import inspect
import json
import sysconfig
import types
from typing import Any

import jax
import numpy as np

_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))


def describe(thing: Any) -> Any:
    """Plain data that changes when `thing` does: its values, and a user's function's code."""
    return _describe({}, thing)


def _describe(met: dict[int, Any], thing: Any) -> Any:
    inner = functools.partial(_describe, met)
    if thing is None or isinstance(thing, bool | int | str):
        return thing
    if isinstance(thing, jax.Array) and jax.dtypes.issubdtype(thing.dtype, jax.dtypes.prng_key):
        return inner(jax.random.key_data(thing))
    if isinstance(thing, float | np.generic | np.ndarray | jax.Array):
        array = np.asarray(thing)
        if array.dtype == object:
            return inner(array.tolist())
        return str(array[()]) if array.ndim == 0 else f"{array.shape} {_hash(array.tobytes())}"
    if isinstance(thing, functools.partial):
        return [inner(thing.func), *map(inner, thing.args), *map(inner, thing.keywords.items())]
    if isinstance(thing, tuple | list):
        return list(map(inner, thing))
    if isinstance(thing, dict):
        return {str(key): inner(value) for key, value in thing.items()}
    if isinstance(thing, range | type | types.ModuleType):
        return getattr(thing, "__name__", None) or repr(thing)
    if isinstance(thing, types.MethodType):
        return [inner(thing.__func__), inner(thing.__self__)]
    if isinstance(thing, types.CodeType):
        return [_hash(thing.co_code), inner(thing.co_names), inner(thing.co_consts)]
    if id(thing) not in met:  # what follows can refer to itself
        met[id(thing)] = thing, "…"
        met[id(thing)] = thing, inner(_parts(thing))
    return met[id(thing)][1]


def _parts(thing: Any) -> Any:
    """What a function or an object depends on."""
    if dataclasses.is_dataclass(thing):
        return {field.name: getattr(thing, field.name) for field in dataclasses.fields(thing)}
    function = inspect.unwrap(getattr(thing, "fun", thing))
    if not isinstance(function, types.FunctionType):
        own = getattr(thing, "__dict__", {})
        public = {name: value for name, value in own.items() if not name.startswith("_")}
        return [getattr(thing, "__name__", type(thing).__name__), public]
    closed = [cell.cell_contents for cell in function.__closure__ or ()]
    code = function.__code__
    if str(function.__module__).startswith("aaq_jax.") or code.co_filename.startswith(_LIBRARIES):
        # A library's function is known by its name, so that an upgrade does not orphan a sweep.
        return [function.__qualname__, *closed] if closed else function.__qualname__
    used = [function.__globals__.get(name) for name in _names(code)]
    return code, function.__defaults__, function.__kwdefaults__, closed, used


def _names(code: types.CodeType) -> list[str]:
    nested = [_names(const) for const in code.co_consts if isinstance(const, types.CodeType)]
    return [*code.co_names, *(name for names in nested for name in names)]


def _hash(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


def digest(thing: Any) -> str:
    return _hash(json.dumps(describe(thing), sort_keys=True).encode())
