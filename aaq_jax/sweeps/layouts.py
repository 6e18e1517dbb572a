"""Which layout of a batch of runs is the fastest that XLA can compile.

layout    the batch                     suits
"vmap"    vmapped, as XLA sees fit      accelerators, and inventories of many items
"lanes"   vmapped, in one CPU kernel    16 runs a core or more
"serial"  run by run, in one kernel     few runs, huge tables, and mixed baselines
"plain"   run by run, as XLA sees fit   steps that XLA cannot compile as one kernel
"""

import functools
import subprocess
import sys
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp

from aaq_jax.learning.interface import Learner
from aaq_jax.support.arrays import Array
from aaq_jax.training import step as loop
from aaq_jax.training.worlds import World
from aaq_jax.xla.kernel_indexing import cpu_kernel

FEWEST_LANES, MOST_LANES = 32, 128
"""Enough runs in a "lanes" batch to fill the vector units, and few enough to stay in the cache."""

NEWEST_TESTED_JAX = (0, 12)

# XLA aborts the process if a kernel holds an operation that it cannot emit there, so this lists
# what is known to work, and a step with anything else runs as "plain".
_KERNEL_OPERATIONS = frozenset(
    """abs add and argmax argmin bitcast_convert_type broadcast_in_dim ceil clamp concatenate cond
    convert_element_type cos custom_jvp_call custom_vmap_call div dynamic_slice
    dynamic_update_slice eq exp expm1 floor gather ge gt integer_pow iota is_finite jit le log
    log1p logistic lt max min mul ne neg not or pjit pow reduce_and reduce_max reduce_min reduce_or
    reduce_sum rem reshape rsqrt select_n shift_left shift_right_arithmetic
    shift_right_logical sign slice split sqrt square squeeze stack stop_gradient sub tanh
    transpose unstack xla_metadata_value xor""".split()  # noqa: SIM905
)


_TRIAL = f"""
import aaq_jax as aaq, aaq_jax.sweeps.layouts as layouts, jax
layouts.NEWEST_TESTED_JAX = jax.__version_info__[:2]
for seeds in 1, {FEWEST_LANES}:
    problem = aaq.envs.garnet(actions=9)
    aaq.sweep(problem, 0.5, learners="aware", seeds=seeds, steps=10, workers=1, progress=False)
"""


@functools.cache
def _kernels_work() -> bool:
    """Kernels rest on XLA's internals, and fail by aborting. Try a newer JAX in another process."""
    if jax.__version_info__[:2] <= NEWEST_TESTED_JAX:
        return True
    trial = subprocess.run([sys.executable, "-c", _TRIAL], capture_output=True, check=False)
    return trial.returncode == 0


def _operations(jaxpr: Any) -> Iterator[str]:
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        # XLA turns a scatter to one place, as in `q.at[x, u].set(…)`, into a plain write.
        single = name in ("scatter", "scatter-add") and equation.invars[1].aval.ndim == 1
        yield "single scatter" if single else name
        if name == "custom_vmap_call":  # from `indexing`, with a form of its own for lanes
            continue
        for inner in jax.tree.leaves(equation.params):
            inner = getattr(inner, "jaxpr", inner)
            if hasattr(inner, "eqns"):
                yield from _operations(inner)


def choose_layout(
    world: World, learner: Learner, run: loop.Run, adherence: Array, runs: int, platform: str
) -> str:
    """The layout for `runs` runs a worker. `run` and `adherence` show the shapes of one."""
    if platform != "cpu" or world.task.shares_human:
        return "vmap"
    with cpu_kernel():
        arguments = (world, learner, adherence, run, jnp.int32(0), (jnp.uint32(0),) * 2)
        used = set(_operations(jax.make_jaxpr(lambda *a: loop.take_step(*a))(*arguments).jaxpr))
    numeric = all(
        leaf.size and not jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        for leaf in jax.tree.leaves(run)
    )
    if not (numeric and used <= _KERNEL_OPERATIONS | {"single scatter"} and _kernels_work()):
        return "plain"
    # Lanes take both sides of a branch and cannot scatter. A sum over a row, as for a mixed
    # baseline, could round differently there, and a run must not depend on its batch.
    suits_lanes = not used & {"cond", "dynamic_update_slice", "single scatter", "reduce_sum"}
    return (
        "lanes" if suits_lanes and world.habits is None and 2 * runs >= FEWEST_LANES else "serial"
    )
