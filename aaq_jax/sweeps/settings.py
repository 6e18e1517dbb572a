"""The record of what a sweep was asked to do, by which a folder knows its own sweep.

A learner is known by its numbers and by its traced step. Traces can be compared only if the same
libraries made them.
"""

import functools
import importlib.metadata
import platform
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from aaq_jax.io.migrations import Header, other_release, predates_centring
from aaq_jax.learners.centre import has_centre
from aaq_jax.problems.problem import Problem
from aaq_jax.problems.simulator import Simulator
from aaq_jax.support.digests import Description, describe, digest
from aaq_jax.sweeps.earlier_releases import (
    learner_described,
    problem_digest_of_version_1,
)
from aaq_jax.sweeps.entrants import Entrant, Tracer
from aaq_jax.sweeps.grid import Grid
from aaq_jax.sweeps.jax_settings import RANDOM_DEFAULTS, jax_settings
from aaq_jax.training.testbed import Learnable
from aaq_jax.version import __version__

_CIRCUMSTANCES = "fingerprint", "versions", "note", "jax_settings", "traced_with", "written_as"
_PLAIN = (
    "problem",
    "discount",
    "adherence",
    "seeds",
    "seed",
    "steps",
    "checkpoints",
    "episode_length",
    "restart",
    "keep_q",
)


class SettingsRecipe:
    """Gives the settings when it is called. A sweep with no folder may never need them.

    The costly part, hashing a Problem's tables, waits until then, since they cannot change. What
    a user can still edit, such as a constant that their learner reads, is noted at once.

    Attributes:
        hardware: what the sweep runs on, once that is chosen.
    """

    def __init__(
        self,
        problem: Learnable,
        entrants: dict[str, Entrant],
        grid: Grid,
        episode_length: int,
        restart: str,
        note: str,
    ) -> None:
        self._unhashed = problem if isinstance(problem, Problem) else None
        self._note = str(note)
        self.hardware: dict[str, str] = {}
        seeds_count_up = np.array_equal(grid.seeds, np.arange(len(grid.seeds)))
        own_code = [name for name, each in entrants.items() if each.testbed.has_own_code]
        self._identity: Header = {
            "problem": problem.name,
            "problem_digest": digest(problem) if self._unhashed is None else None,
            "simulator": isinstance(problem, Simulator),
            "discount": problem.discount,
            "learners": [[name, _numbers(each)] for name, each in entrants.items()],
            "programs": {name: each.trace.digest for name, each in entrants.items()},
            "own_code": own_code,
            "calls_python": [name for name, each in entrants.items() if each.trace.calls_python],
            "adherence": grid.levels.describe(),
            "seeds": len(grid.seeds) if seeds_count_up else grid.seeds.tolist(),
            "seed": grid.seed,
            "steps": grid.steps,
            "checkpoints": grid.checkpoints.tolist(),
            "episode_length": episode_length,
            "restart": restart,
            "keep_q": bool(grid.keep_q),
        }
        self._built_in = {
            name: describe(each.learner) for name, each in entrants.items() if name not in own_code
        }
        self._jax_settings = jax_settings()
        self._is_x64 = bool(jax.dtypes.canonicalize_dtype(float) == np.float64)

    def request(self) -> str:
        """A digest of what was asked for, whatever libraries trace it."""
        settings = self()
        asked = [key for key in settings if key not in (*_CIRCUMSTANCES, "programs")]
        return digest([[settings[key] for key in asked], self._built_in, self._jax_settings])

    def __call__(self) -> Header:
        identity = dict(self._identity)
        if self._unhashed is not None:
            identity["problem_digest"] = digest(self._unhashed)
        return identity | {
            "fingerprint": digest(identity),
            "versions": _versions() | self.hardware,
            "note": self._note,
            "jax_settings": self._jax_settings,
            "traced_with": digest([_versions(), self._is_x64, self._jax_settings]),
            # Under other libraries, the same source with the same arguments is the same learner.
            "written_as": {
                name: digest([_source_digest(), each]) for name, each in self._built_in.items()
            },
        }


def _numbers(entrant: Entrant) -> Description:
    return describe(jax.tree.leaves(entrant.learner))


