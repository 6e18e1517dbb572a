"""Stored files: written whole or not at all, with a format version, and never a pickle."""

import io
import json
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from aaq_jax.support.checks import InputError
from aaq_jax.support.replacing import replacing
from aaq_jax.support.resources import reporting_no_memory
from aaq_jax.support.types import Array

FORMAT_VERSIONS = {"sweep": 1, "sweep-settings": 1, "sweep-progress": 2, "advisor": 3, "rule": 1}

Header: TypeAlias = dict[str, Any]
"""A parsed JSON object, whose values can be of any type."""

Tree = TypeVar("Tree")


class DamagedFileError(InputError):
    """A file that is cut short, or is not of the expected kind at all."""


def stamped(kind: str, header: Header) -> Header:
    """The header with the name and the version of its format in front."""
    return {"format": f"aaq-{kind}", "format_version": FORMAT_VERSIONS[kind], **header}


def check_stamp(path: str | Path, kind: str, header: object) -> Header:
    if not isinstance(header, dict) or header.get("format") != f"aaq-{kind}":
        raise InputError(f"{path} is not an aaq {kind} file")
    version = header.get("format_version")
    if version not in range(1, FORMAT_VERSIONS[kind] + 1):
        raise InputError(f"{path} has format version {version}, which needs a newer aaq-jax")
    return header


def _save(
    file: BinaryIO,
    kind: str,
    header: Header,
    arrays: Mapping[str, np.ndarray],
    compress: bool = False,
) -> None:
    save = np.savez_compressed if compress else np.savez
    try:
        save(file, header=json.dumps(stamped(kind, header)), **arrays)  # type: ignore[arg-type]
    except ValueError as error:
        # A zip file that is interrupted within an entry cannot be closed, which hides Ctrl-C.
        raise (error.__context__ or error) from None


def write_archive(
    path: str | Path, kind: str, header: Header, arrays: Mapping[str, np.ndarray]
) -> None:
    """An `.npz` file whose entry `header` is JSON text."""
    with replacing(path) as file:
        _save(file, kind, header, arrays)


def archive_bytes(
    kind: str, header: Header, arrays: Mapping[str, np.ndarray], compress: bool = False
) -> bytes:
    """What `write_archive` would write."""
    _save(file := io.BytesIO(), kind, header, arrays, compress)
    return file.getvalue()


def read_arrays(path: str | Path, content: bytes | None = None) -> dict[str, np.ndarray]:
    """`content` is that of the file, if it has been read already."""
    with reporting_no_memory(path):
        return _read_arrays(path, content)


def _read_arrays(path: str | Path, content: bytes | None) -> dict[str, np.ndarray]:
    try:
        with (
            open(path, "rb") if content is None else io.BytesIO(content) as file,
            np.load(file, allow_pickle=False) as archive,
        ):
            return dict(archive)
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except (OSError, ValueError, TypeError, EOFError, zipfile.BadZipFile, zlib.error):
        raise DamagedFileError(f"{path} is damaged, or is not an .npz of plain arrays") from None


def read_archive(
    path: str | Path, kind: str, content: bytes | None = None
) -> tuple[Header, dict[str, np.ndarray]]:
    arrays = read_arrays(path, content)
    try:
        header = json.loads(str(arrays.pop("header")))
    except (KeyError, ValueError):
        header = None
    return check_stamp(path, kind, header), arrays


def _is_key(leaf: jax.Array) -> bool:
    return jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _as_key(data: Array, like: jax.Array) -> jax.Array | None:
    """Stored words as a key of the generator of `like`; None if they are another generator's."""
    generator = jax.random.key_impl(jnp.zeros((), like.dtype))
    try:
        return jax.random.wrap_key_data(jnp.asarray(data), impl=generator)
    except TypeError:
        return None


def _named_leaves(tree: object, prefix: str) -> Iterator[tuple[str, jax.Array]]:
    for path, leaf in jax.tree.leaves_with_path(tree):
        yield prefix + jax.tree_util.keystr(path), leaf


def _storable(array: np.ndarray) -> np.ndarray:
    """The file format knows NumPy's own dtypes only, and holds such as bfloat16 as bare bytes."""
    is_numpys = array.dtype.type.__module__ == "numpy"
    return array if is_numpys else array.view(f"V{array.itemsize}")


def pack(tree: object, prefix: str) -> dict[str, np.ndarray]:
    """A pytree's leaves as arrays, each named by its path. So renaming a field breaks old files."""
    return {
        name: _storable(np.array(jax.random.key_data(leaf) if _is_key(leaf) else leaf))
        for name, leaf in _named_leaves(tree, prefix)
    }


def unpack(like: Tree, prefix: str, arrays: Mapping[str, np.ndarray]) -> Tree:
    """The inverse of `pack`, for a pytree with the structure and the shapes of `like`."""
    leaves = []
    for name, expected in _named_leaves(like, prefix):
        leaf: Array | None = arrays.get(name)
        if leaf is not None and _is_key(expected):
            leaf = _as_key(leaf, expected)
        elif leaf is not None and leaf.dtype == f"V{expected.dtype.itemsize}":
            leaf = leaf.view(expected.dtype)
        if leaf is None or (leaf.shape, leaf.dtype) != (expected.shape, expected.dtype):
            raise DamagedFileError(f"the stored {name} does not fit this learner")
        leaves.append(leaf)
    return jax.tree.unflatten(jax.tree.structure(like), leaves)
