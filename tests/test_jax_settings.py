"""The whole public interface under JAX's stricter settings gives what it gives without them."""

import subprocess
import sys

import numpy as np
import pytest
from helpers import ENVIRONMENT, ROOT, blocks

X64 = {"JAX_ENABLE_X64": "1"}
STRICT = {
    "JAX_DEBUG_NANS": "1",
    "JAX_NUMPY_DTYPE_PROMOTION": "strict",
    "JAX_DEFAULT_PRNG_IMPL": "rbg",
}


def tour(folder, settings):
    """In another process, since a sweep's threads see few of the settings that are not global."""
    folder.mkdir()
    command = [sys.executable, "-W", "error::FutureWarning", ROOT / "tests" / "tour.py"]
    subprocess.run(command, cwd=folder, env=ENVIRONMENT | settings, check=True)
    return dict(np.load(folder / "tour.npz"))


@pytest.mark.slow
def test_the_settings_change_no_result(tmp_path):
    expected, results = tour(tmp_path / "default", {}), tour(tmp_path / "strict", STRICT | X64)
    for key, value in expected.items():
        assert results[key] == pytest.approx(value, rel=2e-3, abs=1e-3), key


@pytest.mark.slow
@pytest.mark.parametrize("page", ["fitted.md", "train.md"])
def test_the_manuals_examples_run_under_all_the_settings(page, tmp_path):
    code = "".join(blocks(ROOT / "docs" / page, "python"))
    environment = ENVIRONMENT | STRICT | X64
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=environment, check=True)
