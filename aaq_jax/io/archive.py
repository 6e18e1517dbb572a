"""Stored files: written whole or not at all, with a format version, and never a pickle."""

import io
import json
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import BinaryIO

import numpy as np

from aaq_jax.io.migrations import FORMAT_VERSIONS, Header, migrated
from aaq_jax.io.replacing import replacing
from aaq_jax.support.checks import InputError
from aaq_jax.support.resources import reporting_no_memory


class DamagedFileError(InputError):
    """A file that is cut short, or is not of the expected kind at all."""


def stamped(kind: str, header: Header) -> Header:
    """The header with the name and the version of its format in front."""
    return {"format": f"aaq-{kind}", "format_version": FORMAT_VERSIONS[kind], **header}


def check_stamp(path: str | Path, kind: str, header: object) -> Header:
    if not isinstance(header, dict) or header.get("format") != f"aaq-{kind}":
        raise InputError(f"{path} is not an aaq {kind} file")
    version = header.get("format_version")
    if version not in range(1, FORMAT_VERSIONS[kind] + 1):
        raise InputError(f"{path} has format version {version}, which needs a newer aaq-jax")
    return header


def _save(
    file: BinaryIO,
    kind: str,
    header: Header,
    arrays: Mapping[str, np.ndarray],
    compress: bool = False,
) -> None:
    save = np.savez_compressed if compress else np.savez
    try:
        save(file, header=json.dumps(stamped(kind, header)), **arrays)  # type: ignore[arg-type]
    except ValueError as error:
        # A zip file that is interrupted within an entry cannot be closed, which hides Ctrl-C.
        raise (error.__context__ or error) from None


def write_archive(
    path: str | Path, kind: str, header: Header, arrays: Mapping[str, np.ndarray]
) -> None:
    """An `.npz` file whose entry `header` is JSON text."""
    with replacing(path) as file:
        _save(file, kind, header, arrays)


def archive_bytes(
    kind: str, header: Header, arrays: Mapping[str, np.ndarray], compress: bool = False
) -> bytes:
    """What `write_archive` would write."""
    _save(file := io.BytesIO(), kind, header, arrays, compress)
    return file.getvalue()


def read_arrays(path: str | Path, content: bytes | None = None) -> dict[str, np.ndarray]:
    """`content` is that of the file, if it has been read already."""
    with reporting_no_memory(path):
        return _read_arrays(path, content)


def _read_arrays(path: str | Path, content: bytes | None) -> dict[str, np.ndarray]:
    try:
        with (
            open(path, "rb") if content is None else io.BytesIO(content) as file,
            np.load(file, allow_pickle=False) as archive,
        ):
            return dict(archive)
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except (OSError, ValueError, TypeError, EOFError, zipfile.BadZipFile, zlib.error):
        raise DamagedFileError(f"{path} is damaged, or is not an .npz of plain arrays") from None


def read_archive(
    path: str | Path, kind: str, content: bytes | None = None
) -> tuple[Header, dict[str, np.ndarray]]:
    arrays = read_arrays(path, content)
    try:
        header = json.loads(str(arrays.pop("header")))
    except (KeyError, ValueError):
        header = None
    return migrated(kind, check_stamp(path, kind, header), arrays)
