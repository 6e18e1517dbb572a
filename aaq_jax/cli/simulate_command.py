"""`aaq simulate`: a log of made-up decisions."""

from argparse import Namespace
from pathlib import Path

from aaq_jax.cli.arguments import given_flags
from aaq_jax.cli.loading import load_human, load_problem
from aaq_jax.cli.output import Output
from aaq_jax.io.replacing import is_stream, write_whole
from aaq_jax.io.writing import csv_bytes
from aaq_jax.problems.problem import check_problem
from aaq_jax.support.checks import InputError
from aaq_jax.training import simulation


def simulate(arguments: Namespace) -> Output:
    problem, path = check_problem(load_problem(arguments)), Path(arguments.out)
    options = given_flags(
        arguments, "steps", "epsilon", "unadvised", "seed", "episode_length", "restart"
    )
    log = simulation.simulate(problem, load_human(arguments, problem), **options)
    content = csv_bytes(log)
    is_kept = path.is_file() and not is_stream(path) and not arguments.force
    if is_kept and path.read_bytes() != content:
        raise InputError(f"{path} exists and holds something else; use another --out, or --force")
    write_whole(path, content)
    rows = len(log["state"])
    return Output({"rows": rows, "out": str(path)}, f"Wrote {rows:,} simulated decisions to {path}")
