"""A file's bytes, unpacked if they are compressed; and their text."""

import contextlib
import importlib
import io
import re
from collections.abc import Iterator
from pathlib import Path

from aaq_jax.support.checks import InputError, notify

LARGEST_FILE = 500_000_000
"""Bytes. Reading takes about twenty times a file's size in memory."""

_COMPRESSIONS = {"gzip": rb"\x1f\x8b", "bz2": rb"BZh\d1AY&SY", "lzma": rb"\xfd7zXZ\0"}
_NAME_ENCODING = "name its encoding (--encoding cp1251, gbk, …), or save it as UTF-8"


@contextlib.contextmanager
def reporting_damage(path: Path, kind: str) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # a parser may fail in any way on bytes that it does not expect
        cause = str(error).partition("\n")[0] or type(error).__name__
        raise InputError(f"{path} is {kind} that is damaged or cannot be read ({cause})") from None


def read_bytes(path: Path) -> bytes:
    """The content decides whether they are compressed, not the name."""
    try:
        _check_size(path, path.stat().st_size)
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    for module, start in _COMPRESSIONS.items():
        if re.match(start, data):
            with reporting_damage(path, "a compressed file"):
                data = importlib.import_module(module).open(io.BytesIO(data)).read(LARGEST_FILE + 1)
            _check_size(path, len(data))
    return data


def _check_size(path: Path, size: int) -> None:
    if size > LARGEST_FILE:
        limit = f"{LARGEST_FILE / 1e6:.0f} MB unpacked"
        raise InputError(f"{path} is over the limit for a table, {limit}")


def decode(path: Path, data: bytes, encoding: str | None) -> str:
    """By its byte-order mark; or else as `encoding`, or as UTF-8 or Windows-1252."""
    from bs4 import UnicodeDammit  # here, since it is slow to import

    named = [encoding] if encoding else ["utf-8", "windows-1252"]
    # Any bytes are Latin-1, so the library never goes on to guess.
    found = UnicodeDammit(data or b" ", user_encodings=[*named, "latin-1"])
    text, mark = (found.unicode_markup or "").rstrip("\0"), found.detector.sniffed_encoding
    allowed, tried = [mark] if mark else named, len(found.tried_encodings)
    # Some databases export an empty cell as a zero byte, so a text may hold a few.
    if text.count("\0") > (len(text) / 10 if tried <= len(allowed) else 0):
        raise InputError(
            f"{path} is a binary file, and none of .xlsx, Parquet, Feather, Stata and R; save the "
            "table as CSV or .xlsx. If it is UTF-16 text, give --encoding utf-16-le"
        )
    if tried > len(allowed):
        raise InputError(f"{path}: the text is not {' or '.join(allowed)}; {_NAME_ENCODING}")
    if tried > 1:
        if not data.decode("utf-8", "ignore").isascii():  # a code page would split a label in two
            raise InputError(f"{path}: the text is only partly UTF-8; {_NAME_ENCODING}")
        notify(
            f"{path}: not UTF-8, so read as Windows-1252; if names look wrong, {_NAME_ENCODING}",
            "encoding_guessed",
        )
    return text.replace("\0", "")
