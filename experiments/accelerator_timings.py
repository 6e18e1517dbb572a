"""Whole calls of `sweep`, scoring included, beside a hand-written `vmap(scan)` and the CPU.

Rates are in millions of steps of `aware` a second, in a call whose programs are compiled.
"""

import re
from functools import partial

import jax
import numpy as np

import aaq_jax as aaq
from aaq_jax.support.pytrees import bytes_of
from aaq_jax.sweeps import hosts
from aaq_jax.sweeps.compiling import COPIES
from aaq_jax.sweeps.layouts import WIDEST, Layout
from aaq_jax.sweeps.sweep import DEFAULT_LEVELS
from experiments.accelerator_checks import trial_log
from experiments.common import seconds
from experiments.rivals import careful_scan

COLUMNS = [
    *("runs", "steps", "ran on", "first call, s"),
    *("`sweep`", "device", "CPU", "`vmap(scan)`", "`sweep` / `vmap(scan)`"),
    "ns a step, by layout",
]

LEVELS = len(DEFAULT_LEVELS)
MOST_SEEDS_FOR_THE_CPU = 512
"""Where the device is chosen. The CPU's rate grows no further, and its time would."""


def most_seeds(problem):
    """Those of the widest batch that a sweep makes: all that fit into memory, up to its limit."""
    run = jax.eval_shape(
        lambda key: aaq.train(key, problem, 0.7, steps=1).memory, jax.random.key(0)
    )
    records = 4096
    fit = hosts.default_budget(jax.local_devices()[:1]) // (COPIES * bytes_of(run) + records)
    return int(min(fit, WIDEST[Layout.ACCELERATOR])) // LEVELS


def time_sweep(make_problem, seeds, steps, checkpoints=None):
    problem, device = make_problem(), jax.default_backend()
    seeds = seeds or most_seeds(problem)
    settings = {"learners": "aware", "steps": steps, "checkpoints": checkpoints, "progress": False}

    def measure(backend, seeds):
        """Where it ran, the seconds of the first call, and the rate of the next."""
        sweep, results = partial(aaq.sweep, problem, seeds=seeds, backend=backend, **settings), []
        first = seconds(lambda: results.append(sweep().backend))
        return results[0], first, LEVELS * seeds * steps / seconds(sweep) / 1e6

    with trial_log() as lines:
        chosen, first, rate = measure(None, seeds)
        rates = {chosen: rate}
        if device not in rates:
            rates[device] = measure(device, seeds)[2]
    if "cpu" not in rates:
        rates["cpu"] = measure("cpu", min(seeds, MOST_SEEDS_FOR_THE_CPU))[2]
    rival = scan_rate(problem, seeds, max(steps // 10, 100))
    trials = re.findall(r"takes (\S+) ns a step in the layout (\w+)", "\n".join(lines))
    layouts = ", ".join(f"{name} {ns}" for name, ns in {name: ns for ns, name in trials}.items())
    cells = LEVELS * seeds, steps, chosen, first, rate, rates[device], rates["cpu"], rival
    return dict(zip(COLUMNS, [*cells, rate / rival, layouts], strict=True))


def scan_rate(problem, seeds, steps):
    """With the faster of two searches. It scores nothing, so fewer steps give the same rate."""
    adherence, times = np.repeat(DEFAULT_LEVELS, seeds), []
    for search in "compare_all", "scan_unrolled":
        work = careful_scan(problem, adherence, len(adherence), steps, search)
        times.append(min(seconds(work), seconds(work)))
    return len(adherence) * steps / min(times) / 1e6


def rows(quick):
    machine = partial(time_sweep, aaq.envs.machine_replacement)
    shop = partial(time_sweep, aaq.envs.inventory)
    if quick:
        return {"machine replacement, small": partial(machine, 4, 2000)}
    sizes = {
        "machine replacement, default": partial(machine, 64, 100_000),
        "inventory, default": partial(shop, 64, 100_000),
        "machine replacement, 16 times": partial(machine, 2**10, 100_000),
    }
    if jax.default_backend() == "cpu":
        return sizes
    return sizes | {
        "machine replacement, 256 times": partial(machine, 2**14, 100_000),
        "machine replacement, widest": partial(machine, None, 30_000),
        "inventory, widest, scored once": partial(shop, None, 20_000, 1),
    }
