"""The examples in the README, the docs and the notebooks all run."""

import re
import shlex

import matplotlib.pyplot as plt
import nbformat
import pytest
from helpers import ENVIRONMENT, ROOT, blocks
from nbclient import NotebookClient

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
NOTEBOOKS = sorted(ROOT.glob("colab/*.ipynb"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_examples_run_and_its_links_lead_somewhere(page, cli):
    names = {"__name__": "example"}
    for code in blocks(page, "python"):
        exec(compile(code, page.name, "exec"), names)
    plt.close("all")
    for line in "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines():
        if line.startswith("aaq "):
            small = ["--seeds", 2, "--steps", 100] if line.startswith("aaq sweep") else []
            assert cli(*shlex.split(line)[1:], *small)
    for link in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text("utf-8")):
        assert (page.parent / link).exists(), link


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_a_notebook_runs_at_a_small_size(path, tmp_path):
    book = nbformat.read(path, as_version=4)
    for cell in book.cells:
        assert "aaq_jax." not in cell.source, "notebooks use the public interface alone"
        for name, small in {"SEEDS": 2, "STEPS": 200, "ROWS": 2000}.items():
            cell.source = re.sub(rf"^{name} = \d+", f"{name} = {small}", cell.source, flags=re.M)
    inline = {name: value for name, value in ENVIRONMENT.items() if name != "MPLBACKEND"}
    NotebookClient(book, timeout=300).execute(cwd=str(tmp_path), env=inline)
    shown = [output.get("data", {}) for cell in book.cells for output in cell.get("outputs", [])]
    assert any("image/png" in data for data in shown)
    assert any("<table>" in data.get("text/html", "") for data in shown)
