"""What later releases must keep: stored files, and the order of imports."""

import ast
import csv
import json
import re
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from helpers import ENVIRONMENT, ROOT, assert_same_runs, by_release, sweep
from stored_sweeps import SIZE, stored_sweeps, stored_sweeps_of_people

import aaq_jax as aaq
from aaq_jax.io.packing import pack
from aaq_jax.sweeps.job import Job

SAMPLES = ROOT / "tests" / "samples"
FLOORS = [
    "version support",
    "xla",
    "humans",
    "problems",
    "io",
    "planning learners",
    "training",
    "sweeps logs",
    "figures live",
    "envs plot",
    "_public",
    "__init__",
    "cli",
    "__main__",
]


def test_imports_run_downward():
    floor = {name: height for height, names in enumerate(FLOORS) for name in names.split()}
    for path in (ROOT / "aaq_jax").rglob("*.py"):
        own = path.relative_to(ROOT / "aaq_jax").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                for package, *rest in ((prefix + alias.name).split(".") for alias in node.names):
                    other = rest[0] if rest else "__init__"
                    if package == "aaq_jax" and other != own:
                        assert floor[other] < floor[own], f"{path} imports {other}"


def test_only_sweeps_rest_on_the_internals_of_xla():
    for path in (ROOT / "aaq_jax").rglob("*.py"):
        room, text = path.relative_to(ROOT / "aaq_jax").parts[0], path.read_text("utf-8")
        if room != "xla":
            assert not re.search("xla_metadata|custom_vmap|xla_cpu|optimization_barrier", text), (
                path
            )
        if room not in ("xla", "sweeps") or path.stem in ("portable", "indexing", "tables"):
            assert not re.search(r"aaq_jax\.xla\.(?!portable|indexing|tables)", text), path


