"""Nothing is lost when a sweep is killed, and nothing is mixed up."""

import errno
import os
import pickle
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from helpers import ENVIRONMENT, assert_same_runs, sweep

import aaq_jax as aaq
from aaq_jax.sweeps import scheduler
from aaq_jax.sweeps.job import Job

SIZE = {"seeds": 3, "steps": 10_000_000, "checkpoints": 4}
FLAGS = ["--learners", "aware", "--adherence", "0.7", *(f"--{k}={v}" for k, v in SIZE.items())]
# A process started in the background inherits an ignored SIGINT.
INTERRUPTIBLE = """
import runpy, signal
signal.signal(signal.SIGINT, signal.default_int_handler)
runpy.run_module("aaq_jax")
"""


@pytest.fixture(scope="module")
def unbroken(machine):
    return sweep(machine, **SIZE)


@pytest.fixture
def steps_taken(monkeypatch):
    taken, advance = [], Job._advance

    def counting(job, device, runs, inputs, used, start, stop):
        taken.append(used * (stop - start))
        return advance(job, device, runs, inputs, used, start, stop)

    monkeypatch.setattr(Job, "_advance", counting)
    return taken


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["killed", "Ctrl-C"])
def test_a_killed_command_resumes(kind, cli, tmp_path, unbroken, steps_taken):
    if kind == "Ctrl-C" and sys.platform == "win32":
        pytest.skip("Windows sends Ctrl-C to a whole console, not to one process")
    words = ["sweep", "machine-replacement", *FLAGS, "--out", str(tmp_path / "out")]
    process = subprocess.Popen(
        [sys.executable, "-c", INTERRUPTIBLE, *words, "--save-every", "0", "--workers", "1"],
        env=ENVIRONMENT,
        stderr=subprocess.PIPE,
    )
    while process.poll() is None and not list(tmp_path.glob("out/progress/chunk-*")):
        time.sleep(0.01)
    process.kill() if kind == "killed" else process.send_signal(signal.SIGINT)
    errors = process.communicate(timeout=120)[1].decode()
    assert (
        process.returncode == {"Ctrl-C": 130, "killed": 1 if sys.platform == "win32" else -9}[kind]
    )
    assert "Traceback" not in errors
    with pytest.raises(aaq.InputError, match="no finished sweep"):
        aaq.load_sweep(tmp_path / "out")
    cli(*words)
    assert 0 < sum(steps_taken) < 30_000_000
    assert_same_runs(aaq.load_sweep(tmp_path / "out"), unbroken)
    assert sorted(os.listdir(tmp_path / "out")) == [
        "result.npz",
        "runs.csv",
        "settings.json",
        "sweep.png",
    ]


SMALL = {"seeds": 3, "steps": 3000, "checkpoints": 4, "workers": 1, "save_every": 0}


def fail_after(monkeypatch, writes):
    calls = iter(range(writes))

    def fsync(descriptor):
        if next(calls, None) is None:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", fsync)


@pytest.mark.slow
@pytest.mark.parametrize("learner", ["aware", "fitted"])
def test_a_failed_write_keeps_the_earlier_progress(machine, tmp_path, steps_taken, learner):
    with pytest.MonkeyPatch.context() as patch:
        fail_after(patch, 4)
        with pytest.raises(aaq.InputError, match=r"cannot write .*chunk.*No space left"):
            sweep(machine, **SMALL, learners=learner, out=tmp_path)
    assert not list(tmp_path.rglob("*.draft"))
    steps_taken.clear()
    resumed = sweep(machine, **SMALL, learners=learner, out=tmp_path)
    assert 0 < sum(steps_taken) < 9000
    assert_same_runs(resumed, sweep(machine, **SMALL, learners=learner))


