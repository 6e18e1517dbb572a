"""Whether a step can go into a kernel, judged by its traced operations and by the JAX version."""

import enum
import functools
import subprocess
import sys
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr

NEWEST_TESTED_JAX = (0, 12)

# XLA aborts the process if a kernel holds an operation that it cannot emit there, so this lists
# what is known to work.
_KERNEL_OPERATIONS = frozenset(
    """abs add and argmax argmin bitcast_convert_type broadcast_in_dim ceil clamp concatenate cond
    convert_element_type cos custom_jvp_call custom_vmap_call div dynamic_slice
    dynamic_update_slice eq exp expm1 floor gather ge gt integer_pow iota is_finite jit le log
    log1p logistic lt max min mul ne neg not or pjit pow reduce_and reduce_max reduce_min reduce_or
    reduce_sum rem reshape rsqrt select_n shift_left shift_right_arithmetic
    shift_right_logical sign single_scatter slice split sqrt square squeeze stack stop_gradient sub
    tanh transpose unstack xla_metadata_value xor""".split()  # noqa: SIM905
)

# Under `vmap` a branch takes both sides, and a write becomes a scatter. A sum over a row could
# round differently there, and a run must not depend on its batch.
_UNVMAPPABLE_OPERATIONS = {"cond", "dynamic_update_slice", "single_scatter", "reduce_sum"}

_TRIAL = """
import aaq_jax as aaq, aaq_jax.xla.compatibility as compatibility, jax
compatibility.NEWEST_TESTED_JAX = jax.__version_info__[:2]
for seeds in 1, 64:  # a kernel of one run, and a vmapped one
    problem = aaq.envs.garnet(actions=9)
    aaq.sweep(problem, 0.5, learners="aware", seeds=seeds, steps=10, workers=1, progress=False)
"""


class KernelSupport(enum.Enum):
    """How a step can go into a kernel."""

    NONE = enum.auto()
    ONE_RUN = enum.auto()
    VMAPPED = enum.auto()


def kernel_support(step: Callable[..., object], state: object, *inputs: object) -> KernelSupport:
    """Trace `step(state, *inputs)`, the body of a loop over `state`, and judge what it holds."""
    operations = set(_operations(jax.make_jaxpr(step)(state, *inputs).jaxpr))
    state_is_numbers = all(
        leaf.size > 0 and not jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        for leaf in jax.tree.leaves(state)
    )
    if not (state_is_numbers and operations <= _KERNEL_OPERATIONS and _kernels_work()):
        return KernelSupport.NONE
    if operations & _UNVMAPPABLE_OPERATIONS:
        return KernelSupport.ONE_RUN
    return KernelSupport.VMAPPED


def _operations(jaxpr: Jaxpr) -> Iterator[str]:
    """The name of every primitive in a program, those of inner programs included."""
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        # XLA turns a scatter to one place, as in `q.at[x, u].set(…)`, into a plain write.
        if name in ("scatter", "scatter-add"):
            indices = equation.invars[1].aval
            if isinstance(indices, jax.core.ShapedArray) and indices.ndim == 1:
                name = "single_scatter"
        yield name
        if name == "custom_vmap_call":  # from KernelIndexer, with a vmapped form of its own
            continue
        for parameter in jax.tree.leaves(equation.params):
            inner = getattr(parameter, "jaxpr", parameter)
            if isinstance(inner, Jaxpr):
                yield from _operations(inner)


@functools.cache
def _kernels_work() -> bool:
    """A JAX that is newer than any tested one is first tried in another process."""
    if jax.__version_info__[:2] <= NEWEST_TESTED_JAX:
        return True
    trial = subprocess.run([sys.executable, "-c", _TRIAL], capture_output=True, check=False)
    return trial.returncode == 0
