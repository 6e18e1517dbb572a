"""The notebooks run, can be read without running, and install the project in every way."""

import importlib.util
import re
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import jax
import nbformat
import pytest
from helpers import ENVIRONMENT, ROOT
from nbclient import NotebookClient

NOTEBOOKS = sorted(ROOT.glob("colab/*.ipynb"))


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_a_notebook_runs_at_a_small_size(path, tmp_path):
    book = nbformat.read(path, as_version=4)
    if any("from_gymnax" in cell.source for cell in book.cells):
        pytest.importorskip("gymnax")
    for cell in book.cells:
        assert "aaq_jax." not in cell.source, "notebooks use the public interface alone"
        for name, small in {"SEEDS": 2, "STEPS": 200, "ROWS": 2000}.items():
            cell.source = re.sub(rf"^{name} = \d+", f"{name} = {small}", cell.source, flags=re.M)
    inline = {name: value for name, value in ENVIRONMENT.items() if name != "MPLBACKEND"}
    NotebookClient(book, timeout=300).execute(cwd=str(tmp_path), env=inline)
    shown = [output.get("data", {}) for cell in book.cells for output in cell.get("outputs", [])]
    assert any("image/png" in data for data in shown)
    assert any("<table>" in data.get("text/html", "") for data in shown)


def code_cells(path):
    return [cell for cell in nbformat.read(path, as_version=4).cells if cell.cell_type == "code"]


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_a_notebook_is_stored_with_small_outputs(path):
    cells = code_cells(path)
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    assert any("image/png" in output.get("data", {}) for cell in cells for output in cell.outputs)
    assert path.stat().st_size < 400_000
    assert cells[0].source == code_cells(NOTEBOOKS[0])[0].source


@pytest.fixture
def install(monkeypatch, tmp_path):
    """Runs the first cell in a mock of Colab with no aaq-jax; gives what pip was asked for."""

    def run(source="", uploaded=None, status=0):
        def pip(command, **options):
            asked.extend(command[5:])
            return subprocess.CompletedProcess(command, status, stderr="what pip said")

        asked, find_spec = [], importlib.util.find_spec
        files = SimpleNamespace(upload=lambda: uploaded and Path(uploaded).touch())
        monkeypatch.chdir(tmp_path)
        monkeypatch.setitem(sys.modules, "google.colab", SimpleNamespace())
        monkeypatch.setitem(sys.modules, "google.colab.files", files)
        monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
        monkeypatch.setattr(subprocess, "run", pip)
        monkeypatch.setattr(
            importlib.util, "find_spec", lambda n: find_spec(n) if n != "aaq_jax" else None
        )
        exec(code_cells(NOTEBOOKS[0])[0].source.replace('SOURCE = ""', f"SOURCE = {source!r}"), {})
        assert f"jax=={jax.__version__}" in asked
        return asked[0]

    return run


@pytest.mark.parametrize("name", ["aaq_jax-1.0-py3-none-any.whl", "aaq-jax-main (1).zip"])
def test_the_first_cell_installs_an_upload(install, name):
    installed = Path(install(uploaded=name))
    assert (installed.name, installed.is_absolute(), installed.exists()) == (name, True, True)


def test_the_first_cell_installs_from_a_url_or_a_path(install):
    assert install("file:///clone") == "git+file:///clone"
    assert install(str(ROOT)) == str(ROOT.resolve())


def test_the_first_cell_says_what_went_wrong(install):
    for uploaded in None, "notes.txt":
        with pytest.raises(ValueError, match="Upload a"):
            install(uploaded=uploaded)
    with pytest.raises(FileNotFoundError, match="aaq-jax"):
        install("aaq-jax")
    with pytest.raises(RuntimeError, match="what pip said"):
        install(str(ROOT), status=1)
