"""The `aaq` command."""

import atexit
import contextlib
import gc
import importlib
import json
import os
import shlex
import sys
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING

from aaq_jax.cli.arguments import LOG_COMMANDS, build_parser
from aaq_jax.support.display import printable, tell

if TYPE_CHECKING:
    from aaq_jax.cli.output import Output

__all__ = ["main"]

_OBJECTS_BETWEEN_COLLECTIONS = 50_000


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    tell(f"aaq: note: {message}")


def _collect_garbage_rarely() -> None:
    """Imports and tracing make many objects that last. By default Python searches them for cycles
    again and again, and once more on leaving."""
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status: 0, 2 for bad input, or 130 after Ctrl-C."""
    if argv is None:  # the process is the command's own
        _collect_garbage_rarely()
    words = sys.argv[1:] if argv is None else list(argv)
    arguments = build_parser().parse_args(words)
    arguments.typed = shlex.join(["aaq", *words])
    try:
        return _run(arguments)
    except KeyboardInterrupt:
        resumes = "; the same command resumes it" if arguments.command == "sweep" else ""
        tell(f"\naaq: interrupted{resumes}")
        return 130
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        _discard_output()
        return 0
    except MemoryError:
        pass  # the message waits until the exception has let go of what filled the memory
    tell("aaq: error: there is too little memory for this command")
    return 2


def _discard_output() -> None:
    """Python would try once more to write what is left, and fail as it exits."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


@contextlib.contextmanager
def _running_jax() -> Iterator[None]:
    from jax.errors import JaxRuntimeError

    from aaq_jax.cli.program_cache import keeping_programs

    try:
        with keeping_programs():
            yield
    except JaxRuntimeError as error:
        if "RESOURCE_EXHAUSTED" in str(error) or "Out of memory" in str(error):
            raise MemoryError from None
        raise


def load_command(name: str) -> Callable[[Namespace], "Output"]:
    """Each is imported when it is run, so that none waits for the others' libraries."""
    module = "log_commands" if name in LOG_COMMANDS else f"{name}_command"
    return getattr(importlib.import_module(f"aaq_jax.cli.{module}"), name)


def _run(arguments: Namespace) -> int:
    # Imported here, so that `--help` and a mistyped flag do not wait for any library.
    from aaq_jax.cli.output import as_strict_json
    from aaq_jax.io.replacing import is_standard_output
    from aaq_jax.support.checks import InputError, InputWarning

    # Logs and rules are worked on in NumPy, but for the features of the learner `fitted`.
    needs_jax = arguments.command not in LOG_COMMANDS or vars(arguments).get("learner") == "fitted"
    with warnings.catch_warnings():
        warnings.simplefilter("always", InputWarning)
        warnings.showwarning = _show_warning
        try:
            with _running_jax() if needs_jax else contextlib.nullcontext():
                data, text = load_command(arguments.command)(arguments)
        except InputError as error:
            tell(f"aaq: error: {error}")
            return 2
    if arguments.json:
        text = json.dumps(as_strict_json(data), allow_nan=False)
    if is_standard_output(vars(arguments).get("out") or ""):  # which is taken by the rows
        tell(text)
        return 0
    return _print(text)


def _print(text: str) -> int:
    try:
        print(printable(text), flush=True)
    except BrokenPipeError:
        raise
    except OSError as error:
        _discard_output()
        tell(f"aaq: error: cannot write the output: {error.strerror}")
        return 2
    return 0
