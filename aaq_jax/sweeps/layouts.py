"""How to lay out a batch of runs so that it is fastest, and how wide to make it.

layout        the batch                       suits
ACCELERATOR   vmapped, in few launches        all that is not a CPU
GRAPH         the same, as one CUDA graph     a GPU, if a trial finds it faster
UNROLLED      the same, with blocks unrolled  likewise
VMAP          vmapped, as XLA sees fit        inventories of many items
LANES         vmapped, in one CPU kernel      16 runs a core or more
SERIAL        run by run, in one kernel       few runs, huge tables, and learners that refit
BULK          the same, quicker to compile    refits of hundreds of operations
WRAPPED       the same, with wrapped writes   refits that hold a scatter
PLAIN         run by run, as XLA sees fit     steps that XLA cannot compile as one kernel
"""

import enum
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from aaq_jax.humans.human import AnyHuman
from aaq_jax.learners.interface import AnyLearner
from aaq_jax.learners.registry import without_refits
from aaq_jax.support.pytrees import bytes_of
from aaq_jax.support.random_words import StepWords
from aaq_jax.training.step import Run, take_step
from aaq_jax.training.testbed import Testbed
from aaq_jax.xla.accelerator import (
    DETERMINISTIC,
    LOOPS_IN_GRAPH,
    UNROLLED_IN_GRAPH,
    AcceleratorIndexer,
    CompilerOptions,
)
from aaq_jax.xla.compatibility import KernelSupport, kernel_support
from aaq_jax.xla.indexing import PLAIN_INDEXER, Indexer
from aaq_jax.xla.kernel import QUICKER_TO_COMPILE, compiler_options
from aaq_jax.xla.kernel_indexing import KernelIndexer
from aaq_jax.xla.tables import with_indexer


class Layout(enum.Enum):
    ACCELERATOR = enum.auto()
    GRAPH = enum.auto()
    UNROLLED = enum.auto()
    VMAP = enum.auto()
    LANES = enum.auto()
    SERIAL = enum.auto()
    BULK = enum.auto()
    WRAPPED = enum.auto()
    PLAIN = enum.auto()

    @property
    def is_for_accelerators(self) -> bool:
        return self in (Layout.ACCELERATOR, Layout.GRAPH, Layout.UNROLLED)

    @property
    def is_vmapped(self) -> bool:
        return self.is_for_accelerators or self in (Layout.VMAP, Layout.LANES)

    @property
    def is_kernel(self) -> bool:
        return self in (Layout.LANES, Layout.SERIAL, Layout.BULK, Layout.WRAPPED)

    @property
    def fallbacks(self) -> tuple["Layout", ...]:
        """The layouts that can run whatever this one can, in the order in which they are tried."""
        return {
            Layout.ACCELERATOR: (Layout.GRAPH, Layout.UNROLLED),
            Layout.LANES: (Layout.SERIAL, Layout.VMAP, Layout.WRAPPED, Layout.PLAIN),
            Layout.SERIAL: (Layout.WRAPPED, Layout.PLAIN),
            Layout.BULK: (Layout.WRAPPED, Layout.PLAIN),
            Layout.WRAPPED: (Layout.PLAIN,),
        }.get(self, ())

    @property
    def slowest_sound_step(self) -> float:
        """Seconds for a step of one run. No fallback is likely to halve a shorter time."""
        if self.is_for_accelerators:
            return 1e-11  # beyond any device, so that all alternatives are timed
        return 0.3e-6 if self is Layout.LANES else 1e-6

    @property
    def clear_lead(self) -> float:
        """It gives way only to a layout so many times as fast. A shared CPU's times are noisy."""
        return 1.1 if self.is_for_accelerators else 2.0

    @property
    def compiler_options(self) -> CompilerOptions:
        if self.is_for_accelerators:
            graphs = {Layout.GRAPH: LOOPS_IN_GRAPH, Layout.UNROLLED: UNROLLED_IN_GRAPH}
            return DETERMINISTIC | graphs.get(self, {})
        if not self.is_kernel:
            return {}
        options = compiler_options(wraps_writes=self is Layout.WRAPPED)
        return options | QUICKER_TO_COMPILE if self is Layout.BULK else options

    @property
    def indexer(self) -> Indexer:
        if self.is_for_accelerators:
            return AcceleratorIndexer()
        return KernelIndexer() if self.is_kernel else PLAIN_INDEXER

    @property
    def words_per_block(self) -> int:
        """How many runs × steps get their random words in one pass, on a CPU."""
        return {Layout.VMAP: 2**16, Layout.LANES: 2**13}.get(self, 2**11)


