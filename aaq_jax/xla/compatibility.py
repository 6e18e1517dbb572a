"""Whether a step can go into a kernel, judged by its traced program, and in doubt by a trial."""

import enum
import functools
import json
import os
import subprocess
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn

from aaq_jax.support.pytrees import bytes_of
from aaq_jax.support.traces import Program, constants_in, inner_programs

NEWEST_TESTED_JAX = (0, 12)

# XLA aborts the process if a kernel holds an operation that it cannot emit there, so this lists
# what is known to work.
_KERNEL_OPERATIONS = frozenset(
    """abs add and argmax argmin bitcast_convert_type broadcast_in_dim ceil clamp concatenate cond
    convert_element_type cos custom_jvp_call custom_vmap_call div dynamic_slice
    dynamic_update_slice eq exp expm1 floor gather ge gt integer_pow iota is_finite jit le log
    log1p logistic lt max min mul ne neg not optimization_barrier or pjit pow reduce_and reduce_max
    reduce_min reduce_or reduce_sum rem reshape rsqrt select_n shift_left shift_right_arithmetic
    shift_right_logical sign single_scatter slice split sqrt square squeeze stack stop_gradient sub
    tanh transpose unstack xla_metadata_value xor""".split()  # noqa: SIM905
)

_BULK_OPERATIONS = _KERNEL_OPERATIONS | {"cumsum", "erfc", "pad", "while"}
"""The library's own work on whole tables is tested with these too."""

# Under `vmap` a branch takes both sides, and a write becomes a scatter. A sum over a row could
# round differently there, and a run must not depend on its batch.
_UNVMAPPABLE_OPERATIONS = {"cond", "dynamic_update_slice", "single_scatter", "reduce_sum"}

_LARGEST_CONSTANT = 4096
"""Bytes. From 10,000 on, XLA keeps a constant outside the kernel, and aborts when that reads it."""

_TRIAL_SECONDS = 300
_TRIAL = """
import sys
if sys.platform != "win32":
    import resource
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
import json
import jax
from jax.extend.backend import get_backend, get_compile_options
program, options = json.load(sys.stdin)
backend, options = get_backend("cpu"), get_compile_options(1, 1, env_options_overrides=options)
try:
    backend.compile_and_load(program, backend.local_devices()[:1], options)
except jax.errors.JaxRuntimeError:
    pass  # the caller will meet this error too, and can catch it
"""


class KernelSupport(enum.Enum):
    """How a step can go into a kernel."""

    NONE = enum.auto()
    ONE_RUN = enum.auto()
    VMAPPED = enum.auto()


def kernel_support(step: Callable[..., object], state: object, *inputs: object) -> KernelSupport:
    """Trace `step(state, *inputs)`, the body of a loop over `state`, and judge what it holds."""
    program = jax.make_jaxpr(step)(state, *inputs)
    operations = set(operations_in(program.eqns))
    has_small_constants = all(
        bytes_of(jax.typeof(constant)) <= _LARGEST_CONSTANT for constant in constants_in(program)
    )
    state_is_numbers = all(
        leaf.size > 0 and not jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        for leaf in jax.tree.leaves(state)
    )
    if not (state_is_numbers and has_small_constants and operations <= _KERNEL_OPERATIONS):
        return KernelSupport.NONE
    if operations & _UNVMAPPABLE_OPERATIONS:
        return KernelSupport.ONE_RUN
    return KernelSupport.VMAPPED


def fits_in_bulk(equation: JaxprEqn) -> bool:
    return set(operations_in([equation])) <= _BULK_OPERATIONS


def holds_scatter(program: Program) -> bool:
    """One to several places."""
    return any(name.startswith("scatter") for name in operations_in(program.eqns))


def operations_in(equations: Iterable[JaxprEqn]) -> Iterator[str]:
    """The name of every primitive, those of inner programs included."""
    for equation in equations:
        name = equation.primitive.name
        # XLA turns a scatter to one place, as in `q.at[x, u].set(…)`, into a plain write.
        if name in ("scatter", "scatter-add"):
            indices = equation.invars[1].aval
            if isinstance(indices, jax.core.ShapedArray) and indices.ndim == 1:
                name = "single_scatter"
        yield name
        if name == "custom_vmap_call":  # from KernelIndexer, with a vmapped form of its own
            continue
        for inner in inner_programs(equation):
            yield from operations_in(inner.eqns)


def is_tested_jax() -> bool:
    return jax.__version_info__[:2] <= NEWEST_TESTED_JAX


def survives_compiling(program: jax.stages.Lowered, options: Mapping[str, str | int]) -> bool:
    """Whether another process outlives compiling a program that holds a kernel.

    No list of operations foresees all that XLA aborts on, and an abort cannot be caught.
    """
    return _survives(json.dumps([program.as_text(), options]).encode())


@functools.lru_cache(maxsize=64)
def _survives(request: bytes) -> bool:
    try:
        trial = subprocess.run(
            [sys.executable, "-P", "-c", _TRIAL],
            input=request,
            env=os.environ | {"JAX_PLATFORMS": "cpu"},
            capture_output=True,
            timeout=_TRIAL_SECONDS,
            check=False,
        )
    except (OSError, subprocess.TimeoutExpired):
        return False
    return trial.returncode == 0
