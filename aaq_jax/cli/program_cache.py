"""Compiled programs, kept in the user's cache folder from one command to the next.

JAX's persistent cache reads and writes them. This adds what it lacks: a folder for each kind of
processor, a limit on the size, and an end to damaged entries, which JAX would never replace.
"""

import contextlib
import hashlib
import os
import platform
import re
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path

import jax
from jax.experimental.compilation_cache.compilation_cache import reset_cache

_MOST_BYTES = 128 * 2**20
_BLOCK_BYTES = 4096
_SETTINGS = {
    "jax_persistent_cache_min_compile_time_secs": 0.0,
    "jax_persistent_cache_enable_xla_caches": "none",  # a GPU's, which would write files too
}
_FAILURE = "Error (reading|writing) persistent compilation cache"
"""How JAX's warning begins. It then compiles the program, or goes on without storing it."""

_CPU_INFO = Path("/proc/cpuinfo")
_CPU_FIELDS = frozenset(
    {"vendor_id", "cpu family", "model", "model name", "flags"}  # x86
    | {"CPU implementer", "CPU part", "Features"}  # Arm
)


def trim(folder: Path, most_bytes: int) -> None:
    """Drop the files, at any depth, that have gone unused the longest."""
    files, total = [], 0
    with contextlib.suppress(OSError):
        for file in filter(Path.is_file, folder.rglob("*")):
            with contextlib.suppress(OSError):  # another command may have dropped it
                status = file.stat()
                last_used = max(status.st_atime, status.st_mtime)
                files.append((last_used, max(status.st_size, _BLOCK_BYTES), file))
    for _, size, file in sorted(files, reverse=True):
        total += size
        if total > most_bytes:
            with contextlib.suppress(OSError):
                file.unlink()


def _processor() -> str:
    """A digest of what compiled code may depend on: the CPU's features, or else the host's name."""
    lines: set[str] = set()
    with contextlib.suppress(OSError):
        lines = set(_CPU_INFO.read_text("utf-8", "replace").splitlines())
    facts = sorted(line for line in lines if line.partition(":")[0].strip() in _CPU_FIELDS)
    if not any(fact.startswith(("flags", "Features")) for fact in facts):
        facts += [platform.node(), platform.processor()]
    description = "\n".join([platform.system(), platform.machine(), *facts])
    return hashlib.sha256(description.encode()).hexdigest()[:16]


def _cache_home() -> Path:
    if os.path.isabs(chosen := os.environ.get("XDG_CACHE_HOME", "")):
        return Path(chosen)
    if sys.platform == "win32":
        return Path(os.environ.get("LOCALAPPDATA") or Path.home() / "AppData" / "Local")
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")


def _private_folder() -> Path | None:
    """This processor's. None if it cannot be made, or if others could put code there."""
    try:
        folder = _cache_home() / "aaq-jax" / "programs"
        folder.mkdir(0o700, parents=True, exist_ok=True)
        status = folder.stat()
        if sys.platform != "win32" and (status.st_uid != os.getuid() or status.st_mode & 0o022):
            return None
        (own := folder / _processor()).mkdir(0o700, exist_ok=True)
    except (OSError, RuntimeError):  # the latter, if there is no home folder
        return None
    return own


def _is_wanted() -> bool:
    """A user who has set up JAX's cache, or turned it off, keeps it that way."""
    settings = jax.config.values
    return (
        os.environ.get("AAQ_NO_CACHE", "") in ("", "0")
        and settings.get("jax_enable_compilation_cache", False)
        and settings["jax_compilation_cache_dir"] is None
        and _SETTINGS.keys() <= settings.keys()
    )


@contextlib.contextmanager
def _emptied_on_failure(folder: Path) -> Iterator[None]:
    """JAX's warning does not name the file that it could not read or finish, so all of them go."""
    with warnings.catch_warnings():
        show = warnings.showwarning

        def handle(message: Warning | str, *details: object, **more: object) -> None:
            if re.match(_FAILURE, str(message)):
                trim(folder, 0)
            else:
                show(message, *details, **more)  # type: ignore[arg-type]

        warnings.filterwarnings("always", _FAILURE)
        warnings.showwarning = handle
        yield


@contextlib.contextmanager
def keeping_programs() -> Iterator[None]:
    """Within this block, JAX compiles only what no earlier command has."""
    if not (_is_wanted() and (folder := _private_folder())):
        yield
        return
    with contextlib.ExitStack() as undo, _emptied_on_failure(folder):
        undo.callback(trim, folder.parent, _MOST_BYTES)
        undo.callback(reset_cache)
        for name, value in (_SETTINGS | {"jax_compilation_cache_dir": str(folder)}).items():
            undo.callback(jax.config.update, name, jax.config.values[name])
            jax.config.update(name, value)
        reset_cache()
        yield
