"""The bytes of a table's file: unpacked if compressed, and refused if of a foreign format."""

import importlib
import io
import re
import zipfile
import zlib
from pathlib import Path

from aaq_jax.support.checks import InputError

LARGEST_FILE = 500_000_000
"""Bytes. Reading takes about twenty times a file's size in memory."""

_COMPRESSIONS = {"gzip": rb"\x1f\x8b", "bz2": rb"BZh\d1AY&SY", "lzma": rb"\xfd7zXZ\0"}
_FOREIGN = {
    "an old or encrypted Excel file": rb"\xd0\xcf\x11\xe0",
    "a MATLAB file": rb"MATLAB \d\.\d MAT-file",
    "an HDF5 file": rb"\x89HDF",
    "an SQLite database": rb"SQLite format 3\0",
    "a Python pickle": rb"\x80[\x02-\x05]",
    "a NumPy array": rb"\x93NUMPY",
    "an SPSS file": rb"\$FL[23]@",
    "a SAS file": rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}",
    "a PDF document": rb"%PDF-",
    "a picture": rb"\x89PNG|\xff\xd8\xff",
}
_ARCHIVES = {
    "Zstandard": rb"\x28\xb5\x2f\xfd",
    "7z": rb"7z\xbc\xaf",
    "RAR": rb"Rar!\x1a",
    "tar": rb"(?s).{257}ustar(?:\x0000|  \0)",
}
_FOREIGN_BY_MEMBER = {
    "an OpenDocument file": r"content\.xml",
    "a binary Excel workbook": r"xl/workbook\.bin",
    "an Apple Numbers file": r"Index/.*\.iwa",
    "a Word document": r"word/document\.xml",
    "an .npz of arrays": r".*\.npy",
}


def is_workbook(data: bytes) -> bool:
    """Of what `read_bytes` returns, which is no other kind of zip archive."""
    return data.startswith(b"PK\x03\x04")


def read_bytes(path: Path, remedy: str = "save the table as .xlsx or CSV") -> bytes:
    """Those of a text, a workbook or a data file. The content decides, not the name. A file of
    any other kind is refused, and the error ends with `remedy`."""
    try:
        _check_size(path, size := path.stat().st_size, f"{size / 1e6:,.0f} MB")
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if module := _matching(_COMPRESSIONS, data):
        data = _decompressed(path, data, module)
    if archive := _matching(_ARCHIVES, data):
        raise InputError(f"{path} is a {archive} archive; unpack it")
    if kind := _foreign_zip(path, data) if is_workbook(data) else _matching(_FOREIGN, data):
        raise InputError(f"{path} is {kind}; {remedy}")
    return data


def _matching(signatures: dict[str, bytes], data: bytes) -> str | None:
    return next((name for name, start in signatures.items() if re.match(start, data)), None)


def _check_size(path: Path, size: int, in_words: str) -> None:
    if size > LARGEST_FILE:
        raise InputError(
            f"{path} has {in_words}; the limit for a table is {LARGEST_FILE / 1e6:.0f} MB"
        )


def _decompressed(path: Path, data: bytes, name: str) -> bytes:
    try:
        module = importlib.import_module(name)
    except ImportError:
        raise InputError(f"{path} is compressed, and this Python lacks {name}; unpack it") from None
    try:
        with module.open(io.BytesIO(data)) as file:
            content: bytes = file.read(LARGEST_FILE + 1)
    except (OSError, EOFError, zlib.error, getattr(module, "LZMAError", OSError)) as error:
        raise InputError(f"{path} is a damaged compressed file ({error})") from None
    _check_size(path, len(content), "too much in it once it is unpacked")
    return content


def _foreign_zip(path: Path, data: bytes) -> str | None:
    try:
        members = zipfile.ZipFile(io.BytesIO(data)).namelist()
    except (zipfile.BadZipFile, ValueError, NotImplementedError):
        raise InputError(
            f"{path} is a workbook or zip archive that is damaged or cut short"
        ) from None
    for kind, member in _FOREIGN_BY_MEMBER.items():
        if any(re.fullmatch(member, name) for name in members):
            return kind
    if "[Content_Types].xml" not in members:
        raise InputError(f"{path} is a zip archive; unpack it")
    return None
