"""Labels that differ only in case, and truth values that are spelled in two ways."""

import warnings
from pathlib import Path

import numpy as np
import pytest

import aaq_jax as aaq
from aaq_jax.io.table import Table

KINDS = ["Aa", "AA", "aa"]
MOVES = {"state": KINDS * 2, "action": list("gggGGG"), "next_state": KINDS * 2}
MOVES |= {"probability": [1] * 6, "reward": [1, 2, 3, 0, 0, 0]}


def quiet_fit(log, **options):
    with warnings.catch_warnings(action="ignore", category=aaq.InputWarning):
        return aaq.fit(log, randomised="advice", **options)


def test_merged_labels_get_one_note_that_names_the_way_out():
    moves = {name: cells[:3] for name, cells in MOVES.items()} | {"probability": ["1/3"] * 3}
    with pytest.warns(aaq.InputWarning, match="'AA' is .*'aa' is .*--case-sensitive") as notes:
        assert aaq.read_problem(moves, baseline="first").states == ("Aa",)
    assert len(notes) == 1


@pytest.mark.slow
def test_case_counts_in_every_table_of_a_problem(cli):
    habits = {"state": KINDS[::-1], "action": list("Ggg")}
    problem = aaq.read_problem(MOVES, baseline=habits, case_sensitive=True, start="AA")
    assert (problem.states, problem.actions) == (tuple(KINDS), ("g", "G"))
    assert (problem.baseline[:, 1].tolist(), problem.mdp.start.tolist()) == ([0, 0, 1], [0, 1, 0])
    with pytest.raises(aaq.InputError, match="there is no state 'aA'"):
        problem.replace(baseline={"aA": "g"})
    rows = [MOVES, *zip(*MOVES.values(), strict=True)]
    Path("moves.csv").write_text("\n".join(",".join(map(str, row)) for row in rows))
    Path("levels.csv").write_text("state,adherence\naa,0.3\nAA,0.2\nAa,0.1")
    flags = "--case-sensitive", "--adherence-by-state", "levels.csv", "--json"
    assert cli("solve", "moves.csv", *flags)["adherence"] == [0.1, 0.2, 0.3]


def test_labels_that_came_apart_stay_apart_in_a_baseline(tmp_path):
    np.savez(tmp_path / "own.npz", P=[np.eye(3)] * 2, R=np.ones(3), states=KINDS)
    habits = {"state": KINDS, "action": [False, True, False]}
    problem = aaq.read_problem(tmp_path / "own.npz", layout="pymdptoolbox", baseline=habits)
    assert problem.baseline[:, 1].tolist() == [0, 1, 0]


def test_a_rule_remembers_that_case_counts(tmp_path):
    random = np.random.default_rng(0)
    advice = random.choice(["go", "Go", ""], 600)
    log = {"state": random.choice(["Aa", "AA", "b"], 600), "recommended": advice}
    log |= {
        "action": np.where(advice == "", "go", advice),
        "reward": (advice != "") + random.random(600),
    }
    given = {"Aa": "go", "AA": "Go", "b": "go"}
    quiet_fit(log, case_sensitive=True, evaluate=given).rule.save(tmp_path / "rule.npz")
    with pytest.warns(aaq.InputWarning, match="'aa' is no state of the log, so 2 such rows"):
        found = aaq.Rule.load(tmp_path / "rule.npz").advise({"state": ["AA", "Aa", "aa", "B"]})
    assert found == ["Go", "go", None, None]
    assert quiet_fit(log, evaluate="always:go").advise({"state": ["B"]})[0].lower() == "go"


@pytest.mark.parametrize(
    ("first", "second", "labels"),
    [
        ([True, False], [1, 0], ("True", "False")),
        (["1", "0"], ["TRUE", "FALSE"], (0, 1)),
        ([True, False, ""], [1.0, 0.0, "end"], ("True", "False", "end")),
    ],
)
def test_truth_values_are_one_and_zero_in_columns_that_share_labels(first, second, labels):
    found, (one, other) = Table("", {"a": first, "b": second}).labels("a", "b")
    assert (found, one[:2].tolist()) == (labels, other[:2].tolist())


def test_truth_values_across_tables():
    state, action = np.random.default_rng(0).integers(2, size=(2, 400))
    log = {"state": state > 0, "recommended": np.where(action, 1, None), "action": action > 0}
    habits = {"state": [0, 1], "action": [0, 0]}
    found = quiet_fit(log | {"reward": action}, baseline=habits, evaluate={1: 1})
    assert (len(found.states), len(found.actions)) == (2, 2)
    assert found.advise({"state": [0, 1]}) == [None, "True"]
    with pytest.warns(aaq.InputWarning, match="'true' and 1 are read as two labels"):
        assert Table("", {"a": ["1", "true"]}).labels("a")[0] == (1, "true")
