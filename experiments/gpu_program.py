"""Run nothing, but compile each layout's program for an H100, and count the kernels of a step.

It needs no GPU, but Linux and `pip install "jax[cuda13]"`. A row fails if a step copies a
table or makes the host wait, or if an option does not make one CUDA graph of a block of steps.
"""

import functools
import math
import re
import tempfile
from functools import partial
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from jax.experimental import topologies

import aaq_jax as aaq
from aaq_jax.learners.registry import LEARNERS, sized_for
from aaq_jax.sweeps import programs
from aaq_jax.sweeps.compiling import working_bytes
from aaq_jax.sweeps.layouts import Layout
from aaq_jax.sweeps.levels import check_levels
from aaq_jax.sweeps.rollout_scores import roll_out_each
from aaq_jax.training.advice_functions import as_advice_function
from aaq_jax.training.testbed import make_testbed
from experiments.accelerator_checks import with_observations
from experiments.common import some

COLUMNS = ["kernels a step", "steps a block", "working MB"]
ENVIRONMENT = {"JAX_PLATFORMS": "cpu", "JAX_SKIP_CUDA_CONSTRAINTS_CHECK": "1"}

RUNS, STEPS = 704, 100_000
"""Those of one learner in a default sweep: 11 levels of 64 seeds."""

H100 = {
    "cuda_compute_capability": "{ major: 9 }",
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "device_memory_size": 80 * 2**30,
    "memory_bandwidth": 3350 * 10**9,
    "l2_cache_size": 50 * 2**20,
    "shared_memory_per_core": 228 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_block": 48 * 2**10,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    # With no versions, XLA silently keeps loops out of its graphs.
    "runtime_version": '"13.0.0"',
    "driver_version": '"13.0.0"',
}
"""The SXM5 model of 80 GB, in the fields of XLA's description of a device."""

_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast"}
_INSTRUCTION = re.compile(
    r"^\s+(?:ROOT )?%(\S+) = (.*?) ([a-z-]+)\((?:%|\)|\d|\{|-|[tfi])(.*)", re.M
)


class Instruction(NamedTuple):
    name: str
    shape: str
    operation: str
    rest: str

    @property
    def size(self):
        """Of the largest array that it makes."""
        shapes = re.findall(r"\[([\d,]*)\]", self.shape)
        return max(math.prod(map(int, re.findall(r"\d+", shape))) for shape in shapes)

    def calls(self, keyword):
        return re.search(rf"{keyword}=%([\w.-]+)", self.rest)[1]


class Costs(NamedTuple):
    """`copies` are of tables, in a step or between two blocks. `waits` are within a block."""

    launches: int
    copies: int
    waits: int
    block: int
    unordered_sums: int


class NoCompilerError(Exception):
    pass


@functools.cache
def h100():
    fields = " ".join(f"{name}: {value}" for name, value in H100.items())
    description = (
        f'platform_name: "CUDA" dnn_version_info {{ major: 9 }} gpu_device_info {{ {fields} }}'
    )
    try:
        return topologies.get_topology_desc(
            platform="cuda", target_config=description, topology="1x1x1"
        ).devices[0]
    except RuntimeError as error:
        raise NoCompilerError(f"JAX cannot compile for CUDA ({error}).\n\n{__doc__}") from None


def on_h100(arguments):
    sharding = jax.sharding.NamedSharding(jax.sharding.Mesh([h100()], "device"), jax.P())
    return jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=sharding), arguments
    )


def sweep_programs(problem, learner, human):
    """`advance` in each layout, lowered. The sweep's other programs are compiled on the way."""
    levels = check_levels([human] * RUNS, problem)
    humans = levels.stack
    testbed = make_testbed(problem, levels.kinds)
    learner, keys = sized_for(learner, STEPS), np.zeros((RUNS, 2), np.uint32)
    runs = programs.begin(True).shapes(testbed, learner, humans, keys)
    programs.begin(True).lower(*on_h100((testbed, learner, humans, keys))).compile()
    programs.snapshot.lower(*on_h100((testbed, runs))).compile()
    if isinstance(problem, aaq.Simulator):
        policies = programs.snapshot.shapes(testbed, runs).learned
        advice = jax.eval_shape(jax.vmap(partial(as_advice_function, task=testbed.task)), policies)
        played = on_h100((testbed, humans, advice, np.float32(0.9), np.int32(100)))
        roll_out_each.lower(*played, count=problem.rollouts).compile()
    arguments = on_h100((testbed, learner, runs, keys, humans, *np.int32([RUNS, 0, STEPS])))
    layouts = Layout.ACCELERATOR, *Layout.ACCELERATOR.fallbacks
    return {layout: programs.advance(layout).lower(*arguments) for layout in layouts}


