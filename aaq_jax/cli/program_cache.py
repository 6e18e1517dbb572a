"""JAX's persistent cache, which keeps compiled programs from one command to the next."""

import contextlib
import os
import re
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path

import jax
from jax.experimental.compilation_cache.compilation_cache import reset_cache

_SETTINGS = {
    "jax_compilation_cache_max_size": 32 * 2**20,  # small, as JAX lists all entries at each write
    "jax_persistent_cache_min_compile_time_secs": 0.0,
    "jax_persistent_cache_enable_xla_caches": "none",  # a GPU's, which would write files too
}
_FAILURE = "Error (reading|writing) persistent compilation cache"
"""How JAX's warning begins. It then compiles the program, or goes on without storing it."""


def _cache_home() -> Path:
    if os.path.isabs(chosen := os.environ.get("XDG_CACHE_HOME", "")):
        return Path(chosen)
    if sys.platform == "win32":
        return Path(os.environ.get("LOCALAPPDATA") or Path.home() / "AppData" / "Local")
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")


def _private_folder() -> Path | None:
    """None if it cannot be made, or if others could put code there."""
    try:
        folder = _cache_home() / "aaq-jax" / "programs"
        folder.mkdir(0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):  # the latter, if there is no home folder
        return None
    is_open = sys.platform != "win32" and (status.st_uid != os.getuid() or status.st_mode & 0o022)
    return None if is_open else folder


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
    """JAX would never replace a damaged entry, and its warning names none. So all of them go."""
    with warnings.catch_warnings():
        show = warnings.showwarning

        def handle(message: Warning | str, *details: object, **more: object) -> None:
            if re.match(_FAILURE, str(message)):
                with contextlib.suppress(OSError):
                    for entry in folder.glob("*-*"):  # but not JAX's lock
                        entry.unlink(missing_ok=True)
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
        undo.callback(reset_cache)
        for name, value in (_SETTINGS | {"jax_compilation_cache_dir": str(folder)}).items():
            undo.callback(jax.config.update, name, jax.config.values[name])
            jax.config.update(name, value)
        reset_cache()
        yield
