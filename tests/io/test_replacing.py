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
from aaq_jax.io.locks import exclusive, in_turn
from aaq_jax.io.replacing import replace_together, replacing

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="links, pipes and modes of POSIX")

OLD = {"rule": b"old rule", "b": b"old b", "stale": b"old"}
NEW = {"rule": b"new rule", "b": b"new b", "fresh": b"new"}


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
    return {name: (folder / name).read_bytes() for name in OLD | NEW if (folder / name).exists()}


def side_of(folder):
    """0 for the old rule and 1 for the new. Whatever lies beside it must be of its side."""
    side = [OLD["rule"], NEW["rule"]].index(held(folder)["rule"])
    assert held(folder).items() <= [OLD, NEW][side].items()
    return side


def assert_tidy(folder, contents):
    names = {path.relative_to(folder).as_posix(): path.is_symlink() for path in folder.rglob("*")}
    files = ["own", "sub", "sub/real", *contents]
    assert names == {name: name == "b" for name in files}
    assert held(folder) == contents


@contextlib.contextmanager
def before_each_change(monkeypatch, hook):
    def hooked(call):
        return lambda *arguments, **options: (hook(), call(*arguments, **options))[1]

    with monkeypatch.context() as patch:
        for name in "replace", "unlink", "mkdir", "fsync":
            patch.setattr(os, name, hooked(getattr(os, name)))
        yield


def test_a_kill_leaves_the_old_rule_or_the_new_and_nothing_of_the_other(tmp_path, monkeypatch):
    folder, snapshots = prepared(tmp_path / "out"), []

    def snapshot():
        snapshots.append(tmp_path / str(len(snapshots)))
        subprocess.run(["cp", "-a", folder, snapshots[-1]], check=True)

    with before_each_change(monkeypatch, snapshot):
        replace_together(folder, NEW, ["stale"])
    assert_tidy(folder, NEW)
    found = [side_of(each) for each in snapshots]
    assert found == sorted(found)
    assert set(found) == {0, 1}
    for each in snapshots:
        replace_together(each, NEW, ["stale"])
        assert_tidy(each, NEW)


def test_a_failure_at_any_moment_does_too(tmp_path, monkeypatch):
    outcomes = set()
    for moment in range(25):
        folder, calls = prepared(tmp_path / str(moment)), iter(range(1000))

        def fail(calls=calls, moment=moment):
            if next(calls) == moment:
                raise OSError(errno.ENOSPC, "No space left on device")

        with before_each_change(monkeypatch, fail), contextlib.suppress(aaq.InputError):
            replace_together(folder, NEW, ["stale"])
        outcomes.add(side_of(folder))
    assert outcomes == {0, 1}


@pytest.mark.parametrize("side", ["old", "new"])
def test_a_folder_that_release_0_3_left_with_links_can_be_written_over(side, tmp_path):
    """Killed, it left each name as a link through one switch, even one that led to no file."""
    stage = tmp_path / ".aaq-replacing"
    for name, contents in ("old", OLD), ("new", NEW):
        replace_together(stage / name, contents)
    (stage / "switch").symlink_to(side)
    for name in OLD | NEW:
        (tmp_path / name).symlink_to(f".aaq-replacing/switch/{name}")
    before, third = held(tmp_path), {"rule": b"third rule", "fresh": b"third"}
    replace_together(tmp_path, third, ["stale"])
    assert held(tmp_path) == third | {"b": before["b"]}


def test_a_lock_outlasts_a_turn_within_a_turn_and_leaves_no_file(tmp_path):
    with in_turn(tmp_path / "a"):
        with in_turn(tmp_path / "a"):
            pass
        with ThreadPoolExecutor(1) as pool:
            assert not pool.submit(exclusive(tmp_path / ".a.lock").__enter__).result()
    assert not list(tmp_path.iterdir())


def test_a_signals_handler_may_take_the_lock_that_is_just_being_taken(tmp_path, monkeypatch):
    import fcntl

    def lock_and_be_signalled(*arguments):
        monkeypatch.undo()
        fcntl.flock(*arguments)
        replace_together(tmp_path, OLD)

    monkeypatch.setattr(fcntl, "flock", lock_and_be_signalled)
    replace_together(tmp_path, NEW)
    assert held(tmp_path) == OLD | NEW


def test_a_drive_with_no_locks_gets_a_note_and_is_written(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr("fcntl.flock", refuse)
    with pytest.warns(aaq.InputWarning, match="cannot be locked"):
        replace_together(tmp_path, NEW)
    assert held(tmp_path) == NEW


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
