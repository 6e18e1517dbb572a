"""`aaq sweep`: many runs, into a folder."""

import inspect
from argparse import Namespace
from collections.abc import Iterable
from functools import partial

import numpy as np

from aaq_jax.cli.arguments import given_flags
from aaq_jax.cli.loading import load_adherence, load_humans, load_problem, parse_value
from aaq_jax.cli.output import Output, as_text, output_folder
from aaq_jax.figures.style import save_figure
from aaq_jax.figures.sweep_figures import SWEEP_PANELS
from aaq_jax.figures.sweep_figures import sweep as draw_sweep
from aaq_jax.io.writing import write_csv
from aaq_jax.learners.interface import AnyLearner
from aaq_jax.learners.registry import DEFAULT_LEARNERS, LEARNERS
from aaq_jax.support.checks import InputError, check_choice
from aaq_jax.sweeps.folder import FIGURE_FILE, RUNS_FILE
from aaq_jax.sweeps.hyperparameters import Factory
from aaq_jax.sweeps.sweep import sweep as run_sweep

_IN_WORDS = {
    "aware": "estimates how often it is followed, and plans for that",
    "blind": "expects to be always followed",
    "blackbox": "is plain Q-learning, with the human inside the environment",
    "fitted": "is aware, with a fitted function for Q",
    "pooled": "plans on all its decisions",
    "dqn": "is aware, with a neural network for Q",
}


def _key(names: Iterable[str]) -> str:
    """What the table's words mean, for a reader whose first command this is."""
    return "\n".join(f"{name} {_IN_WORDS[name]}." for name in names if name in _IN_WORDS)


def _learner_flags(arguments: Namespace) -> dict[str, object]:
    switches = {flag: True for flag in ("learn_baseline", "learn_silence") if vars(arguments)[flag]}
    return given_flags(arguments, "step_size", "epsilon", "initial_q") | switches


def _grid(arguments: Namespace) -> dict[str, list[object]]:
    grid = {}
    for word in arguments.grid or ():
        name, _, text = word.partition("=")
        if not text or (name := name.replace("-", "_")) in grid:
            raise InputError(f"--grid takes each NAME=A,B,… once, not {word!r}")
        if name in _learner_flags(arguments):
            raise InputError(f"{name} is given twice: by its flag, and in --grid")
        grid[name] = [parse_value(each) for each in text.split(",")]
    return grid


def _learners(arguments: Namespace) -> dict[str, AnyLearner | Factory]:
    """Each learner gets those of the flags that it takes. A flag that none takes is an error.

    With a grid, they are left as functions of the other hyper-parameters.
    """
    names = [name for word in arguments.learners or DEFAULT_LEARNERS for name in word.split(",")]
    options = _learner_flags(arguments)
    learners: dict[str, AnyLearner | Factory] = {}
    unused = set(options)
    for name in names:
        check_choice("learner", name, LEARNERS)
        taken = options.keys() & inspect.signature(LEARNERS[name]).parameters
        make = partial(LEARNERS[name], **{key: options[key] for key in taken})
        learners[name] = make if arguments.grid else make()
        unused -= taken
    if unused:
        raise InputError(f"--{min(unused).replace('_', '-')} applies to none of {', '.join(names)}")
    return learners


def sweep(arguments: Namespace) -> Output:
    problem = load_problem(arguments)
    settings = given_flags(
        arguments, "adherence", "seeds", "steps", "seed", "episode_length", "restart", "checkpoints"
    )
    settings["learners"] = _learners(arguments)
    if grid := _grid(arguments):
        settings["grid"] = grid
    if humans := load_humans(arguments):
        settings["adherence"] = humans
    elif arguments.adherence_by_state or arguments.adherence_by_advice:
        levels = arguments.adherence or [None]
        settings["adherence"] = np.stack([load_adherence(arguments, problem, x) for x in levels])
    folder = partial(output_folder, arguments, problem.name)  # of the sweep's fingerprint
    resources = given_flags(arguments, "save_every", "workers", "backend")
    if arguments.memory_budget is not None:
        resources["memory_budget"] = 1e9 * arguments.memory_budget
    result = run_sweep(
        problem,
        **settings,
        **resources,
        out=folder,
        note=arguments.typed,
        progress=not arguments.quiet,
    )
    out = folder(result.settings["fingerprint"])
    write_csv(out / RUNS_FILE, result.runs())
    save_figure(out / FIGURE_FILE, SWEEP_PANELS, lambda axes: draw_sweep(result, axes=axes))
    timings = result.timings
    closing = (
        f"{_key(settings['learners'])}\n\n"
        f"{timings['steps_per_second'] / 1e6:,.3g} million steps a second on the "
        f"{result.backend.upper()}, after {timings['compile_seconds']:.1f} s of compiling.\n"
        f"Every run, and the figure: {out}"
    )
    data = {"results": result.rows(), **timings, "backend": result.backend, "out": str(out)}
    return Output(data, as_text(result._summary(), closing))
