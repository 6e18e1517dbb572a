import atexit
import json
import os
import re
import shutil
import tempfile

import jax
import pytest
from hypothesis import settings

import aaq_jax as aaq
from aaq_jax.cli import main
from aaq_jax.sweeps.layouts import Layout

os.environ["MPLBACKEND"] = "Agg"
os.environ["AAQ_NO_CACHE"] = "1"  # nothing is written to the user's cache folder
os.environ["OPENBLAS_NUM_THREADS"] = "1"  # for workers and subprocesses, which share the cores
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


def is_for_a_gpu(config):
    return bool(re.search(r"(?<!not )\bgpu\b", config.getoption("markexpr")))


def pytest_ignore_collect(collection_path, config):
    """With `-m gpu`, all others: they may import what a GPU's machine lacks."""
    if is_for_a_gpu(config) and collection_path.is_file() and collection_path.parent.name != "gpu":
        return True


def pytest_configure(config):
    """Before JAX opens a device. Workers and subprocesses inherit the environment."""
    if is_for_a_gpu(config):
        os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # or each process takes 75%
        config.option.reportchars += "s"  # so that a GPU which JAX does not see is not missed
        return
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:  # workers and subprocesses share a fresh one
        os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp()
        atexit.register(shutil.rmtree, os.environ["JAX_COMPILATION_CACHE_DIR"], ignore_errors=True)
    for name, value in {
        "jax_platforms": "cpu",
        "jax_disable_most_optimizations": True,  # small problems compile longer than they run
        "jax_compilation_cache_dir": os.environ["JAX_COMPILATION_CACHE_DIR"],
        "jax_persistent_cache_min_compile_time_secs": 0.05,
    }.items():
        os.environ[name.upper()] = str(value)
        jax.config.update(name, value)
    if jax.__version_info__[:2] == (0, 10):  # its older code generator takes two thirds the time
        flags = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
        os.environ.setdefault("XLA_FLAGS", flags)


@pytest.fixture(autouse=True)
def untimed_layouts(monkeypatch):
    """Any speed passes a layout's trial. Or a busy machine would change what compiles and runs."""
    monkeypatch.setattr(Layout, "slowest_sound_step", 1.0)


@pytest.fixture
def optimised():
    """Compiles as for users: long runs are then quicker, and one witness is not lost to a NaN."""
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture(scope="session")
def machine():
    return aaq.envs.machine_replacement()


@pytest.fixture(scope="session")
def mixed_machine(machine):
    return machine.replace(baseline=0.8 * machine.baseline + 0.1)


@pytest.fixture(scope="session")
def informed():
    return aaq.envs.machine_replacement(signal=0.25, signal_breaks=0.5)


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs `aaq` in an empty folder. With --json it returns the object, which must be strict."""
    monkeypatch.chdir(tmp_path)

    def run(*words, status=0):
        try:
            code = main([str(word) for word in words])
        except SystemExit as leaving:
            code = leaving.code
        out, err = capsys.readouterr()
        assert code == status, err
        if status:
            assert out == ""
            return err
        return json.loads(out, parse_constant=pytest.fail) if "--json" in words else out

    return run
