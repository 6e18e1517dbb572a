"""The settings of JAX and XLA that change random bits or arithmetic, and that no trace shows."""

import contextlib
import os
import re
from collections.abc import Callable
from typing import ParamSpec, TypeAlias, TypeVar

import jax

P = ParamSpec("P")
T = TypeVar("T")

JaxSettings: TypeAlias = dict[str, str]

RANDOM_DEFAULTS = {
    "jax_threefry_partitionable": "True",
    "jax_default_prng_impl": "threefry2x32",
    "jax_random_seed_offset": "0",
    "jax_high_dynamic_range_gumbel": "False",
}
_DEFAULTS = RANDOM_DEFAULTS | {
    "jax_enable_x64": "False",
    "jax_default_matmul_precision": "None",
    "jax_disable_jit": "False",
    "jax_disable_most_optimizations": "False",
    "jax_exec_time_optimization_effort": "0.0",
    "jax_optimization_level": "UNKNOWN",
}
"""Stored sweeps name only what differs from these, so they must stay if JAX's own defaults move."""

_FLAG_OF_ARITHMETIC = re.compile(
    "fast_math|fast_min_max|ftz|precision|max_isa|optimization_level|tf32|determin|hlo_passes"
)
_BY_THREAD = (
    "threefry_partitionable",
    "default_prng_impl",
    "default_matmul_precision",
    "enable_x64",
    "default_device",
)
"""Those that a `with` block can set, for its own thread alone."""


def jax_settings() -> JaxSettings:
    """Those that are not at their defaults."""
    values = jax.config.values
    own = {name: str(values.get(name, default)) for name, default in _DEFAULTS.items()}
    flags = (flag.partition("=") for flag in os.environ.get("XLA_FLAGS", "").split())
    own |= {name: value or "true" for name, _, value in flags if _FLAG_OF_ARITHMETIC.search(name)}
    if "NVIDIA_TF32_OVERRIDE" in os.environ:
        own["NVIDIA_TF32_OVERRIDE"] = os.environ["NVIDIA_TF32_OVERRIDE"]
    return {name: value for name, value in own.items() if value != _DEFAULTS.get(name)}


def with_callers_settings(work: Callable[P, T]) -> Callable[P, T]:
    """`work`, for another thread to do under the settings that this one has now."""
    options = [getattr(jax, name) for name in _BY_THREAD if hasattr(jax, name)]
    values = [(option, option.value) for option in options]

    def in_thread(*arguments: P.args, **keywords: P.kwargs) -> T:
        with contextlib.ExitStack() as settings:
            for option, value in values:
                if option.value != value:
                    settings.enter_context(option(value))
            return work(*arguments, **keywords)

    return in_thread