class Differences(NamedTuple):
    """The settings in which two sweeps differ, and learners by name.

    Attributes:
        in_doubt: those whose runs alone can tell.
        unchecked: those whose runs cannot tell either, since another release made them.
    """

    differing: list[str]
    in_doubt: Sequence[str] = ()
    unchecked: Sequence[str] = ()


Comparer = Callable[[Header, Header], Differences]


def compare(
    problem: Learnable, tracer: Tracer, entrants: dict[str, Entrant], stored: Header, own: Header
) -> Differences:
    """`stored` may be a header of progress, whose fingerprint cannot see into a callback."""
    changed = changed_jax_settings(stored, own)
    if changed and own["own_code"] and "jax_settings" in stored:
        return Differences(changed)
    if "learners" not in stored:
        return Differences([], list(entrants) if changed else own["calls_python"])
    if predates_centring(stored):
        own = own | {"problem_digest": problem_digest_of_version_1(problem)}
    has_humans = any(isinstance(level, dict) for level in own["adherence"])
    # A simulator's digest holds the names of any built-in functions.
    keys = _PLAIN + ("problem_digest",) * (not own["simulator"] or not other_release(stored))
    differing = [key for key in keys if stored[key] != own[key]]
    differing = ["the humans" if key == "adherence" and has_humans else key for key in differing]
    if differing:
        return Differences(differing)
    if [name for name, _ in stored["learners"]] != list(entrants):
        return Differences(["learners"])
    judge = (
        functools.partial(_across_releases, tracer) if other_release(stored) else _in_one_release
    )
    verdicts = {name: judge(stored, own, name, each) for name, each in entrants.items()}
    if _CHANGED in verdicts.values():
        others = " or the simulator" * own["simulator"] + " or the humans" * has_humans
        return Differences([f"learners{others}"])
    if changed:  # most settings change no run of most built-in learners, which may show that
        doubt = _UNCHECKED if other_release(stored) else _IN_DOUBT
        verdicts = {name: doubt if each == _SAME else each for name, each in verdicts.items()}
    in_doubt = [name for name in verdicts if verdicts[name] == _IN_DOUBT]
    return Differences([], in_doubt, [name for name in verdicts if verdicts[name] == _UNCHECKED])


_SAME, _CHANGED, _IN_DOUBT, _UNCHECKED = range(4)


def _in_one_release(stored: Header, own: Header, name: str, entrant: Entrant) -> int:
    if dict(stored["learners"])[name] != _numbers(entrant):
        return _CHANGED
    if stored["programs"][name] == entrant.trace.digest:
        return _IN_DOUBT if entrant.trace.calls_python else _SAME
    if stored["traced_with"] == own["traced_with"]:
        return _CHANGED
    written_as = own["written_as"].get(name)
    return _SAME if written_as and written_as == stored["written_as"].get(name) else _IN_DOUBT


def _across_releases(
    tracer: Tracer, stored: Header, own: Header, name: str, entrant: Entrant
) -> int:
    """Our own code may have changed, so only a learner with none of it can repeat its runs."""
    if not has_centre(entrant.shapes(tracer.human).memory):
        return _IN_DOUBT
    description = dict(stored["learners"])[name]
    if not predates_centring(stored):
        return _UNCHECKED if description == _numbers(entrant) else _CHANGED
    if (learner := learner_described(description)) is None:
        return _UNCHECKED
    was = tracer.entrant(name, learner)
    if (was.trace, _numbers(was)) != (entrant.trace, _numbers(entrant)):
        return _CHANGED
    return _UNCHECKED if own["simulator"] or entrant.testbed.has_own_code else _SAME


def changed_jax_settings(stored: Header, own: Header) -> list[str]:
    """Of a sweep that recorded none, only those of random bits are taken to have been defaults."""
    was, now = stored.get("jax_settings"), own["jax_settings"]
    if was is None:
        return sorted(now.keys() & RANDOM_DEFAULTS)
    return sorted(name for name in was.keys() | now.keys() if was.get(name) != now.get(name))


@functools.cache
def _source_digest() -> str:
    files = sorted(Path(__file__).parent.parent.rglob("*.py"))
    return digest([np.frombuffer(path.read_bytes(), np.uint8) for path in files])


def _versions() -> dict[str, str]:
    return {
        **{name: importlib.metadata.version(name) for name in ("jax", "jaxlib", "optax")},
        "aaq-jax": __version__,
        "numpy": np.__version__,
        "python": platform.python_version(),
    }
