"""People who change: the built-in Humans."""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from aaq_jax.humans.built_in import fatigue, finite, trust

__all__ = ["fatigue", "finite", "trust"]


def __getattr__(name: str) -> object:
    # Loaded on first use, since `fit` needs other modules of this package, and no JAX.
    if name in __all__:
        return getattr(importlib.import_module("aaq_jax.humans.built_in"), name)
    raise AttributeError(f"module 'aaq_jax.humans' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
