"""The version of each stored format, and how the files of earlier versions are brought up to it."""

from collections.abc import Mapping
from typing import Any, Protocol, TypeAlias

import numpy as np

from aaq_jax.version import __version__

Header: TypeAlias = dict[str, Any]
"""A parsed JSON object, whose values can be of any type."""

Arrays: TypeAlias = dict[str, np.ndarray]


class Form(Protocol):
    """An array, or only its shape and its dtype."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype: ...


FORMAT_VERSIONS = {
    "sweep": 3,
    "sweep-settings": 2,
    "sweep-progress": 4,
    "advisor": 4,
    "rule": 3,
    "fit-report": 1,
    "policy": 1,
}

RENAMED_ARRAYS = {
    ".scales.largest_reward": ".scales.reward_size",
}
"""The end of an array's path as it was stored, and as it is now."""

_ADDED_ENTRIES: dict[str, Header] = {
    "sweep": {"humans": [], "upper_bound": [], "hyperparameters": []},
    "advisor": {"advice_cost": 0.0},
    "rule": {"case_sensitive": False, "context": {}, "may_be_silent": True},
}
"""What a header that lacks an entry means by that."""

_ADDED_TO_PROGRESS = (
    "records['adherence_estimand']",
    "records['episodes']",
    "records['summed_returns']",
    "records['value_margin']",
    "records['return_margin']",
    "runs.estimand",
)
"""The beginnings of paths. What a run did not count cannot be made up afterwards, so it is NaN."""


def migrated(kind: str, header: Header, arrays: Arrays) -> tuple[Header, Arrays]:
    """The content of a stored file, with the entries and the names of today's version."""
    header = _ADDED_ENTRIES.get(kind, {}) | header
    if kind == "advisor" and header["format_version"] < 3:  # it held one open decision at most
        pending = [[0, *header["pending"]]] if header.get("pending") else []
        header |= {"open": [], "anonymous": pending, "draws": len(pending)}
    return header, {_renamed(name): array for name, array in arrays.items()}


def _renamed(name: str) -> str:
    for old, new in RENAMED_ARRAYS.items():
        if name.endswith(old):
            return name.removesuffix(old) + new
    return name


def completed_progress(stored: Arrays, wanted: Mapping[str, Form]) -> Arrays:
    """The arrays of an unfinished batch. `wanted` has the shapes and dtypes of today's."""
    arrays = dict(stored)
    for name, form in wanted.items():
        if name not in arrays and name.startswith(_ADDED_TO_PROGRESS):
            arrays[name] = np.full(form.shape, np.nan, form.dtype)
        # Version 1 holds a replay's whole capacity, with rows that no step can reach.
        elif name in arrays and name.startswith("runs.memory.replay."):
            arrays[name] = arrays[name][..., : form.shape[-1]]
    return arrays


def is_centred(arrays: Mapping[str, np.ndarray]) -> bool:
    """Whether a stored memory has a centre. Before version 4, every Q started at 0."""
    return any(".centre." in name for name in arrays)


def predates_centring(settings: Header) -> bool:
    """Whether a sweep's settings are of version 1."""
    return "own_code" not in settings


def other_release(settings: Header) -> str | None:
    """The release that began a sweep, unless it is this one."""
    release = settings["versions"]["aaq-jax"]
    return release if release != __version__ or predates_centring(settings) else None
