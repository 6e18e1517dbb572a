"""What a step costs on an A100, by its compiled program: `python -m experiments.gpu_program`.

It needs no GPU, and runs nothing on one. It needs Linux, JAX 0.12 and CUDA's compiler:
`pip install ".[sepsis]" "jax>=0.12" jax-cuda12-plugin nvidia-cuda-nvcc-cu12`. It fails if a table
is copied in the loop over steps, or if that loop makes the host wait. With `--quick` and no
compiler, it stops once JAX has lowered the programs for CUDA.
"""

import math
import os
import re
import sys
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax.experimental import topologies

import aaq_jax as aaq
from aaq_jax.learning.deep.learner import is_dqn
from aaq_jax.learning.registry import LEARNERS, sized_for
from aaq_jax.sweeps import programs
from aaq_jax.sweeps.layouts import Layout
from aaq_jax.sweeps.levels import check_levels
from aaq_jax.training.own_code import NOT_IDENTIFIED
from aaq_jax.training.worlds import DEFAULT_EPISODE_LENGTH, make_world
from experiments.common import options, some, table

RUNS, STEPS = 704, 100_000
"""Those of one learner in a default sweep: 11 levels of 64 seeds."""

A100 = {
    "cuda_compute_capability": "{ major: 8 }",
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "device_memory_size": 40 * 10**9,
    "memory_bandwidth": 1555 * 10**9,
    "l2_cache_size": 40 * 2**20,
    "shared_memory_per_core": 164 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "shared_memory_per_block": 48 * 2**10,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}
"""The SXM4 model of 40 GB, in the fields of XLA's description of a device."""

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
    scatter_adds: int


def a100():
    os.environ["JAX_SKIP_CUDA_CONSTRAINTS_CHECK"] = "1"
    jax.config.update("jax_platforms", "cpu")
    fields = " ".join(f"{name}: {value}" for name, value in A100.items())
    description = (
        f'platform_name: "CUDA" dnn_version_info {{ major: 9 }} gpu_device_info {{ {fields} }}'
    )
    return topologies.get_topology_desc(
        platform="cuda", target_config=description, topology="1x1x1"
    ).devices[0]


def on(device, arguments):
    sharding = jax.sharding.NamedSharding(jax.sharding.Mesh([device], "device"), jax.P())
    return jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=sharding), arguments
    )


def with_observations(problem):
    """The problem as a Simulator that shows four numbers. gymnax does not run on JAX 0.12."""
    codes = jax.random.normal(jax.random.key(0), (len(problem.states), 4))
    return aaq.Simulator(
        aaq.envs.environment(problem),
        num_actions=len(problem.actions),
        baseline=lambda seen: seen[0] > 0,
        observe=lambda state: codes[state],
    )


def sweep_program(device, problem, learner, human=0.7):
    humans = check_levels([human] * RUNS, problem).stack
    world = make_world(problem, "uniform", DEFAULT_EPISODE_LENGTH, humans)
    world = world.watching(NOT_IDENTIFIED) if isinstance(problem, aaq.Simulator) else world
    learner, keys = sized_for(learner, STEPS), np.zeros((RUNS, 2), np.uint32)
    runs = jax.eval_shape(programs.begin, world, learner, humans, keys)
    arguments = world, learner, runs, keys, humans, *np.int32([RUNS, 0, STEPS])
    layout = Layout.ACCELERATOR
    return programs.advance(layout).trace(*on(device, arguments), layout=layout)


def train_program(device, problem, learner):
    def train(key):
        return aaq.train(key, problem, 0.7, learner=learner, steps=STEPS).q

    return jax.jit(jax.vmap(train)).trace(on(device, np.zeros((RUNS, 2), np.uint32)))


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
        scatter_adds=sum(
            each.operation == "scatter" and adds_floats(each)
            for body in bodies.values()
            for each in body
        ),
    )


def lower_only():
    """All that needs no compiler: the programs are traced, and hold the loop that `costs` reads."""
    rows = []
    for trace in sweep_program, train_program:
        traced = trace(jax.devices()[0], aaq.envs.machine_replacement(), aaq.learners.aware())
        text = traced.lower(lowering_platforms=("cuda",)).as_text(debug_info=True)
        assert "whole_block" in text
        rows.append([trace.__name__, text.count(" = stablehlo.")])
    table(["lowered for CUDA, and not compiled", "operations"], rows)


def main():
    try:
        device = a100()
    except RuntimeError as error:
        if "--quick" in sys.argv:
            return lower_only()
        sys.exit(f"JAX cannot compile for CUDA here ({error}).\n\n{__doc__}")
    quick = options(__doc__).quick
    problems = {"machine replacement": aaq.envs.machine_replacement()}
    if not quick:
        problems |= {"inventory": aaq.envs.inventory(), "ICU-Sepsis": aaq.envs.icu_sepsis()}
    learners = {name: make() for name, make in LEARNERS.items() if name != "dqn"} | {
        "aware(learn_baseline=True)": aaq.learners.aware(learn_baseline=True),
        "blackbox(learn_silence=True)": aaq.learners.blackbox(learn_silence=True),
        "fitted(q_function=network())": aaq.learners.fitted(q_function=aaq.learners.network()),
        "pooled(learn_baseline=True)": aaq.learners.pooled(learn_baseline=True),
    }
    cases = {f"`{name}`": (sweep_program, learner) for name, learner in learners.items()}
    cases["`aware`, by `jit(vmap(train))`"] = train_program, learners["aware"]
    cases["`aware`, with `humans.fatigue()`"] = (
        partial(sweep_program, human=aaq.humans.fatigue()),
        learners["aware"],
    )
    for name, trace in {"sweep": sweep_program, "jit(vmap(train))": train_program}.items():
        cases[f"`dqn` on arrays, by `{name}`"] = trace, aaq.learners.dqn()
    rows, faults = [], 0
    for title, (trace, learner) in some(cases.items(), quick):
        found = []
        for problem in problems.values():
            # Q has a row for each mind. The smaller counts of the mind's moves are rewritten whole.
            human = getattr(trace, "keywords", {}).get("human")
            size = problem.baseline.size * (human.num_minds if human else 1)
            if is_dqn(learner):  # all of its network changes in a step, but not its replay
                problem, size = with_observations(problem), 2**16
            text = trace(device, problem, learner).lower().compile().as_text()
            found.append(costs(text, RUNS * size))
        launches, copies, waits, blocks, scatter_adds = zip(*found, strict=True)
        faults += sum(copies) + sum(waits)
        block = 1 if any(waits) else min(blocks)
        rows.append([title, *launches, sum(copies), block, "yes" if any(scatter_adds) else "no"])
    header = ["learner", *problems, "tables copied", "steps for each wait", "scatter-add of floats"]
    print("Launches a step:\n")
    table(header, rows)
    if faults:
        sys.exit("A table is copied, or the host waits, within a block of steps.")


if __name__ == "__main__":
    main()
