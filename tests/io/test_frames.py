"""One log in every container gives one result."""

import datetime
import sys

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import rdata
from helpers import ROOT, public_file

import aaq_jax as aaq
from aaq_jax.io.table_reader import read_table

pytestmark = pytest.mark.filterwarnings("ignore::aaq_jax.InputWarning")


@pytest.fixture(scope="module")
def log():
    random = np.random.default_rng(0)
    shown, follows = random.random((2, 600)) < [[0.5], [0.6]]
    columns = {
        "state": random.choice(["low", "high"], 600),
        "recommended": np.where(shown, "treat", None),
        "action": np.where(shown & follows, "treat", "wait"),
        "reward": (shown & follows) + random.integers(0, 10, 600) / 10,
    }
    return pd.DataFrame(columns)


def figures(source, **options):
    result = aaq.fit(source, randomised="advice", evaluate="always:treat", **options)
    return pytest.approx((result.adherence, result.improvement), rel=1e-9)


@pytest.mark.parametrize(
    "convert",
    [
        pa.table,
        pa.record_batch,
        pl.from_pandas,
        lambda log: pl.from_pandas(log).lazy(),
        lambda log: pl.from_pandas(log).to_dict(),
        lambda log: dict(zip(log, pa.table(log).columns, strict=True)),
        lambda log: log.to_dict(),
        lambda log: dict(log) | {"reward": log.reward.sort_values()},
        lambda log: log.assign(tags=[["a", "b"]] * len(log)),
    ],
)
def test_frames_and_dicts(convert, log):
    assert figures(convert(log)) == figures(log).expected


@pytest.mark.parametrize(
    "change",
    [
        lambda log: {"reward": log.reward.set_axis(log.index + 1)},
        lambda log: {"reward": log.reward[::-1], "state": log.state.tolist()},
        lambda log: {"reward": log.reward.set_axis(log.index // 2)},
    ],
)
def test_indexes_that_cannot_be_aligned_are_refused(change, log):
    with pytest.raises(aaq.InputError, match="different indexes"):
        aaq.fit(dict(log) | change(log))


def for_r(log):
    """rdata would write a factor's NA as its last level."""
    return log.fillna("NA").astype(dict.fromkeys(["state", "recommended", "action"], "category"))


WRITERS = {
    "log.parquet": lambda log, path: log.astype({"reward": "float32"}).to_parquet(path),
    "log.feather": lambda log, path: log.to_feather(path),
    "old.dta": lambda log, path: log.fillna("").to_stata(path, version=114),
    "new.dta": lambda log, path: log.fillna("").to_stata(path, version=118),
    "log.rds": lambda log, path: rdata.write_rds(path, for_r(log)),
    "log.rda": lambda log, path: rdata.write_rda(
        path, {"notes": pd.DataFrame({"a": [1]}), "log": for_r(log)}
    ),
}


@pytest.mark.parametrize("name", WRITERS)
def test_data_files(name, log, tmp_path, monkeypatch):
    WRITERS[name](log, path := tmp_path / name)
    assert figures(path) == figures(log).expected
    (cut := tmp_path / "cut").write_bytes(path.read_bytes()[:300])
    with pytest.raises(aaq.InputError, match=r"cut is .*damaged"):
        aaq.fit(cut)
    for module in "pyarrow.parquet", "pyarrow.feather", "pandas", "rdata":
        monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(aaq.InputError, match=r"pip install \w+`.*\[(parquet|stata|r)\]"):
        aaq.fit(path)


def test_two_like_frames_in_one_workspace_are_refused(log, tmp_path):
    rdata.write_rda(tmp_path / "both.rda", dict.fromkeys("ab", for_r(log)))
    with pytest.raises(aaq.InputError, match="'a', 'b' fit equally well"):
        aaq.fit(tmp_path / "both.rda")


@pytest.mark.parametrize(
    ("advice", "action", "read"),
    [
        ({1: "none", 2: "treat"}, {1: "treat", 2: "wait"}, (["none", "treat"], ["treat", "wait"])),
        ({1: "control", 2: "offer"}, {1: "declined", 2: "took"}, ([1, 2], [1, 2])),
        ({}, {1: "treat", 2: "wait"}, ([1, 2], [1, 2])),
    ],
)
def test_value_labels_stand_for_codes_where_they_can(advice, action, read, tmp_path):
    names = "recommended", "action", "reward", "ward", "age"
    labels = advice, action, {1: "bad", 2: "good"}, {1: "east", 2: "west"}, {2: "oldest"}
    labelled = {name: own for name, own in zip(names, labels, strict=True) if own}
    frame = pd.DataFrame({name: [1, 2] for name in names})
    frame.to_stata(tmp_path / "a.dta", value_labels=labelled, write_index=False)
    columns = read_table(tmp_path / "a.dta", ["action"]).columns
    assert list(columns.values()) == [*read, [1, 2], ["east", "west"], [1, 2]]


def test_value_labels_that_are_numbers_or_flags_are_the_values(tmp_path):
    labels = {"reward": ["100", "-50"], "step": ["10", "5"], "terminal": ["yes", "no"]}
    frame = pd.DataFrame({name: pd.Categorical(own, own) for name, own in labels.items()})
    frame.to_stata(tmp_path / "a.dta", write_index=False)
    assert read_table(tmp_path / "a.dta", ["reward"]).columns == labels


def test_a_frame_as_r_itself_writes_it():
    """`r-frame.R` made it, beside a function, which rdata cannot convert."""
    table = read_table(ROOT / "tests" / "io" / "r-frame.rda", ["action"])
    assert {name: list(map(str, cells)) for name, cells in table.columns.items()} == {
        "state": ["é", "", "b"],
        "action": ["wait", "fix", ""],
        "reward": ["True", "", "False"],
        "step": ["2024-01-31", "", "2024-02-01"],
        "at": ["2024-01-31 09:00:00+00:00"] * 3,
        "scaled": ["-1.0", "0.0", "1.0"],
    }


def test_rows_of_a_data_file_come_back_whole(log, cli):
    aaq.fit(log, randomised="advice").rule.save("rule.npz")
    rows = {"state": ["low"], "day": [datetime.date(2024, 1, 31)], "id": [2**60 + 1], "%": [None]}
    pl.DataFrame(rows).write_parquet("rows.parquet")
    cli("advise", "rule.npz", "rows.parquet", "--out", "out.csv")
    with open("out.csv") as file:
        assert file.readlines()[1] == f"low,2024-01-31,{2**60 + 1},,treat,1\n"


def test_job_corps():
    roles = {"recommended": "assignment", "action": "trainy1", "reward": "earny4"}
    options = {"columns": roles | {"state": "educmis"}, "evaluate": "always:1", "no_advice": 0}
    result = aaq.fit(public_file("JC.RData"), randomised="advice", **options)
    assert result.improvement == pytest.approx(16.055, abs=0.01)  # the difference of the means
    assert result.adherence == pytest.approx(0.689, abs=0.005)
