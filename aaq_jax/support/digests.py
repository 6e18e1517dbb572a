"""A digest of what a computation depends on, to tell whether stored work belongs to it.

Code that is not ours is just marked as the user's own. What any code does is told by `traces`.
"""

import dataclasses
import functools
import hashlib
import json
import types
from collections.abc import Callable
from typing import TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike

from aaq_jax.support.checks import loaded_jax

Description: TypeAlias = "bool | int | str | list[Description] | dict[str, Description] | None"

_OWN_CODE = "<own code>"


def digest(thing: object) -> str:
    return _hash(json.dumps(describe(thing), sort_keys=True).encode())


def describe(thing: object) -> Description:
    """Plain data that changes when the values in `thing` do, or the built-in functions."""
    return _describe(_describe_numbers, thing)


def holds_own_code(thing: object) -> bool:
    """Whether `thing` holds a function or an object that is not built in. It may be traced."""
    return _OWN_CODE in json.dumps(_describe(lambda numbers: None, thing))


def _describe(describe_numbers: Callable[[ArrayLike], Description], thing: object) -> Description:
    recurse = functools.partial(_describe, describe_numbers)
    if thing is None or type(thing) in (bool, int, str):
        return thing  # type: ignore[return-value]
    jax = loaded_jax()
    if isinstance(thing, float | np.generic | np.ndarray) or (jax and isinstance(thing, jax.Array)):
        return describe_numbers(cast(ArrayLike, thing))
    if isinstance(thing, range):
        return repr(thing)
    if type(thing) in (functools.partial, jax and jax.tree_util.Partial):
        assert isinstance(thing, functools.partial)
        return [recurse(part) for part in (thing.func, *thing.args, *thing.keywords.items())]
    if isinstance(thing, types.FunctionType) and _is_ours(thing.__globals__.get("__name__")):
        closed_over = [recurse(cell.cell_contents) for cell in thing.__closure__ or ()]
        return [thing.__qualname__, *closed_over] if closed_over else thing.__qualname__
    if type(thing) in (tuple, list, dict) or _is_ours(type(thing).__module__):
        if isinstance(thing, tuple | list):
            return [recurse(part) for part in thing]
        if dataclasses.is_dataclass(thing):
            thing = given_fields(thing)
        if isinstance(thing, dict):
            return {str(key): recurse(value) for key, value in thing.items()}
        public = {name: value for name, value in vars(thing).items() if not name.startswith("_")}
        return [type(thing).__name__, recurse(public)]
    return _OWN_CODE


def _describe_numbers(numbers: ArrayLike) -> Description:
    jax, dtype = loaded_jax(), getattr(numbers, "dtype", float)
    if jax and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
        numbers = jax.random.key_data(numbers)
    array = np.asarray(numbers)
    if array.dtype == object:
        return describe(array.tolist())
    return str(array[()]) if array.ndim == 0 else f"{array.shape} {_hash(array.tobytes())}"


def given_fields(thing: object) -> dict[str, object]:
    """Those that a dataclass is made from. The others follow from them."""
    assert dataclasses.is_dataclass(thing)
    return {each.name: getattr(thing, each.name) for each in dataclasses.fields(thing) if each.init}


def _is_ours(module: object) -> bool:
    return str(module).startswith("aaq_jax.")


def _hash(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]
