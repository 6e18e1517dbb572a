"""What only a real device can show. Run with `pytest -m gpu`."""

import gc
import subprocess
import sys

import jax
import pytest
from helpers import ENVIRONMENT, assert_same_runs, sweep

import aaq_jax as aaq
from aaq_jax.sweeps.layouts import Layout
from experiments import accelerator_checks as checks

pytestmark = pytest.mark.gpu


@pytest.fixture(autouse=True)
def untimed_layouts():
    """Overrides the suite's fixture: here the trial is among what is tested."""
    if jax.default_backend() != "gpu":
        pytest.skip("JAX sees no GPU")


def test_a_sweep_keeps_to_its_budget():
    """First, since JAX knows only the peak of the whole process."""
    gc.collect()
    before, budget = jax.local_devices()[0].memory_stats(), 2e9
    learner = aaq.learners.fitted(q_function=aaq.learners.network(hidden=(256, 256)))
    problem = aaq.envs.garnet(states=700, actions=25)
    sweep(
        problem, learners={"x": learner}, seeds=128, steps=16, memory_budget=budget, backend="gpu"
    )
    allowed = max(before["peak_bytes_in_use"], before["bytes_in_use"] + budget)
    assert jax.local_devices()[0].memory_stats()["peak_bytes_in_use"] <= allowed


@pytest.mark.parametrize("title", checks.CHECKS)
def test_the_device_agrees_with_the_cpu_and_exact_answers(title):
    assert checks.CHECKS[title](quick=False)["found"]


def test_a_seed_fixes_a_run_of_pooled_under_a_users_jit():
    assert checks.check_train("pooled", 5000, quick=True)["found"]


def test_a_seed_fixes_a_run_of_dqn_in_any_process():
    """Kernels that XLA chooses by timing would stay the same within one."""
    script = """
import aaq_jax as aaq
settings = {"learners": "dqn", "seeds": 4, "steps": 500, "keep_q": True, "backend": "gpu"}
result = aaq.sweep(aaq.envs.garnet(states=200, actions=8), 0.7, **settings)
print(result.q.tobytes().hex(), result.estimated_value.tobytes().hex())
"""
    command = [sys.executable, "-c", script]
    assert len({subprocess.check_output(command, env=ENVIRONMENT) for _ in range(2)}) == 1


def test_every_layout_runs_and_gives_the_same_bits(machine):
    with checks.trial_log() as lines:
        sweep(machine, seeds=300, steps=10_000, backend="gpu")
    timed = [line.split()[-1] for line in lines if "ns a step" in line]
    assert timed == [layout.name for layout in Layout if layout.is_for_accelerators]


def test_a_run_does_not_depend_on_its_batch(machine):
    wide = sweep(machine, seeds=2**17, steps=2000, backend="gpu")
    alone = sweep(machine, seeds=[2**17 - 1], steps=2000, backend="gpu")
    assert alone.estimated_value.item() == wide.estimated_value[0, 0, -1, -1]


def test_few_runs_go_to_the_cpu(machine):
    chosen = sweep(machine, seeds=2, steps=100_000)
    assert chosen.backend == "cpu"
    assert_same_runs(chosen, sweep(machine, seeds=2, steps=100_000, backend="cpu"))
