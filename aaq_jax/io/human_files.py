"""The tables of a human with finitely many minds, from a JSON or an `.npz` file."""

import json
from pathlib import Path

from aaq_jax.io.archive import read_arrays
from aaq_jax.io.containers import read_bytes
from aaq_jax.support.checks import InputError

_REQUIRED = ("adherence", "transitions")
_OPTIONAL = ("start", "threshold", "baseline", "hidden", "name")


def read_human_tables(path: Path) -> dict[str, object]:
    """The arguments of `humans.finite`, whose values it checks itself."""
    if path.suffix.lower() == ".npz":
        arrays = read_arrays(path)
        entries = {name: array if array.ndim else array.item() for name, array in arrays.items()}
    else:
        entries = _read_json(path)
    if missing := [name for name in _REQUIRED if name not in entries]:
        raise InputError(
            f"{path} has no entry {missing[0]!r}; it holds {', '.join(entries) or 'none'}"
        )
    if unknown := [name for name in entries if name not in (*_REQUIRED, *_OPTIONAL)]:
        known = ", ".join((*_REQUIRED, *_OPTIONAL))
        raise InputError(f"{path}: the entry {unknown[0]!r} is none of {known}")
    return {"name": path.stem} | entries


def _read_json(path: Path) -> dict[str, object]:
    try:
        entries = json.loads(read_bytes(path))
    except (json.JSONDecodeError, UnicodeError) as error:
        raise InputError(f"{path} must be JSON or an .npz file: {error}") from None
    if not isinstance(entries, dict):
        raise InputError(f"{path} must hold one JSON object, with {' and '.join(_REQUIRED)}")
    return entries
