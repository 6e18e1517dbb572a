"""Problems from the arrays of an `.npz` file."""

import warnings
from pathlib import Path

import numpy as np

from aaq_jax.io.archive import read_arrays
from aaq_jax.io.header import FALLBACKS, list_titles, standard_name
from aaq_jax.io.migrations import Header
from aaq_jax.io.unused import means_cut_off, means_ending, unused_note
from aaq_jax.problems.adapters.arrays import LAYOUTS, from_arrays
from aaq_jax.problems.mdp import MDP, final_states
from aaq_jax.problems.problem import Problem
from aaq_jax.problems.signals import Signal
from aaq_jax.support.checks import InputError, InputWarning, notify

_OTHER_NAMES: dict[str, tuple[str, ...]] = {
    "transitions": ("P", "Q"),
    "rewards": ("R",),
    "state_indices": ("s_indices",),
    "action_indices": ("a_indices",),
    "discount": ("beta",),
}
_ARGUMENTS = (
    *("transitions", "rewards", "state_indices", "action_indices"),
    *("terminal", "start", "states", "actions"),
)
_OF_SIGNAL = (
    *("signal_probability", "signal_transitions", "signal_rewards", "signal_baseline"),
    "adherence_factor",
)


def read_npz(path: str | Path, layout: str | None) -> tuple[Problem, Header]:
    """The problem with a uniform baseline, and all that the file holds by its standard name."""
    entries = read_arrays(path)
    chosen = _choose_entries(entries)
    stored: Header = {
        name: entries[own].item() if entries[own].ndim == 0 else entries[own]
        for name, own in chosen.items()
    }
    for name in "transitions", "rewards":
        if name not in stored:
            raise InputError(f"{path} has no array {name!r}; it holds {list_titles(list(entries))}")
    if layout is None and "layout" not in stored:
        raise InputError(f"{path}: name the layout of its arrays (--layout {' or '.join(LAYOUTS)})")
    arrays = {name: stored[name] for name in _ARGUMENTS if name in stored}
    arrays |= {"layout": layout or stored["layout"], "baseline": "uniform"}
    try:
        problem = from_arrays(**arrays)
        if "signal_probability" in stored:
            problem = problem.replace(signals=_signal(stored, arrays, problem.mdp))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    unused = [own for own in entries if own not in (*chosen.values(), "format_version")]
    for note in unused_note(str(path), unused, _reasons(unused, chosen)):
        notify(note)
    return problem, stored


def _choose_entries(entries: dict[str, np.ndarray]) -> dict[str, str]:
    """{standard name: the entry that serves as it}."""
    names = [*_ARGUMENTS, "layout", "baseline", "discount"]
    names += _OF_SIGNAL if "signal_probability" in entries else ()
    chosen = {}
    for name in names:
        if found := [own for own in (name, *_OTHER_NAMES.get(name, ())) if own in entries]:
            chosen[name] = found[0]
    if "terminal" not in chosen and "transitions" in chosen:
        by_state = entries[chosen["transitions"]].shape[-1:]
        endings = [
            own
            for own, array in entries.items()
            if standard_name(own) in ("terminal", *FALLBACKS["terminal"])
            and array.shape == by_state
            and np.isin(array, (0, 1)).all()
        ]
        if endings and all((entries[own] == entries[endings[0]]).all() for own in endings):
            chosen["terminal"] = endings[0]
    return chosen


def _reasons(unused: list[str], chosen: dict[str, str]) -> dict[str, str]:
    ending = "so it ends no episode (an entry terminal, true or false for each state, does)"
    if "terminal" in chosen:
        ending = (
            f"since {chosen['terminal']} says which states end (to change that, name it terminal)"
        )
    reasons = {own: ending for own in unused if means_ending(own) or means_cut_off(own)}
    if "signal_probability" not in chosen:
        of_signal = [own for own in unused if own.startswith(("signal", "adherence_"))]
        reasons |= dict.fromkeys(of_signal, "with no signal_probability")
    for name in _OTHER_NAMES.keys() & chosen.keys():
        reasons |= dict.fromkeys(_OTHER_NAMES[name], f"since there is {chosen[name]}")
    return reasons


def _signal(stored: Header, arrays: Header, plain: MDP) -> Signal:
    """`arrays` are the arguments that gave `plain`, for the steps on which nothing is noticed."""
    names = "transitions", "rewards"
    changed: Header = {name: stored.get(f"signal_{name}", arrays[name]) for name in names}
    try:
        with warnings.catch_warnings(action="ignore", category=InputWarning):  # said already
            mdp = from_arrays(**arrays | changed).mdp
    except InputError as error:
        raise InputError(f"under the signal, {error}") from None
    # Whether arriving is the end cannot wait for the signal of the step after.
    if (final_states(mdp) != final_states(plain)).any():
        raise InputError("a terminal state must have a reward with and without the signal, or none")
    factor = stored.get("adherence_factor", 1.0)
    return Signal(stored["signal_probability"], mdp, stored.get("signal_baseline"), factor)
