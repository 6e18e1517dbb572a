"""No column is dropped in silence, least of all one that marks endings."""

import warnings

import numpy as np
import pytest
from helpers import fit_trial

import aaq_jax as aaq
from aaq_jax.io.state_tables import read_adherence
from aaq_jax.io.writing import write_csv
from aaq_jax.problems.problem import spaces_of

MOVES = {"state": [0, 1], "action": [0, 0], "next_state": [1, 0], "probability": [1, 1]}
MOVES |= {"reward": [0, 1]}
RANDOM = np.random.default_rng(0)
LOG = {name: RANDOM.integers(2, size=400) for name in ("state", "next_state", "action", "reward")}
LOG["recommended"] = np.where(RANDOM.random(400) < 0.5, LOG["action"], None)
ENDS = RANDOM.random(400) < 0.3


def noted(function, *arguments, **options):
    """The result, and the one note on unused columns, or ""."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = function(*arguments, **options)
    (note,) = [str(each.message) for each in caught if "not used" in str(each.message)] or [""]
    return result, note


def read(source, baseline="first"):
    problem, note = noted(aaq.read_problem, source, baseline=baseline)
    return problem.mdp.terminal.ravel().tolist(), note


@pytest.mark.parametrize("name", ["done", "Dones", "is_terminal", "terminateds", "game over"])
def test_a_plain_ending_is_used(name):
    assert read(MOVES | {name: [0, 1]}) == ([False, True], "")


@pytest.mark.parametrize(
    "name", ["not_done", "absorbing", "episodeEnd", "is_last", "next.done", "truncated", "timeouts"]
)
def test_a_doubtful_ending_is_named_with_the_way_to_use_it(name):
    ends, note = read(MOVES | {name: [0, 1]})
    assert (ends, note.endswith(f"name it terminal): {name!r}")) == ([False, False], True)


@pytest.mark.parametrize("other", ["done", "terminated"])
def test_the_second_of_two_endings_is_named(other):
    ends, note = read(MOVES | {other: [1, 0], "terminal": [0, 1], "cost": [1, 1], "My id": [1, 2]})
    assert ends == [False, True]
    assert note == (
        "the table: not used, since terminal says which rows end (to change that, name it "
        f"terminal): {other!r}; not used, since there is a reward: 'cost'; not used, in case it is "
        "misspelt: 'My id'"
    )


def test_entries_of_an_npz(tmp_path):
    def read_with(**entries):
        moves = {"P": [[[0, 1], [0, 1]]], "R": [1, 0], "layout": "pymdptoolbox"}
        np.savez(tmp_path / "own.npz", **moves, **entries)
        return read(tmp_path / "own.npz")

    assert read_with(dones=[False, True]) == ([True, True], "")
    assert read_with(done=[0, 1], gamma=0.5)[1].endswith("misspelt: 'gamma'")
    for entries in {"terminal_states": [1]}, {"done": [1]}, {"dones": [1, 0], "done": [0, 1]}:
        ends, note = read_with(**entries)
        assert (ends, "an entry terminal" in note) == ([False, False], True)
        assert all(repr(name) in note for name in entries)


def test_tables_that_describe_the_human():
    extra = {"state": [0, 1], "Unnamed: 0": [0, 1], "chance": [1, 1]}
    assert read(MOVES, extra | {"action": [0, 0]})[1].endswith(": 'chance'")
    spaces = spaces_of(aaq.read_problem(MOVES, baseline="first"))
    assert noted(read_adherence, extra | {"adherence": [1, 1]}, spaces, None)[1].endswith(
        ": 'chance'"
    )
    assert noted(fit_trial, LOG, evaluate=extra | {"action": [0, 0]})[1].endswith(": 'chance'")


def test_a_log_names_them_once_among_its_notes():
    found, note = noted(fit_trial, LOG | {"terminal": ENDS, "done": ~ENDS, "age": ENDS})
    assert note in found.notes
    assert note.endswith("give --columns terminal=NAME): 'done'; not used, having no role: 'age'")
    assert noted(fit_trial, LOG | {"done": ENDS}, columns={"terminal": None})[1] == ""
    assert noted(fit_trial, LOG | {"y": ENDS}, columns={"cost": "y"})[1].endswith(": 'reward'")


def test_our_own_files_and_rows_to_advise_get_no_note(tmp_path):
    found, path = noted(fit_trial, LOG)[0], tmp_path / "advice.csv"
    write_csv(path, {name: [row[name] for row in found.rows()] for name in found.rows()[0]})
    assert noted(fit_trial, LOG, evaluate=path)[1] == noted(found.advise, MOVES)[1] == ""
    path.write_text(path.read_text().replace("\n", ",mine\n"))
    assert noted(fit_trial, LOG, evaluate=path)[1].endswith(": 'mine'")
