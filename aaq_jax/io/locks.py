"""Locks that the operating system holds, and so lets go of when their process dies."""

import contextlib
import errno
import threading
from collections.abc import Iterator
from pathlib import Path

from filelock import FileLock, Timeout

from aaq_jax.support.checks import InputError, notify

_RETRY_SECONDS = 0.01
_TURNS: set[tuple[int, Path]] = set()
"""By thread and handle. filelock's own re-entry fails if a signal comes while it acquires."""


@contextlib.contextmanager
def in_turn(path: Path) -> Iterator[None]:
    """Wait until no other thread or process is changing `path`.

    A thread never waits for itself, as it would if it saved in answer to a signal during a save.
    """
    handle = path.with_name(f".{path.name[:40].lstrip('.')}.lock")
    if (turn := (threading.get_ident(), handle)) in _TURNS:
        yield
        return
    try:
        _TURNS.add(turn)
        with _holding(FileLock(handle, poll_interval=_RETRY_SECONDS)):
            yield
    finally:
        _TURNS.discard(turn)


def exclusive(path: Path) -> contextlib.AbstractContextManager[bool]:
    """Whether the lock was won. The file is only its handle: left behind, it locks nothing."""
    return _holding(FileLock(path, blocking=False))


@contextlib.contextmanager
def _holding(lock: FileLock) -> Iterator[bool]:
    handle, may_go_on = Path(lock.lock_file), True
    try:
        lock.acquire()
    except Timeout:
        may_go_on = False
    except OSError as error:
        if error.errno not in (errno.ENOLCK, errno.ENOTSUP):  # as on some network drives
            raise InputError(f"cannot write {handle.parent}: {error.strerror or error}") from None
        notify(f"{handle.parent} cannot be locked ({error.strerror}), so let no other writer in")
    try:
        yield may_go_on
    finally:
        # filelock would leave the handle in the user's folder. Whoever waits on it opens a new one.
        if lock.is_locked:
            with contextlib.suppress(OSError):
                handle.unlink()
        lock.release()