class Batching(NamedTuple):
    """A layout, and the runs in each batch."""

    layout: Layout
    width: int


class Workload(NamedTuple):
    """What one learner's batches must suit.

    Attributes:
        platform: of the devices, such as "cpu".
        runs_per_worker: this learner's runs, shared out evenly.
        runs_in_reach: the most that one worker may get, while the others run other learners.
        bytes_per_batch: the memory that the state of one batch may take.
    """

    platform: str
    runs_per_worker: int
    runs_in_reach: int
    bytes_per_batch: float


_FEWEST_LANES, _MANY_LANES = 32, range(128, 193, 16)
"""Enough runs to fill the vector units, and few enough to stay in the cache."""

WIDEST = {
    Layout.SERIAL: 32,
    Layout.BULK: 32,
    Layout.PLAIN: 8,
    Layout.VMAP: 2**16,
    Layout.ACCELERATOR: 2**20,  # by then, launches are a small part of a step
}
_SMALL_RUN_BYTES = 2**13
_CPU_BATCH_BYTES = 2**25
"""On a CPU, a larger batch only falls out of the cache."""


_SUPPORT: dict[str, KernelSupport] = {}
"""By the digest of a traced step, which spares a repeated sweep a second trace."""


def choose_batching(
    testbed: Testbed, learner: AnyLearner, run: Run, human: AnyHuman, work: Workload
) -> Batching:
    """`run` and `human` show the shapes of one run."""
    run_bytes = bytes_of(run)
    runs_that_fit = int(work.bytes_per_batch // run_bytes)
    if work.platform == "cpu":
        runs_that_fit = min(runs_that_fit, max(_CPU_BATCH_BYTES // run_bytes, 1))

    def can_fill(lanes: int) -> bool:
        """Lanes pay even when half of them are padding."""
        return runs_that_fit >= lanes and 2 * work.runs_in_reach >= lanes

    layout = _fastest_layout(testbed, learner, run, human, work.platform, can_fill(_FEWEST_LANES))
    if layout is not Layout.LANES:
        width = min(WIDEST[layout], runs_that_fit, work.runs_per_worker)
        return Batching(layout, evened(width, work.runs_per_worker) if layout.is_vmapped else width)
    widths = [lanes for lanes in _MANY_LANES if run_bytes <= _SMALL_RUN_BYTES and can_fill(lanes)]
    least_padded = min(widths, key=lambda lanes: -work.runs_per_worker % lanes, default=None)
    return Batching(layout, least_padded or _FEWEST_LANES)


def evened(width: int, runs: int) -> int:
    """The least width that needs no more batches than this one. Padding costs as runs do."""
    return math.ceil(runs / math.ceil(runs / width))


def _fastest_layout(
    testbed: Testbed,
    learner: AnyLearner,
    run: Run,
    human: AnyHuman,
    platform: str,
    can_fill_lanes: bool,
) -> Layout:
    if platform != "cpu":
        return Layout.ACCELERATOR
    if testbed.task.shares_human:
        return Layout.VMAP

    def step(
        run: Run,
        testbed: Testbed,
        learner: AnyLearner,
        human: AnyHuman,
        number: jax.Array,
        words: StepWords,
    ) -> Run:
        testbed, human = testbed.with_indexer(KernelIndexer()), with_indexer(human, KernelIndexer())
        return take_step(testbed, learner, human, run, number, words)[0]

    word, (learner, refitting) = jnp.uint32(0), without_refits(learner)
    inputs = testbed, learner, human, np.int32(0), StepWords(word, word)
    support = _SUPPORT.get(testbed.task.program) or kernel_support(step, run, *inputs)
    if testbed.task.program:
        _SUPPORT[testbed.task.program] = support
    if support is KernelSupport.NONE:
        return Layout.PLAIN
    if refitting is not None:
        return Layout.BULK if refitting.in_bulk else Layout.SERIAL
    if support is KernelSupport.VMAPPED and can_fill_lanes:
        return Layout.LANES
    return Layout.SERIAL
