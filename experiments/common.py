"""What the experiments share: a results folder, timing, and Markdown tables."""

import argparse
import functools
import importlib.util
import itertools
import multiprocessing
import os
import platform
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax
import numpy as np
from threadpoolctl import threadpool_limits

from aaq_jax.sweeps.intervals import mean_interval


def options(description, **paths):
    """`paths` are further flags that take a path, each with its help."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--out", type=Path, default=Path("runs/experiments"), help="for figures")
    parser.add_argument("--quick", action="store_true", help="a tiny size, to see that it runs")
    for flag, text in paths.items():
        parser.add_argument(f"--{flag}", type=Path, help=text)
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    print(f"{hardware()}\n")
    return arguments


def some(cases, quick):
    """All of the cases; or for a quick run the first, since each compiles programs of its own."""
    return list(cases)[: 1 if quick else None]


@functools.cache
def has_rival(module):
    """Whether it is installed. If it is not, this says so once."""
    if not (found := importlib.util.find_spec(module) is not None):
        print(f"Left out: {module}, which comes with the extra `benchmarks`", file=sys.stderr)
    return found


def two_workers():
    """Each has one thread for linear algebra: with more, they wait on each other's cores."""
    return ProcessPoolExecutor(2, multiprocessing.get_context("spawn"), _use_one_thread)


def _use_one_thread():
    threadpool_limits(1)


def hardware():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    name = next((line.split(": ")[1] for line in lines if "model name" in line), platform.machine())
    device = jax.local_devices()[0].device_kind
    versions = f"Python {platform.python_version()}, JAX {jax.__version__}"
    return f"{name}, {os.cpu_count()} cores; {versions} on {device}"


def seconds(work):
    began = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - began


def estimate(values, digits=3):
    """The mean over seeds ± half of its 95% interval."""
    mean, _, high = mean_interval(np.asarray(values))
    return f"{mean:.{digits}f} ± {high - mean:.{digits}f}"


def table(header, rows):
    for row in itertools.chain([header, ["---"] * len(header)], rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print(flush=True)
