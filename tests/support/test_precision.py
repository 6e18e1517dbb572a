"""Precision on devices that lack float64 or round their products. A CPU stands in for them."""

import json
import subprocess
import sys

import jax
import jax.export
import numpy as np
import optax
import pytest
from helpers import ENVIRONMENT, dense
from jax import lax

import aaq_jax as aaq
from aaq_jax.planning import solvers
from aaq_jax.planning.bellman import planning_model
from aaq_jax.support.precision import float64
from aaq_jax.support.traces import equations_in

KEY = jax.random.key(0)

ON_A_MOCK_TPU = r"""
import json, logging, re, threading
import jax
jax.config.update("jax_num_cpu_devices", 2)
host, device = jax.local_devices()
jax.config.update("jax_default_device", device)
jax.default_backend = lambda: "tpu"
jax.local_devices = lambda backend=None: [host if backend == "cpu" else device]

class Placements(logging.Handler):
    "JAX logs the types of a program that it lowers, and then the device that it is for."
    found, lowered = set(), threading.local()
    def emit(self, record):
        message = record.getMessage()
        if message.startswith("Compiling "):
            self.lowered.is_float64 = "float64" in message
        elif place := re.search(r"device_assignment=.*id=(\d)", message):
            self.found.add((self.lowered.is_float64, ["host", "device"][int(place[1])]))

def compile_in_any_thread(program, *options, compile=jax.stages.Lowered.compile, **named):
    Placements.lowered.is_float64 = "f64" in program.as_text()
    return compile(program, *options, **named)

jax.stages.Lowered.compile = compile_in_any_thread

logger = logging.getLogger("jax")
logger.setLevel(logging.DEBUG)
logger.handlers, logger.propagate = [Placements()], False

import aaq_jax as aaq
machine = aaq.envs.machine_replacement()
plan = aaq.solve(machine, jax.numpy.full(10, 0.75))
values = [
    plan.start_value,
    aaq.evaluate(machine, jax.device_put(plan.recommendation, device), 0.75)[0],
    aaq.profile(machine, [0.75]).optimal_value[0],
    aaq.cost_profile(machine, 0.75).value[0],
    aaq.sweep(machine, 0.75, learners="aware", seeds=2, steps=50, progress=False).optimal_value[0],
]
aaq.solve(machine, 0.75, horizon=3)
assert aaq.check_contraction(aaq.envs.shortcut(), 0.75, pairs=2).holds
aaq.fit(aaq.simulate(machine, 0.75, steps=500, unadvised=0.3))
print(json.dumps([sorted(Placements.found), values]))
"""


@pytest.mark.slow
def test_whatever_is_in_float64_runs_on_the_host(machine):
    command = [sys.executable, "-c", ON_A_MOCK_TPU]
    done = subprocess.run(command, env=ENVIRONMENT, stdout=subprocess.PIPE, check=True)
    placements, values = json.loads(done.stdout)
    assert [place for is_float64, place in placements if is_float64] == ["host"]
    assert [False, "device"] in placements  # learning stays on the device
    assert values == pytest.approx([aaq.solve(machine, 0.75).start_value] * 5, rel=1e-10)


def for_a_tpu(function, *arguments):
    leaves, tree = jax.tree.flatten(arguments)
    flat = jax.jit(lambda *leaves: jax.tree.leaves(function(*tree.unflatten(leaves))))
    return jax.export.export(flat, platforms=["tpu"])(*leaves).mlir_module()


def test_on_a_tpu_an_exact_value_would_need_lu_in_float64_but_a_traced_one_does_not(machine):
    arguments = planning_model(machine, dense=True), np.zeros(10, np.int32), 0.7, 1e-8
    with float64():
        lines = for_a_tpu(solvers.policy_value, *arguments).splitlines()
    assert any("LuDecomposition" in line and "f64" in line for line in lines)
    assert "f64" not in for_a_tpu(lambda level: aaq.solve(machine, level).value, np.float32(0.7))


def test_with_no_cpu_back_end_the_message_says_how_to_get_one(machine, monkeypatch):
    def no_such(backend):
        raise RuntimeError(f"Unknown backend {backend}")

    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    monkeypatch.setattr(jax, "local_devices", no_such)
    with pytest.raises(aaq.InputError, match="JAX_PLATFORMS=tpu,cpu"):
        aaq.solve(machine, 0.7)


def products_in(function, *arguments):
    """The precision that each matrix product asks for."""
    equations = equations_in(jax.make_jaxpr(function)(*arguments))
    return [each.params["precision"] for each in equations if each.primitive.name == "dot_general"]


@pytest.mark.parametrize(
    "learner",
    [
        aaq.learners.fitted(q_function=aaq.learners.network(hidden=(4,)), capacity=1),
        aaq.learners.fitted(optimizer=optax.sgd(0.1), capacity=1),
        aaq.learners.fitted(capacity=1),
        aaq.learners.pooled(capacity=1),
    ],
)
def test_no_refit_leaves_the_precision_of_a_product_to_the_device(learner):
    shop = aaq.envs.inventory(capacity=9)
    found = products_in(lambda key: aaq.train(key, shop, 0.7, learner, steps=16).q, KEY)
    assert set(found) == {(lax.Precision.HIGHEST,) * 2}


def test_a_device_with_tf32_does_not_disprove_a_correct_operator(machine):
    moves, rewards = (np.float32(table) for table in dense(machine))

    def bellman(keeps_all_bits):
        def operator(problem, q, adherence):
            factors = moves, q.max(axis=1)
            if not keeps_all_bits():
                factors = (lax.reduce_precision(each, 8, 10) for each in factors)
            return rewards + problem.discount * jax.numpy.matmul(*factors)

        return aaq.check_contraction(machine, operator=operator, pairs=12, precision="float32")

    assert not bellman(lambda: False).holds
    assert bellman(lambda: jax.config.jax_default_matmul_precision == "highest").holds
