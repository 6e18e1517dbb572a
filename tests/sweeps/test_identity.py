"""A sweep is known by its settings and its traced step, whoever wrote that."""

import json

import numpy as np
import pytest
from helpers import assert_same_runs, by_release, sweep

import aaq_jax as aaq
from aaq_jax.learners import equations, tabular
from aaq_jax.sweeps import scheduler, settings

SMALL = {"seeds": 2, "steps": 300}


def edit_the_update(monkeypatch):
    monkeypatch.setattr(equations, "best_value", lambda q, *_: q.mean())


def test_an_edit_of_built_in_code_is_never_stale(machine, tmp_path, monkeypatch):
    before = sweep(machine, **SMALL, out=tmp_path)
    edit_the_update(monkeypatch)
    assert (sweep(machine, **SMALL).estimated_value != before.estimated_value).all()
    with pytest.raises(aaq.InputError, match=r"another sweep \(it differs in: learners\)"):
        sweep(machine, **SMALL, out=tmp_path)


@pytest.mark.slow
def test_after_an_edit_the_command_takes_a_new_folder(cli, monkeypatch):
    words = (
        "sweep machine-replacement --learners aware --adherence 0.7 --seeds 2 --steps 300 --json"
    )
    first, again = cli(*words.split()), cli(*words.split())
    assert first == again
    edit_the_update(monkeypatch)
    edited = cli(*words.split())
    assert edited["out"] != first["out"]
    assert edited["results"] != first["results"]


def test_a_function_may_be_renamed(machine, tmp_path, monkeypatch):
    before = sweep(machine, **SMALL, out=tmp_path)
    monkeypatch.setattr(tabular._aware_update, "__qualname__", "_another_name")
    monkeypatch.setattr(scheduler, "make_jobs", pytest.fail)
    assert_same_runs(sweep(machine, **SMALL, out=tmp_path), before)


def as_if_stored_by(folder, **versions):
    header = json.loads((folder / "settings.json").read_text())
    header |= {"programs": {"aware": "another"}, "traced_with": "others"}
    header["versions"] |= versions
    (folder / "settings.json").write_text(json.dumps(header))


def test_under_other_libraries_the_source_tells_and_then_the_runs(machine, tmp_path, monkeypatch):
    before = sweep(machine, **SMALL, out=tmp_path)
    as_if_stored_by(tmp_path, jax="0.1")
    with monkeypatch.context() as patch:
        patch.setattr(scheduler, "make_jobs", pytest.fail)
        assert_same_runs(sweep(machine, **SMALL, out=tmp_path), before)
    monkeypatch.setattr(settings, "_source_digest", lambda: "edited")
    assert_same_runs(sweep(machine, **SMALL, out=tmp_path), before)
    edit_the_update(monkeypatch)
    with pytest.raises(aaq.InputError, match="does not give the runs that it holds"):
        sweep(machine, **SMALL, out=tmp_path)


def test_another_release_is_named_and_its_numbers_are_compared(machine, tmp_path):
    before = sweep(machine, **SMALL, out=tmp_path)
    as_if_stored_by(tmp_path, **{"aaq-jax": "0.0.7"})
    with by_release("0.0.7"):
        np.testing.assert_array_equal(sweep(machine, **SMALL, out=tmp_path).value, before.value)
    with pytest.raises(aaq.InputError, match="differs in: learners"):
        sweep(machine, **SMALL, learners={"aware": aaq.learners.aware(epsilon=0.3)}, out=tmp_path)
