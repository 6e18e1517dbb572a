"""Time and memory of `aaq fit --features`: `python -m experiments.feature_speed` (Linux and macOS).

The whole command goes from a CSV file to the stored rule and the figure.
"""

import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

from aaq_jax.io.writing import write_csv
from experiments.common import options, table
from experiments.patients import FEATURES, WORLDS

_PART = 50_000


def write_log(path, name, rows):
    world, seeds = WORLDS[name](), range(max(rows // _PART, 1))
    parts = [world.log(seed, min(rows, _PART)) for seed in seeds]
    columns = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
    if "episode" in columns:
        columns["episode"] += _PART * (np.arange(rows) // _PART)
    write_csv(path, {key: x.round(4) if x.dtype.kind == "f" else x for key, x in columns.items()})


def measure(name, rows):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "log.csv"
        # In a process of its own, since a command inherits the peak memory of what starts it.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            pool.submit(write_log, path, name, rows).result()
        command = [sys.executable, "-m", "aaq_jax", "fit", path, "--out", folder, "--features"]
        began = time.perf_counter()
        process = subprocess.Popen(
            [*command, *FEATURES, "--assume", "advice"],
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
        )
        _, status, usage = os.wait4(process.pid, 0)
        assert status == 0
    peak = usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)
    return [name, f"{rows:,}", f"{time.perf_counter() - began:.1f}", f"{peak:.1f}"]


def main():
    cases = [(name, rows) for rows in (20_000, 200_000, 10**6) for name in ("steps", "clinic")]
    cases = [("clinic", 300)] if options(__doc__).quick else cases
    table(["world", "rows", "seconds", "peak GB"], [measure(*case) for case in cases])


if __name__ == "__main__":
    main()
