"""The same commands in this checkout and in an earlier release, which comes from git's history."""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import matplotlib

RELEASE, COMMIT = "0.2.0", "0c61ace"
CHECKOUT = Path(__file__).parent.parent

_TIMED_SWEEPS = """
import json, sys, time
from aaq_jax import envs, sweep
name, calls, settings = json.loads(sys.argv[1])
problem, timings = getattr(envs, name)(), []
for _ in range(calls):
    began = time.perf_counter()
    sweep(problem, checkpoints=1, progress=False, **settings)
    timings.append(time.perf_counter() - began)
print(json.dumps(timings))
"""


def prepare(folder):
    """Put the release into `folder`, if git has it. Both get bytecode, as when pip installs."""
    try:
        command = ["git", "-C", CHECKOUT, "archive", COMMIT, "aaq_jax"]
        archive = subprocess.run(command, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        return False
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    subprocess.run(
        [sys.executable, "-m", "compileall", "-q", folder, CHECKOUT / "aaq_jax"], check=True
    )
    return True


def _output_of(python, words, source, cache=None):
    """The JSON that `python WORDS` prints, with aaq-jax from `source`, in a new folder."""
    with tempfile.TemporaryDirectory() as folder:
        settings = {"PYTHONPATH": str(source), "XDG_CACHE_HOME": str(cache or folder)}
        # Or an empty cache would make matplotlib list the fonts again.
        settings["MPLCONFIGDIR"] = matplotlib.get_cachedir()
        done = subprocess.run(
            [python, *words], cwd=folder, env=os.environ | settings, capture_output=True, check=True
        )
    return json.loads(done.stdout)


def command(words, source, cache=None):
    """A function that runs `aaq WORDS` from `source`, and returns its JSON.

    Compiled programs are kept in `cache`; by default in a new, empty folder each time.
    """
    words = ["-m", "aaq_jax", *words.split(), "--json"]
    return lambda: _output_of(sys.executable, words, source, cache)


def timed_sweeps(source, problem, calls, python=sys.executable, **settings):
    """The seconds of each of `calls` equal sweeps, in a new process."""
    return _output_of(python, ["-c", _TIMED_SWEEPS, json.dumps([problem, calls, settings])], source)
