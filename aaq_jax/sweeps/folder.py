"""A sweep's output folder: whose it is, and the progress saved in it."""

import contextlib
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from aaq_jax.support.archive import (
    DamagedFileError,
    check_stamp,
    read_archive,
    replacing,
    stamped,
    write_archive,
)
from aaq_jax.support.checks import InputError, notify
from aaq_jax.sweeps.sweep_result import RESULT_FILE, SweepResult, load_sweep

SETTINGS_FILE, RUNS_FILE, FIGURE_FILE = "settings.json", "runs.csv", "sweep.png"


class Chunk(NamedTuple):
    """Runs `first` to `first + size` of one learner, numbered level by level, seed by seed."""

    learner: int
    first: int
    size: int


class Folder:
    """Opening one claims it for a sweep, and fails if it holds anything of another."""

    def __init__(self, path: str | Path, settings: dict[str, Any]) -> None:
        self.path, self._settings = Path(path), settings
        self._progress = self.path / "progress"
        self.result: SweepResult | None = None
        self.saved: dict[Chunk, int] = {}
        """The step that each saved chunk has reached."""
        damaged: list[DamagedFileError] = []
        owners = list(self._owners(damaged))
        for owner in owners:
            if owner["fingerprint"] != settings["fingerprint"]:
                changed = [key for key in owner if owner[key] != settings.get(key)]
                changed = [key for key in changed if key not in ("fingerprint", "versions", "note")]
                detail = f" (it differs in: {', '.join(changed)})" if changed else ""
                raise InputError(f"{path} holds another sweep{detail}; choose another folder")
        names = SETTINGS_FILE, RESULT_FILE, RUNS_FILE, FIGURE_FILE
        if not owners and (taken := [name for name in names if (self.path / name).exists()]):
            raise InputError(
                f"{path} holds a {taken[0]} that may be of another sweep; choose another folder"
            )
        for error in damaged:
            notify(f"{error}; that part of the sweep is made again")
        if damaged or not (self.path / SETTINGS_FILE).exists():
            with replacing(self.path / SETTINGS_FILE) as file:
                file.write(json.dumps(stamped("sweep-settings", settings), indent=1).encode())

    def _owners(self, damaged: list[DamagedFileError]) -> Iterator[dict[str, Any]]:
        """The settings of each sweep that left a readable file here."""

        def read_settings(path: Path) -> dict[str, Any]:
            try:
                header = check_stamp(path, "sweep-settings", json.loads(path.read_bytes()))
            except (json.JSONDecodeError, UnicodeError, OSError):
                raise DamagedFileError(f"{path} is damaged") from None
            return {key: value for key, value in header.items() if not key.startswith("format")}

        def read_result(path: Path) -> dict[str, Any]:
            self.result = load_sweep(path)
            return self.result.settings

        def read_progress(path: Path) -> dict[str, Any]:
            header, _ = read_archive(path, "sweep-progress")
            self.saved[Chunk(*header["chunk"])] = header["step"]
            return {"fingerprint": header["fingerprint"]}

        files = [(read_settings, self.path / SETTINGS_FILE), (read_result, self.path / RESULT_FILE)]
        files += [(read_progress, path) for path in sorted(self._progress.glob("chunk-*.npz"))]
        for read, path in files:
            try:
                if path.exists():
                    yield read(path)
            except DamagedFileError as error:
                damaged.append(error)

    def _file(self, chunk: Chunk) -> Path:
        return self._progress / "chunk-{}-{}-{}.npz".format(*chunk)

    def save(self, chunk: Chunk, step: int, arrays: dict[str, np.ndarray]) -> None:
        header = {"fingerprint": self._settings["fingerprint"], "chunk": chunk, "step": step}
        write_archive(self._file(chunk), "sweep-progress", header, arrays)

    def load(self, chunk: Chunk) -> tuple[int, dict[str, np.ndarray]]:
        header, arrays = read_archive(self._file(chunk), "sweep-progress")
        return header["step"], arrays

    def finish(self, result: SweepResult) -> None:
        result.save(self.path / RESULT_FILE)
        for path in [*self._progress.glob("chunk-*.npz"), *self._progress.glob(".chunk-*.draft")]:
            path.unlink(missing_ok=True)
        with contextlib.suppress(OSError):
            self._progress.rmdir()
