"""Every experiment runs at a tiny size."""

import re
import subprocess
import sys

import pytest
from helpers import ENVIRONMENT, ROOT

EXPERIMENTS = [
    path.stem
    for path in sorted(ROOT.glob("experiments/*.py"))
    if '__name__ == "__main__"' in path.read_text("utf-8")
]


@pytest.mark.slow
@pytest.mark.parametrize("name", EXPERIMENTS)
def test_an_experiment_prints_a_table_or_draws(name, tmp_path):
    if name in ("scaling", "feature_speed") and sys.platform == "win32":
        pytest.skip("Windows has no getrusage")
    if name == "deep":
        pytest.importorskip("gymnax")
    command = [sys.executable, "-m", f"experiments.{name}", "--quick", "--out", tmp_path]
    done = subprocess.run(command, cwd=tmp_path, env=ENVIRONMENT, capture_output=True)
    assert done.returncode == 0, done.stderr.decode(errors="replace")
    has_rows = re.search(rb"^\| --- .*\n\| .*\d", done.stdout, re.M)
    assert has_rows or list(tmp_path.glob("*.png"))


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_the_page_of_measurements_gives_its_command(name):
    assert f"`python -m experiments.{name}`" in (ROOT / "docs/measurements.md").read_text("utf-8")
