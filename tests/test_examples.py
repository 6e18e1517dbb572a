"""The examples in the README and the docs all run, and their links lead somewhere."""

import re
import shlex

import matplotlib.pyplot as plt
import pytest
from helpers import ROOT, blocks

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md")), ROOT / "CHANGELOG.md"]
NOTEBOOKS = sorted(ROOT.glob("colab/*.ipynb"))


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_examples_run(page, cli):
    names = {"__name__": "example"}
    if any("from_gymnax" in code for code in blocks(page, "python")):
        pytest.importorskip("gymnax")
    for code in blocks(page, "python"):
        exec(compile(code, page.name, "exec"), names)
    plt.close("all")
    for line in "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines():
        if line.startswith("aaq "):
            small = ["--seeds", 2, "--steps", 100] if line.startswith("aaq sweep") else []
            assert cli(*shlex.split(line)[1:], *small)


@pytest.mark.parametrize("page", [*PAGES, *NOTEBOOKS], ids=lambda page: page.name)
def test_links_lead_to_a_file_and_a_heading(page):
    for link, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text("utf-8")):
        target = page.parent / link if link else page
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            slugs = [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]
            assert anchor in slugs, f"{link}#{anchor}"
