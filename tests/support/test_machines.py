"""Other consoles, other limits on memory, other processes and other dtypes."""

import io
import json
import os
import sys
from concurrent.futures import ThreadPoolExecutor
from threading import Event

import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import sweep

import aaq_jax as aaq
from aaq_jax.cli import main
from aaq_jax.io.archive import read_arrays
from aaq_jax.io.packing import pack, unpack
from aaq_jax.support import resources, waiting
from aaq_jax.sweeps import scheduler

SMALL = {"seeds": 3, "steps": 3000, "checkpoints": 4, "workers": 1}


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_results_print_on_a_console_with_no_greek(machine, monkeypatch, encoding):
    console = io.TextIOWrapper(io.BytesIO(), encoding)
    monkeypatch.setattr(sys, "stdout", console)
    named = machine.replace(name="機械")
    print(named, sweep(named, **SMALL))
    assert main(["solve", "machine-replacement"]) == 0
    printed = console.buffer.getvalue().decode(encoding)
    assert "estimated theta" in printed
    assert "at theta = 0.7 and lambda = 0.9" in printed
    assert r"\u6a5f" in printed


def test_with_no_error_stream_the_output_is_still_json(machine, monkeypatch, capsys):
    monkeypatch.setattr(sys, "stderr", None)
    sweep(machine, **SMALL, progress=True)
    assert main(["solve", "nothing"]) == 2
    assert main(["solve", "machine-replacement", "--max-iterations", "1", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["converged"] is False


def test_no_wait_for_a_thread_is_untimed(monkeypatch):
    timeouts, wait, finish = [], waiting.wait, Event()

    def noting(tasks, timeout, until):
        timeouts.append(timeout)
        if len(timeouts) == 2:
            finish.set()
        return wait(tasks, timeout, until)

    monkeypatch.setattr(waiting, "wait", noting)
    with ThreadPoolExecutor() as pool:
        waiting.wait_for([task := pool.submit(finish.wait, 30)])
        assert task.done()
    assert len(timeouts) >= 2
    assert max(timeouts) < 1


@pytest.mark.parametrize(
    ("groups", "limits"),
    [
        ("0::/", {"memory.max": 1000}),
        ("0::/slurm/job/task", {"slurm/job/task/memory.max": "max", "slurm/memory.max": 1000}),
        (
            "5:cpu,cpuacct:/other\n4:memory:/slurm/job\n0::/",
            {
                "memory/slurm/job/memory.limit_in_bytes": 2**63 - 4096,
                "memory/slurm/memory.limit_in_bytes": 1000,
                "memory/other/memory.limit_in_bytes": 1,
            },
        ),
        ("4:memory:/docker/seen/only/by/the/host", {"memory/memory.limit_in_bytes": 1000}),
    ],
)
def test_the_budget_keeps_to_every_control_group_above(tmp_path, monkeypatch, groups, limits):
    files = {f"sys/fs/cgroup/{name}": limit for name, limit in limits.items()}
    for name, content in (files | {"proc/self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    monkeypatch.setattr(resources, "_SYSTEM", tmp_path)
    assert resources.machine_memory() == 1000


def test_a_folder_takes_one_sweep_at_a_time(machine, tmp_path, monkeypatch):
    run_jobs = scheduler.run_jobs

    def with_a_rival(*arguments):
        with pytest.raises(aaq.InputError, match="in use by a sweep that is still running"):
            sweep(machine, **SMALL, out=tmp_path)
        return run_jobs(*arguments)

    monkeypatch.setattr(scheduler, "run_jobs", with_a_rival)
    sweep(machine, **SMALL, out=tmp_path)
    assert sorted(os.listdir(tmp_path)) == ["result.npz", "settings.json"]


def test_an_advisor_with_bfloat16_state_loads_again(tmp_path):
    optimizer = optax.adam(0.01, mu_dtype=jnp.bfloat16)
    learner = aaq.learners.fitted(optimizer=optimizer, capacity=1)
    aaq.Advisor([0], ["a"], baseline="first", learner=learner).save(tmp_path / "advisor.npz")
    assert aaq.Advisor.load(tmp_path / "advisor.npz", learner=learner).steps == 0
    state = [np.array([1.5, -2], dtype) for dtype in (jnp.bfloat16, jnp.float8_e5m2)]
    np.savez(tmp_path / "state.npz", **pack(state, "state"))
    loaded = unpack(state, "state", read_arrays(tmp_path / "state.npz"))
    assert [array.astype(float).tolist() for array in loaded] == [[1.5, -2]] * 2
