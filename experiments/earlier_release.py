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

RELEASE, COMMIT = "0.1.0", "8f30f0a"
CHECKOUT = Path(__file__).parent.parent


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


def command(words, source, cache=None):
    """A function that runs `aaq WORDS` from `source`, in a new folder, and returns its JSON.

    Compiled programs are kept in `cache`; by default in a new, empty folder each time.
    """

    def run():
        with tempfile.TemporaryDirectory() as folder:
            settings = {"PYTHONPATH": str(source), "XDG_CACHE_HOME": str(cache or folder)}
            # Or an empty cache would make matplotlib list the fonts again.
            settings["MPLCONFIGDIR"] = matplotlib.get_cachedir()
            done = subprocess.run(
                [sys.executable, "-m", "aaq_jax", *words.split(), "--json"],
                cwd=folder,
                env=os.environ | settings,
                capture_output=True,
                check=True,
            )
        return json.loads(done.stdout)

    return run