def train_programs(problem, learner, human):
    def train(key):
        return aaq.train(key, problem, human, learner=learner, steps=STEPS).q

    return {None: jax.jit(jax.vmap(train)).lower(on_h100(np.zeros((RUNS, 2), np.uint32)))}


def costs(text, smallest_table):
    """Of a compiled program's text. An array of `smallest_table` entries or more is a table."""
    bodies = {
        name: [Instruction(*parts) for parts in _INSTRUCTION.findall(body)]
        for name, body in re.findall(r"^(?:ENTRY )?%(\S+) [^\n]*\{\n(.*?)\n\}", text, re.S | re.M)
    }
    ((between_blocks, loop),) = (
        (body, each)
        for body in bodies.values()
        for each in body
        if each.operation == "while" and re.search(r'whole_block\)*/while"', each.rest)
    )
    step = [each for each in bodies[loop.calls("body")] if each.operation not in _FREE]
    trips = re.search(r'"known_trip_count":\{"n":"(\d+)"', loop.rest)

    def copies_a_table(each):
        """A write is in place only if a scatter or an update of a slice is the whole launch."""
        is_write = re.search("scatter|dynamic_update_slice", each.name)
        return each.operation != "while" and not is_write and makes_a_table(each)

    def makes_a_table(each):
        return each.operation not in _FREE and each.size >= smallest_table

    def adds_floats(each):
        return each.shape.startswith("f") and any(
            inner.operation == "add" for inner in bodies[each.calls("to_apply")]
        )

    return Costs(
        launches=len(step),
        copies=sum(map(copies_a_table, step))
        + sum("copy" in each.name and makes_a_table(each) for each in between_blocks),
        waits=(trips is None) + sum(each.operation in ("while", "conditional") for each in step),
        block=int(trips[1]) if trips else 1,
        unordered_sums=sum(
            each.operation == "scatter"
            and "unique_indices=true" not in each.rest
            and adds_floats(each)
            for body in bodies.values()
            for each in body
        ),
    )


def compiled_with_graphs(lowered):
    """The program, and whether a CUDA graph holds a loop within a loop, as a block's steps are."""
    with tempfile.TemporaryDirectory() as folder:
        program = lowered.compile({"xla_dump_to": folder})
        (thunks,) = (path.read_text() for path in Path(folder).glob("*after_thunk_passes.txt"))
    graphs = re.findall(r"^( *)\d+: kCommandBuffer.*\n((?:\1 +.*\n|condition:\n)*)", thunks, re.M)
    return program, any(body.count("kWhile") > 1 for _, body in graphs)


def row(lower, make_problem, make_learner, make_human=lambda: 0.7):
    problem, learner, human = make_problem(), make_learner(), make_human()
    # Q has a row for each mind. The smaller counts of the mind's moves are rewritten whole.
    size = problem.baseline.size * getattr(human, "num_minds", 1)
    if make_learner is aaq.learners.dqn:  # all of its network changes in a step, but not its replay
        problem, size = with_observations(problem), 2**16
    found, working = [], []
    for layout, lowered in lower(problem, learner, human).items():
        program, has_loops_in_graph = compiled_with_graphs(lowered)
        found.append(own := costs(program.as_text(), RUNS * size))
        working.append(working_bytes(program))
        assert not own.copies and not own.waits and not own.unordered_sums, f"{layout}: {own}"
        assert has_loops_in_graph == (layout in Layout.ACCELERATOR.fallbacks), f"graph of {layout}"
    cells = max(each.launches for each in found), found[0].block, max(working) / 1e6
    return dict(zip(COLUMNS, cells, strict=True))


def cases():
    """{title: the arguments of `row`}."""
    learners, machine = aaq.learners, aaq.envs.machine_replacement
    variants = {f"`{name}`": make for name, make in LEARNERS.items()} | {
        "`aware(learn_baseline=True)`": partial(learners.aware, learn_baseline=True),
        "`blackbox(learn_silence=True)`": partial(learners.blackbox, learn_silence=True),
        "`fitted` with a network": partial(learners.fitted, q_function=learners.network()),
        "`pooled(learn_baseline=True)`": partial(learners.pooled, learn_baseline=True),
    }
    found = {title: (sweep_programs, machine, make) for title, make in variants.items()}
    for name in "aware", "pooled", "dqn":
        found[f"`{name}` by `jit(vmap(train))`"] = train_programs, machine, LEARNERS[name]
    found["`aware` with fatigue"] = sweep_programs, machine, learners.aware, aaq.humans.fatigue
    for title in "`aware`", "`fitted`", "`pooled`", "`aware` with fatigue":
        lower, _, *rest = found[title]
        found[f"{title}, inventory"] = lower, aaq.envs.inventory, *rest
    return found


def row_called(title):
    return row(*cases()[title])


def rows(quick):
    h100()
    return {title: partial(row_called, title) for title in some(cases(), quick)}
