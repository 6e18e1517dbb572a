"""The reference lists every public name, and each has a worked example that runs on its own."""

import doctest
import re

import matplotlib.pyplot as plt
import pytest
from helpers import ROOT

import aaq_jax as aaq

PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (aaq, aaq.envs, aaq.humans, aaq.learners, aaq.plot)
    for name in module.__all__
}
CALLABLE = {name: thing for name, thing in PUBLIC.items() if callable(thing)}


def test_the_reference_lists_every_public_name():
    text = "".join(page.read_text("utf-8") for page in ROOT.glob("docs/reference/*.rst"))
    listed = re.findall(r"^\.\. (?:auto\w+|data):: ([\w.]+)", text, re.M)
    assert sorted(listed) == sorted(PUBLIC)


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLABLE)
def test_a_public_name_has_an_example_that_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = CALLABLE[name].__doc__
    if ".from_gymnax(" in text:
        pytest.importorskip("gymnax")
    example = doctest.DocTestParser().get_doctest(text, {}, name, None, 0)
    failed, tried = doctest.DocTestRunner().run(example)
    plt.close("all")
    assert failed == 0 < tried
