"""Dtypes and rounding: float64 on demand, and sums that do not stall."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import NamedTuple, TypeVar

import jax
import jax.experimental
import jax.numpy as jnp
import numpy as np

from aaq_jax.support.checks import InputError, is_traced
from aaq_jax.support.devices import host_device, on
from aaq_jax.support.pytrees import is_staging
from aaq_jax.support.types import Numeric

T = TypeVar("T")

_PLATFORMS_WITH_FLOAT64 = ("cpu", "gpu", "cuda", "rocm")
"""A TPU has no LU factorisation in float64, and Apple's GPUs have no float64 at all."""

_GOLDEN_RATIO, _FIRST_DITHERED = 0x61C88647, 4096


@contextmanager
def float64() -> Iterator[None]:
    """Double precision for this thread and this block only, on the host's CPU if need be."""
    module = jax if hasattr(jax, "enable_x64") else jax.experimental  # it moved in JAX 0.8
    is_native = jax.default_backend() in _PLATFORMS_WITH_FLOAT64
    with vars(module)["enable_x64"](True), nullcontext() if is_native else _on_the_host():
        yield


def _on_the_host() -> AbstractContextManager[object]:
    if (host := host_device()) is None:
        platform = jax.default_backend()
        raise InputError(
            f"exact answers need float64, which {platform} lacks, and JAX's CPU back end is off; "
            f"set JAX_PLATFORMS={platform},cpu"
        )
    return on(host)


def standard_promotion() -> AbstractContextManager[object]:
    """Let dtypes mix in this block, even if the user has made promotion strict.

    It is for optax, which mixes them itself, and for the places where a user's array of any
    float dtype meets one of ours.
    """
    return jax.numpy_dtype_promotion("standard")


def full_products() -> AbstractContextManager[object]:
    """Matrix products that are traced in this block keep all of float32's 24 bits.

    By default a GPU rounds their factors to 11 bits (TF32), and a TPU to 8.
    """
    return jax.default_matmul_precision("highest")


def as_float32(values: Numeric) -> jax.Array:
    """A float32 JAX array. What is not traced is rounded on the host, which compiles nothing."""
    if is_traced(values):
        return jnp.asarray(values, jnp.float32)
    return jax.device_put(np.asarray(values, np.float32))


def fresh_views(tree: T) -> T:
    """The same NumPy arrays as new objects, to hand to JAX in a precision of our choosing.

    While a traced function holds a float64 array, JAX remembers its float32 form by identity, and
    would use that form inside `float64()` too.
    """
    return jax.tree.map(lambda leaf: leaf.view() if isinstance(leaf, np.ndarray) else leaf, tree)


def call_in_float64(function: Callable[..., T], *arguments: object) -> T:
    """Call in float64 and return NumPy; under a JAX transformation, call in its precision."""
    arguments = fresh_views(arguments)
    if is_traced(arguments) or is_staging():
        return function(*arguments)
    with float64():
        return jax.tree.map(lambda leaf: np.asarray(leaf)[()], function(*arguments))


def rounding_dither(value: jax.Array, count: jax.Array) -> jax.Array:
    """Up to ± half of a float32's last digit, spread evenly over the int32 counts.

    Added to a small increment of `value`, it makes the sum round without bias. It is 0 for the
    first thousands of counts, whose increments are large.
    """
    # In bits: with a product or a branch here, a compiler fuses the caller's sum in several ways.
    digit = (value.view(jnp.int32) & 0x7F800000) - (23 << 23)
    is_due = (~digit & (_FIRST_DITHERED - 1 - count)) >> 31
    fraction = (count * _GOLDEN_RATIO) >> 9 & 0x7FFFFF
    drawn, middle = ((digit | bits) & is_due for bits in (fraction, 0x400000))
    return drawn.view(jnp.float32) - middle.view(jnp.float32)


class KahanSum(NamedTuple):
    """A float32 running sum that carries its rounding error. A plain one stops counting at 2²⁴."""

    total: jax.Array
    excess: jax.Array

    @staticmethod
    def zero() -> "KahanSum":
        return KahanSum(jnp.zeros((), jnp.float32), jnp.zeros((), jnp.float32))

    def add(self, term: Numeric) -> "KahanSum":
        corrected = jnp.asarray(term, jnp.float32) - self.excess
        total = self.total + corrected
        return KahanSum(total, (total - self.total) - corrected)

    def exact(self) -> np.ndarray:
        """The sum in float64, on the host."""
        return np.asarray(self.total, np.float64) - np.asarray(self.excess, np.float64)
