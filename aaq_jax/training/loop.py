"""The loop over steps that `train` and `sweep` share, and the steps at which it stops."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from aaq_jax.humans.human import AnyHuman
from aaq_jax.learners.interface import AnyLearner
from aaq_jax.learners.q_table import with_greedy
from aaq_jax.learners.refits import SHORTEST_PERIOD
from aaq_jax.learners.registry import without_refits
from aaq_jax.learners.tabular import is_tabular
from aaq_jax.support.checks import check_count
from aaq_jax.support.random_words import StepWords
from aaq_jax.training.step import Run, for_each_item, step_words, take_step
from aaq_jax.training.testbed import Testbed
from aaq_jax.xla.indexing import move_batch_axis
from aaq_jax.xla.portable import update_rarely

BLOCK_SIZE = 64
"""Steps whose random words are drawn at once. It is small, since many runs may be vmapped."""

BlockRunner: TypeAlias = Callable[[Callable[[jax.Array], Run], jax.Array], Run]
"""Given a block's loop and its number of steps, it returns `loop(steps)`."""


class Pacing(NamedTuple):
    """How the steps are taken. No result depends on it.

    Attributes:
        vmapped: the state, the key and the human are those of a batch of runs.
        block_size: on a CPU.
        run_block: another way to call a block's loop on a CPU, such as compiling it as a kernel.
    """

    vmapped: bool = False
    block_size: int = BLOCK_SIZE
    run_block: BlockRunner | None = None


def take_steps(
    testbed: Testbed,
    learner: AnyLearner,
    run: Run,
    key_words: jax.Array,
    human: AnyHuman,
    start: jax.Array,
    stop: jax.Array,
    pacing: Pacing,
) -> Run:
    """Steps `start` to `stop`. A learner's refits are made between the blocks."""
    learner, refitting = without_refits(learner)
    draw, step = partial(step_words, testbed), partial(take_step, testbed, learner)
    if pacing.vmapped:
        draw = jax.vmap(jax.vmap(draw, in_axes=(0, None)), in_axes=(None, 0))
        step = jax.vmap(step, in_axes=(0, 0, None, 0))
    together = testbed.task.indexer.compute_together
    blocks = _Blocks(
        lambda run, number, words: step(human, run, number, words)[0],
        lambda numbers: StepWords(*together(*draw(key_words, numbers)[:2])),
    )
    if is_tabular(learner):
        run = blocks.take(with_greedy(run, remembered=True), start, stop, pacing, BLOCK_SIZE)
        return with_greedy(run, remembered=False)
    if refitting is None:
        return blocks.take(run, start, stop, pacing, BLOCK_SIZE)

    def refit(inputs: tuple[Testbed, jax.Array], run: Run) -> Run:
        testbed, decisions = inputs
        of_one = for_each_item(
            testbed, lambda task, memory: refitting.refit(task, memory, decisions)
        )
        of_all = jax.vmap(of_one, in_axes=(None, 0)) if pacing.vmapped else of_one
        return run._replace(memory=of_all(testbed.task, run.memory))

    def take_period(carry: tuple[Run, jax.Array]) -> tuple[Run, jax.Array]:
        run, first = carry
        to_refit = refitting.steps_to_refit(first)
        last = first + jnp.minimum(to_refit, stop - first)
        run = blocks.take(run, first, last, pacing, SHORTEST_PERIOD)
        return update_rarely(last - first == to_refit, refit, (testbed, last), run), last

    return lax.while_loop(lambda carry: carry[1] < stop, take_period, (run, start))[0]


class _Blocks(NamedTuple):
    """Steps in blocks, whose random words are drawn in one vectorised pass.

    step(state, the step's number, its words) -> state
    draw(steps' numbers, [block]) -> their words, [block, …]
    """

    step: Callable[[Run, jax.Array, StepWords], Run]
    draw: Callable[[jax.Array], StepWords]

    def take(
        self, run: Run, start: jax.Array, stop: jax.Array, pacing: Pacing, whole_size: int
    ) -> Run:
        """An accelerator's host asks after each trip whether a loop goes on, unless the number of
        trips is a constant. So there the steps go in blocks of `whole_size`, and the rest after."""
        if pacing.run_block is not None and pacing.vmapped:
            run = self._with_batch_last()._up_to(move_batch_axis(run, 0, -1), start, stop, pacing)
            return move_batch_axis(run, -1, 0)
        if pacing.run_block is not None:
            return self._up_to(run, start, stop, pacing)
        traced_once = self._replace(step=jax.jit(self.step))

        def on_accelerator(run: Run) -> Run:
            def take_whole(block: jax.Array, run: Run) -> Run:
                first = start + block * whole_size
                with jax.named_scope("whole_block"):
                    return traced_once._block(run, first, whole_size)(whole_size)

            whole, rest = jnp.divmod(stop - start, whole_size)
            run = lax.fori_loop(jnp.int32(0), whole, take_whole, run)
            return traced_once._block(run, stop - rest, whole_size)(rest)

        on_cpu = partial(traced_once._up_to, start=start, stop=stop, pacing=pacing)
        return lax.platform_dependent(run, cpu=on_cpu, default=on_accelerator)

    def _with_batch_last(self) -> "_Blocks":
        def step(run: Run, number: jax.Array, words: StepWords) -> Run:
            return move_batch_axis(self.step(move_batch_axis(run, -1, 0), number, words), 0, -1)

        return self._replace(step=step)

    def _up_to(self, run: Run, start: jax.Array, stop: jax.Array, pacing: Pacing) -> Run:
        def take_block(carry: tuple[Run, jax.Array]) -> tuple[Run, jax.Array]:
            run, first = carry
            loop = self._block(run, first, pacing.block_size)
            steps = jnp.minimum(stop - first, pacing.block_size)
            run = loop(steps) if pacing.run_block is None else pacing.run_block(loop, steps)
            return run, first + steps

        return lax.while_loop(lambda carry: carry[1] < stop, take_block, (run, start))[0]

    def _block(self, run: Run, first: jax.Array, size: int) -> Callable[[jax.Array | int], Run]:
        """The loop over at most `size` steps, as a function of their number."""
        block_words = self.draw(first + jnp.arange(size, dtype=jnp.int32))

        def take_one(offset: jax.Array, run: Run) -> Run:
            row = jnp.uint32(offset)  # unsigned, which spares a test for negative values
            words = jax.tree.map(
                lambda word: lax.dynamic_index_in_dim(word, row, keepdims=False), block_words
            )
            return self.step(run, first + jnp.int32(offset), words)

        return lambda steps: lax.fori_loop(0, steps, take_one, run)


def check_checkpoints(checkpoints: int | Sequence[int], steps: int) -> np.ndarray:
    """Sorted steps that end with the last one.

    A number asks for that many, evenly spaced in log(steps) over the last three powers of ten.
    """
    if np.ndim(checkpoints):
        chosen = [
            check_count("a checkpoint", step, high=steps)
            for step in np.asarray(checkpoints).tolist()
        ]
    else:
        count = check_count("checkpoints", checkpoints, high=10**6)
        chosen = np.rint(np.geomspace(steps, max(steps / 1000, 1), count)).tolist()
    return np.unique([*chosen, steps]).astype(np.int64)
