"""`aaq speed`: learning steps a second on this machine's devices."""

from argparse import Namespace

import jax

from aaq_jax.cli.loading import load_human, load_problem
from aaq_jax.cli.output import Output, as_text
from aaq_jax.learners.registry import as_learner, without_refits
from aaq_jax.support.checks import check_count, check_number
from aaq_jax.support.display import Summary, tell
from aaq_jax.sweeps import hosts
from aaq_jax.sweeps.backends import check_backend
from aaq_jax.sweeps.levels import check_levels
from aaq_jax.sweeps.speed import measure_speed
from aaq_jax.training.testbed import make_testbed

_RUNS_ON_A_CPU = 64, 1024
_RUNS_ON_AN_ACCELERATOR = 64, 1024, 16384
_REFITS = (
    "Short runs of fitted and pooled are mostly refits, which grow rarer with the steps. "
    "For the speed of long runs, give more --seconds or fewer --runs."
)


def speed(arguments: Namespace) -> Output:
    problem = load_problem(arguments)
    platform = check_backend(arguments.backend) or hosts.backends()[0]
    devices = hosts.worker_devices(platform, None)
    usual_runs = _RUNS_ON_A_CPU if platform == "cpu" else _RUNS_ON_AN_ACCELERATOR
    sizes = [check_count("--runs", runs) for runs in arguments.runs or usual_runs]
    seconds = check_number("--seconds", arguments.seconds, 0, 3600)
    learners = {name: as_learner(name) for word in arguments.learners for name in word.split(",")}
    levels = check_levels(load_human(arguments, problem), problem)
    testbed = make_testbed(problem, levels.kinds)
    found = []
    for name, learner in learners.items():
        for runs in sizes:
            speed = measure_speed(testbed, levels, name, learner, runs, seconds, platform)
            found.append((name, runs, speed))
            # A row can take minutes, and Ctrl-C should not lose those before it.
            rate = f"{speed.steps_per_second:,.0f} steps a second"
            tell(f"measured {name}, {runs:,} runs of {speed.steps:,} steps: {rate}")
    device, workers = devices[0].device_kind, len(devices)
    rows = [
        {
            "learner": name,
            "runs": f"{runs:,}",
            "steps": f"{speed.steps:,}",
            "million steps a second": f"{speed.steps_per_second / 1e6:,.3f}",
            "seconds compiling": f"{speed.compile_seconds:.1f}",
        }
        for name, runs, speed in found
    ]
    units = f"{workers} × {'CPU core' if platform == 'cpu' else device}"
    results = [{"learner": name, "runs": runs, **speed._asdict()} for name, runs, speed in found]
    refits = any(without_refits(learner)[1] is not None for learner in learners.values())
    notes = [_REFITS] if refits else []
    return Output(
        {"platform": platform, "device": device, "workers": workers, "results": results},
        as_text(Summary([f"{problem.name} on {units}, with JAX {jax.__version__}"], rows), *notes),
    )
