"""A sweep's output folder: whose it is, and the progress saved in it."""

import contextlib
import json
from pathlib import Path

import numpy as np

from aaq_jax.support.archive import (
    DamagedFileError,
    Header,
    check_stamp,
    read_archive,
    replacing,
    stamped,
    write_archive,
)
from aaq_jax.support.checks import InputError, notify
from aaq_jax.sweeps.grid import Chunk
from aaq_jax.sweeps.sweep_result import RESULT_FILE, SweepResult, load_sweep

SETTINGS_FILE, RUNS_FILE, FIGURE_FILE = "settings.json", "runs.csv", "sweep.png"

_NOT_IDENTITY = ("fingerprint", "versions", "note")


class Folder:
    """Opening one reads it, and fails if it holds anything of another sweep. It writes nothing.

    Attributes:
        settings: those of the sweep that opened it.
        result: the finished sweep, if the folder holds it.
        saved: the step that each saved chunk has reached.
    """

    def __init__(self, path: str | Path, settings: Header) -> None:
        self.path, self.settings = Path(path), settings
        self._progress = self.path / "progress"
        self.result: SweepResult | None = None
        self.saved: dict[Chunk, int] = {}
        self._damaged: list[DamagedFileError] = []
        owners = self._read_files()
        for owner in owners:
            self._check_owner(owner)
        if not owners:
            self._check_is_free()

    def claim(self) -> None:
        """Mark the folder as this sweep's, and report the files that must be made again."""
        settings_file = self.path / SETTINGS_FILE
        with contextlib.suppress(DamagedFileError):
            if settings_file.exists():  # another sweep may have come since the folder was opened
                self._check_owner(self._read_settings(settings_file))
        for error in self._damaged:
            notify(f"{error}; that part of the sweep is made again")
        if self._damaged or not settings_file.exists():
            with replacing(settings_file) as file:
                file.write(json.dumps(stamped("sweep-settings", self.settings), indent=1).encode())

    def _read_files(self) -> list[Header]:
        """The settings of each sweep that left a readable file here."""
        readers = {
            self.path / SETTINGS_FILE: self._read_settings,
            self.path / RESULT_FILE: self._read_result,
            **dict.fromkeys(sorted(self._progress.glob("chunk-*.npz")), self._read_progress),
        }
        owners = []
        for path, read in readers.items():
            try:
                if path.exists():
                    owners.append(read(path))
            except DamagedFileError as error:
                self._damaged.append(error)
        return owners

    def _read_settings(self, path: Path) -> Header:
        try:
            header = check_stamp(path, "sweep-settings", json.loads(path.read_bytes()))
        except (json.JSONDecodeError, UnicodeError, OSError):
            raise DamagedFileError(f"{path} is damaged") from None
        return {key: value for key, value in header.items() if not key.startswith("format")}

    def _read_result(self, path: Path) -> Header:
        self.result = load_sweep(path)
        return self.result.settings

    def _read_progress(self, path: Path) -> Header:
        header, _ = read_archive(path, "sweep-progress")
        self.saved[Chunk(*header["chunk"])] = header["step"]
        return {"fingerprint": header["fingerprint"]}

    def _check_owner(self, owner: Header) -> None:
        if owner["fingerprint"] == self.settings["fingerprint"]:
            return
        differing = [
            key
            for key, value in owner.items()
            if key not in _NOT_IDENTITY and value != self.settings.get(key)
        ]
        detail = f" (it differs in: {', '.join(differing)})" if differing else ""
        raise InputError(f"{self.path} holds another sweep{detail}; choose another folder")

    def _check_is_free(self) -> None:
        for name in SETTINGS_FILE, RESULT_FILE, RUNS_FILE, FIGURE_FILE:
            if (self.path / name).exists():
                raise InputError(
                    f"{self.path} holds a {name} that may be of another sweep; "
                    "choose another folder"
                )

    def _chunk_file(self, chunk: Chunk) -> Path:
        return self._progress / f"chunk-{chunk.learner}-{chunk.first}-{chunk.size}.npz"

    def save(self, chunk: Chunk, step: int, arrays: dict[str, np.ndarray]) -> None:
        header = {"fingerprint": self.settings["fingerprint"], "chunk": chunk, "step": step}
        write_archive(self._chunk_file(chunk), "sweep-progress", header, arrays)

    def load(self, chunk: Chunk) -> tuple[int, dict[str, np.ndarray]]:
        header, arrays = read_archive(self._chunk_file(chunk), "sweep-progress")
        return header["step"], arrays

    def finish(self, result: SweepResult) -> None:
        """Store the result, and remove the progress that led to it."""
        result.save(self.path / RESULT_FILE)
        for path in [*self._progress.glob("chunk-*.npz"), *self._progress.glob(".chunk-*.draft")]:
            path.unlink(missing_ok=True)
        with contextlib.suppress(OSError):
            self._progress.rmdir()
