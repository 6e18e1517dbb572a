"""The compiled programs that move a batch of runs forward. All of them run `loop.take_step`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from aaq_jax.learning.interface import Learner
from aaq_jax.support.arrays import Array
from aaq_jax.training import step as loop
from aaq_jax.training.worlds import World
from aaq_jax.xla.kernel_indexing import apart, cpu_kernel

_WORDS_PER_BLOCK = {"vmap": 2**16, "lanes": 2**13, "serial": 2**11, "plain": 2**11}

_IN_KERNEL = ("lanes", "serial")

# These make what a kernel cannot hold: inner kernels, work for other threads, and library calls.
_UNWANTED_PASSES = (
    "small-while-loop-hoisting",
    "cpu-parallel-task-assigner",
    "dot-library-rewriter",
)


@jax.jit
def begin(world: World, learner: Learner, keys: Array) -> loop.Run:
    return jax.vmap(partial(loop.begin, world, learner))(keys)


@jax.jit
def snapshot(world: World, runs: loop.Run) -> loop.Snapshot:
    return jax.vmap(partial(loop.snapshot, world))(runs)


def _advance(
    world: World,
    learner: Learner,
    runs: loop.Run,
    keys: Array,
    adherence: Array,
    used: Array,
    start: Array,
    stop: Array,
    layout: str,
) -> loop.Run:
    """Steps `start` to `stop` of a batch, of which the first `used` runs are wanted."""
    if layout in ("vmap", "lanes"):
        return _steps(world, learner, runs, keys, adherence, start, stop, layout)

    def one(index: Array, runs: loop.Run) -> loop.Run:
        run = jax.tree.map(lambda leaf: leaf[index], runs)
        run = _steps(world, learner, run, keys[index], adherence[index], start, stop, layout)
        return jax.tree.map(lambda leaf, new: leaf.at[index].set(new), runs, run)

    return lax.fori_loop(0, used, one, runs)


_jit = partial(jax.jit, _advance, static_argnames="layout", donate_argnames="runs")
_advance_freely = _jit()
_advance_in_kernel = _jit(
    compiler_options={
        "xla_disable_hlo_passes": ",".join(_UNWANTED_PASSES),
        "xla_cpu_prefer_vector_width": 512,
    }
)


def advance(layout: str) -> Any:
    """The jitted `_advance` for a layout."""
    return _advance_in_kernel if layout in _IN_KERNEL else _advance_freely


def _steps(
    world: World,
    learner: Learner,
    runs: loop.Run,
    keys: Array,
    adherence: Array,
    start: Array,
    stop: Array,
    layout: str,
) -> loop.Run:
    """Draw the random words for a block of steps in one vectorised pass, then take the steps."""
    draw: Any = partial(loop.random_words, world)
    step: Any = loop.take_step
    if layout in ("vmap", "lanes"):
        draw = jax.vmap(jax.vmap(draw, (0, None)), (None, 0))
        step = jax.vmap(step, (None, None, 0, 0, None, 0))
    block = max(_WORDS_PER_BLOCK[layout] // runs.age.size, 8)

    def one_block(carry: tuple[loop.Run, Array]) -> tuple[loop.Run, Array]:
        runs, first = carry
        words = draw(keys, first + jnp.arange(block, dtype=jnp.int32))

        def one(offset: Array, runs: loop.Run) -> loop.Run:
            row = offset.astype(jnp.uint32)
            now = tuple(lax.dynamic_index_in_dim(word, row, keepdims=False) for word in words)
            return step(world, learner, adherence, runs, first + offset, now)[0]

        def walk(count: Array) -> loop.Run:
            return lax.fori_loop(jnp.int32(0), count, one, runs)

        count = jnp.minimum(stop - first, block)
        return _as_kernel(walk, count) if layout in _IN_KERNEL else walk(count), first + count

    return lax.while_loop(lambda carry: carry[1] < stop, one_block, (runs, start))[0]


def _as_kernel(walk: Callable[[Array], loop.Run], count: Array) -> loop.Run:
    """`walk(count)`, compiled as one function in place of one dispatch for each operation."""
    with cpu_kernel():
        traced, shapes = jax.make_jaxpr(walk, return_shape=True)(count)

    def kernel(count: Array, inputs: list[Array]) -> list[Array]:
        # XLA aborts on a kernel with an input that it does not read, so read an entry of each.
        corners = sum(array[(0,) * array.ndim].astype(jnp.int32) for array in inputs)
        return jax.core.eval_jaxpr(traced.jaxpr, inputs, jnp.where(count < 0, corners, count))

    leaves = apart(kernel, count, traced.consts, xla_cpu_small_call="true")
    return jax.tree.unflatten(jax.tree.structure(shapes), leaves)
