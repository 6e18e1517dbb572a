"""Compiled programs, kept in the user's cache folder from one command to the next.

JAX decides what a program's key is, and what is stored. The files are ours, because its own are
written in place, have no checksum, and are never replaced once they are damaged.
"""

import contextlib
import hashlib
import os
import platform
import sys
import uuid
import warnings
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType

import jax

_MOST_BYTES = 128 * 2**20
_BLOCK_BYTES = 4096
_SEAL_BYTES = hashlib.sha256().digest_size
_SETTINGS = {
    "jax_persistent_cache_min_compile_time_secs": 0.0,
    "jax_persistent_cache_enable_xla_caches": "none",  # a GPU's, which would write files too
}
_CPU_INFO = Path("/proc/cpuinfo")
_CPU_FIELDS = frozenset(
    {"vendor_id", "cpu family", "model", "model name", "flags"}  # x86
    | {"CPU implementer", "CPU part", "Features"}  # Arm
)


class ProgramStore:
    """A file for each program. Whatever goes wrong with one, the program is compiled again.

    A file is named for the processor and JAX's key, and begins with a digest of its name and its
    content. The method names and `_path` are what JAX asks of a cache.
    """

    def __init__(self, folder: Path, processor: str) -> None:
        self._path, self._processor = folder, processor

    def _file(self, key: str) -> Path:
        return self._path / hashlib.sha256(f"{self._processor}\n{key}".encode()).hexdigest()

    def get(self, key: str) -> bytes | None:
        file = self._file(key)
        try:
            content = file.read_bytes()
        except OSError:
            return None
        seal, program = content[:_SEAL_BYTES], content[_SEAL_BYTES:]
        if seal != _seal(file, program):
            return None
        with contextlib.suppress(OSError):
            os.utime(file)
        return program

    def put(self, key: str, value: bytes) -> None:
        file, draft = self._file(key), self._path / f"{uuid.uuid4().hex}.draft"
        try:
            with contextlib.suppress(OSError):
                draft.write_bytes(_seal(file, value) + value)
                draft.replace(file)
        finally:
            with contextlib.suppress(OSError):
                draft.unlink()

    def trim(self, most_bytes: int) -> None:
        """Drop the files that have gone unused the longest, such as a killed command's drafts."""
        files, total = [], 0
        with contextlib.suppress(OSError):
            for file in self._path.iterdir():
                with contextlib.suppress(OSError):  # another command may have dropped it
                    status = file.stat()
                    files.append((status.st_mtime, max(status.st_size, _BLOCK_BYTES), file))
        for _, size, file in sorted(files, reverse=True):
            total += size
            if total > most_bytes:
                with contextlib.suppress(OSError):
                    file.unlink()


def _seal(file: Path, program: bytes) -> bytes:
    return hashlib.sha256(file.name.encode() + program).digest()


def _processor() -> str:
    """What compiled code may depend on. Where the system lists no features, the host's name."""
    lines: set[str] = set()
    with contextlib.suppress(OSError):
        lines = set(_CPU_INFO.read_text("utf-8", "replace").splitlines())
    facts = sorted(line for line in lines if line.partition(":")[0].strip() in _CPU_FIELDS)
    if not any(fact.startswith(("flags", "Features")) for fact in facts):
        facts += [platform.node(), platform.processor()]
    return "\n".join([platform.system(), platform.machine(), *facts])


def _cache_home() -> Path:
    if os.path.isabs(chosen := os.environ.get("XDG_CACHE_HOME", "")):
        return Path(chosen)
    if sys.platform == "win32":
        return Path(os.environ.get("LOCALAPPDATA") or Path.home() / "AppData" / "Local")
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")


def _private_folder() -> Path | None:
    """None if it cannot be made, or if others could put code there for us to run."""
    try:
        folder = _cache_home() / "aaq-jax" / "programs"
        folder.mkdir(0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):  # the latter, if there is no home folder
        return None
    if sys.platform != "win32" and (status.st_uid != os.getuid() or status.st_mode & 0o022):
        return None
    return folder


def _is_wanted() -> bool:
    """A user who has set up JAX's cache, or turned it off, keeps it that way."""
    settings = jax.config.values
    return (
        os.environ.get("AAQ_NO_CACHE", "") in ("", "0")
        and settings.get("jax_enable_compilation_cache", False)
        and settings["jax_compilation_cache_dir"] is None
    )


def _empty_jax_cache() -> ModuleType | None:
    """JAX has no public way to plug in a store. None if it has one, or is not as we know it."""
    module = sys.modules.get("jax._src.compilation_cache")
    is_known = hasattr(module, "reset_cache") and all(
        name in jax.config.values for name in _SETTINGS
    )
    return module if is_known and getattr(module, "_cache", "missing") is None else None


@contextlib.contextmanager
def keeping_programs() -> Iterator[None]:
    """Within this block, JAX compiles only what no earlier command has."""
    jax_cache = _empty_jax_cache()
    if not (jax_cache and _is_wanted() and (folder := _private_folder())):
        yield
        return
    store = ProgramStore(folder, _processor())
    settings = _SETTINGS | {"jax_compilation_cache_dir": str(folder)}
    with contextlib.ExitStack() as undo, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
        undo.callback(store.trim, _MOST_BYTES)
        undo.callback(jax_cache.reset_cache)
        for name, value in settings.items():
            undo.callback(jax.config.update, name, jax.config.values[name])
            jax.config.update(name, value)
        jax_cache.reset_cache()
        vars(jax_cache)["_cache"] = store
        yield
