"""Sweeps on several devices, and on several hosts, each a real process."""

import socket
import subprocess
import sys

import pytest
from helpers import ENVIRONMENT, assert_same_runs, sweep

import aaq_jax as aaq
from aaq_jax.sweeps.folder import Folder
from aaq_jax.sweeps.settings import Differences

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="it joins the hosts by Gloo over TCP")
SETTINGS = {"adherence": [0.3, 0.7], "seeds": 7, "steps": 2000, "checkpoints": 3}
SWEEP = f"""
import aaq_jax as aaq
from aaq_jax.sweeps.job import Job
ran, run = [], Job.run
def noting(job, device, chunk, *rest):
    ran.append((device, chunk.size))
    return run(job, device, chunk, *rest)
Job.run = noting
aaq.sweep(aaq.envs.machine_replacement(), learners="aware", out=sys.argv[1], **{SETTINGS})
print(len(dict(ran)), sum(size for _, size in ran))
"""
JOIN = """
import functools
from jax._src.lib import xla_client
# Left alone, Gloo would listen on whatever address the host's name resolves to.
make = xla_client._xla.make_gloo_tcp_collectives
xla_client._xla.make_gloo_tcp_collectives = functools.partial(make, hostname="127.0.0.1")
jax.distributed.initialize(
    sys.argv[2], 2, int(sys.argv[3]), coordinator_bind_address=sys.argv[2],
    cluster_detection_method="deactivate", initialization_timeout=120,
)
"""


def launch(setup, *arguments):
    command = [sys.executable, "-c", f"import jax, sys\n{setup}{SWEEP}", *map(str, arguments)]
    return subprocess.Popen(command, env=ENVIRONMENT, stdout=subprocess.PIPE, text=True)


def last_lines(*processes):
    try:
        lines = [process.communicate(timeout=200)[0].splitlines()[-1] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0] * len(processes)
    return lines


@pytest.mark.slow
def test_several_devices_with_x64_on_give_the_results_of_one(machine, tmp_path):
    setup = "jax.config.update('jax_num_cpu_devices', 3); jax.config.update('jax_enable_x64', True)"
    devices, runs = map(int, last_lines(launch(setup, tmp_path))[0].split())
    assert devices > 1
    assert runs == 14
    assert_same_runs(aaq.load_sweep(tmp_path), sweep(machine, **SETTINGS))


def two_hosts(folder, on_the_second="", on_both=""):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    setups = "", on_the_second
    return last_lines(
        *(launch(f"{JOIN}{on_both}\n{own}", folder, address, i) for i, own in enumerate(setups))
    )


@pytest.mark.slow
@on_linux
def test_two_hosts_give_the_results_of_one_though_one_starts_late(machine, tmp_path):
    late = "import time; jax.devices(); time.sleep(40)"  # Gloo gives up after 30 s
    assert two_hosts(tmp_path, late) == ["1 7", "1 7"]
    assert_same_runs(aaq.load_sweep(tmp_path), sweep(machine, **SETTINGS))


@pytest.mark.slow
@on_linux
def test_no_collective_waits_for_a_host_that_ends_late(tmp_path):
    """A collective that waited would time out after half an hour."""
    noting_waits = """
import time
from jax.experimental import multihost_utils
def gather(array, gather=multihost_utils.process_allgather):
    began = time.monotonic()
    gathered = gather(array)
    assert time.monotonic() - began < 8
    return gathered
multihost_utils.process_allgather = gather
"""
    slow = """
from aaq_jax.sweeps.job import Job
Job.run = lambda *given, run=Job.run: (time.sleep(12), run(*given))[1]
"""
    assert two_hosts(tmp_path, slow, noting_waits) == ["1 7", "1 7"]


@pytest.mark.slow
@on_linux
@pytest.mark.parametrize(
    ("fault", "messages"),
    [
        ("aaq.sweeps.job.Job.run = lambda *_: 1 / 0", ["failed on host 1: division", "division"]),
        ("aaq.envs.machine_replacement = aaq.envs.shortcut", ["another sweep than host 0"] * 2),
    ],
)
def test_every_host_is_told_what_went_wrong_on_one(fault, messages, tmp_path):
    printing = """
import aaq_jax as aaq, aaq_jax.sweeps.job
def printing(*given, sweep=aaq.sweep, **options):
    try:
        sweep(*given, **options)
    except Exception as error:
        sys.exit(print(error))
aaq.sweep = printing
"""
    for line, message in zip(two_hosts(tmp_path, fault, printing), messages, strict=True):
        assert message in line


def test_a_folder_that_another_host_is_claiming_is_no_strangers(machine, tmp_path, monkeypatch):
    settings = sweep(machine, seeds=1, steps=10).settings
    opening = tmp_path, settings, lambda stored, own: Differences([])
    other, read = Folder(*opening), Folder._read_files
    monkeypatch.setattr(Folder, "_read_files", lambda self: (read(self), other.claim())[0])
    assert Folder(*opening).result is None
    assert (tmp_path / "settings.json").exists()
