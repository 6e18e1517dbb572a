"""Saving to a file that another copy of the same object may have saved to in the meantime."""

import hashlib
import os
from pathlib import Path

from aaq_jax.io.locks import in_turn
from aaq_jax.io.replacing import is_stream, write_whole
from aaq_jax.support.checks import InputError
from aaq_jax.support.resources import reporting_no_memory


class SharedFiles:
    """Remembers what each file held when it was last read or written here (optimistic locking)."""

    def __init__(self) -> None:
        self._digests: dict[str, set[bytes]] = {}

    def read(self, path: str | Path) -> bytes:
        content = _content_of(path)
        self._digests[os.path.realpath(path)] = {_digest(content)}
        return content

    def write(self, path: str | Path, content: bytes, overwrite: bool) -> None:
        """Refuses a file that has changed since it was read or written here, unless `overwrite`."""
        if is_stream(Path(path)):
            return write_whole(path, content)
        target, digest = os.path.realpath(path), _digest(content)
        with in_turn(Path(target)):
            known = self._digests.get(target, set())
            is_guarded = known and not overwrite and os.path.exists(target)
            # A signal's handler may save in between, so both old and new entries count.
            if is_guarded and _digest(_content_of(path)) not in known | self._digests[target]:
                raise InputError(
                    f"{path} has changed since this copy loaded or saved it, and saving would undo "
                    "that; save to another file, load it again, or give overwrite=True"
                )
            if known:
                known.add(digest)  # an interrupted write may leave either content
            write_whole(path, content)
            self._digests[target] = {digest}


def _digest(content: bytes) -> bytes:
    return hashlib.sha256(content).digest()


def _content_of(path: str | Path) -> bytes:
    try:
        with reporting_no_memory(path):
            return Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
