"""Files that are replaced whole or not at all."""

import contextlib
import errno
import os
import stat
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from helpers import ENVIRONMENT

import aaq_jax as aaq
from aaq_jax.support import replacing as module
from aaq_jax.support.replacing import replace_together, replacing

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="links, pipes and modes of POSIX")

OLD = {"a": b"old a", "b": b"old b", "stale": b"old", "fresh": None}
NEW = {"a": b"new a", "b": b"new b", "stale": None, "fresh": b"new"}


def write(path, content):
    with replacing(path) as file:
        file.write(content)


WRITERS = [write, lambda path, content: replace_together(path.parent, {path.name: content})]


@pytest.mark.parametrize("write", WRITERS)
def test_permissions_and_links_are_kept(write, tmp_path):
    (target := tmp_path / "elsewhere" / "real").parent.mkdir()
    (link := tmp_path / "link").symlink_to("elsewhere/real")
    write(link, b"first")
    target.chmod(0o640)
    os.utime(target, (0, 0))
    write(link, b"second")
    assert link.readlink() == Path("elsewhere/real")
    assert (target.read_bytes(), stat.S_IMODE(target.lstat().st_mode)) == (b"second", 0o640)
    assert target.stat().st_mtime > 0


@pytest.mark.parametrize("write", WRITERS)
def test_a_pipe_is_written_through(write, tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with ThreadPoolExecutor(1) as pool:
        reading = pool.submit(pipe.read_bytes)
        write(pipe, b"rows")
    assert (reading.result(), pipe.is_fifo()) == (b"rows", True)


def prepared(folder):
    """With a file of the user's own, and one of ours behind a link of theirs."""
    (folder / "sub").mkdir(parents=True)
    (folder / "b").symlink_to("sub/real")
    (folder / "own").write_bytes(b"mine")
    replace_together(folder, OLD)
    return folder


def held(folder):
    return {
        name: (folder / name).read_bytes() if (folder / name).exists() else None for name in OLD
    }


def assert_tidy(folder, contents):
    names = {path.relative_to(folder).as_posix(): path.is_symlink() for path in folder.rglob("*")}
    files = ["own", "sub", "sub/real", *(name for name in contents if contents[name])]
    assert names == {name: name == "b" for name in files}
    assert held(folder) == contents


@contextlib.contextmanager
def before_each_change(monkeypatch, hook):
    def hooked(call):
        return lambda *arguments, **options: (hook(), call(*arguments, **options))[1]

    with monkeypatch.context() as patch:
        for name in "replace", "symlink", "link", "unlink", "mkdir", "rmdir", "fsync":
            patch.setattr(os, name, hooked(getattr(os, name)))
        yield


def test_a_kill_at_any_moment_leaves_the_old_files_or_the_new(tmp_path, monkeypatch):
    folder, snapshots = prepared(tmp_path / "out"), []

    def snapshot():
        snapshots.append(tmp_path / str(len(snapshots)))
        subprocess.run(["cp", "-a", folder, snapshots[-1]], check=True)

    with before_each_change(monkeypatch, snapshot):
        replace_together(folder, NEW)
    assert_tidy(folder, NEW)
    found = [[OLD, NEW].index(held(each)) for each in snapshots]
    assert found == sorted(found)
    assert set(found) == {0, 1}
    for each, side in zip(snapshots, found, strict=True):
        replace_together(each, {})
        assert_tidy(each, [OLD, NEW][side])


@pytest.mark.parametrize("has_links", [True, False])
def test_a_failure_at_any_moment_does_too(has_links, tmp_path, monkeypatch):
    if not has_links:
        monkeypatch.setattr(module, "_has_links", lambda stage: False)
    outcomes = set()
    for moment in range(45):
        folder, calls = prepared(tmp_path / str(moment)), iter(range(1000))

        def fail(calls=calls, moment=moment):
            if next(calls) == moment:
                raise OSError(errno.ENOSPC, "No space left on device")

        with before_each_change(monkeypatch, fail), contextlib.suppress(aaq.InputError):
            replace_together(folder, NEW)
        outcomes.add([OLD, NEW].index(held(folder)))
    assert outcomes == {0, 1}


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it needs /dev/full")
def test_rows_can_go_to_standard_output_and_a_full_disk_is_a_message(tmp_path):
    def run(out, stdout):
        words = "simulate", "shortcut", "--steps", "5", "--out", out
        command = [sys.executable, "-m", "aaq_jax", *words]
        return subprocess.run(
            command, env=ENVIRONMENT, stdout=stdout, stderr=subprocess.PIPE, text=True
        )

    with open(tmp_path / "rows.csv", "w") as file:
        assert "Wrote 5" in run("/dev/stdout", file).stderr
    assert len((tmp_path / "rows.csv").read_text().splitlines()) == 6
    with open("/dev/full", "w") as full:
        for failed in run("/dev/full", None), run(tmp_path / "other.csv", full):
            assert failed.returncode == 2
            assert failed.stderr.startswith("aaq: error: cannot write")
            assert failed.stderr.endswith("No space left on device\n")
