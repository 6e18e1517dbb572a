"""The command line's cache of compiled programs, and all that can befall its folder."""

import errno
import shutil
import subprocess
import sys
import warnings

import jax
import numpy as np
import pytest
from helpers import ENVIRONMENT
from jax.experimental.compilation_cache.compilation_cache import reset_cache

from aaq_jax.cli import program_cache
from aaq_jax.cli.program_cache import keeping_programs

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """Where the programs go, for a user who has not set up JAX's own cache."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv("AAQ_NO_CACHE")
    shared = jax.config.values["jax_compilation_cache_dir"]
    jax.config.update("jax_compilation_cache_dir", None)
    reset_cache()
    yield tmp_path / "aaq-jax" / "programs"
    jax.config.update("jax_compilation_cache_dir", shared)
    reset_cache()


def entries(folder):
    return list(folder.rglob("*-cache"))


def compile_one():
    with keeping_programs():
        # As a float, since comparing a JAX array would compile a second program.
        assert float(jax.jit(lambda x: 3 * x)(np.float32(2))) == 6


@pytest.mark.slow
def test_a_second_command_compiles_nothing_and_prints_the_same(tmp_path):
    environment = {k: v for k, v in ENVIRONMENT.items() if "CACHE" not in k}
    environment["XDG_CACHE_HOME"] = str(tmp_path)

    def run():
        command = [sys.executable, "-m", "aaq_jax", "solve", "shortcut", "--json"]
        done = subprocess.run(command, env=environment, capture_output=True, check=True)
        assert done.stderr == b""
        return done.stdout, {file: file.stat().st_mtime_ns for file in entries(tmp_path)}

    first = run()
    assert first[1] and run() == first


def test_the_callers_settings_are_left_as_they_were(folder, cli):
    before = dict(jax.config.values)
    cli("solve", "nothing", status=2)
    compile_one()
    assert before.items() <= dict(jax.config.values).items()
    jax.jit(lambda x: 5 * x)(np.float32(2))
    assert len(entries(folder)) == 1


@pytest.mark.parametrize(
    "damage", [lambda b: b"", lambda b: b[:-9], lambda b: b[:99] + bytes([b[99] ^ 1]) + b[100:]]
)
def test_a_damaged_entry_is_replaced(folder, damage):
    compile_one()
    (file,) = entries(folder)
    file.write_bytes(damaged := damage(file.read_bytes()))
    compile_one()
    assert entries(folder) == [file] and file.read_bytes() != damaged


def test_a_full_disk_and_a_folder_that_cannot_be_made_are_no_fault(folder, monkeypatch):
    def fill_up(path, content):
        path.touch()
        raise OSError(errno.ENOSPC, "No space left on device")

    # JAX takes the paths of etils if that is installed.
    monkeypatch.setattr(type(jax._src.path.Path(folder)), "write_bytes", fill_up)
    compile_one()
    assert not entries(folder)
    shutil.rmtree(folder)
    folder.touch()
    compile_one()


@pytest.mark.skipif(sys.platform == "win32", reason="it has no such permissions")
def test_a_folder_that_others_can_write_is_not_used(folder):
    folder.mkdir(parents=True)
    folder.chmod(0o777)
    compile_one()
    assert not entries(folder)


def test_the_user_can_turn_it_off_or_use_the_cache_of_jax(folder, tmp_path, monkeypatch):
    for name, value in ("enable_compilation_cache", False), ("compilation_cache_dir", tmp_path):
        before = jax.config.values[f"jax_{name}"]
        jax.config.update(f"jax_{name}", value and str(value))
        compile_one()
        jax.config.update(f"jax_{name}", before)
        reset_cache()
    monkeypatch.setenv("AAQ_NO_CACHE", "1")
    compile_one()
    assert not folder.exists()


def test_it_stands_down_on_a_jax_that_lacks_a_setting(folder, monkeypatch):
    monkeypatch.setitem(program_cache._SETTINGS, "jax_renamed_since", 0)
    compile_one()
    assert not folder.exists()


def test_the_oldest_programs_make_room(folder, monkeypatch):
    compile_one()
    (first,) = entries(folder)
    limit = first.stat().st_size * 3 // 2
    monkeypatch.setitem(program_cache._SETTINGS, "jax_compilation_cache_max_size", limit)
    with keeping_programs():
        jax.jit(lambda x: 5 * x)(np.float32(2))
    assert len(entries(folder)) == 1 and not first.exists()


def test_other_warnings_are_still_shown(folder):
    with pytest.warns(UserWarning, match="mine"), keeping_programs():
        warnings.warn("mine", stacklevel=1)
