"""Writing files so that a failure or a kill leaves each one old or new, and never cut short.

The new content is renamed into place, so another hard link to a file keeps the old.
"""

import contextlib
import errno
import os
import shutil
import stat
import sys
import uuid
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import BinaryIO

from aaq_jax.io.locks import in_turn
from aaq_jax.support.checks import InputError

_STANDARD_OUTPUT = 1


def is_standard_output(path: str | Path) -> bool:
    """As `/dev/stdout` is, where the output goes to a pipe or a file."""
    try:
        status = os.fstat(_STANDARD_OUTPUT)
        return not stat.S_ISCHR(status.st_mode) and os.path.samestat(os.stat(path), status)
    except OSError:
        return False


def is_stream(path: Path) -> bool:
    """A pipe or a device, which can be written to but not replaced."""
    is_special = os.path.exists(path) and not (os.path.isfile(path) or os.path.isdir(path))
    return is_special or is_standard_output(path)


@contextlib.contextmanager
def _reporting_failure(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if isinstance(error, BrokenPipeError) and is_standard_output(path):
            raise
        raise InputError(f"cannot write {path}: {error.strerror or error}") from None


@contextlib.contextmanager
def _creating(path: Path, like: Path) -> Iterator[BinaryIO]:
    """A new file with the permissions of `like`, if that exists. It is on the disk at the end."""
    with path.open("xb") as file:
        # Some file systems have no permissions, and few users may give a file to another.
        with contextlib.suppress(OSError):
            status = like.stat()
            if sys.platform != "win32":
                for owner in (-1, status.st_gid), (status.st_uid, -1):
                    with contextlib.suppress(OSError):
                        os.chown(path, *owner)
            shutil.copystat(like, path)  # with any access control list
            os.utime(path)
        yield file
        file.flush()
        os.fsync(file.fileno())


def _target_of(path: Path) -> Path:
    """Where the file belongs: at the end of any symbolic links."""
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.is_dir():
        raise OSError(errno.EISDIR, os.strerror(errno.EISDIR))
    return Path(os.path.realpath(path))


@contextlib.contextmanager
def _draft_of(target: Path, tag: str) -> Iterator[Path]:
    """A name beside `target`, which is free at the start and again at the end."""
    draft = target.with_name(f".{target.name[:40]}.{tag}.draft")
    draft.unlink(missing_ok=True)  # a killed process may have left it
    try:
        yield draft
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


@contextlib.contextmanager
def replacing(path: str | Path) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only once all of it is on the disk.

    It keeps the permissions of the old one. A symbolic link, a pipe or a device is written through.
    """
    path = Path(path)
    with _reporting_failure(path):
        if is_stream(path):
            with open(os.dup(_STANDARD_OUTPUT) if is_standard_output(path) else path, "wb") as file:
                yield file
            return
        target = _target_of(path)
        with _draft_of(target, uuid.uuid4().hex[:8]) as draft:
            with _creating(draft, like=target) as file:
                yield file
            os.replace(draft, target)


def write_whole(path: str | Path, content: bytes) -> None:
    """`replacing`, for content that is at hand."""
    with replacing(path) as file:
        file.write(content)


def replace_together(
    folder: Path, contents: Mapping[str, bytes], stale: Sequence[str] = ()
) -> None:
    """Replace the first of these files, and with it the others, which describe it.

    Nothing changes until all are on the disk. Then the old descriptions go, last first, and the new
    files come in order. So a kill may leave some missing, but never an old one beside a new one.

    Args:
        stale: old descriptions that have no successor.
    """
    moves: list[tuple[Path, Path]] = []
    with _reporting_failure(folder), in_turn(folder / "aaq"), contextlib.ExitStack() as drafts:
        for name, content in contents.items():
            with _reporting_failure(path := folder / name):
                if is_stream(path):
                    write_whole(path, content)
                    continue
                target = _target_of(path)
                draft = drafts.enter_context(_draft_of(target, "next"))
                with _creating(draft, like=target) as file:
                    file.write(content)
                moves.append((draft, target))
        for old in reversed([*(target for _, target in moves[1:]), *map(folder.joinpath, stale)]):
            with _reporting_failure(old):
                old.unlink(missing_ok=True)
        for draft, target in moves:
            os.replace(draft, target)