@pytest.mark.slow
def test_importing_and_solving_change_no_jax_setting_and_need_no_extra():
    script = """
import sys, jax
before = dict(jax.config.values)
import aaq_jax as aaq
aaq.solve(aaq.envs.shortcut(), 0.5), aaq.plot
assert before.items() <= dict(jax.config.values).items()
extras = {"pandas", "gymnasium", "gymnax", "openpyxl", "numba", "quantecon", "sklearn"}
assert not extras & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], env=ENVIRONMENT, check=True)


STORED_SWEEP = {"seeds": 2, "steps": 2000, "checkpoints": 3}


def test_a_stored_sweep_of_version_1_opens(machine):
    stored = aaq.load_sweep(SAMPLES / "sweep-1")
    assert (stored.learners, stored.checkpoints.tolist()) == (("aware",), [2, 63, 2000])
    assert stored.optimal_value == pytest.approx([196.4915], abs=1e-4)
    values = [aaq.evaluate(machine, advice, 0.7)[0] for advice in stored.recommendation[0, 0]]
    np.testing.assert_allclose(stored.value[0, 0, :, -1], values)
    assert "aaq-jax 0.1.0" in str(stored)


def test_a_finished_folder_of_an_earlier_release_loads_for_its_own_learner_alone(machine, tmp_path):
    shutil.copytree(SAMPLES / "sweep-1", tmp_path, dirs_exist_ok=True)
    with by_release("0.1.0"):
        loaded = sweep(machine, **STORED_SWEEP, out=tmp_path)
    assert_same_runs(loaded, aaq.load_sweep(SAMPLES / "sweep-1"))
    for other in aaq.learners.aware(epsilon=0.3), aaq.learners.aware(learn_baseline=True), "blind":
        with pytest.raises(aaq.InputError, match=r"another sweep \(it differs in: learners"):
            sweep(machine, **STORED_SWEEP, learners={"aware": other}, out=tmp_path)


@pytest.fixture
def resume(tmp_path, monkeypatch):
    """Goes on with a stored folder. Its runs must hold every stored number when they set out."""
    load, taken_up = Job._load, []

    def checked_load(job, device, chunk, folder, inputs):
        step, records, runs = load(job, device, chunk, folder, inputs)
        now = pack(records, "records") | pack(runs, "runs")
        if "runs.memory.table.q" in now:  # each state's best action was stored beside it
            now["runs.memory.table.greedy"] = now["runs.memory.table.q"].argmax(axis=-1)
        with np.load(folder._chunk_file(chunk)) as stored:
            for name in set(stored) - {"header"}:
                # A replay may have been longer, and the batch narrower.
                shared = tuple(map(slice, np.minimum(stored[name].shape, now[name].shape)))
                np.testing.assert_array_equal(now[name][shared], stored[name][shared], name)
        taken_up.append(chunk.size * (job.grid.steps - step))
        return step, records, runs

    def resume(sample, problem, **settings):
        shutil.copytree(SAMPLES / sample, tmp_path, dirs_exist_ok=True)
        monkeypatch.setattr(Job, "_load", checked_load)
        with by_release("0.[12].0"):
            resumed = sweep(problem, **settings, out=tmp_path)
        steps_run = resumed.timings["steps_per_second"] * resumed.timings["learning_seconds"]
        assert steps_run == pytest.approx(sum(taken_up))
        assert len(taken_up) == len(list((SAMPLES / sample).glob("progress/*")))
        assert not resumed.diverged.any()
        assert_same_runs(aaq.load_sweep(tmp_path), resumed)
        return resumed

    return resume


def test_stored_progress_of_version_1_resumes(machine, resume):
    resumed = resume("progress-1", machine, **STORED_SWEEP)
    assert resumed.estimated_value[..., -1].mean() == pytest.approx(196.5, rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["tabular", "fitted", "items", "simulator", "pooled"])
def test_every_kind_of_unfinished_sweep_resumes(name, resume):
    problem, learners = stored_sweeps()[name]
    resume(f"unfinished-{1 + (name == 'pooled')}/{name}", problem, learners=learners, **SIZE)


@pytest.mark.slow
@pytest.mark.parametrize(("version", "name"), [(2, "by-state"), (3, "seen"), (3, "hidden")])
def test_an_unfinished_sweep_of_people_resumes(version, name, resume):
    problem, humans, learners = stored_sweeps_of_people()[name]()
    settings = SIZE | {"adherence": humans, "learners": learners}
    estimand = resume(f"unfinished-{version}/{name}", problem, **settings).adherence_estimand
    # Version 2 did not count what θ̂ estimates, and the rest of a run cannot tell.
    assert np.isnan(estimand).all() == (version == 2)


def test_stored_sweeps_of_version_2_open():
    seen, hidden = (
        aaq.load_sweep(SAMPLES / "unfinished-3" / f"{name}-result.npz")
        for name in ("seen", "hidden")
    )
    assert (seen.humans, seen.upper_bound) == (("fatigue", "trust"), (False, False))
    assert seen.adherence_estimate_by_mind.shape == (4, 2, 2, 2, 5)
    assert "θ by mind" in str(seen)
    assert (hidden.upper_bound, hidden.recommendation.shape) == ((True,), (1, 1, 2, 10))
    assert hidden.optimal_value == pytest.approx([196.1960], abs=1e-4)


@pytest.mark.parametrize("version", [1, 2])
def test_stored_progress_resumes_however_much_of_the_replay_it_holds(version, machine, resume):
    resumed = resume(f"replay-progress-{version}", machine, learners="fitted", seeds=1, steps=400)
    assert resumed.estimated_value[..., -1].item() == pytest.approx(196.5, rel=0.05)


@pytest.mark.parametrize(
    "path", sorted(SAMPLES.glob("unfinished-*/*-result.npz")), ids=lambda path: path.stem
)
def test_a_stored_result_opens_whole(path):
    result = aaq.load_sweep(path)
    with np.load(path) as stored:
        for name in set(stored) - {"header"}:
            np.testing.assert_array_equal(getattr(result, name), stored[name], name)


@pytest.mark.parametrize("kind", ["unknown-baseline", "known-baseline", "fitted"])
def test_a_stored_advisor_of_version_1_opens(kind):
    advisor = aaq.Advisor.load(SAMPLES / f"advisor-1-{kind}.npz")
    assert (advisor.steps, advisor.recommendation()) == (400, {"ok": "rest", "worn": "repair"})
    assert advisor.adherence.value == pytest.approx(0.6, abs=0.1)
    advisor.report("rest", 0.0, "worn")
    assert advisor.steps == 401


@pytest.mark.filterwarnings("ignore::aaq_jax.InputWarning")
def test_a_stored_advisor_of_version_2_opens_with_its_history():
    advisor = aaq.Advisor.load(SAMPLES / "advisor-2-pooled.npz")
    assert (advisor.steps, advisor.recommendation()) == (400, {"ok": None, "worn": "repair"})
    advisor.report("rest", 0.0, "worn")
    history = advisor.history()
    assert len(history["state"]) == 401
    assert 0 < history["propensity"][-1] < 1
    assert aaq.fit(SAMPLES / "history-1.csv").adherence == pytest.approx(0.6, abs=0.2)


def test_a_stored_advisor_of_version_3_opens_with_its_open_decisions():
    advisor = aaq.Advisor.load(SAMPLES / "advisor-3-open.npz")
    states = {name: own["state"] for name, own in advisor.open_decisions.items()}
    assert (advisor.steps, states) == (400, {7: "worn", "case-8": "ok"})
    advisor.report("rest", 0.0, "worn")
    advisor.report("rest", 0.0, "worn", decision_id=7)
    assert advisor.history()["state"][-2:].tolist() == ["ok", "worn"]


def test_stored_tables_of_version_1_open(cli):
    assert (
        cli("fit", SAMPLES / "simulated-log-1.csv", "--out", ".", "--json")["states"][0]["visits"]
        > 0
    )
    cli(
        "sweep",
        "machine-replacement",
        "--seeds",
        2,
        "--steps",
        10,
        "--learners",
        "aware",
        "--out",
        "s",
    )
    for stored, written in ("advice-1.csv", "advice.csv"), ("sweep-1/runs.csv", "s/runs.csv"):
        with open(SAMPLES / stored) as old, open(written) as new:
            *columns, version = old.readline().split(",")
            *now, last = new.readline().split(",")
            assert (now[: len(columns)], last) == (columns, version)


def test_stored_rules_of_version_1_open(tmp_path):
    rows = {
        "risk": [1.5, 1.5, -1, 1.5],
        "ward": ["east", "west", "east", "$x$"],
        "lab": [0, 0, 0, None],
    }
    with pytest.warns(aaq.InputWarning, match="1 of 4 rows get no advice"):
        assert aaq.Rule.load(SAMPLES / "rule-1-features.npz").advise(rows) == [
            "treat",
            None,
            None,
            None,
        ]
    assert aaq.Rule.load(SAMPLES / "rule-1-states.npz").advise({"state": [1, 7]}) == [
        None,
        "repair",
    ]
    shutil.copy(SAMPLES / "advice-1.csv", tmp_path / "advice.csv")
    with open(SAMPLES / "advice-1.csv") as table:
        stored = list(csv.DictReader(table))
    advice = aaq.Rule.load(tmp_path).advise(tmp_path / "advice.csv")
    assert advice == [row["recommendation"] or None for row in stored]


def test_people_and_advised_rows_are_written_as_in_version_1(cli):
    log = aaq.simulate(aaq.envs.shortcut(), 0.7, steps=2000, unadvised=0.3)
    pd.DataFrame({**log, "person": np.arange(2000) % 4}).to_csv("log.csv", index=False)
    cli("fit", "log.csv", "--out", ".")
    assert list(pd.read_csv("people.csv")) == list(pd.read_csv(SAMPLES / "people-1.csv"))

    stored = pd.read_csv(SAMPLES / "advised-rows-1.csv")
    stored[["age", "risk"]].assign(ward="east", lab=0).to_csv("rows.csv", index=False)
    cli("advise", SAMPLES / "rule-1-features.npz", "rows.csv", "--out", "advised.csv")
    assert pd.read_csv("advised.csv").drop(columns=["ward", "lab"]).equals(stored)


def test_the_version_is_cited_and_has_its_changes():
    assert f"\nversion: {aaq.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
    assert f"\n## {aaq.__version__}\n" in (ROOT / "CHANGELOG.md").read_text("utf-8")


def test_a_newer_or_foreign_file_is_refused_clearly(tmp_path):
    np.savez(tmp_path / "new.npz", header=json.dumps({"format": "aaq-sweep", "format_version": 99}))
    with pytest.raises(aaq.InputError, match="needs a newer aaq-jax"):
        aaq.load_sweep(tmp_path / "new.npz")
    with pytest.raises(aaq.InputError, match="not an aaq advisor file"):
        aaq.Advisor.load(SAMPLES / "sweep-1" / "result.npz")
