"""A lock that the operating system holds, and so lets go of when its process dies."""

import contextlib
import errno
import os
import sys
from collections.abc import Iterator
from pathlib import Path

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


@contextlib.contextmanager
def exclusive(path: Path) -> Iterator[bool]:
    """Whether the lock was won. The file is only its handle: left behind, it locks nothing."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(path, _FLAGS, 0o666)
    except OSError as error:
        raise InputError(f"cannot write {path.parent}: {error.strerror or error}") from None
    is_won = False
    try:
        is_won = _try_to_lock(path, descriptor)
        yield is_won
    finally:
        if is_won:
            with contextlib.suppress(OSError):
                path.unlink()
        os.close(descriptor)


def _try_to_lock(path: Path, descriptor: int) -> bool:
    try:
        _lock(descriptor)
    except OSError as error:
        if error.errno in (errno.EAGAIN, errno.EACCES):
            return False
        notify(f"{path.parent} cannot be locked ({error.strerror}), so let no other sweep use it")
    # The last holder may have removed the file between our opening and our locking it.
    return path.exists() and os.path.samestat(path.stat(), os.fstat(descriptor))
