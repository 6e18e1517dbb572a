"""Choosing the device on which JAX does a block of work."""

from contextlib import AbstractContextManager, nullcontext
from typing import TypeVar

import jax
import numpy as np

from aaq_jax.support.types import Device

T = TypeVar("T")


def host_device() -> Device | None:
    """The CPU, unless `JAX_PLATFORMS` leaves it out."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return None


def chosen_device() -> Device | None:
    """The one that `jax.default_device` has set for this thread, if any."""
    chosen = jax.default_device.value
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str) else chosen


def on(device: Device | None) -> AbstractContextManager[object]:
    """`jax.default_device`, but only if that is a change: JAX traces everything anew under it."""
    current = chosen_device() or jax.local_devices()[0]
    return nullcontext() if device in (None, current) else jax.default_device(device)


def unplaced(tree: T) -> T:
    """A user's pytree, whose arrays may be tied to one device, in a form that any device takes."""

    def freed(leaf: object) -> object:
        if not isinstance(leaf, jax.Array) or not leaf.committed:
            return leaf
        if jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            words = np.asarray(jax.random.key_data(leaf))
            return jax.random.wrap_key_data(jax.device_put(words), impl=jax.random.key_impl(leaf))
        return leaf.item() if leaf.weak_type and not leaf.ndim else np.asarray(leaf)

    return jax.tree.map(freed, tree)
