"""The commands. Each is imported when it is run, so that none waits for the others' libraries."""

import importlib
from argparse import Namespace
from collections.abc import Callable

from aaq_jax.cli.output import Output

_MODULES = {
    "solve": "solve_command",
    "sweep": "sweep_command",
    "speed": "speed_command",
    "check": "check_command",
    "profile": "profile_command",
    "simulate": "simulate_command",
    "fit": "log_commands",
    "advise": "log_commands",
}


def load_command(name: str) -> Callable[[Namespace], Output]:
    return getattr(importlib.import_module(f"aaq_jax.cli.{_MODULES[name]}"), name)


def needs_jax(arguments: Namespace) -> bool:
    """Logs and rules are worked on in NumPy, but for the features of the learner `fitted`."""
    return (
        _MODULES[arguments.command] != "log_commands" or vars(arguments).get("learner") == "fitted"
    )
