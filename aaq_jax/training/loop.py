"""The loop over steps that `train` and `sweep` share."""

from collections.abc import Callable
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from aaq_jax.training.step import StepWords

State = TypeVar("State")

BlockRunner: TypeAlias = Callable[[Callable[[jax.Array], State], jax.Array], State]
"""Given a block's loop and its number of steps, it returns `loop(steps)`."""


def take_steps(
    take_step: Callable[[State, jax.Array, StepWords], State],
    draw_words: Callable[[jax.Array], StepWords],
    state: State,
    start: jax.Array,
    stop: jax.Array,
    block_size: int,
    run_block: BlockRunner[State] | None = None,
) -> State:
    """Steps `start` to `stop`, in blocks whose random words are drawn in one vectorised pass.

    Args:
        take_step: (state, the step's number, its words) -> state, for one run or for a batch.
        draw_words: steps' numbers, [block] -> their words, [block, …].
        run_block: another way to call a block's loop, such as compiling it as a kernel.
    """

    def take_block(carry: tuple[State, jax.Array]) -> tuple[State, jax.Array]:
        state, first = carry
        block_words = draw_words(first + jnp.arange(block_size, dtype=jnp.int32))

        def take_one(offset: jax.Array, state: State) -> State:
            row = jnp.uint32(offset)  # unsigned, which spares a test for negative values
            words = jax.tree.map(
                lambda word: lax.dynamic_index_in_dim(word, row, keepdims=False), block_words
            )
            return take_step(state, first + offset, words)

        def loop(steps: jax.Array) -> State:
            return lax.fori_loop(jnp.int32(0), steps, take_one, state)

        steps = jnp.minimum(stop - first, block_size)
        state_after = loop(steps) if run_block is None else run_block(loop, steps)
        return state_after, first + steps

    state, _ = lax.while_loop(lambda carry: carry[1] < stop, take_block, (state, start))
    return state
