"""A pytree as the named arrays of a stored file, and back."""

from collections.abc import Iterator, Mapping
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from aaq_jax.io.archive import DamagedFileError
from aaq_jax.support.types import Array

Tree = TypeVar("Tree")


def _is_key(leaf: jax.Array) -> bool:
    return jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _as_key(data: Array, like: jax.Array) -> jax.Array | None:
    """Stored words as a key of the generator of `like`; None if they are another generator's."""
    generator = jax.random.key_impl(jnp.zeros((), like.dtype))
    try:
        return jax.random.wrap_key_data(jnp.asarray(data), impl=generator)
    except TypeError:
        return None


def named_leaves(tree: object, prefix: str) -> Iterator[tuple[str, jax.Array]]:
    for path, leaf in jax.tree.leaves_with_path(tree):
        yield prefix + jax.tree_util.keystr(path), leaf


def _storable(array: np.ndarray) -> np.ndarray:
    """The file format knows NumPy's own dtypes only, and holds such as bfloat16 as bare bytes."""
    is_numpys = array.dtype.type.__module__ == "numpy"
    return array if is_numpys else array.view(f"V{array.itemsize}")


def pack(tree: object, prefix: str) -> dict[str, np.ndarray]:
    """A pytree's leaves as arrays, each named by its path. To rename one, see `migrations`."""
    return {
        name: _storable(np.array(jax.random.key_data(leaf) if _is_key(leaf) else leaf))
        for name, leaf in named_leaves(tree, prefix)
    }


def as_bytes(tree: object, rows: int) -> np.ndarray:
    """The leaves of a batch of pytrees end to end, uint8 [row, byte]."""
    arrays = (np.ascontiguousarray(array[:rows]) for array in pack(tree, "").values())
    return np.hstack([array.reshape(rows, -1).view(np.uint8) for array in arrays])


def from_bytes(like: Tree, row: np.ndarray) -> Tree:
    """One row of `as_bytes`, which may be padded, as a pytree with the shapes of `like`."""
    arrays, first = {}, 0
    for name, blank in pack(jax.tree.map(jnp.zeros_like, like), "").items():
        arrays[name] = row[first : first + blank.nbytes].view(blank.dtype).reshape(blank.shape)
        first += blank.nbytes
    return unpack(like, "", arrays)


def unpack(like: Tree, prefix: str, arrays: Mapping[str, np.ndarray]) -> Tree:
    """The inverse of `pack`, for a pytree with the structure and the shapes of `like`."""
    leaves = []
    for name, expected in named_leaves(like, prefix):
        leaf: Array | None = arrays.get(name)
        if leaf is not None and _is_key(expected):
            leaf = _as_key(leaf, expected)
        elif leaf is not None and leaf.dtype == f"V{expected.dtype.itemsize}":
            leaf = leaf.view(expected.dtype)
        if leaf is None or (leaf.shape, leaf.dtype) != (expected.shape, expected.dtype):
            raise DamagedFileError(f"the stored {name} does not fit this learner")
        leaves.append(leaf)
    return jax.tree.unflatten(jax.tree.structure(like), leaves)
