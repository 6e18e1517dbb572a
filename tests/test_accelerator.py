"""The command for a GPU loses no more than the row that goes wrong, and its checks can fail."""

import json
import os
import sys
import time
from functools import partial
from types import SimpleNamespace

import jax
import pytest

from aaq_jax.xla.accelerator import AcceleratorIndexer
from experiments import accelerator, accelerator_checks

ROWS = {
    "error": partial(int, "a|b"),
    "crash": partial(os._exit, 3),
    "hang": partial(time.sleep, 600),
    "sound": partial(dict, found="all is well"),
}


@pytest.mark.slow
def test_a_row_that_fails_crashes_or_hangs_is_the_only_one_lost(monkeypatch, tmp_path, capsys):
    call = accelerator.Worker.call

    def with_these_rows(worker, seconds, function, *arguments):
        if function is accelerator.rows_of:
            return {"check": ROWS}
        if function is ROWS["hang"]:
            assert len(json.loads((tmp_path / "accelerator.json").read_bytes())["rows"]) == 2
            assert "| crash |" in capsys.readouterr().out
            seconds = 0.1
        return call(worker, seconds, function, *arguments)

    monkeypatch.setattr(accelerator.Worker, "call", with_these_rows)
    monkeypatch.setattr(sys, "argv", ["accelerator", "--out", str(tmp_path)])
    with pytest.raises(SystemExit, match="1"):
        accelerator.main()
    rows = json.loads((tmp_path / "accelerator.json").read_bytes())["rows"]
    assert [row["result"] for row in rows] == ["FAILED"] * 3 + ["ok"]
    for row, word in zip(rows, ["ValueError", "died", "stopped"], strict=False):
        assert word in row["reason"]
    printed = capsys.readouterr().out
    assert "| sound | all is well | ok |" in printed
    assert "JAX sees no GPU" in printed.splitlines()[-1]
    monkeypatch.setattr(sys, "argv", [*sys.argv, "--only", "sound"])
    with pytest.raises(SystemExit, match="0"):
        accelerator.main()
    again = json.loads((tmp_path / "accelerator.json").read_bytes())["rows"]
    assert (again[:3], len(again)) == (rows[:3], 4)


def test_no_row_begins_once_the_time_is_up():
    worker = SimpleNamespace(call=pytest.fail)
    assert accelerator.outcome_of(worker, ROWS["sound"], -5)["result"] == "not run"


@pytest.mark.slow
def test_a_device_that_writes_wrongly_is_found_out(monkeypatch):
    write = AcceleratorIndexer.write

    def wrongly(indexer, table, index, value):
        return write(indexer, table, index, value * 0.99 if value.dtype == "float32" else value)

    monkeypatch.setattr(AcceleratorIndexer, "write", wrongly)
    jax.clear_caches()
    with pytest.raises(AssertionError, match="CPU"):
        accelerator_checks.check_sweep("aware", 4, 20_000, quick=True)
    jax.clear_caches()  # of the wrong programs
