"""A lock that the operating system holds, and so lets go of when its process dies."""

import contextlib
import errno
import os
import sys
import threading
import time
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from aaq_jax.support.checks import InputError, notify

if sys.platform == "win32":
    import msvcrt

    _FLAGS = os.O_RDWR | os.O_CREAT | os.O_TEMPORARY  # which removes the file once it is closed

    def _lock(descriptor: int) -> None:
        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)

else:
    import fcntl

    _FLAGS = os.O_RDWR | os.O_CREAT

    def _lock(descriptor: int) -> None:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


_RETRY_SECONDS = 0.01
_HANDLES: weakref.WeakValueDictionary[tuple[int, Path], BinaryIO] = weakref.WeakValueDictionary()
"""By thread and path."""


@contextlib.contextmanager
def in_turn(path: Path) -> Iterator[None]:
    """Wait until no other thread or process is changing `path`.

    A thread never waits for itself, as it would if it saved in answer to a signal during a save.
    """
    path = path.with_name(f".{path.name[:40].lstrip('.')}.lock")
    own = _HANDLES.get((threading.get_ident(), path))
    while own is None or own.closed:
        with exclusive(path) as is_won:
            if is_won:
                yield
                return
        time.sleep(_RETRY_SECONDS)
    yield


@contextlib.contextmanager
def exclusive(path: Path) -> Iterator[bool]:
    """Whether the lock was won. The file is only its handle: left behind, it locks nothing."""
    with _opened(path) as handle:
        _HANDLES[threading.get_ident(), path] = handle
        is_won = _try_to_lock(path, handle.fileno())
        try:
            yield is_won
        finally:
            if is_won:
                with contextlib.suppress(OSError):
                    path.unlink()


def _opened(path: Path) -> BinaryIO:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        return open(os.open(path, _FLAGS, 0o666), "r+b", buffering=0)
    except OSError as error:
        raise InputError(f"cannot write {path.parent}: {error.strerror or error}") from None


def _try_to_lock(path: Path, descriptor: int) -> bool:
    try:
        _lock(descriptor)
    except OSError as error:
        if error.errno in (errno.EAGAIN, errno.EACCES):
            return False
        notify(f"{path.parent} cannot be locked ({error.strerror}), so let no other writer use it")
    try:  # the last holder may have removed the file between our opening and our locking it
        return os.path.samestat(path.stat(), os.fstat(descriptor))
    except FileNotFoundError:
        return False