@pytest.mark.parametrize("name", ["progress/chunk-0-0-3.npz", "result.npz", "settings.json"])
def test_a_truncated_file_is_made_again(machine, tmp_path, monkeypatch, name):
    whole = sweep(machine, **SMALL, out=tmp_path)
    if name.startswith("progress"):
        shutil.rmtree(tmp_path)
        with monkeypatch.context() as patch, pytest.raises(aaq.InputError):
            fail_after(patch, 3)
            sweep(machine, **SMALL, out=tmp_path)
    path = tmp_path / name
    path.write_bytes(path.read_bytes()[:200])
    with pytest.warns(aaq.InputWarning, match="damaged"):
        sweep(machine, **SMALL, out=tmp_path)
    assert_same_runs(aaq.load_sweep(tmp_path), whole)


def test_a_finished_sweep_is_loaded_not_run(machine, tmp_path, steps_taken):
    first = sweep(machine, **SMALL, out=tmp_path, keep_q=True)
    steps_taken.clear()
    again = sweep(machine, **SMALL, out=tmp_path, keep_q=True)
    assert steps_taken == []
    np.testing.assert_array_equal(again.q, first.q)
    assert again.rows() == first.rows()
    assert again.settings == first.settings


def test_a_finished_sweep_is_loaded_before_anything_is_compiled(machine, tmp_path, monkeypatch):
    first = sweep(machine, **SMALL, out=tmp_path)
    monkeypatch.setattr(scheduler, "make_jobs", pytest.fail)
    assert_same_runs(sweep(machine, **SMALL, out=tmp_path), first)


def test_a_refusal_for_memory_leaves_no_folder(tmp_path):
    problem = aaq.envs.garnet(states=200, actions=30, outcomes=1)
    with pytest.raises(aaq.InputError, match="a sweep of 'aware' needs"):
        sweep(problem, seeds=40, workers=2, memory_budget=8e5, out=tmp_path / "out")
    assert not os.listdir(tmp_path)


def test_with_no_folder_the_problem_is_hashed_only_when_asked(machine, tmp_path, monkeypatch):
    stored = sweep(machine, **SMALL, out=tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr("aaq_jax.sweeps.settings.digest", pytest.fail)
        result = sweep(machine, **SMALL)
    assert pickle.loads(pickle.dumps(result)).settings == result.settings == stored.settings


def scheduled(rate):
    return {"aware": aaq.learners.aware(step_size=lambda visits: rate / (1 + visits))}


@pytest.mark.slow
def test_another_sweeps_folder_is_left_alone(machine, tmp_path):
    settings = SMALL | {"problem": machine, "learners": scheduled(1.0), "out": tmp_path}
    sweep(**settings)
    sweep(**settings | {"learners": scheduled(1.0)})
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for change, named in [
        ({"seed": 1}, "seed"),
        ({"adherence": 0.6}, "adherence"),
        ({"learners": scheduled(0.5)}, "learners"),
        ({"problem": aaq.envs.machine_replacement(wear=0.7)}, "problem_digest"),
    ]:
        with pytest.raises(aaq.InputError, match=rf"another sweep \(it differs in: {named}\)"):
            sweep(**settings | change)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_folder_that_is_taken_while_a_sweep_gets_ready_is_left_alone(
    machine, tmp_path, monkeypatch
):
    make_jobs = scheduler.make_jobs

    def overtaken(*arguments):
        monkeypatch.undo()
        sweep(machine, **SMALL, seed=1, out=tmp_path)
        return make_jobs(*arguments)

    monkeypatch.setattr(scheduler, "make_jobs", overtaken)
    with pytest.raises(aaq.InputError, match=r"another sweep \(it differs in: seed\)"):
        sweep(machine, **SMALL, out=tmp_path)
    assert aaq.load_sweep(tmp_path).settings["seed"] == 1


def test_a_strangers_files_are_left_alone(machine, tmp_path):
    (tmp_path / "runs.csv").write_text("mine")
    with pytest.raises(aaq.InputError, match=r"runs\.csv"):
        sweep(machine, **SMALL, out=tmp_path)
    assert os.listdir(tmp_path) == ["runs.csv"]
