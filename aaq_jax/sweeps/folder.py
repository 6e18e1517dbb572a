"""A sweep's output folder: whose it is, and the progress saved in it."""

import contextlib
import json
from collections.abc import Iterator, Sequence
from pathlib import Path

import jax
import numpy as np

from aaq_jax.io.archive import DamagedFileError, check_stamp, read_archive, stamped, write_archive
from aaq_jax.io.locks import exclusive
from aaq_jax.io.migrations import Header, other_release
from aaq_jax.io.replacing import write_whole
from aaq_jax.support.checks import InputError, notify
from aaq_jax.sweeps.grid import Chunk
from aaq_jax.sweeps.settings import Comparer, changed_jax_settings
from aaq_jax.sweeps.sweep_result import RESULT_FILE, SweepResult, load_sweep

SETTINGS_FILE, RUNS_FILE, FIGURE_FILE = "settings.json", "runs.csv", "sweep.png"
_FILES = SETTINGS_FILE, RESULT_FILE, RUNS_FILE, FIGURE_FILE
_IN_PROGRESS = "fingerprint", "jax_settings"
_HARDWARE = "backend", "devices"


class Folder:
    """Opening one reads it, and fails if it holds anything of another sweep. It writes nothing.

    Attributes:
        settings: those of the sweep that opened it, under the fingerprint of what is stored.
            If another release began it, those that are stored.
        release: that other release, or None.
        result: the finished sweep, if the folder holds it.
        saved: the step that each saved chunk has reached.
        in_doubt: the learners whose stored runs may be of other code, and must be rechecked.
        unchecked: those of which that cannot be told.
        changed_settings: those of JAX that are not as they were for the stored sweep.
        stored_versions: of the libraries that began the stored sweep.
    """

    def __init__(self, path: str | Path, settings: Header, compare: Comparer) -> None:
        self.path, self._own_settings, self._compare = Path(path), settings, compare
        self.own_versions = settings["versions"]
        self._progress = self.path / "progress"
        self._read()

    def _read(self) -> None:
        self.settings, self.stored_versions = self._own_settings, self._own_settings["versions"]
        self.result: SweepResult | None = None
        self.saved: dict[Chunk, int] = {}
        self.release: str | None = None
        self.in_doubt: Sequence[str] = []
        self.unchecked: Sequence[str] = []
        self.changed_settings: list[str] = []
        self._damaged: list[DamagedFileError] = []
        # Listed first: another host may be claiming the folder, and its file is no stranger's.
        present = [name for name in _FILES if (self.path / name).exists()]
        owners = self._read_files()
        if present and not owners:
            raise InputError(
                f"{self.path} holds a {present[0]} that may be of another sweep; "
                "choose another folder"
            )
        if owners:
            differing, self.in_doubt, self.unchecked = self._compare(owners[0], self.settings)
            if differing:
                raise self.another_sweep(f"it differs in: {', '.join(differing)}")
            self.changed_settings = changed_jax_settings(owners[0], self.settings)
        if owners and "learners" in owners[0]:
            self.settings = self.settings | {"fingerprint": owners[0]["fingerprint"]}
            self.stored_versions, self.release = owners[0]["versions"], other_release(owners[0])
            if self.release:
                self.settings = owners[0]
            # Until this sweep has chosen its own, the hardware is that of the stored runs.
            if "backend" not in self._own_settings["versions"]:
                kept = self.stored_versions.keys() & _HARDWARE
                self.note_hardware({key: self.stored_versions[key] for key in kept})
        if any(owner["fingerprint"] != self.settings["fingerprint"] for owner in owners):
            raise self.another_sweep("by the fingerprint of its files")

    def note_hardware(self, hardware: dict[str, str]) -> None:
        """What this sweep runs on is chosen only after the folder is opened."""
        versions = self._own_settings["versions"]
        for key in _HARDWARE:
            versions.pop(key, None)
        versions.update(hardware)

    def another_sweep(self, reason: str) -> InputError:
        edits = ". An edit of the code counts as a difference" * ("learners" in reason)
        return InputError(
            f"{self.path} holds another sweep ({reason}); choose another folder{edits}"
        )

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other sweeps out. Each of several hosts has a lock of its own."""
        with exclusive(self.path / f".running-{jax.process_index()}") as is_ours:
            if not is_ours:
                raise InputError(
                    f"{self.path} is in use by a sweep that is still running; wait for it, or "
                    "choose another folder"
                )
            self._read()  # another sweep may have come and gone since the folder was opened
            was_empty = not (self.path / SETTINGS_FILE).exists()
            try:
                yield
            except Exception:
                # With no run to keep, the folder should take the same call once that is mended.
                if (
                    was_empty
                    and self.result is None
                    and not any(self._progress.glob("chunk-*.npz"))
                ):
                    (self.path / SETTINGS_FILE).unlink(missing_ok=True)
                raise

    def claim(self) -> None:
        """Mark the folder as this sweep's, and report the files that must be made again."""
        settings_file = self.path / SETTINGS_FILE
        for error in self._damaged:
            notify(f"{error}; that part of the sweep is made again")
        if self.release:
            unchecked = f". The code of {', '.join(map(repr, self.unchecked))} cannot be compared"
            notify(
                f"{self.path} was begun by aaq-jax {self.release}, and its runs stay those of that "
                f"release{unchecked * bool(self.unchecked)}; for today's learners and scores, "
                "choose another folder"
            )
        if self._damaged or not settings_file.exists():
            write_whole(
                settings_file,
                json.dumps(stamped("sweep-settings", self.settings), indent=1).encode(),
            )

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
        return {key: header[key] for key in _IN_PROGRESS if key in header}

    def _chunk_file(self, chunk: Chunk) -> Path:
        return self._progress / f"chunk-{chunk.learner}-{chunk.first}-{chunk.size}.npz"

    def save(self, chunk: Chunk, step: int, arrays: dict[str, np.ndarray]) -> None:
        header = {key: self.settings[key] for key in _IN_PROGRESS if key in self.settings}
        header |= {"chunk": chunk, "step": step}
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
