"""The record of what a sweep was asked to do, by which a folder knows its own sweep."""

import functools
import importlib.metadata
import platform
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from aaq_jax.learning.interface import AnyLearner
from aaq_jax.model.problem import Problem
from aaq_jax.support.archive import Header
from aaq_jax.support.digests import describe, digest, holds_own_code
from aaq_jax.support.traces import Trace
from aaq_jax.sweeps.grid import Grid
from aaq_jax.sweeps.jax_settings import RANDOM_DEFAULTS, jax_settings
from aaq_jax.training.worlds import Learnable
from aaq_jax.version import __version__

_NOT_IDENTITY = ("fingerprint", "versions", "note", "traced_with")
_COMPARED_APART = (
    "learners",
    "problem_digest",
    "programs",
    "calls_python",
    "own_simulator",
    "jax_settings",
)

_ARITHMETIC = "3"
"""Raise it whenever a learning step comes to round differently. Stored sweeps may lack it."""


class SettingsRecipe:
    """Gives the settings when it is called. A sweep with no folder may never need them.

    The costly part, hashing a Problem's tables, waits until then, since they cannot change. What
    a user can still edit, such as a constant that their learner reads, is noted at once.

    Args:
        traces: of the learners whose runs hold code of the user's own.

    Attributes:
        hardware: what the sweep runs on, once that is chosen.
    """

    def __init__(
        self,
        problem: Learnable,
        learners: dict[str, AnyLearner],
        traces: dict[str, Trace],
        grid: Grid,
        episode_length: int,
        restart: str,
        note: str,
    ) -> None:
        self._unhashed = problem if isinstance(problem, Problem) else None
        self._note = str(note)
        self.hardware: dict[str, str] = {}
        seeds_count_up = np.array_equal(grid.seeds, np.arange(len(grid.seeds)))
        self._identity: Header = {
            "problem": problem.name,
            "problem_digest": digest(problem) if self._unhashed is None else None,
            "discount": problem.discount,
            "learners": [[name, describe(learner)] for name, learner in learners.items()],
            "adherence": grid.levels.describe(),
            "seeds": len(grid.seeds) if seeds_count_up else grid.seeds.tolist(),
            "seed": grid.seed,
            "steps": grid.steps,
            "checkpoints": grid.checkpoints.tolist(),
            "episode_length": episode_length,
            "restart": restart,
            "keep_q": bool(grid.keep_q),
        }
        self._circumstances: Header = {"jax_settings": jax_settings()}
        if traces:
            self._identity["programs"] = {
                name: digest([trace.digest, jax.tree.leaves(learners[name])])
                for name, trace in traces.items()
            }
            self._identity["calls_python"] = [name for name in traces if traces[name].calls_python]
            self._identity["own_simulator"] = self._unhashed is None and holds_own_code(problem)
            is_x64 = jax.dtypes.canonicalize_dtype(float) == np.float64
            self._circumstances["traced_with"] = digest(
                [_versions(), _source_digest(), bool(is_x64)]
            )

    def request(self) -> str:
        """A digest of what was asked for, whatever libraries trace it."""
        settings = self()
        return digest(
            [settings[key] for key in settings if key not in (*_NOT_IDENTITY, "programs")]
        )

    def __call__(self) -> Header:
        identity = dict(self._identity)
        if self._unhashed is not None:
            identity["problem_digest"] = digest(self._unhashed)
        fingerprint = digest(identity)
        versions = _versions() | self.hardware
        about = {"fingerprint": fingerprint, "versions": versions, "note": self._note}
        return identity | about | self._circumstances


class Differences(NamedTuple):
    """The settings in which two sweeps differ, and the learners whose runs alone can tell."""

    differing: list[str]
    in_doubt: list[str]


def compare(stored: Header, own: Header) -> Differences:
    """`stored` may be a header of progress, whose fingerprint cannot see into a callback."""
    work = Differences([], own.get("calls_python", []))
    work = _compare_work(stored, own) if "learners" in stored else work
    settings = _compare_jax_settings(stored, own)
    return Differences(settings.differing + work.differing, settings.in_doubt + work.in_doubt)


def _compare_work(stored: Header, own: Header) -> Differences:
    """Programs that differ prove a change only if the same libraries traced them."""
    keys = [key for key in stored if key not in (*_NOT_IDENTITY, *_COMPARED_APART)]
    differing, in_doubt = [key for key in keys if stored[key] != own.get(key)], []
    has_humans = any(isinstance(level, dict) for level in own["adherence"])
    if has_humans:
        differing = ["the humans" if key == "adherence" else key for key in differing]
    programs, stored_programs = own.get("programs", {}), stored.get("programs", {})
    own_simulator = own.get("own_simulator", False)
    # A sweep that stores no programs has hashed its simulator's bytecode into this digest.
    if stored["problem_digest"] != own["problem_digest"] and (stored_programs or not own_simulator):
        differing.append("problem_digest")
    if [name for name, _ in stored["learners"]] != [name for name, _ in own["learners"]]:
        return Differences([*differing, "learners"], [])
    for (name, was), (_, now) in zip(stored["learners"], own["learners"], strict=True):
        if name not in programs:
            changed = was != now
        elif programs[name] == stored_programs.get(name):
            changed = False
            in_doubt += [name] * (name in own["calls_python"])
        else:
            changed = stored.get("traced_with") == own["traced_with"]
            in_doubt.append(name)
        if changed:
            code = "learners" + " or the simulator" * own_simulator + " or the humans" * has_humans
            return Differences([*differing, code], [])
    return Differences(differing, in_doubt)


def changed_jax_settings(stored: Header, own: Header) -> list[str]:
    """Of a sweep that recorded none, only those of random bits are taken to have been defaults."""
    was, now = stored.get("jax_settings"), own["jax_settings"]
    if was is None:
        return sorted(now.keys() & RANDOM_DEFAULTS)
    return sorted(name for name in was.keys() | now.keys() if was.get(name) != now.get(name))


def _compare_jax_settings(stored: Header, own: Header) -> Differences:
    """Most change no run of most built-in learners, which may therefore show that they do not."""
    changed, own_code = changed_jax_settings(stored, own), list(own.get("programs", {}))
    is_recorded = "jax_settings" in stored
    if changed and own_code and is_recorded:
        return Differences(changed, [])
    if changed:
        return Differences([], [name for name, _ in own["learners"]])
    return Differences([], [] if is_recorded else own_code)


@functools.cache
def _source_digest() -> str:
    """A trace holds this package's code too, which may differ under one version number."""
    files = sorted(Path(__file__).parent.parent.rglob("*.py"))
    return digest([np.frombuffer(path.read_bytes(), np.uint8) for path in files])


def _versions() -> dict[str, str]:
    return {
        **{name: importlib.metadata.version(name) for name in ("jax", "jaxlib", "optax")},
        "aaq-jax": __version__,
        "arithmetic": _ARITHMETIC,
        "numpy": np.__version__,
        "python": platform.python_version(),
    }
