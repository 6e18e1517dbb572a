"""--human."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import aaq_jax as aaq

MACHINE = "machine-replacement"
TOUCHY = {"adherence": [0.9, 0], "transitions": [[[1, 0], [1, 0]], [[0, 1], [0, 1]]]}


def test_solve_takes_a_built_in_human_with_parameters(cli):
    found = cli("solve", MACHINE, "--human", "fatigue", "tires=1", "recovers=1", "--json")
    assert found["human"] == "fatigue tires=1 recovers=1"
    assert found["value"] == pytest.approx(196.2289, abs=1e-4)
    assert "upper bound" in cli("solve", MACHINE, "--human", "fatigue", "hidden=true")


@pytest.mark.slow
def test_tables_come_from_json_or_npz(cli, machine):
    Path("touchy.json").write_text(json.dumps(TOUCHY))
    np.savez("touchy.npz", **TOUCHY)
    expected = aaq.solve(machine, aaq.humans.finite(**TOUCHY)).start_value
    for file in "touchy.json", "touchy.npz":
        assert cli("solve", MACHINE, "--human", file, "--json")["value"] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--human sleepy", "is no file, nor one of fatigue, trust"),
        ("--human fatigue tired=1", "no parameter 'tired'"),
        ("--human fatigue tires=2", "--human fatigue: tires"),
        ("--human fatigue --adherence 0.5", "not both"),
        ("--human fatigue --human trust", "only sweep takes several"),
        ("--human half.json", "half.json has no entry 'transitions'"),
        ("--human half.npy", "half.npy must be JSON or an .npz file"),
    ],
)
def test_a_bad_human_is_refused(cli, words, message):
    Path("half.json").write_text('{"adherence": [1]}')
    np.save("half.npy", [1.0])
    assert message in cli("solve", MACHINE, *words.split(), status=2)


def test_a_problem_that_the_flag_swallows_is_asked_for_first(cli):
    message = cli("solve", "--human", "fatigue", MACHINE, status=2)
    assert "required: PROBLEM; give it before the flags" in message


@pytest.mark.slow
def test_sweep_check_and_simulate_take_humans(cli):
    size = "--seeds", 2, "--steps", 50, "--learners", "aware"
    cli("sweep", MACHINE, "--human", "fatigue", "--human", "trust", *size, "--out", "s", "--json")
    assert set(pd.read_csv("s/runs.csv")["human"]) == {"fatigue", "trust"}
    assert cli("check", MACHINE, "--human", "trust", "--pairs", 4, "--json")["holds"]
    cli("simulate", MACHINE, "--human", "fatigue", "--steps", 500, "--out", "log.csv")
    assert set(pd.read_csv("log.csv")["mind"]) == set(range(5))
